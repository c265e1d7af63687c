"""Gauges from tables: a row for each reading, a column for each station, or a column for each date."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.names import is_rate_name, is_zone, listing, role_of, split_unit, words
from hyetos.data.options import Options
from hyetos.data.read import network
from hyetos.data.read.columns import coordinate_names, find_rain, find_roles, refuse_no_coordinates, refuse_no_rain
from hyetos.data.read.tables.cells import labels, numbers, numbers_or_labels
from hyetos.data.read.tables.table import Table
from hyetos.data.time.axis import bounded_axis
from hyetos.data.time.intervals import EDGES
from hyetos.data.time.parse import parse_times
from hyetos.data.units import FILLS, RAIN_FILLS, mask_fills, refuse_negative, refuse_rate_without_units
from hyetos.errors import InputError

_DATE_LIKE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?.*|\d\d?[-/.]\d\d?[-/.]\d{4}.*|(19|20)\d{6}(\d\d){0,2}")
_TIME_ROLES = {"time", "date", "year", "month", "day", "hour", "minute"}


def _clock(cells: np.ndarray) -> np.ndarray:
    """Times of day from 13:50, from 1350 or, if no number is above 24, from 13."""
    hours = all(int(text) <= 24 for text in set(cells) if text.isdigit())
    texts = {text: text.zfill(2 if hours else 4) if text.isdigit() else text for text in set(cells)}
    return np.array([texts[text] for text in cells], object)


def _time_cells(table: Table, roles: dict[str, str]) -> pd.Series | np.ndarray | None:
    """Each row's time, put together from as many columns as it takes."""

    def part(role: str) -> np.ndarray:
        return labels(table.frame[roles[role]])

    def is_whole_time(role: str) -> bool:
        sample = labels(table.frame[roles[role]].iloc[:50]) if role in roles else ()
        return any(_DATE_LIKE.fullmatch(text) for text in sample)

    if is_whole_time("time") or roles.keys() & _TIME_ROLES == {"time"}:
        if "hour" not in roles or any(len(text.removesuffix("T00:00:00")) > 10 for text in set(part("time"))):
            return table.frame[roles["time"]]
        roles = {role: name for role, name in roles.items() if role != "time"} | {"date": roles["time"]}
    if whole := "date" if "date" in roles else next(filter(is_whole_time, ("day", "hour")), None):
        date = np.array([text.removesuffix("T00:00:00") for text in part(whole)], object)
        if not ({"time", "hour"} - {whole}) & roles.keys() or any(":" in text for text in date):
            return table.frame[roles[whole]]
    elif "year" in roles and ("month" in roles or "day" not in roles):
        date = part("year")
        for role in ("month", "day"):
            date = date + "-" + (part(role) if role in roles else "1")
    elif "month" in roles and re.fullmatch(r"\d{4}[-/]?\d\d.*", part("month")[0]):
        return table.frame[roles["month"]]
    else:
        return table.frame[roles["time"]] if "time" in roles else None
    if "time" in roles:
        clock = _clock(part("time"))
    elif "minute" in roles and "hour" in roles:
        clock = part("hour") + ":" + np.array([text.zfill(2) for text in part("minute")], object)
    elif "hour" in roles:
        clock = _clock(part("hour"))
    else:
        return date
    return date + " " + clock


def _row_times(table: Table, roles: dict[str, str], options: Options) -> np.ndarray | None:
    cells = _time_cells(table, roles)
    if cells is None:
        return None
    zone = next((table.unit(roles[role]) for role in ("time", "date", "hour") if role in roles), "")
    if is_zone(zone) and not options.timezone:
        if zone.lower().startswith(("utc", "gmt")):
            options = replace(options, timezone=zone)
        elif not re.search(r"(Z|[+-]\d\d:?\d\d)$", labels(cells[:1])[0]):
            raise InputError(
                f"The times of {table.source} are marked {zone!r}, not UTC. Give the reader option timezone, "
                "such as timezone=Europe/Berlin or timezone=+01:00."
            )
    keys = [roles["station"]] if "station" in roles else list((coordinate_names(roles) or ())[:2])
    series = None
    if options.timezone and keys:
        series = pd.MultiIndex.from_arrays([labels(table.frame[key]) for key in keys]).factorize()[0]
    times = parse_times(cells, table.source, options, table.where, series)
    if np.isnat(times).any():
        raise InputError(
            f"There is no time in {table.where(int(np.isnat(times).argmax()))}. Fill it in or remove the row."
        )
    return times


def _rain(table: Table, column: str, options: Options) -> np.ndarray:
    values = mask_fills(numbers(table, column, options, "precip"), RAIN_FILLS + options.missing)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise refuse_negative(values[row], f"Column {column!r} in {table.where(row)}")
    return values


def _rain_units(table: Table, column: str, roles: dict[str, str], options: Options) -> str:
    if options.units:
        return options.units
    if "units" in roles and not table.unit(column):
        units = sorted(set(labels(table.frame[roles["units"]])) - {""})
        if len(units) > 1:
            raise InputError(f"{table.source} mixes the units {listing(units)}. Keep only the rain, in one unit.")
        return units[0] if units else ""
    if is_rate_name(column) and not table.unit(column):
        raise refuse_rate_without_units(column, table.source)
    return table.unit(column)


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


