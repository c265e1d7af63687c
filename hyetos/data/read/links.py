"""Reading the rain of microwave links, from OpenSense netCDF or a table of end points."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.missing import ROUNDING_MM
from hyetos.data.names import is_rain_name, listing, role_of, split_unit, words
from hyetos.data.options import Options, parse_columns
from hyetos.data.read.files import list_sources
from hyetos.data.read.gauges import close_source, open_source, read_gauges
from hyetos.data.read.origins import as_record, files_of
from hyetos.data.read.tables.cells import labels, numbers
from hyetos.data.read.tables.table import Table
from hyetos.errors import InputError

_AXIS, _END = "longitude|latitude|lon|lat|x|y", "0|1|2|a|b|start|end|from|to"
_END_NAME = re.compile(rf"(?:site)?(?:({_END})({_AXIS})|({_AXIS})(?:site)?({_END}))")
_IDS = ("cml_id", "link_id", "cml", "link")
_SIGNALS = re.compile(r"(rsl|tsl|trsl|rx|tx|txrx|pmin|pmax|attenuation)(_.*)?")


def read_links(source: Any, *, stations: Any = None, **options: Any) -> xr.Dataset:
    """Read the mean rain along microwave links. The options are those of `read_gauges`.

    The source is OpenSense netCDF, or a table with both ends of each link, in columns such as `site_0_lon` ...
    `site_1_lat` or `x0` ... `y1`. The ends may instead be in a table of their own, `stations`. Sublinks are averaged.

    Returns
    -------
    What `read_gauges` does. `x` and `y` are a link's middle; `span_x` and `span_y` lead from end to end.

    Examples
    --------
    >>> import pandas as pd
    >>> ends = {"site_0_lon": 9.0, "site_0_lat": 50.0, "site_1_lon": 9.2, "site_1_lat": 50.0}
    >>> links = hy.read_links(pd.DataFrame([{"id": "L1", "time": "2000-06-01 12:00", "rain_mm": 1.5} | ends]))
    >>> links["x"].round(2).item()
    9.1
    """
    if isinstance(source, xr.Dataset) and {"precip", "span_x", "span_y"} <= set(source.variables):
        return read_gauges(source, **options)
    shared = Options(
        parse_columns(options.get("columns")), decimal=options.get("decimal"), encoding=options.get("encoding")
    )
    items, listed = list_sources(source), [] if stations is None else list_sources(stations)
    places = [_with_middles(_loaded(item, shared), shared, True) for item in listed] or None
    parts = [_with_middles(_loaded(item, shared), shared, not listed) for item in items]
    parts = [_with_rain(part, shared, bool(options.get("units"))) for part in parts]
    sublinks: dict[str, list[Any]] = {}
    for part in parts:
        for name, one in _sublinks(part).items():
            sublinks.setdefault(name, []).append(one)
    links = _averaged([read_gauges(same, stations=places, **options) for same in sublinks.values()])
    if not {"span_x", "span_y"} <= set(links.coords):
        raise InputError(f"The ends of a link change within {links.attrs['source']}. Give each path its own id.")
    if notes := dict.fromkeys([*links.attrs.get("notes", "").splitlines(), *shared.notes]):
        links.attrs["notes"] = "\n".join(notes)
    return links.assign_attrs(as_record(files_of(*items, *listed)))


def _loaded(item: Any, options: Options) -> Table | xr.Dataset:
    data, name = open_source(item, options)
    if isinstance(data, Table):
        _refuse_signals(data, options)
        return data
    try:
        _refuse_signals(data := data.assign_attrs(source=name), options)
        return data.compute()
    finally:
        close_source(data, item)


def _names(data: Table | xr.Dataset) -> list[str]:
    return [str(name) for name in (data.frame if isinstance(data, Table) else data.variables)]


def _source(data: Table | xr.Dataset) -> str:
    return data.source if isinstance(data, Table) else data.attrs["source"]


def _unit(data: Table | xr.Dataset, name: str) -> str:
    return data.unit(name) if isinstance(data, Table) else str(data[name].attrs.get("units", ""))


def _rain_name(data: Table | xr.Dataset, options: Options) -> str | None:
    found = [name for name in _names(data) if split_unit(name)[0] == "r" or is_rain_name(name)]
    return options.columns.get("precip") or next(iter(found), None)


def _refuse_signals(data: Table | xr.Dataset, options: Options) -> None:
    signals = [name for name in _names(data) if _SIGNALS.fullmatch(words(name)) or _unit(data, name).startswith("dB")]
    if signals and _rain_name(data, options) in (None, *signals):
        raise InputError(
            f"{_source(data)} holds signal levels ({listing(signals, 3)}), not rain. Derive the rain first, "
            "for example with pycomlink, and give that."
        )


def _ends(names: list[str]) -> dict[str, list[str]]:
    """The names of both ends on each of two axes. Degrees win over x and y."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        if parts := _END_NAME.fullmatch(split_unit(name)[0].replace("_", "")):
            found.setdefault((parts[2] or parts[3])[:3], {})[parts[1] or parts[4]] = name
    for axes in (("lon", "lat"), ("x", "y")):
        east, north = (found.get(axis, {}) for axis in axes)
        if len(east) == 2 and east.keys() == north.keys():
            return {axis: [found[axis][end] for end in sorted(east)] for axis in axes}
    return {}


