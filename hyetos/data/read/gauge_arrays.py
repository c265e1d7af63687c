"""Gauges from netCDF files and xarray objects, such as the OpenSense layout."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.crs import declared_crs
from hyetos.data.missing import RAIN_FILLS, mask_fills, refuse_negative
from hyetos.data.names import is_ancillary, listing
from hyetos.data.options import UNDERSTOOD, Options
from hyetos.data.read import network
from hyetos.data.read.coding import check_quantity, coding_of
from hyetos.data.read.columns import coordinate_names, find_rain, find_roles, refuse_no_coordinates, refuse_no_rain
from hyetos.data.read.files import reading
from hyetos.data.read.flags import find_flags
from hyetos.data.read.tables.cells import labels
from hyetos.data.read.tables.layouts import gauges_from_table, places_from_table
from hyetos.data.read.tables.table import Table, from_frame
from hyetos.data.time.axis import read_time_axis
from hyetos.data.time.intervals import EDGES, TO_DATES
from hyetos.data.time.parse import decode_times, show
from hyetos.data.time.running import CHECKED
from hyetos.errors import InputError

_KEPT_ATTRS = (
    "period_seconds",
    "period_basis",
    "spacing_seconds",
    "time_label",
    TO_DATES,
    "steps_summed",
    "notes",
    CHECKED,
    UNDERSTOOD,
)
_STANDARD_NAMES = {"longitude": "lon", "latitude": "lat", "time": "time"}


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name="precip").assign_attrs(data.attrs)


def _roles(data: xr.Dataset, source: str, options: Options, strict: bool) -> dict[str, str]:
    roles = find_roles([str(name) for name in data.variables if name not in EDGES], source, options, strict)
    for name, variable in data.variables.items():
        if variable.attrs.get("cf_role") == "timeseries_id" and "station" not in options.columns:
            roles["station"] = str(name)
        elif role := _STANDARD_NAMES.get(str(variable.attrs.get("standard_name"))):
            roles.setdefault(role, str(name))
    roles = {role: name for role, name in roles.items() if role not in ("start", "end", "zone", "parameter")}
    if "date" in roles:
        roles.setdefault("time", roles.pop("date"))
    return roles


def _unit(data: xr.Dataset, name: str | None) -> str:
    return "" if name is None else str(data[name].attrs.get("units", ""))


def _as_table(data: xr.Dataset, roles: dict[str, str], source: str, options: Options) -> Table:
    """Rows or swath pixels, whose coordinates do not lie along one dimension of stations."""
    data = data[list(roles.values())]
    network.check_size(1, int(np.prod(list(data.sizes.values()))), source)
    if "time" in roles:
        time = data[roles["time"]]
        data = data.assign({time.name: (time.dims, decode_times(time.values, time.attrs, source, options))})
    frame = data.to_dataframe().reset_index()[list(roles.values())]
    units = {name: _unit(data, name) for name in roles.values()}
    return replace(from_frame(frame, source), units=units)


def _station_dimension(data: xr.Dataset, roles: dict[str, str], source: str) -> str | None:
    """The dimension along which the coordinates lie, or None if the data are rows or pixels."""
    axes = coordinate_names(roles)
    if axes is None:
        raise refuse_no_coordinates([str(name) for name in data.variables], source)
    east, north = data[axes[0]], data[axes[1]]
    if east.dims != north.dims:
        raise InputError(f"{source} is a grid, not a set of stations. Give it as a grid.")
    if east.ndim != 1 or ("time" in roles and east.dims[0] in data[roles["time"]].dims):
        return None
    repeats = "station" in roles and pd.Index(data[roles["station"]].values.ravel()).has_duplicates
    return None if repeats else str(east.dims[0])


def _ids(data: xr.Dataset, roles: dict[str, str], dimension: str) -> np.ndarray:
    for name in (roles.get("station"), dimension):
        if name in data.variables and data[name].dims == (dimension,):
            return labels(data[name].values).astype(str)
    return np.arange(1, data.sizes[dimension] + 1).astype(str)


def _places(data: xr.Dataset, roles: dict[str, str], dimension: str, source: str, crs: str) -> xr.Dataset:
    east, north, degrees = coordinate_names(roles) or ("", "", False)
    others = {
        str(name): labels(variable.values).astype(str) if variable.dtype.kind in "OST" else variable.values
        for name, variable in data.variables.items()
        if variable.dims == (dimension,) and name not in {dimension, *roles.values(), *network.RESERVED}
    }
    if "elevation" in roles and data[roles["elevation"]].dims == (dimension,):
        others["elevation"] = data[roles["elevation"]].values
    if any(data[name].dtype.kind not in "iuf" for name in (east, north)):
        raise InputError(f"The coordinates of {source} are not numbers. Convert them.")
    return network.make_places(
        _ids(data, roles, dimension),
        data[east].values.astype(float),
        data[north].values.astype(float),
        others,
        source,
        named_lonlat=degrees or _unit(data, east).startswith("degree"),
        crs=crs,
        axis_unit=_unit(data, east) or data.attrs.get("axis_unit", ""),
        unit_of_height=_unit(data, roles.get("elevation")),
    )


def places_from_arrays(data: xr.Dataset, source: str, options: Options) -> xr.Dataset:
    roles = _roles(data, source, options, strict=False)
    options = replace(options, crs=declared_crs(data, None) or options.crs)
    with reading(source):
        if dimension := _station_dimension(data, roles, source):
            rain = {"precip": "precip"} if "precip" in data else {}
            return _places(data, roles | rain, dimension, source, options.crs)
        return places_from_table(_as_table(data.expand_dims("row"), roles, source, options), options)


def _rain_name(data: xr.Dataset, roles: dict[str, str], source: str) -> str:
    names = [str(name) for name in data.data_vars]
    if "hyetos_format" in data.attrs and "precip_mean" in names and roles.get("precip", "precip") == "precip":
        return "precip_mean"
    series = [name for name in names if name not in roles.values() and data[name].ndim == 2 and not is_ancillary(name)]
    rain = find_rain(names, roles, source) or (series[0] if len(series) == 1 else None)
    if rain is None or data[rain].dtype.kind not in "iuf":
        raise refuse_no_rain(names, source)
    return rain


def gauges_from_arrays(data: xr.Dataset, source: str, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    """The gauges of a data set, in its own units."""
    roles = _roles(data, source, options, strict=listed is None)
    if options.variable and options.variable not in data:
        raise InputError(f"{source} has no variable {options.variable!r}. Choose from: {listing(data.data_vars)}.")
    name = roles["precip"] = options.variable or _rain_name(data, roles, source)
    options = replace(options, crs=declared_crs(data, data[name]) or options.crs)
    axes = coordinate_names(roles)
    if listed is not None and "station" in roles and data[roles["station"]].ndim == 1:
        dimension = str(data[roles["station"]].dims[0])
        places = network.look_up(_ids(data, roles, dimension), listed, source)
    elif dimension := _station_dimension(data, roles, source) or "":
        places = _places(data, roles, dimension, source, options.crs)
    else:
        table = _as_table(data if axes and data[name].ndim else data.expand_dims("row"), roles, source, options)
        return gauges_from_table(table, listed, replace(options, columns=roles, timezone=None, variable=None))

    axis = read_time_axis(data, roles.get("time"), source, options)
    rain = data[name]
    extra = [str(dim) for dim in rain.dims if dim not in (dimension, axis.dimension)]
    if dimension not in rain.dims or any(rain.sizes[dim] > 1 for dim in extra):
        raise InputError(
            f"{name!r} in {source} has the dimensions {listing(rain.dims)}, but gauges have only stations and "
            "times. Select along the others, or give the times a coordinate named time."
        )
    times = axis.times if axis.dimension in (None, *rain.dims) else None
    network.check_size(1 if times is None else times.size, places.sizes["station"], source)
    with reading(source):
        values = np.atleast_2d(rain.squeeze(extra).transpose(..., dimension).values)
    # Through text, so that 0.1 in single precision stays 0.1.
    if values.dtype == np.float32:
        distinct, inverse = np.unique(values, return_inverse=True)
        values = distinct.astype(str).astype(float)[inverse].reshape(values.shape)
    check_quantity(name, rain.attrs, source, options)
    coding = coding_of(name, rain.attrs, rain.encoding, source, options, "source" in data.encoding)
    if invalid := coding.is_invalid(values).sum() if coding.valid else 0:
        options.note(f"{invalid:,} readings of {source} lie outside its valid range and are missing.")
    values = mask_fills(coding.decode(values), RAIN_FILLS + options.missing)
    if flags := find_flags(data, rain):
        with reading(source):
            rejected = flags.reject(flags.values.squeeze(extra).transpose(..., dimension).values) & ~np.isnan(values)
        if rejected.any():
            options.note(f"{rejected.sum():,} reading(s) of {source} are flagged in {flags.name!r}, and were left out.")
        values[rejected] = np.nan
    station = places["station"].values
    if (values < 0).any():
        step, column = np.argwhere(values < 0)[0]
        when = "" if times is None else f" at {show(times[step])}"
        raise refuse_negative(values[step, column], f"Station {str(station[column])!r} of {source}{when}")
    if times is None:
        precip = xr.DataArray(values[0], dims="station")
    elif (np.diff(times) > np.timedelta64(0, "s")).all():
        precip = xr.DataArray(values, {"time": times}, ("time", "station"))
        precip = precip.assign_coords(axis.coords)
    else:
        codes, stamps = np.tile(np.arange(station.size), times.size), np.repeat(times, station.size)
        precip = network.spread(codes, station, stamps, values.ravel(), source, lambda _: source)
    options.understood["variables"] = ", ".join(f"{role} = {each}" for role, each in roles.items())
    kept = {key: data.attrs[key] for key in _KEPT_ATTRS if key in data.attrs}
    return places.assign(
        precip=precip.assign_attrs(units=coding.units, long_name=f"{name} {rain.attrs.get('long_name', '')}")
    ).assign_attrs(kept | axis.attrs)
