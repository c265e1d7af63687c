"""Coordinate reference systems as files and users give them."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from hyetos.data.sites import LONLAT, is_geographic
from hyetos.data.units import length_unit
from hyetos.errors import InputError

_CRS_ATTRIBUTES = ("crs", "crs_wkt", "spatial_ref", "proj_string", "proj4", "proj4string", "projection", "epsg")
_MAPPING_VARIABLES = ("crs", "spatial_ref", "projection")
_HALF_ROUND_THE_EARTH = 2e7  # m


@lru_cache(maxsize=64)
def _wkt(text: str) -> str:
    crs = pyproj.CRS.from_user_input(text)
    if not (crs.is_geographic or crs.is_projected):
        raise pyproj.exceptions.CRSError("it is neither geographic nor projected")
    return LONLAT if crs.equals(LONLAT, ignore_axis_order=True) else crs.to_wkt()


def parse_crs(crs: Any) -> str:
    """WKT, or "" for none."""
    if crs is None or (isinstance(crs, str) and not crs):
        return ""
    try:
        return _wkt(str(crs) if isinstance(crs, str | int | np.integer) else pyproj.CRS(crs).to_wkt())
    except (pyproj.exceptions.CRSError, TypeError) as error:
        raise InputError(
            f"{str(crs)[:80]!r} is not a map's CRS. Give an EPSG code such as EPSG:32717, a PROJ string or WKT."
        ) from error


def crs_name(crs: str) -> str:
    name = pyproj.CRS(crs).name
    return "an unnamed projection" if name in ("unknown", "unnamed", "undefined") else name


def _from_attributes(attrs: dict[Any, Any], metres: float) -> str:
    """`metres` are in a unit of the axes, in which CF gives the false origin."""
    for key in _CRS_ATTRIBUTES:
        try:
            if wkt := parse_crs(attrs.get(key)):
                return wkt
        except InputError:
            continue  # these names also hold free text
    if "grid_mapping_name" not in attrs:
        return ""
    try:
        origin = {key: metres * float(attrs[key]) for key in ("false_easting", "false_northing") if key in attrs}
        # Many files give it in metres all the same.
        fits = all(abs(offset) < _HALF_ROUND_THE_EARTH for offset in origin.values())
        return parse_crs(pyproj.CRS.from_cf(attrs | origin if fits else attrs))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return ""


def declared_crs(data: xr.Dataset, variable: xr.DataArray | None, axis_unit: str = "") -> str:
    """The CRS in a CF grid mapping or in one of the usual attributes, or ""."""
    attrs = {} if variable is None else variable.encoding | variable.attrs
    mapping = str(attrs.get("grid_mapping"))
    # In "osgb: x y wgs84: lat lon", the mapping of the axes counts.
    listed = re.findall(r"(\w+):\s*(\w+)", mapping)
    names = [name for name, axis in sorted(listed, key=lambda pair: pair[1] not in data.dims)]
    names += [mapping, *_MAPPING_VARIABLES]
    names += [str(name) for name, other in data.variables.items() if "grid_mapping_name" in other.attrs]
    places = [data[name].attrs for name in names if name in data.variables] + [attrs, data.attrs]
    return next(filter(None, (_from_attributes(place, length_unit(axis_unit) or 1) for place in places)), "")


def in_degree_range(x: Any, y: Any) -> bool:
    return bool(np.all(np.abs(x) <= 360) and np.all(np.abs(y) <= 90.001))


def choose_crs(x: np.ndarray, y: np.ndarray, named_lonlat: bool, crs: str, source: str) -> str:
    """The CRS of coordinates: columns named lon and lat are degrees, whatever else the file holds."""
    if named_lonlat and not is_geographic(crs) and (not crs or max(np.abs(x).max(), np.abs(y).max()) <= 360):
        crs = LONLAT
    if is_geographic(crs) and not in_degree_range(np.where(x > 360, x - 360, x), y):
        if in_degree_range(y, x):
            raise InputError(
                f"{source} has a latitude of {y[np.abs(y).argmax()]:g}, beyond ±90°. Latitude and longitude "
                "seem to be swapped: exchange their names."
            )
        raise InputError(
            f"{source} has coordinates up to ({x[np.abs(x).argmax()]:g}, {y[np.abs(y).argmax()]:g}), which "
            "are not degrees. Correct them or, if they are projected, give their CRS, such as crs=EPSG:32717."
        )
    return crs


def metres_per_unit(crs: str) -> float:
    return pyproj.CRS(crs).axis_info[0].unit_conversion_factor


def rescaled[Placed: (xr.Dataset, xr.DataArray)](data: Placed, factor: float) -> Placed:
    if abs(factor - 1) < 1e-5:  # survey feet and feet are one unit here
        return data
    axes = [axis for axis in ("x", "y", "span_x", "span_y") if axis in data.coords]
    return data.assign_coords({axis: (data[axis].dims, data[axis].values * factor) for axis in axes})


def with_crs[Placed: (xr.Dataset, xr.DataArray)](data: Placed, crs: str, axis_unit: str = "") -> Placed:
    """Set the CRS and convert x and y to its unit. Without a CRS, their unit is kept for later."""
    data = data.copy(deep=False)
    axis_unit = str(axis_unit or data.attrs.get("axis_unit", "")).lower()
    data.attrs = {key: value for key, value in data.attrs.items() if key != "axis_unit"} | {"crs": crs}
    metres = length_unit(axis_unit)
    if metres is None or is_geographic(crs):
        return data
    if not crs:
        return data.assign_attrs(axis_unit=axis_unit)
    return rescaled(data, metres / metres_per_unit(crs))
