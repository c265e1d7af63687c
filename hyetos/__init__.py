"""Bayesian rainfall maps from gauges, radar, satellites and terrain."""

from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.lazy_names import lazy_getattr as _lazy_getattr
from hyetos.models.registry import MODELS as _MODELS

__version__ = "0.1.0"

# Names load on first use, so that the command line answers at once.
_HOMES = {
    "Scene": "hyetos.data.scene",
    "read_gauges": "hyetos.data.gauges",
    "read_points": "hyetos.data.gauges",
    "read_grid": "hyetos.data.grids",
    "accumulate": "hyetos.data.accumulate",
    "rain_rate": "hyetos.data.reflectivity",
    "describe_terrain": "hyetos.data.terrain",
    "Fit": "hyetos.models.fit",
    "load": "hyetos.models.storage",
    "cross_validate": "hyetos.diagnostics.validation",
    "compare": "hyetos.diagnostics.comparison",
    "loo": "hyetos.diagnostics.leave_one_out",
    "stack": "hyetos.diagnostics.stacking",
    "report": "hyetos.diagnostics.report",
    "merge": "hyetos.archive.merge",
    "exceedance": "hyetos.products.exceedance",
    "read_catchments": "hyetos.products.polygons",
    "catchment_totals": "hyetos.products.catchments",
    "write": "hyetos.products.export",
    "plot_maps": "hyetos.diagnostics.maps",
    **{name: f"hyetos.{name}" for name in ("datasets", "diagnostics", "inference", "spatial")},
    **{entry.class_name: entry.module for entry in _MODELS.values()},
}

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]
__all__ += list(_HOMES)
__getattr__ = _lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
