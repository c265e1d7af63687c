"""Bringing a scene's inputs onto one time axis, with known coordinate systems."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.gauges import read_gauges
from hyetos.data.grids import read_grid


@dataclass(frozen=True)
class Aligned:
    gauges: xr.Dataset
    grids: dict[str, xr.DataArray]
    dem: xr.DataArray | None
    covariates: dict[str, xr.DataArray]
    swaths: dict[str, xr.Dataset]
    km_per_unit: float
    notes: list[str]


def load_step(grid: xr.DataArray) -> xr.DataArray:
    return grid.compute().astype(float)


def align(
    gauges: Any, grids: dict[str, Any], dem: Any, covariates: dict[str, Any], swaths: dict[str, Any], crs: Any
) -> Aligned:
    grids = {name: read_grid(grid, crs=crs) for name, grid in grids.items()}
    swaths = {name: read_gauges(swath, crs=crs) for name, swath in swaths.items()}
    covariates = {name: read_grid(grid, crs=crs).compute() for name, grid in covariates.items()}
    dem = None if dem is None else read_grid(dem, crs=crs).compute()
    first: Any = next(iter([*grids.values(), *swaths.values(), dem]))
    if gauges is None:
        none = ("station", np.empty(0))
        gauges = xr.Dataset({"precip": none}, {"station": np.empty(0, str), "x": none, "y": none})
        if "time" in first.dims:
            gauges = gauges.expand_dims(time=first["time"].values)
    gauges = read_gauges(gauges, crs=crs)
    if not gauges.attrs["crs"] and first is not None:
        gauges = gauges.assign_attrs(crs=first.attrs["crs"])
    if "time" in gauges.dims:
        grids = {name: grid.reindex(time=gauges["time"]) for name, grid in grids.items()}
        swaths = {name: swath.reindex(time=gauges["time"]) for name, swath in swaths.items()}
    return Aligned(gauges, grids, dem, covariates, swaths, 1e-3, [])
