"""A place for compiled code, where neither the installation nor the home folder can be written."""

import os
import sys


def _is_writable(folder: str) -> bool:
    """Whether it can be written, or else made."""
    folder = os.path.abspath(folder)
    while not os.path.lexists(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


def _private_folder() -> str:
    """The same for each run of one user. Cached code gets run, so nobody else may be able to write there."""
    import tempfile

    if hasattr(os, "getuid"):
        folder = os.path.join(tempfile.gettempdir(), f"hyetos-cache-{os.getuid()}")
        if not os.path.lexists(folder):
            os.makedirs(folder, 0o700, exist_ok=True)
        found = os.lstat(folder)
        if found.st_uid == os.getuid() and found.st_mode & 0o170777 == 0o40700:
            return folder
    return tempfile.mkdtemp(prefix="hyetos-cache-")


def provide_caches() -> None:
    """Point the libraries that would fail at a temporary folder. Workers inherit the choice."""
    home = os.path.expanduser("~")
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.join(home, ".cache")
    if not _is_writable(cache):
        folder = os.environ["XDG_CACHE_HOME"] = _private_folder()
        if not _is_writable(os.path.join(os.path.dirname(__file__), "__pycache__")):
            os.environ.setdefault("NUMBA_CACHE_DIR", os.path.join(folder, "numba"))
            if "numba" in sys.modules:
                sys.modules["numba"].config.reload_config()
        os.environ.setdefault("MPLCONFIGDIR", os.path.join(folder, "matplotlib"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags and not _is_writable(os.path.join(home, ".pytensor")):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={os.path.join(_private_folder(), 'pytensor')},{flags}"
