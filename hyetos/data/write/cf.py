"""What the CF conventions ask of a result, in memory and in its file."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr

from hyetos.data.time.intervals import EDGES

BOUNDS = "time_bnds"
SUMMED = {"cell_methods": "time: sum"}
_TIME = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": "float64"}
_AXES = {"time": "T", "y": "Y", "lat": "Y", "x": "X", "lon": "X"}
_COORDINATES = {
    "time": {"standard_name": "time", "long_name": "time in UTC"},
    "station": {"long_name": "name of the point"},
    "catchment": {"long_name": "name of the catchment"},
    "member": {"long_name": "number of the joint draw", "standard_name": "realization", "units": "1"},
    "quantile": {"long_name": "probability of no more than the quantile", "units": "1"},
    "threshold": {"long_name": "threshold of precipitation"},
    "crs": {"long_name": "coordinate reference system"},
}


def grid_mapping(crs: str) -> dict[str, Any]:
    """pyproj leaves out an origin that follows from the standard parallel, but CF requires it."""
    mapping = {key: value for key, value in pyproj.CRS(crs).to_cf().items() if value is not None}
    name, parallel = mapping.get("grid_mapping_name"), mapping.get("standard_parallel")
    if parallel is not None and name in ("polar_stereographic", "lambert_conformal_conic"):
        origin = np.copysign(90.0, parallel) if name == "polar_stereographic" else np.mean(parallel)
        mapping.setdefault("latitude_of_projection_origin", float(origin))
    return mapping


def described(data: xr.Dataset, timed: bool | None = None) -> xr.Dataset:
    """With names, roles and types as CF has them. `timed` is for a step that is yet to get its time."""
    data, timed = data.copy(), "time" in data.coords if timed is None else timed
    for name, variable in data.variables.items():
        if name in data.coords:
            variable.attrs = {"long_name": str(name), **_COORDINATES.get(str(name), {}), **variable.attrs}
            variable.encoding = {"_FillValue": None, **(_TIME if variable.dtype.kind == "M" else {})}
        elif timed and variable.attrs.get("units") == "mm":
            variable.attrs = SUMMED | variable.attrs
        if variable.dtype == np.int64 and np.abs(variable.values).max(initial=0) < 2**31:
            variable.encoding["dtype"] = "int32"
    for name in _AXES.keys() & set(map(str, data.indexes)):
        data[name].attrs["axis"] = _AXES[name]
    if "station" in data.dims:
        data.attrs["featureType"] = "timeSeries" if timed else "point"
        if timed and "station" in data.coords:
            data["station"].attrs["cf_role"] = "timeseries_id"
    return data


def names_as_characters(data: xr.Dataset) -> xr.Dataset:
    """For netCDF, where a variable that is named after its only dimension must be numeric."""
    data = data.copy()
    for name in data.indexes:
        if data[name].dtype.kind in "UOT":
            data[name].encoding = {"dtype": "S1", "char_dim_name": f"{name}_characters"}
    return data


def for_file(data: xr.Dataset) -> xr.Dataset:
    """With time bounds, whose dimension would be in the way in memory."""
    data = described(data.drop_vars(BOUNDS, errors="ignore"))
    if "time" not in data.coords:
        return data
    data["time"].attrs.pop("bounds", None)
    if not all(name in data.coords for name in EDGES):
        return data
    edges = np.stack([data[name].values for name in EDGES], axis=-1)
    encoding = _TIME | {"_FillValue": None, "coordinates": None}
    data[BOUNDS] = xr.Variable((*data["time"].dims, "nv"), edges, encoding=encoding)
    data["time"].attrs["bounds"] = BOUNDS
    return data
