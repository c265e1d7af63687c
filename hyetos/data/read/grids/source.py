"""One source of a grid: opening it, choosing its variable and finding its times."""

from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from hyetos.data.lazy import read_block
from hyetos.data.names import is_ancillary, is_rain_name, listing, role_of
from hyetos.data.options import Options
from hyetos.data.read.agencies import ecmwf, gpm, knmi_radar, odim, radolan
from hyetos.data.read.coding import Coding, coding_of, units_of
from hyetos.data.read.files import ARRAY_FORMATS, check_unpacked_size, file_format, first_bytes, open_arrays, reading
from hyetos.data.read.flags import Flags, find_flags
from hyetos.data.read.grids.axes import Axes, axis_role, find_axes, is_spatial
from hyetos.data.read.grids.raster import driver_for, open_raster
from hyetos.data.time.axis import TimeAxis, read_time_axis
from hyetos.data.time.intervals import EDGES
from hyetos.data.time.parse import as_text, is_time_unit
from hyetos.data.units import rain_unit
from hyetos.errors import InputError

# What a grid is wanted for: None if that is not known yet, "cells" if only its axes matter.
type Role = Literal["rain", "elevation", "covariate", "cells"] | None

_COMPOSITES = (odim, knmi_radar)


@dataclass(frozen=True, eq=False)
class Layer:
    """One variable of one source, still unread and in its own units."""

    values: xr.Variable
    name: str
    source: str
    axes: Axes
    time: TimeAxis
    coding: Coding
    flags: Flags | None = None

    @property
    def steps(self) -> int:
        return self.values.sizes[self.time.dimension] if self.time.dimension else 1

    def _picks(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        picks = {self.time.dimension: steps} if self.time.dimension else {}
        return picks | {self.axes.y_dim: rows, self.axes.x_dim: columns}

    def rejected(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        assert self.flags
        with reading(self.source):
            return self.flags.reject(read_block(self.flags.values, self._picks(steps, rows, columns)))

    def stored(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers at positions along the source's own dimensions."""
        picks = self._picks(steps, rows, columns)
        with reading(self.source):
            if self.flags:
                return np.where(self.rejected(steps, rows, columns), np.nan, read_block(self.values, picks))
            if ecmwf.VERSIONS not in self.values.dims:
                return read_block(self.values, picks)
            versions = {ecmwf.VERSIONS: np.arange(self.values.sizes[ecmwf.VERSIONS])}
            return reduce(lambda a, b: np.where(np.isnan(a), b, a), read_block(self.values, versions | picks))

    def read(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if (nearest := self.axes.resampling) is None:
            block = self.coding.decode(self.stored(steps, self.axes.rows[rows], self.axes.columns[columns]))
        else:
            row, column = (index[np.ix_(rows, columns)] for index in (nearest.rows, nearest.columns))
            top, left = (int(index.min(initial=max(index.max(), 0), where=row >= 0)) for index in (row, column))
            box = self.stored(steps, np.arange(top, max(row.max(), 0) + 1), np.arange(left, max(column.max(), 0) + 1))
            picked = box[..., (row - top).clip(0), (column - left).clip(0)]
            block = np.where(row >= 0, self.coding.decode(picked), np.nan)
        return np.broadcast_to(block, (steps.size, rows.size, columns.size))


def _open_composite(path: Path, wanted: str | None) -> xr.Dataset | None:
    import h5py

    with reading(path.name), h5py.File(path) as file:
        return next((kind.open_composite(path, file, wanted) for kind in _COMPOSITES if kind.recognises(file)), None)


def _open(item: Any, wanted: str | None) -> tuple[xr.Dataset, str]:
    if isinstance(item, xr.DataArray):
        name = "values" if item.name is None or item.name in item.coords else item.name
        return item.to_dataset(name=name), str(item.attrs.get("source", "the grid"))[:100]
    if isinstance(item, xr.Dataset):
        return item, Path(item.encoding.get("source", "the grid")).name
    if not isinstance(item, Path):
        raise InputError(f"Cannot read a grid from a {type(item).__name__}. Give a file or an xarray object.")
    kind = file_format(item)
    if kind in ARRAY_FORMATS:
        return (kind == "hdf5" and _open_composite(item, wanted)) or open_arrays(item), item.name
    start = first_bytes(item, kind)
    if kind == "gzip":
        check_unpacked_size(item, kind)
    if driver := driver_for(item, start):
        return open_raster(item, driver, kind == "gzip", wanted), item.name
    if radolan.is_composite(start):
        return radolan.open_composite(item), item.name
    remedy = {"gzip": "Unpack it", "zip": "Unpack it", "text": "If it should be one, it may be truncated"}
    raise InputError(
        f"{item.name} is not a netCDF, HDF5, GRIB, GeoTIFF, ESRI ASCII, Zarr or RADOLAN grid. "
        f"{remedy.get(kind, f'Convert it from {kind} to netCDF')}."
    )


def _selected(data: xr.Dataset, labels: dict[str, str], source: str) -> xr.Dataset:
    for dim, label in labels.items():
        known = [as_text(value) for value in data[dim].values] if dim in data.dims else []
        if label not in known:
            raise InputError(
                f"{source} has no {dim}:{label}, which the reader option select names. Choose from: "
                f"{listing(known or data.dims)}."
            )
        data = data.isel({dim: known.index(label)}, drop=True)
    return data


def looks_like_rain(name: object, attrs: dict[Any, Any]) -> bool:
    """Metres alone could be terrain, so they count only with a name that says rain."""
    units = units_of(name, attrs)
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
        grids = [name for name in grids if rain_unit(units_of(name, data[name].attrs) or "mm")]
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
        or is_time_unit(str(variable.attrs.get("units")))
        or role_of(name) in ("time", "date")
    ]
    return max(names, key=lambda name: (data[name].size, name == "valid_time", name == "time"), default=None)


def open_layer(item: Any, role: Role, has_time: bool, options: Options) -> Layer:
    """`has_time` says that the user gives the times, so the source's own need not be understood."""
    opened, source = _open(item, options.variable)
    data = _selected(opened, options.select, source)
    if role == "cells" and not any(other.ndim >= 2 for other in data.data_vars.values()):
        dims = [name for name in data.dims if name in data.coords and axis_role(name, data[name].variable)]
        data = data.assign(cells=(dims, np.broadcast_to(0.0, [data.sizes[dim] for dim in dims])))
    name = _choose_variable(data, options.variable, role, source)
    grid = data[name]
    axes = find_axes(data, grid, options.crs, source)
    others = [str(dim) for dim in grid.dims if dim not in (axes.x_dim, axes.y_dim, ecmwf.VERSIONS)]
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
            f"{source} has {grid.sizes[extra]} maps along {extra!r}, which has no times. Select one with the reader "
            f"option select={extra}:{as_text(grid[extra].values[0])} or, if they are steps, give the reader options "
            "time (of the first) and period."
        )
    single = {dim: 0 for dim in others if dim not in long}
    values = grid.variable.isel(single)
    flags = None if role == "cells" or ecmwf.VERSIONS in grid.dims else find_flags(data, grid)
    flags = replace(flags, values=flags.values.isel(single)) if flags else None
    # A file of one variable may state its unit for the whole.
    shared = {
        key: text for key, text in data.attrs.items() if str(key).lower() in ("unit", "units") and rain_unit(str(text))
    }
    values.attrs = (values.attrs if units_of(name, values.attrs) else values.attrs | shared) | ecmwf.attributes(
        values.attrs
    )
    values.attrs |= radolan.attributes(data, str(name), source) if role != "cells" else {}
    is_file = isinstance(item, Path)
    coding = Coding() if role == "cells" else coding_of(name, values.attrs, values.encoding, source, options, is_file)
    if is_file:
        opened.close()  # it opens again when a step is read
    return Layer(values, str(name), source, axes, replace(time, dimension=long[0] if long else None), coding, flags)
