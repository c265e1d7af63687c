"""Writing files so that a failure never damages what was there."""

import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hyetos import signals
from hyetos.errors import InputError

type PathLike = str | os.PathLike[str]

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def check_writable(path: PathLike) -> Path:
    """Refuse an output path that cannot be written, before any long work starts."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another one.")
    return target


def _identity(path: PathLike) -> tuple[int, int] | Path:
    """The same for every name of one file, links included."""
    try:
        found = os.stat(path)
    except OSError:
        return Path(path).resolve()
    return (found.st_dev, found.st_ino) if found.st_ino else Path(path).resolve()


def refuse_replacing(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse outputs that would replace an input or each other."""
    taken = {_identity(path): "an input" for path in inputs if os.path.exists(path)}
    for output in filter(None, outputs):
        if (identity := _identity(Path(output).expanduser())) in taken:
            raise InputError(f"{output} is also {taken[identity]}. Write to a different file.")
        taken[identity] = "another output"


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Report the system's errors by the output's name, not by that of a scratch file."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DISK_ERRORS:
            raise
        raise OSError(f"Cannot write {path}: {os.strerror(error.errno)}.") from error


@contextmanager
def atomic_paths(paths: Iterable[PathLike]) -> Iterator[list[Path]]:
    """Yield a scratch path beside each path. They replace those only once all are written."""
    targets = [check_writable(path) for path in paths]
    scratches = [target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}") for target in targets]
    with signals.stopping(), writing(targets[0]):
        try:
            yield scratches
            for scratch in scratches:
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
            with signals.postponed():
                for scratch, target in zip(scratches, targets, strict=True):
                    scratch.replace(target)
        finally:
            with signals.postponed():
                for scratch in scratches:
                    scratch.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    with atomic_paths([path]) as (scratch,):
        yield scratch
