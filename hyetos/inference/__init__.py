"""Distributions and step methods for any PyMC model. The submodules are internal."""

from hyetos.lazy_names import lazy_getattr

_HOMES = {
    "PCDegreesOfFreedom": ".pc_distribution",
    "NuStep": ".nu_step",
    "ICAR": ".icar",
    "VonMisesField": ".von_mises_field",
    "Mars": ".mars_model",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)