def _with_middles(data: Table | xr.Dataset, options: Options, required: bool) -> Any:
    """The source as one of gauges, which stand in the middle of the links."""
    names, ends = _names(data), _ends(_names(data))
    if required and not ends:
        raise InputError(
            f"{_source(data)} does not give both ends of its links; it has {listing(names)}. Name them site_0_lon, "
            "site_0_lat, site_1_lon and site_1_lat (or x0, y0, x1 and y1), or give the reader option stations=FILE."
        )
    added, units = {}, {}
    for (axis, pair), step in zip(ends.items(), ("span_x", "span_y"), strict=False):
        first, second = (numbers(data, n, options, axis) if isinstance(data, Table) else data[n] for n in pair)
        added[step] = (second - first + 180) % 360 - 180 if axis == "lon" else second - first
        added[axis], units[axis] = first + added[step] / 2, _unit(data, pair[0])
    gone = [name for name in names if role_of(name) in ("lon", "lat", "x", "y", "elevation")]
    gone += [name for pair in ends.values() for name in pair]
    ids = [name for name in names if words(name) in _IDS and "station" not in options.columns]
    renamed = {ids[0]: "station"} if ids and "station" not in names else {}
    if isinstance(data, Table):
        frame = data.frame.drop(columns=gone).rename(columns=renamed).assign(**added)
        return replace(data, frame=frame, units=data.units | units)
    placed = {name: (v.dims, v.values, {"units": units.get(name, "")}) for name, v in added.items()}
    return data.drop_vars(gone).assign_coords(placed).rename(renamed)


def _with_rain(data: Any, options: Options, units_given: bool) -> Any:
    name = _rain_name(data, options)
    if name not in _names(data):
        return data
    unit = _unit(data, name)
    if split_unit(name)[0] == "r" and not unit and not units_given:
        options.note(
            f"{name!r} in {_source(data)} has no unit, and was taken for mm in each step. For a rate, give the "
            "reader option units=mm/h; and label=start if its times mark the start of a step."
        )
    renamed = {name: "precip"} if split_unit(name)[0] == "r" and "precip" not in options.columns else {}
    # Retrievals leave dry links a rounding error below zero.
    if isinstance(data, Table):
        values = numbers(data, name, options, "precip")
        frame = data.frame.assign(**{name: np.where(values > -ROUNDING_MM, np.maximum(values, 0), values)})
        return replace(data, frame=frame.rename(columns=renamed), units=data.units | {renamed.get(name, name): unit})
    if data[name].dtype.kind == "f":
        data = data.assign({name: data[name].where((data[name] <= -ROUNDING_MM) | ~(data[name] < 0), 0)})
    return data.rename(renamed)


def _sublinks(data: Any) -> dict[str, Any]:
    name = next((name for name in _names(data) if words(name) in ("sublink_id", "sublink", "channel_id")), None)
    if isinstance(data, Table):
        if name is None:
            return {"": data}
        groups = data.frame.drop(columns=name).groupby(labels(data.frame[name]))
        return {str(key): replace(data, frame=rows) for key, rows in groups}
    name = next((str(dim) for dim in data.dims if words(dim).startswith(("sublink", "channel"))), None)
    return {"": data} if name is None else {str(k): data.isel({name: k}, drop=True) for k in range(data.sizes[name])}


def _averaged(sublinks: list[xr.Dataset]) -> xr.Dataset:
    """Of the sublinks that have a value. Their frequencies and the like are dropped."""
    kept = [name for name in ("x", "y", "span_x", "span_y") if all(name in one.coords for one in sublinks)]
    places = [xr.Dataset(coords={name: one[name].reset_coords(drop=True) for name in kept}) for one in sublinks]
    longest = max(sublinks, key=lambda one: one.sizes.get("time", 1))
    times = {name: values.variable for name, values in longest.coords.items() if values.dims == ("time",)}
    frame = xr.concat(places, "station").drop_duplicates("station").assign_coords(times)
    rain = np.array([one["precip"].reset_coords(drop=True).reindex_like(frame).values for one in sublinks])
    count = np.isfinite(rain).sum(axis=0)
    mean = np.nansum(rain, axis=0) / np.where(count, count, np.nan)
    return frame.assign(precip=(longest["precip"].dims, mean, {"units": "mm"})).assign_attrs(longest.attrs)
