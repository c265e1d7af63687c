"""Bayesian rainfall maps from gauges, radar, satellites and terrain."""

import importlib
from typing import Any

from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.models.registry import MODELS as _MODELS

__version__ = "0.1.0"

# Names load on first use, so that the command line answers at once.
_HOMES = {
    "Scene": "hyetos.data.scene",
    "read_gauges": "hyetos.data.gauges",
    "read_points": "hyetos.data.gauges",
    "read_grid": "hyetos.data.grids",
    "Fit": "hyetos.models.fit",
    "load": "hyetos.models.storage",
    "cross_validate": "hyetos.diagnostics.validation",
    "merge": "hyetos.archive.merge",
    "exceedance": "hyetos.products.exceedance",
    "read_catchments": "hyetos.products.polygons",
    "catchment_totals": "hyetos.products.catchments",
    "write": "hyetos.products.export",
    "plot_maps": "hyetos.diagnostics.maps",
    **{entry.class_name: entry.module for entry in _MODELS.values()},
}

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hyetos' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
