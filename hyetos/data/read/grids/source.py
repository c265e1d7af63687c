"""One source of a grid: opening it, choosing its variable and finding its times."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyetos.data.lazy import read_block
from hyetos.data.names import is_ancillary, is_rain_name, listing, role_of
from hyetos.data.options import Options
from hyetos.data.read.agencies import gpm, radolan
from hyetos.data.read.files import ARRAY_FORMATS, file_format, open_arrays, reading
from hyetos.data.read.grids.axes import Axes, axis_role, find_axes, is_spatial
from hyetos.data.time.axis import TimeAxis, read_time_axis
from hyetos.data.time.intervals import EDGES
from hyetos.data.time.parse import time_in_name
from hyetos.data.units import rain_unit
from hyetos.errors import InputError, require

# What a grid is wanted for: None if that is not known yet, "cells" if only its axes matter.
type Role = Literal["rain", "elevation", "covariate", "cells"] | None

_RASTER_SUFFIXES = (".asc", ".bil", ".img", ".hgt")


@dataclass(frozen=True, eq=False)
class Layer:
    """One variable of one source, still unread and in its own units."""

    values: xr.Variable
    name: str
    source: str
    axes: Axes
    time: TimeAxis

    @property
    def steps(self) -> int:
        return self.values.sizes[self.time.dimension] if self.time.dimension else 1

    def read(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        picks = {self.time.dimension: steps} if self.time.dimension else {}
        picks |= {self.axes.y_dim: self.axes.rows[rows], self.axes.x_dim: self.axes.columns[columns]}
        with reading(self.source):
            block = read_block(self.values, picks)
        return np.broadcast_to(block, (steps.size, rows.size, columns.size))


def _own_raster(raster: xr.DataArray, bands: list[str]) -> xr.Dataset:
    """One of our GeoTIFFs: its bands are variables, and its tags hold the step."""
    units = np.broadcast_to(raster.attrs.get("units", ""), len(bands))
    maps = {
        name: raster.isel(band=number, drop=True).drop_attrs(deep=False).assign_attrs(units=str(units[number]))
        for number, name in enumerate(bands)
    }
    times = {key: np.datetime64(raster.attrs[key], "ns") for key in ("time", *EDGES) if key in raster.attrs}
    return xr.Dataset(maps, times, {"hyetos_format": raster.attrs["hyetos_format"]})


def _open_raster(path: Path) -> xr.Dataset:
    rioxarray = require("rioxarray", "geotiff", f"Reading {path.name}")
    with reading(path.name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dataset has no geotransform")
        raster = rioxarray.open_rasterio(path.resolve(), mask_and_scale=True, cache=False)
        if raster.rio.transform().is_identity:
            raise InputError(f"{path.name} is a picture without coordinates. Export it as a GeoTIFF.")
    bands = raster.attrs.get("long_name", ())
    if "hyetos_format" in raster.attrs:
        return _own_raster(raster, [bands] if isinstance(bands, str) else list(bands))
    stamps = [time_in_name(str(band)) for band in ([bands] if isinstance(bands, str) else bands)]
    if raster.sizes["band"] == 1 and not (stamps and stamps[0] is not None):
        stamps = [time_in_name(path.stem)]
    if len(stamps) == raster.sizes["band"] and all(stamp is not None for stamp in stamps):
        raster = raster.assign_coords(time=("band", np.array(stamps)))
    if isinstance(units := raster.attrs.get("units"), tuple):
        raster.attrs["units"] = units[0]
    return raster.to_dataset(name="band_data")


def _open(item: Any) -> tuple[xr.Dataset, str]:
    if isinstance(item, xr.DataArray):
        name = "values" if item.name is None or item.name in item.coords else item.name
        return item.to_dataset(name=name), str(item.attrs.get("source", "the grid"))[:100]
    if isinstance(item, xr.Dataset):
        return item, Path(item.encoding.get("source", "the grid")).name
    if not isinstance(item, Path):
        raise InputError(f"Cannot read a grid from a {type(item).__name__}. Give a file or an xarray object.")
    kind = file_format(item)
    if kind in ARRAY_FORMATS:
        return open_arrays(item), item.name
    if kind == "raster" or item.suffix.lower() in _RASTER_SUFFIXES:
        return _open_raster(item), item.name
    if kind in ("text", "gzip") and radolan.is_composite(item, kind == "gzip"):
        return radolan.open_composite(item), item.name
    remedy = {"gzip": "Unpack it", "zip": "Unpack it", "text": "If it should be one, it may be truncated"}
    raise InputError(
        f"{item.name} is not a netCDF, HDF5, GeoTIFF, Zarr or RADOLAN grid. "
        f"{remedy.get(kind, f'Convert it from {kind} to netCDF')}."
    )


def looks_like_rain(name: object, attrs: dict[Any, Any]) -> bool:
    """Metres alone could be terrain, so they count only with a name that says rain."""
    units = str(attrs.get("units", "")).strip()
    unit = rain_unit(units)
    if role_of(name) == "elevation" or (units and unit is None):
        return False
    named = any(is_rain_name(text) for text in (name, attrs.get("standard_name"), attrs.get("long_name")))
    return named or (unit is not None and unit.mm != 1000)


def _choose_variable(data: xr.Dataset, wanted: str | None, role: Role, source: str) -> Any:
    grids = [
        name
        for name, variable in data.data_vars.items()
        if variable.ndim >= 2 and variable.dtype.kind in "iufb"
        if axis_role(name, variable.variable) not in ("lon", "lat", "x", "y") or len(data.data_vars) == 1
    ]
    if wanted is not None:
        if wanted not in grids:
            raise InputError(f"{source} has no variable {wanted!r}. Choose from: {listing(grids or data.data_vars)}.")
        return wanted
    grids = [name for name in grids if is_spatial(data, data[name])] or grids
    if not grids:
        raise InputError(f"{source} has no variable with two horizontal dimensions. Give a grid.")
    if role == "cells":
        return grids[0]
    grids = [name for name in grids if not is_ancillary(name)] or grids
    if role == "elevation":
        grids = [name for name in grids if role_of(name) == "elevation"] or grids
    elif role != "covariate" and any(looks_like_rain(name, data[name].attrs) for name in grids):
        if "hyetos_format" in data.attrs and "precip_mean" in grids:
            return "precip_mean"
        if main := gpm.main_variable(data):
            return main
        grids = [name for name in grids if role_of(name) != "elevation"]
        grids = [name for name in grids if rain_unit(str(data[name].attrs.get("units") or "mm"))]
    if len(grids) > 1:
        raise InputError(
            f"{source} has several candidate variables: {listing(grids)}. Choose one with the reader option "
            f"variable={grids[0]}."
        )
    return grids[0]


def _is_valid_time(name: object, variable: xr.Variable) -> bool:
    return name in ("time", "valid_time", "end_time") or variable.attrs.get("standard_name") == "time"


def _time_name(data: xr.Dataset, grid: xr.DataArray, axes: Axes) -> str | None:
    """The coordinate of the steps; a forecast's valid time wins over the time it was issued."""
    others = set(grid.dims) - {axes.x_dim, axes.y_dim}
    names = [
        str(name)
        for name, variable in data.variables.items()
        if name not in EDGES
        if (variable.ndim == 1 and variable.dims[0] in others)
        or (variable.size == 1 and (name in data.coords or _is_valid_time(name, variable)))
        if variable.dtype.kind == "M"
        or " since " in str(variable.attrs.get("units"))
        or role_of(name) in ("time", "date")
    ]
    return max(names, key=lambda name: (data[name].size, name == "valid_time", name == "time"), default=None)


