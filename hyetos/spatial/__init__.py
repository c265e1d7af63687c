"""Numerics on plain arrays. The variograms are public; the submodules are internal."""

from hyetos.lazy_names import lazy_getattr

_HOMES = dict.fromkeys(("Variogram", "empirical_variogram", "fit_variogram"), ".variogram")
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)
