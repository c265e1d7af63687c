"""Gauges from tables, with a row for each reading or a column for each station."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.missing import FILLS, mask_fills
from hyetos.data.names import is_id_name, listing, role_of, split_unit, with_role, words
from hyetos.data.options import Options
from hyetos.data.read import network, tips
from hyetos.data.read.columns import coordinate_names, find_rain, find_roles, refuse_no_coordinates, refuse_no_rain
from hyetos.data.read.tables import preamble
from hyetos.data.read.tables.cells import is_negative_side, labels, matching, numbers, numbers_or_labels
from hyetos.data.read.tables.rain import (
    rain_rows,
    rain_units,
    rain_values,
    unit_in_column,
    without_long_totals,
    without_rejected,
)
from hyetos.data.read.tables.spread_out import as_rows
from hyetos.data.read.tables.table import Table
from hyetos.data.read.tables.times import DATE_LIKE, TIME_ROLES, row_times, time_cells, with_date_named_data
from hyetos.data.time.axis import bounded_axis
from hyetos.data.time.intervals import EDGES
from hyetos.data.time.parse import parse_times
from hyetos.data.time.periods import DAY, HOUR, SECOND
from hyetos.data.time.running import CHECKED
from hyetos.errors import InputError

MOVED = "moved_stations"  # an attribute of a list of stations, with an id on each line


def _identify(
    table: Table, roles: dict[str, str], times: np.ndarray | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's station as a code, and the stations' ids. Without ids, stations are numbered from 1."""
    names = labels(table.frame[roles["station"]]) if "station" in roles else np.array([""])
    if (names != "").any():
        if (names == "").any():
            raise InputError(
                f"There is no station in {table.where(int(np.argmax(names == '')))}. Fill it in or remove the row."
            )
        codes, station = pd.factorize(names)
        return codes, np.asarray(station, str)
    codes = np.arange(len(table.frame))
    if times is not None and (axes := coordinate_names(roles)):
        rows = pd.DataFrame({axis: numbers(table, axis, options, role_of(axis) or "") for axis in axes[:2]})
        rows["twin"] = rows.groupby([*axes[:2], times], dropna=False).cumcount()
        codes = rows.groupby(list(rows), sort=False, dropna=False).ngroup().to_numpy()
    return codes, np.arange(1, codes.max() + 2).astype(str)


def _constant_columns(table: Table, used: set[str], codes: np.ndarray) -> dict[str, np.ndarray]:
    first = np.unique(codes, return_index=True)[1]
    found = {}
    for column in table.frame.columns:
        name = words(column)
        if column in used or name in network.RESERVED or name.startswith("unnamed"):
            continue
        try:
            values = pd.factorize(table.frame[column])[0]
        except TypeError:  # cells that are lists
            continue
        if (values == values[first][codes]).all() and any(labels(cells := table.frame[column].to_numpy()[first])):
            found[name] = cells if cells.dtype == bool else numbers_or_labels(cells, table.delimiter)
    return found


def _note_numbering(others: dict[str, np.ndarray], count: int, table: Table, options: Options) -> None:
    """Say so if stations are numbered although a column tells them apart."""

    def could_be_ids(name: str, cells: np.ndarray) -> bool:
        if cells.dtype.kind == "f" and name == words(table.frame.columns[0]):
            return bool((cells % 1 == 0).all() and cells.max() > count)
        return cells.dtype.kind == "U"

    ids = [name for name, cells in others.items() if is_id_name(name) or (count > 2 and could_be_ids(name, cells))]
    if count > 1 and (ids := [name for name in ids if np.unique(others[name]).size == count]):
        options.note(
            f"The stations of {table.source} were numbered from 1. To keep its own ids, give the reader option "
            f"columns=station:{ids[0]}."
        )


def _whole_angle(table: Table, column: str, degrees: np.ndarray, options: Options) -> np.ndarray:
    """With the minutes, seconds and hemisphere that further columns hold."""
    (base, unit), sides = split_unit(column), "n_?s" if role_of(column) == "lat" else "e_?w|w_?e"
    further = {words(name): name for name in table.frame.columns}
    for key, name in further.items():
        # Without a column named for degrees, lat_min is a bound.
        if unit.startswith("deg") and (part := re.fullmatch(rf"{base}_(?:(min)(?:utes)?|sec(?:onds)?)", key)):
            share = np.nan_to_num(numbers(table, name, options)) / (60 if part[1] else 3600)
            degrees = degrees + np.copysign(share, degrees)
    for key, name in further.items():
        if re.fullmatch(rf"({base}_)?({sides})|{base}_(dir|direction|hem[a-z]*|ref)", key):
            degrees = np.where(matching(table.frame[name], "(?i)s|w|south|west"), -np.abs(degrees), degrees)
    return degrees