def open_layer(item: Any, variable: str | None, role: Role, has_time: bool, options: Options) -> Layer:
    """`has_time` says that the user gives the times, so the source's own need not be understood."""
    data, source = _open(item)
    if role == "cells" and not any(other.ndim >= 2 for other in data.data_vars.values()):
        dims = [name for name in data.dims if name in data.coords and axis_role(name, data[name].variable)]
        data = data.assign(cells=(dims, np.broadcast_to(0.0, [data.sizes[dim] for dim in dims])))
    name = _choose_variable(data, variable, role, source)
    grid = data[name]
    axes = find_axes(data, grid, options.crs, source)
    others = [str(dim) for dim in grid.dims if dim not in (axes.x_dim, axes.y_dim)]
    if 0 in grid.shape:
        raise InputError(f"{source} has no steps. Check how it was selected.")
    time = TimeAxis()
    if role not in ("cells", "elevation", "covariate"):
        try:
            time = read_time_axis(data, _time_name(data, grid, axes), source, options)
        except InputError:
            if not has_time:
                raise
        granule = gpm.granule(data)
        if granule and (time.times is None or (not time.period and (time.times == granule.times).all())):
            time = granule
    long = [dim for dim in others if grid.sizes[dim] > 1 and role != "cells"]
    if long and role in ("elevation", "covariate"):
        raise InputError(
            f"{source} has {grid.sizes[long[0]]} steps along {long[0]!r}, but terrain and covariates are "
            "single maps. Select one."
        )
    if len(long) > 1 or (long and time.dimension != long[0] and not has_time):
        extra = next(dim for dim in long if dim != time.dimension)
        raise InputError(
            f"{source} has {grid.sizes[extra]} maps along {extra!r}, which has no times. Select one or, if they "
            "are steps, give the reader options time (of the first) and period."
        )
    values = grid.variable.isel({dim: 0 for dim in others if dim not in long})
    if isinstance(item, Path):
        data.close()  # it opens again when a step is read
    return Layer(values, str(name), source, axes, replace(time, dimension=long[0] if long else None))
