"""The two horizontal axes of a grid: which they are, their order and their CRS."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hyetos.data.crs import choose_crs, declared_crs, in_degree_range, metres_per_unit, parse_crs
from hyetos.data.names import listing, role_of
from hyetos.data.read.agencies import radolan
from hyetos.data.read.grids.curved import Resampling, resample
from hyetos.data.sites import LONLAT, is_geographic, transform
from hyetos.data.units import length_unit
from hyetos.errors import InputError


@dataclass(frozen=True, eq=False)
class Axes:
    """Ascending cell centres, and for each the position along the source's own dimension."""

    x_dim: str
    y_dim: str
    x: np.ndarray
    y: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    crs: str
    unit: str
    resampling: Resampling | None = None
    has_lonlat: bool = False

    def matches(self, other: "Axes") -> bool:
        return self.crs == other.crs and all(
            a.shape == b.shape and np.abs(a - b).max() <= 0.01 * np.ptp(a) / a.size
            for a, b in ((self.x, other.x), (self.y, other.y))
        )


def axis_role(name: object, variable: xr.Variable) -> str | None:
    """ "lon", "lat", "x" or "y", from CF attributes or else from the name."""
    units = str(variable.attrs.get("units", "")).lower()
    if units.startswith("degree") and units.endswith(("east", "_e", "north", "_n")):
        return "lon" if units.endswith(("east", "_e")) else "lat"
    for hint in (variable.attrs.get("standard_name"), name, variable.attrs.get("axis")):
        if (role := role_of(hint)) in ("lon", "lat", "x", "y"):
            return role
    return None


def _coordinates(data: xr.Dataset, grid: xr.DataArray, ndim: int) -> dict[str, xr.Variable]:
    found: dict[str, xr.Variable] = {}
    for name, variable in data.variables.items():
        if ndim == 2 and variable.ndim == 3 and role_of(name) in ("lon", "lat"):
            variable = variable[0]  # WRF repeats them at every step
        usable = variable.ndim == ndim and set(variable.dims) <= set(grid.dims) and variable.dtype.kind in "iuf"
        if usable and (role := axis_role(name, variable)):
            found.setdefault(role, variable)
    return found


def _separable(lon: xr.Variable, lat: xr.Variable) -> dict[str, xr.Variable]:
    """One-dimensional longitudes and latitudes, if the two-dimensional ones only repeat them."""
    for along, across in (lon.dims, lon.dims[::-1]):
        east, north = lon.isel({across: 0}), lat.isel({along: 0})
        if abs(lon - east).max() < 1e-5 and abs(lat - north).max() < 1e-5:
            return {"lon": east, "lat": north}
    return {}


def _pair(found: dict[str, xr.Variable]) -> tuple[xr.Variable, xr.Variable, bool] | None:
    for east, north in (("lon", "lat"), ("x", "y")):
        if east in found and north in found and found[east].dims != found[north].dims:
            return found[east], found[north], east == "lon"
    return None


def is_spatial(data: xr.Dataset, grid: xr.DataArray) -> bool:
    return bool(_pair(_coordinates(data, grid, 1))) or {"lon", "lat"} <= _coordinates(data, grid, 2).keys()


def _centres(axis: xr.Variable, source: str) -> np.ndarray:
    values = axis.values
    if values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"The axis {str(axis.dims[0])!r} of {source} is empty or has gaps. Check how it was cropped.")
    # Through text, so that 40.55 in single precision stays 40.55.
    return values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)