def _places(
    table: Table,
    roles: dict[str, str],
    codes: np.ndarray,
    station: np.ndarray,
    times: np.ndarray | None,
    options: Options,
) -> xr.Dataset:
    axes = coordinate_names(roles)
    if axes is None:
        raise refuse_no_coordinates(list(table.frame), table.source)
    east, north, degrees = axes
    x, y = (numbers(table, axis, options, "lon" if degrees else "x") for axis in (east, north))
    if degrees:
        x, y = (_whole_angle(table, name, mask_fills(axis, FILLS), options) for axis, name in ((x, east), (y, north)))
    x, y = network.one_place_each(codes, station, x, y, times, degrees, table.source, options)
    if degrees:
        x, y = (
            -np.abs(axis) if is_negative_side(table.unit(name), name, table.source) else axis
            for axis, name in ((x, east), (y, north))
        )
    used = {name for role, name in roles.items() if role not in ("start", "end", "zone", "parameter")}
    others = _constant_columns(table, used, codes)
    if "station" not in roles:
        _note_numbering(others, station.size, table, options)
    if height := roles.get("elevation"):
        heights = mask_fills(numbers(table, height, options), FILLS)
        others["elevation"] = pd.Series(heights).groupby(codes).median().to_numpy()
    return network.make_places(
        station,
        x,
        y,
        others,
        table.source,
        named_lonlat=degrees,
        crs=options.crs,
        axis_unit=table.unit(east),
        unit_of_height=(table.unit(height) or unit_in_column(table, height)) if height else "",
    )


def _at_one_site(table: Table, roles: dict[str, str], span: Any, options: Options) -> tuple[Table, list[str]]:
    """Of the dated sites of each station, the one that covers most of the span, else the nearest in time."""
    ids = labels(table.frame[roles["station"]])
    repeated = pd.Index(ids).duplicated(keep=False)
    if not repeated.any():
        return table, []
    cells = (labels(table.frame[roles[role]])[repeated] for role in ("start", "end"))
    dates = (np.where(matching(each, r"(?i)[2-9]999.*|present|current|open|-"), "", each) for each in cells)
    start, end = (pd.Series(parse_times(each, table.source, Options(dayfirst=options.dayfirst))) for each in dates)
    first, last = (start.max(), start.max()) if span is None else span
    covered = end.fillna(last).clip(upper=last) - start.fillna(first).clip(lower=first)
    keep = ~repeated
    keep[np.flatnonzero(repeated)[covered.groupby(ids[repeated]).idxmax()]] = True
    return replace(table, frame=table.frame[keep]), sorted(set(ids[repeated]))


def places_from_table(table: Table, options: Options, span: Any = None) -> xr.Dataset:
    """`span` holds the first and the last time at which the places are wanted."""
    roles, moved = find_roles(list(table.frame), table.source, options, strict=False), list[str]()
    if {"station", "start", "end"} <= roles.keys() and not roles.keys() & TIME_ROLES:
        table, moved = _at_one_site(table, roles, span, options)
    # Only the repetition of a time matters here, so it need not be understood.
    cells = time_cells(table, roles)
    times = None if cells is None else pd.factorize(cells)[0]
    places = _places(table, roles, *_identify(table, roles, times, options), times, options)
    return places.assign_attrs({MOVED: "\n".join(moved)} if moved else {})


