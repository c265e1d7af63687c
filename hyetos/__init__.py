"""Bayesian rainfall maps from gauges, radar, satellites and terrain."""

import functools as _functools

from hyetos.caches import provide_caches as _provide_caches

__version__ = "0.1.0"
_provide_caches()


@_functools.cache
def _names() -> tuple:
    """They are in __init__.pyi, where editors see them. They load on first use, so the command line answers at once."""
    import lazy_loader

    return lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    load, _, public = _names()
    return public if name == "__all__" else load(name)


def __dir__() -> list[str]:
    return _names()[1]()
