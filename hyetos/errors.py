"""The errors and warnings that Hyetos raises on purpose."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     hy.read_gauges("absent.csv")
    ... except hy.InputError as error:
    ...     print(error)
    absent.csv does not exist. Check the name and the folder.
    """


class DataWarning(UserWarning):
    """Input that was used, but that the user should know something about.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", hy.DataWarning)  # stop at doubtful input
    """


class ConvergenceWarning(UserWarning):
    """A sampler's draws may not represent the posterior.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", hy.ConvergenceWarning)  # stop at a fit that has not converged
    """


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module!r}. Install Hyetos with its {extra!r} extra: "
            f"pip install '.[{extra}]' in the checkout."
        ) from error