def _places(
    table: Table, roles: dict[str, str], codes: np.ndarray, station: np.ndarray, options: Options
) -> xr.Dataset:
    axes = coordinate_names(roles)
    if axes is None:
        raise refuse_no_coordinates(list(table.frame), table.source)
    east, north, degrees = axes
    x, y = (numbers(table, axis, options, "lon" if degrees else "x") for axis in (east, north))
    if degrees:
        x, y = mask_fills(x, FILLS), mask_fills(y, FILLS)
    x, y = network.one_place_each(codes, station, x, y, degrees, table.source)
    x, y = _signed(x, table.unit(east), "w(est)?"), _signed(y, table.unit(north), "s(outh)?")
    others = _constant_columns(table, set(roles.values()), codes)
    if "elevation" in roles:
        heights = mask_fills(numbers(table, roles["elevation"], options), FILLS)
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
        height_unit=table.unit(roles["elevation"]) if "elevation" in roles else "",
    )


def _signed(degrees: np.ndarray, unit: str, hemisphere: str) -> np.ndarray:
    """Degrees west or south, as in the header "lon (°W)", are negative."""
    return -np.abs(degrees) if re.fullmatch(rf"(°|deg\w*?)?[ _]?{hemisphere}", unit.lower()) else degrees


def places_from_table(table: Table, options: Options) -> xr.Dataset:
    roles = find_roles(list(table.frame), table.source, options, strict=False)
    # Only the repetition of a time matters here, so it need not be understood.
    cells = None if "station" in roles else _time_cells(table, roles)
    times = None if cells is None else pd.factorize(cells)[0]
    return _places(table, roles, *_identify(table, roles, times, options), options)


def _from_long(table: Table, roles: dict[str, str], listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    times = _row_times(table, roles, options)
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
        places = _places(table, roles, codes, station, options)
    else:
        places = network.look_up(station, listed, table.source)
    if times is None and "station" not in roles:
        sites = len(set(zip(places["x"].values, places["y"].values, strict=True)))
        if station.size >= max(2 * sites, 4):
            raise InputError(
                f"{table.source} has {station.size:,} rows at {sites:,} places, but no stations or times among "
                f"{listing(table.frame)}. Name them with the reader option columns=station:NAME,time:NAME."
            )
    values = _rain(table, roles["precip"], options)
    precip = network.spread(codes, station, times, values, table.source, table.where)
    return places.assign(precip=precip.assign_attrs(units=_rain_units(table, roles["precip"], roles, options)))


def _from_station_columns(table: Table, roles: dict[str, str], listed: xr.Dataset, options: Options) -> xr.Dataset:
    clock = {role: name for role, name in roles.items() if role in _TIME_ROLES}
    clock = clock or {"time": table.frame.columns[0]}
    times = _row_times(table, clock, options)
    columns = [name for name in table.frame if name not in clock.values() and name.strip()]
    ids = _station_ids(columns, listed)
    codes, station = pd.factorize(np.array(ids, object))
    places = network.look_up(np.asarray(station, str), listed, table.source)
    placed = np.flatnonzero(~np.isnan(places["x"].values[codes]))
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
        np.concatenate([_rain(table, columns[k], options) for k in placed]),
        table.source,
        lambda position: table.where(position % rows),
    )
    return places.assign(precip=precip.assign_attrs(units=options.units or units.pop()))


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


def _melt_dates(table: Table, dates: list[str]) -> Table:
    others = [name for name in table.frame if name not in dates]
    frame = table.frame.melt(others, dates, var_name="time", value_name="precip", ignore_index=False)
    return replace(table, frame=frame)


def gauges_from_table(table: Table, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    """The gauges of a table, in its own units, with the steps' intervals if it has columns for them."""
    if {"hyetos_format_version", "precip_mean"} <= set(table.frame):
        options = replace(options, columns={"precip": "precip_mean"} | options.columns)
    if not {"time", *EDGES} <= set(table.frame):
        return _from_any_layout(table, listed, options)
    gauges = _from_any_layout(replace(table, frame=table.frame.drop(columns=list(EDGES))), listed, options)
    times, start, end = (_row_times(table, {"time": name}, options) for name in ("time", *EDGES))
    steps = pd.DataFrame({"start": start, "end": end}, times).groupby(level=0).first()
    if not np.array_equal(steps.index, gauges.indexes.get("time", ())):
        return gauges
    axis = bounded_axis(gauges["time"].values, "time", steps["start"].to_numpy(), steps["end"].to_numpy(), table.source)
    return gauges.assign_coords(axis.bounds.coords).assign_attrs(axis.attrs) if axis.bounds and axis.label else gauges


def _from_any_layout(table: Table, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    table, inline = _split_off_coordinates(table, options)
    listed = inline if listed is None else listed
    names = list(table.frame)
    roles = find_roles(names, table.source, options, strict=listed is None)
    if listed is not None and "precip" not in roles:
        has_stations = (network.match_stations(_station_ids(names, listed), listed["station"].values) >= 0).any()
        if has_stations and not any(role_of(split_unit(name)[0]) == "precip" for name in names):
            return _from_station_columns(table, roles, listed, options)
    rain = find_rain(names, roles, table.source)
    if rain is None:
        dates = [name for name in names if _DATE_LIKE.fullmatch(name)]
        if dates and not roles.keys() & _TIME_ROLES:
            return _from_long(_melt_dates(table, dates), roles | {"time": "time", "precip": "precip"}, listed, options)
        if listed is not None and "station" not in roles:
            return _from_station_columns(table, roles, listed, options)
        raise refuse_no_rain(names, table.source)
    return _from_long(table, roles | {"precip": rain}, listed, options)