def _from_long(table: Table, roles: dict[str, str], listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    column = roles["precip"]
    table = without_rejected(rain_rows(table, column, roles, options), column, options)
    options.understood.setdefault("columns", ", ".join(f"{role} = {name.strip()}" for role, name in roles.items()))
    times = row_times(table, roles, options)
    if listed is not None and "station" not in roles and coordinate_names(roles) is None:
        if listed.sizes["station"] > 1:
            raise InputError(
                f"{table.source} has no column of station ids to look up in {listed.attrs['source']}. Name it "
                "with the reader option columns=station:NAME."
            )
        codes, station = np.zeros(len(table.frame), int), listed["station"].values
    else:
        codes, station = _identify(table, roles, times, options)
    if listed is None:
        places = _places(table, roles, codes, station, times, options)
    else:
        places = network.look_up(station, listed, table.source)
    if times is None and "station" not in roles:
        sites = len(set(zip(places["x"].values, places["y"].values, strict=True)))
        if station.size >= max(2 * sites, 4):
            raise InputError(
                f"{table.source} has {station.size:,} rows at {sites:,} places, but no stations or times among "
                f"{listing(table.frame)}. Name them with the reader option columns=station:NAME,time:NAME."
            )
    values = rain_values(table, column, options)
    said = {"units": rain_units(table, column, roles, options), "long_name": column}
    if times is not None and tips.is_log(codes, times, values, table.source, options):
        steps = tips.summed(codes, station, times, values, table.source, options)
        return places.assign(precip=steps["precip"].assign_attrs(said)).assign_attrs(steps.attrs | {CHECKED: 1})
    precip = network.spread(codes, station, times, values, table.source, table.where)
    if times is not None:
        without_long_totals(precip, table, codes, times, options)
    return places.assign(precip=precip.assign_attrs(said))


def _from_station_columns(table: Table, roles: dict[str, str], listed: xr.Dataset, options: Options) -> xr.Dataset:
    clock = {role: name for role, name in roles.items() if role in TIME_ROLES}
    clock = clock or {"time": table.frame.columns[0]}
    times = row_times(table, clock, options)
    columns = [name for name in table.frame if name not in clock.values() and name.strip()]
    ids = _station_ids(columns, listed)
    codes, station = pd.factorize(np.array(ids, object))
    places = network.look_up(np.asarray(station, str), listed, table.source)
    placed = np.flatnonzero(~np.isnan(places["x"].values[codes]))
    if not placed.size:
        raise InputError(f"No station of {table.source} has coordinates in {listed.attrs['source']}. Add them.")
    units = {
        table.units.get(columns[k]) or (table.unit(columns[k]) if ids[k] != columns[k].strip() else "") for k in placed
    }
    if len(units) > 1 and not options.units:
        raise InputError(f"{table.source} mixes the units {listing(sorted(units))}. Convert it to one unit.")
    rows = len(table.frame)
    precip = network.spread(
        np.repeat(codes[placed], rows),
        np.asarray(station, str),
        None if times is None else np.tile(times, placed.size),
        np.concatenate([rain_values(table, columns[k], options) for k in placed]),
        table.source,
        lambda position: table.where(position % rows),
    )
    options.understood["columns"] = f"one for each station, and the time in {listing(clock.values())}"
    unit = options.units or units.pop() or rain_units(table, "", {}, options)
    return places.assign(precip=precip.assign_attrs(units=unit))


def _station_ids(columns: list[str], listed: xr.Dataset) -> list[str]:
    """Column names as station ids, without a unit in brackets unless the id has those too."""
    known = set(listed["station"].values)
    return [name if name in known else re.sub(r"\s*[(\[].*[)\]]$", "", name) for name in map(str.strip, columns)]


def _split_off_coordinates(table: Table, options: Options) -> tuple[Table, xr.Dataset | None]:
    """Take the stations' places from rows below the header that start with lon, lat and elevation."""
    starts = [role_of(text.rpartition("/")[2]) for text in labels(table.frame.iloc[:3, 0])]
    if set(starts[:2]) not in ({"lon", "lat"}, {"x", "y"}):
        return table, None
    count = 3 if starts[2:] == ["elevation"] else 2
    top = table.frame.iloc[:count, 1:].T.set_axis(starts[:count], axis=1).rename_axis("station").reset_index()
    listed = places_from_table(Table(top.set_axis(top.index + 2), table.source, "column"), options)
    return replace(table, frame=table.frame.iloc[count:]), listed


def _with_stated_place(table: Table, roles: dict[str, str], listed: xr.Dataset | None) -> Table:
    """With columns for what the preamble says of the table's one station, where nothing else tells it."""
    said = {} if coordinate_names(roles) else preamble.stated_place(table)
    if listed is not None:
        known = "station" in said and network.match_stations([said["station"][1]], listed["station"].values)[0] >= 0
        said = {"station": said["station"]} if known else {}
    if "station" in roles and len(set(labels(table.frame[roles["station"]]))) > 1:
        return table
    said = {role: pair for role, pair in said.items() if role not in roles}
    frame = table.frame.assign(**{role: value for role, (_, value) in said.items()})
    return replace(table, frame=frame, units=table.units | {role: unit for role, (unit, _) in said.items()})


def _from_bounded(table: Table, roles: dict[str, str], listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    """Rows that say when their step starts and ends. Totals of several steps are left out."""
    shared = {role: roles[role] for role in ("station", "zone") if role in roles}
    start, end = (row_times(table, shared | {"time": roles[role]}, options) for role in ("start", "end"))
    assert start is not None and end is not None
    start = np.where(start - start.astype("datetime64[m]") == SECOND, start - SECOND, start)
    usual = np.median((end - start) / SECOND)
    is_running = 2 * np.unique(start).size <= np.unique(end).size
    if "time" in roles:
        times = row_times(table, shared | {"time": roles["time"]}, options)
    else:
        times = end if 0 < usual < DAY - HOUR or is_running else start
    kept = is_running | ((end - start) / SECOND <= 1.5 * usual)
    if not kept.all():
        options.note(f"{(~kept).sum():,} total(s) of {table.source} cover several steps, and were left out.")
    steps = pd.DataFrame({"start": start, "end": end}, times)[kept]
    used = [roles[role] for role in ("start", "end", "time", "zone") if role in roles]
    frame = table.frame[kept].drop(columns=used).assign(time=steps.index)
    columns = {role: name for role, name in options.columns.items() if role not in ("start", "end", "time", "zone")}
    plain = replace(options, timezone=None, columns=columns)
    gauges = _from_any_layout(
        replace(table, frame=frame, units=table.units | {"time": "UTC"}), listed, replace(plain, zones=[])
    )
    steps = steps.groupby(level=0).first()
    if usual <= 0 or not np.array_equal(steps.index, gauges.indexes.get("time", ())):
        return gauges
    axis = bounded_axis(gauges["time"].values, "time", steps["start"].to_numpy(), steps["end"].to_numpy(), table.source)
    return gauges.assign_coords(axis.coords).assign_attrs(axis.attrs) if axis.label else gauges


def gauges_from_table(table: Table, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    """The gauges of a table, in its own units, with the steps' intervals if it has columns for them."""
    if {"hyetos_format_version", "precip_mean"} <= set(table.frame):
        options = replace(options, columns={"precip": "precip_mean"} | options.columns)
    roles = find_roles(list(table.frame), table.source, options, strict=False)
    if table.preamble:
        table = _with_stated_place(table, roles, listed)
        options = replace(options, missing=options.missing + preamble.stated_missing(table))
    # Beside a time, other starts and ends are those of the station's record.
    clock, edges = roles.keys() & TIME_ROLES, (roles.get("start"), roles.get("end"))
    is_ours = clock == {"time"} and (edges == EDGES or "start" in options.columns)
    if is_ours or (
        not clock
        and all(matching(table.frame[name][:50], DATE_LIKE.pattern).all() if name else False for name in edges)
    ):
        return _from_bounded(table, roles, listed, options)
    return _from_any_layout(table, listed, options)


def _from_any_layout(table: Table, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    table, inline = _split_off_coordinates(table, options)
    listed = inline if listed is None else listed
    names = list(table.frame)
    roles = with_date_named_data(table, find_roles(names, table.source, options, strict=listed is None))
    if listed is not None and "precip" not in roles and not ("station" in roles and roles.keys() & TIME_ROLES):
        has_stations = (network.match_stations(_station_ids(names, listed), listed["station"].values) >= 0).any()
        if has_stations and not any(role_of(split_unit(name)[0]) == "precip" for name in names):
            return _from_station_columns(table, roles, listed, options)
    if "precip" not in roles and not with_role(names, "precip") and (long := as_rows(table, roles, options)):
        options.understood["columns"] = "one for each date, day or month"
        return _from_long(*long, listed, options)
    rain = find_rain(names, roles, table.source)
    if rain is None:
        if listed is not None and "station" not in roles:
            return _from_station_columns(table, roles, listed, options)
        raise refuse_no_rain(names, table.source)
    return _from_long(table, roles | {"precip": rain}, listed, options)
