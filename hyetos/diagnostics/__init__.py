"""Checks and figures beyond those at the top of the package. The submodules are internal."""

from hyetos.lazy_names import lazy_getattr

_HOMES = {
    "verdict": ".trust",
    "plot_model": ".panels",
    "plot_variograms": ".variograms",
    "plot_directions": ".directions",
    "direction_summary": ".directions",
    "choose_gamma": ".gamma_choice",
    "balanced_loss": ".fusion_loss",
    "compare_errors": ".fusion_loss",
    "percent_reductions": ".reductions",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)