def _unwrap(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes that ascend without a jump from a start in [-180, 180), and their positions."""
    wrapped = lon - 360 * np.floor((lon + 180) / 360)
    order = np.unique(np.round(wrapped, 8), return_index=True)[1]  # a global grid may repeat its first column
    if order.size < lon.size and np.ptp(lon) < 359.999:
        return np.sort(lon), np.argsort(lon)
    east = wrapped[order]
    gaps = np.diff(east)
    if gaps.size and gaps.max() > 1.5 * (east[0] + 360 - east[-1]):
        cut = int(gaps.argmax()) + 1
        return np.concatenate([east[cut:], east[:cut] + 360]), np.roll(order, -cut)
    return east, order


def _unit_by_lonlat(x: xr.Variable, y: xr.Variable, lonlat: dict[str, xr.Variable], crs: str) -> str | None:
    """The unit in which the axes lead to the file's own longitudes and latitudes; None if neither m nor km does."""
    corners = {x.dims[0]: [0, -1], y.dims[0]: [0, -1]}
    lon, lat = (np.diagonal(lonlat[role].isel(corners).values) for role in ("lon", "lat"))
    if not (np.abs(lat) <= 90).all():
        return ""
    places, given = np.array(transform(lon, lat, LONLAT, crs)), np.array([x.values[[0, -1]], y.values[[0, -1]]], float)
    if is_geographic(crs):
        places[0] += 360 * np.round((given[0] - places[0]) / 360)
    scales = {"": 1.0} if is_geographic(crs) else {"": 1.0, "km": 1000 / metres_per_unit(crs)}
    errors = {unit: np.abs(scale * given - places).max() for unit, scale in scales.items()}
    best = min(errors, key=lambda unit: errors[unit])
    return best if errors[best] <= 0.5 * np.hypot(*np.diff(places).ravel()) + 0.01 * np.abs(places).max() else None


def _resampled(lonlat: dict[str, xr.Variable], source: str) -> Axes:
    lon = lonlat["lon"]
    found = resample(lon.values, lonlat["lat"].transpose(*lon.dims).values, source)
    columns, rows = np.arange(found.lon.size), np.arange(found.lat.size)
    return Axes(str(lon.dims[1]), str(lon.dims[0]), found.lon, found.lat, columns, rows, LONLAT, "", found)


def _says_nothing(east: xr.Variable, north: xr.Variable) -> bool:
    """Whether axes without a CRS only count cells, or could be taken for degrees."""
    counts = all(axis.values.min() in (0, 1) and np.ptp(axis.values) == axis.size - 1 for axis in (east, north))
    return counts or (in_degree_range(east.values, north.values) and not length_unit(str(east.attrs.get("units"))))


def find_axes(data: xr.Dataset, grid: xr.DataArray, crs: str, source: str) -> Axes:
    """The axes of one variable. `crs` serves if the source declares none."""
    pair, curved = _pair(_coordinates(data, grid, 1)), _coordinates(data, grid, 2)
    unit = str((pair and pair[0].attrs.get("units")) or grid.attrs.get("axis_unit", "")).lower()
    declared, has_lonlat = declared_crs(data, grid, unit), {"lon", "lat"} <= curved.keys()
    if has_lonlat and not (pair and (declared or pair[2])):
        pair = _pair(_separable(curved["lon"], curved["lat"])) or pair
    if pair is None:
        if has_lonlat:
            return _resampled(curved, source)
        raise InputError(f"{source} has no coordinates (lon and lat, or x and y) along {listing(grid.dims)}. Add them.")
    east, north, degrees = pair
    x, y = _centres(east, source), _centres(north, source)
    if not declared and not degrees and (centres := radolan.recognise_axes(x, y)):
        (x, y), declared, unit = centres, parse_crs(radolan.SPHERE), "m"
    if unit.startswith("rad") and (found := re.search(r'"Satellite Height",([\d.]+)', declared)):
        x, y, unit = x * float(found[1]), y * float(found[1]), "m"  # a geostationary satellite's scan angles
    if has_lonlat and not degrees:
        given = declared or crs
        fitting = _unit_by_lonlat(east, north, curved, given) if given else None
        # Nothing straight in degrees has curved longitudes, unless its pole is rotated.
        if given == LONLAT or (not declared and fitting is None and (crs or _says_nothing(east, north))):
            if not (straight := _pair(_separable(curved["lon"], curved["lat"]))):
                return _resampled(curved, source)
            (east, north, degrees), declared = straight, LONLAT
            x, y = _centres(east, source), _centres(north, source)
        unit = unit if length_unit(unit) else fitting or ""
    crs = choose_crs(x, y, degrees, declared or crs, source)
    x, columns = _unwrap(x) if is_geographic(crs) else (np.sort(x), np.argsort(x))
    y, rows = np.sort(y), np.argsort(y)
    if (np.diff(x) == 0).any() or (np.diff(y) == 0).any():
        raise InputError(f"{source} repeats a coordinate along one of its axes. Remove the duplicate cells.")
    return Axes(str(east.dims[0]), str(north.dims[0]), x, y, columns, rows, crs, unit, None, has_lonlat)
