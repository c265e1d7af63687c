"""Bayesian rainfall maps from gauges, radar, satellites and terrain."""

import lazy_loader as _lazy

from hyetos.caches import provide_caches as _provide_caches

_provide_caches()
__version__ = "0.1.0"
# The names are in __init__.pyi, where editors see them. They load on first use, so the command line answers at once.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
