"""Reading totals over several steps, each with an interval of its own."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.names import split_unit
from hyetos.data.options import Options, parse_columns, parse_flag
from hyetos.data.read import network
from hyetos.data.read.columns import find_roles
from hyetos.data.read.files import file_format, list_sources, name_of_several
from hyetos.data.read.gauges import open_source, read_gauges
from hyetos.data.read.origins import as_record, files_of
from hyetos.data.read.tables.cells import labels
from hyetos.data.read.tables.table import Table
from hyetos.data.time import intervals, periods
from hyetos.data.time.intervals import END, START, Intervals
from hyetos.data.time.parse import parse_times, show
from hyetos.errors import InputError

_EDGE_NAMES = ((START, END), ("start", "end"), ("start_time", "end_time"), ("begin", "end"), ("from", "to"))


def read_totals(source: Any, **options: Any) -> xr.Dataset:
    """Read gauges that are emptied less often than a scene has steps. The options are those of `read_gauges`.

    A table may give each reading's own `start` and `end`. Otherwise a station's readings follow each other at its own
    hour: a time of day marks the end of a total, and a plain date the day that starts there, unless `label` differs.

    Parameters
    ----------
    source
        A table, or its file.

    Returns
    -------
    `precip` in mm, `time_start`, `time_end` and `gauge`, the position of its station, over total; and the places
    over station.

    Examples
    --------
    >>> import pandas as pd
    >>> reading = {"id": "A", "lon": 9, "lat": 50, "start": "2000-06-01 11:00", "end": "2000-06-01 15:00", "rain": 8}
    >>> hy.read_totals(pd.DataFrame([reading]))["precip"].item()
    8.0
    """
    if isinstance(source, xr.Dataset) and "total" in source.dims and "gauge" in source.coords:
        return source
    shared = Options(
        parse_columns(options.get("columns")),
        dayfirst=parse_flag(options.get("dayfirst"), "dayfirst"),
        timezone=options.get("timezone"),
        decimal=options.get("decimal"),
        encoding=options.get("encoding"),
    )
    items = list_sources(source)
    parts = [part for item in items for part in _parts(item, shared, options)]
    name = name_of_several(list(dict.fromkeys(gauges.attrs["source"] for gauges, _ in parts)))
    # Without readings, the parts cannot clash: only their places are joined.
    bare = [gauges.isel(time=0, drop=True) for gauges, _ in parts]
    places = network.combine([one.assign(precip=one["precip"] * np.nan) for one in bare], name, Options())
    rows = pd.concat([rows for _, rows in parts]).drop_duplicates().sort_values(["station", START, END])
    _check_intervals(rows, name)
    places = places.drop_vars("precip").sortby("station")
    coords = {edge: ("total", rows[edge].to_numpy("datetime64[ns]")) for edge in (START, END)}
    coords["gauge"] = ("total", places.indexes["station"].get_indexer(rows["station"]))
    totals = places.assign_coords(coords).assign(precip=("total", rows["precip"].to_numpy(), {"units": "mm"}))
    notes = [*shared.notes, *(note for gauges, _ in parts for note in gauges.attrs.get("notes", "").splitlines())]
    kept = {key: value for key, value in places.attrs.items() if key in ("crs", "axis_unit", "source")}
    totals.attrs = kept | as_record(files_of(*items)) | ({"notes": "\n".join(dict.fromkeys(notes))} if notes else {})
    return totals


def _parts(item: Any, shared: Options, options: dict[str, Any]) -> list[tuple[xr.Dataset, pd.DataFrame]]:
    is_text = isinstance(item, Path) and file_format(item) == "text"
    table = open_source(item, shared)[0] if is_text or isinstance(item, pd.DataFrame) else None
    if not isinstance(table, Table):
        return [_in_series(item, shared, options)]
    names = {split_unit(str(name))[0]: name for name in table.frame}
    if edges := next(([names[edge] for edge in pair] for pair in _EDGE_NAMES if set(pair) <= names.keys()), None):
        return [_with_edges(table, edges, shared, options)]
    return [_in_series(group, shared, options) for group in _by_reading_hour(table, shared)]


def _by_reading_hour(table: Table, options: Options) -> list[Table]:
    roles = find_roles(list(table.frame), table.source, options, strict=False)
    if {"station", "time"} <= roles.keys() and "date" not in roles:
        # Times that cannot be parsed alone are left to the reader of gauges, which knows more layouts.
        with suppress(InputError):
            times = pd.Series(parse_times(table.frame[roles["time"]], table.source, options, table.where))
            hours = times.dt.strftime("%H%M").groupby(labels(table.frame[roles["station"]])).transform("first")
            return [replace(table, frame=rows) for _, rows in table.frame.groupby(hours.to_numpy(), dropna=False)]
    return [table]


def _rows(gauges: xr.Dataset) -> tuple[np.ndarray, pd.DataFrame]:
    """The step of each reading, and its station and amount."""
    if "time" not in gauges.dims:
        raise InputError(f"The totals in {gauges.attrs['source']} have no times. Add the columns start and end.")
    values = gauges["precip"].values
    step, station = np.nonzero(np.isfinite(values))
    return step, pd.DataFrame({"station": gauges["station"].values[station], "precip": values[step, station]})


def _in_series(item: Any, shared: Options, options: dict[str, Any]) -> tuple[xr.Dataset, pd.DataFrame]:
    gauges = read_gauges(item, **options)
    (step, rows), times = _rows(gauges), gauges["time"].values
    if "period_seconds" not in gauges.attrs:
        gauges = read_gauges(item, **options | {"period": "1D"})
        shared.note(f"{gauges.attrs['source']} does not tell how long a total lasts, so each was taken for a day.")
        (step, rows), times = _rows(gauges), gauges["time"].values
    stated = "time_label" in gauges.attrs or intervals.TO_DATES in gauges.attrs
    if not stated and not intervals.are_dates(times) and gauges.attrs["period_seconds"] >= periods.DAY:
        gauges = read_gauges(gauges, label="end")
    steps = intervals.intervals_of(gauges)
    assert steps is not None
    if not stated:
        shared.note(
            f"The totals of {gauges.attrs['source']} at {show(times[0])} were taken to be from {show(steps.start[0])} "
            f"to {show(steps.end[0])} UTC. If they are read at another hour, give the reader options label and shift."
        )
    return gauges, rows.assign(**dict(zip((START, END), steps.take(step), strict=True)))


def _with_edges(
    table: Table, edges: list[str], shared: Options, options: dict[str, Any]
) -> tuple[xr.Dataset, pd.DataFrame]:
    spans = Intervals(*(parse_times(table.frame[edge], table.source, shared, table.where) for edge in edges))
    if (unknown := np.isnat(spans.start) | np.isnat(spans.end)).any():
        raise InputError(f"There is no start or end in {table.where(int(unknown.argmax()))}. Fill it in.")
    if options.get("shift") is not None:
        spans = spans.shifted(periods.parse_duration(options["shift"], "shift"))
    # The reader of gauges checks the rest, given a stand-in time for each distinct interval.
    codes, distinct = pd.MultiIndex.from_arrays(spans).factorize()
    clock = find_roles([name for name in table.frame if name not in edges], table.source, shared, strict=False)
    frame = table.frame.drop(columns=[*edges, *(clock[role] for role in ("time", "date") if role in clock)])
    frame = frame.assign(time=np.datetime64("2000-01-01", "ns") + codes * np.timedelta64(1, "D"))
    rest = {name: value for name, value in options.items() if name not in ("shift", "timezone", "label", "period")}
    gauges = read_gauges(replace(table, frame=frame), **rest)
    step, rows = _rows(gauges)
    return gauges, rows.assign(**{edge: distinct.get_level_values(k)[step] for k, edge in enumerate((START, END))})


def _check_intervals(rows: pd.DataFrame, source: str) -> None:
    station, start, end = (rows[name].to_numpy() for name in ("station", START, END))
    if not len(rows):
        raise InputError(f"{source} holds no total. Give it readings, or leave it out.")
    if (backwards := np.flatnonzero(end <= start)).size:
        k = backwards[0]
        raise InputError(
            f"A total of station {station[k]!r} in {source} starts at {show(start[k])} and ends at {show(end[k])}. "
            "Let it end after it starts."
        )
    if (overlaps := np.flatnonzero((station[1:] == station[:-1]) & (start[1:] < end[:-1]))).size:
        k = overlaps[0]
        raise InputError(
            f"Two totals of station {station[k]!r} in {source} overlap: {show(start[k])} to {show(end[k])}, and "
            f"{show(start[k + 1])} to {show(end[k + 1])}. Keep one of them."
        )
