"""Reading gauges and points."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.crs import parse_crs
from hyetos.data.missing import lone_codes
from hyetos.data.names import listing
from hyetos.data.options import UNDERSTOOD, Options, parse_columns, parse_flag, parse_missing
from hyetos.data.read import network
from hyetos.data.read.agencies import (
    aemet,
    bom,
    campbell,
    cocorahs,
    dwd,
    ecad,
    eccc,
    ghcn,
    knmi,
    meteofrance,
    meteoswiss,
    noaa,
    usgs,
)
from hyetos.data.read.files import ARRAY_FORMATS, file_format, list_sources, name_of_several, open_arrays
from hyetos.data.read.gauge_arrays import as_dataset, gauges_from_arrays, places_from_arrays
from hyetos.data.read.origins import as_record, files_of
from hyetos.data.read.tables.layouts import MOVED, gauges_from_table, places_from_table
from hyetos.data.read.tables.table import Table, from_frame, read_table
from hyetos.data.time import intervals, periods
from hyetos.data.time.axis import SINCE
from hyetos.data.time.reading_hours import at_one_hour
from hyetos.data.time.running import CHECKED, differenced, hint_in, parse_running, refuse_longer_totals
from hyetos.data.time.summing import to_period
from hyetos.data.units import require_rain_unit
from hyetos.errors import InputError

_AGENCIES = (aemet, bom, campbell, cocorahs, dwd, ecad, eccc, ghcn, knmi, meteofrance, meteoswiss, noaa, usgs)
_LAYOUTS = [layout for agency in _AGENCIES for layout in agency.LAYOUTS]


def read_gauges(
    source: Any,
    *,
    stations: Any = None,
    columns: Mapping[str, str] | str | None = None,
    crs: Any = None,
    units: str | None = None,
    missing: Any = None,
    period: Any = None,
    label: str | None = None,
    shift: Any = None,
    timezone: str | None = None,
    dayfirst: bool | str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    variable: str | None = None,
    running: bool | str | None = None,
    tips: bool | str | None = None,
) -> xr.Dataset:
    """Read rain gauges from CSV, xlsx, netCDF or agencies' files, a DataFrame or an xarray object.

    Parameters
    ----------
    source
        A path, a glob, a list of them, a DataFrame or an xarray object.
    stations
        A table of ids and coordinates, for readings that come without coordinates.
    columns
        The column for a role whose name is unusual: ``{"precip": "RR"}`` or ``"precip:RR,station:Nr"``.
    crs
        The CRS of x and y, where the source declares none.
    units
        The units of the readings, such as ``"in"``, ``"0.1mm"`` or ``"mm/h"``. They replace the source's.
    missing
        Numbers that mark a missing reading, besides the usual ones such as -9999.
    period
        The period of the result, such as ``"1h"``. Shorter steps are summed, as by `accumulate`.
    label
        Whether a time marks the ``"start"``, the ``"middle"`` or the ``"end"`` of its period.
    shift
        A length of time, such as ``"-1D"``, to add to every time before anything is summed.
    timezone
        The zone of times written without an offset. The default is UTC.
    dayfirst, decimal, encoding
        How to read dates like 01/02/2024, numbers like 1,234 and non-Western text, where that is ambiguous.
    variable
        The quantity to read, where a column names that of each row.
    running
        Whether the readings are running totals, or the period after which they start again, such as ``"1D+9h"``.
    tips
        Whether rows are events, with no rain between them. They are summed to `period`, by default to hours.

    Returns
    -------
    `precip` in mm per step, NaN where missing, over (time, station), or over station alone if there are
    no times. `x` and `y` are east and north in ``attrs["crs"]``, and times are UTC.

    Examples
    --------
    >>> from pathlib import Path
    >>> size = Path("gauges.csv").write_text("Nr;Date;Lon;Lat;Rain (in)\\n007;13.07.2018;7,88;51,11;0,5")
    >>> hy.read_gauges("gauges.csv", columns="station:Nr")["precip"].sel(station="007").item()
    12.7
    """
    options = Options(
        parse_columns(columns),
        parse_crs(crs),
        units,
        parse_missing(missing),
        parse_flag(dayfirst, "dayfirst"),
        timezone,
        decimal,
        encoding,
        variable,
        running=parse_running(running),
        tips=parse_flag(tips, "tips"),
        period=period,
        label=periods.parse_label(label),
        shift=0.0 if shift is None else periods.parse_duration(shift, "shift"),
    )
    listed = None if stations is None else _read_places(stations, options)
    items = list_sources(source)
    parts = [_without_codes(_read_one(item, listed, options), options) for item in items]
    name = name_of_several([part.attrs["source"] for part in parts])
    zone = options.zones[-1] if options.zones else None
    hint = hint_in(parts[0]["precip"].attrs.get("long_name", ""))
    options.understood |= {"unit": parts[0]["precip"].attrs["units"] or "none stated, so mm"}
    options.understood |= {"zone": str(zone or "none stated, so UTC")} if "time" in parts[0].dims else {}
    # Files of one time step each tell their period only together.
    if len(parts) > 1 and all(part.sizes.get("time", 1) == 1 for part in parts):
        parts = [_combine_as_they_are(parts, name, options)]
    parts = [_in_mm(_timed(part, zone, options), hint, options) for part in at_one_hour(parts, period, zone, options)]
    _refuse_mixed_periods(parts, period)
    if period is not None:
        parts = [to_period(part, period) for part in parts]
    gauges = parts[0] if len(parts) == 1 else network.combine(_stamped_alike(parts), name, options)
    if MOVED in gauges.attrs:
        gauges = _at_sites_of_their_time(gauges, stations, options)
    gauges = intervals.without_plain_intervals(network.drop_unplaced(gauges, options))
    gauges["precip"].attrs = {"units": "mm"}
    return gauges.assign_attrs(options.record(gauges.attrs) | as_record(files_of(*items, listed)))


def read_points(source: Any, *, columns: Mapping[str, str] | str | None = None, crs: Any = None) -> xr.Dataset:
    """Read places to predict at, in the source's order: `x`, `y` and perhaps `elevation` over station.

    The source is any that `read_gauges` takes, and needs only coordinates.

    Parameters
    ----------
    columns, crs
        As for `read_gauges`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"name": ["Dam"], "E": [500e3], "N": [5550e3]})
    >>> hy.read_points(table, columns="x:E,y:N", crs=32632)["station"].item()
    'Dam'
    """
    points = _read_places(source, Options(parse_columns(columns), parse_crs(crs)))
    if (unplaced := np.isnan(points["x"].values)).any():
        raise InputError(
            f"{points.attrs['source']} gives no coordinates for {listing(points['station'].values[unplaced])}. "
            "Fill them in or remove those points."
        )
    return points


def open_source(item: Any, options: Options) -> tuple[Table | xr.Dataset, str]:
    if isinstance(item, xr.Dataset | xr.DataArray):
        return as_dataset(item), str(item.attrs.get("source", "the data set"))[:100]
    if isinstance(item, Table | pd.DataFrame):
        table = item if isinstance(item, Table) else from_frame(item)
    elif not isinstance(item, Path):
        raise InputError(f"Cannot read stations from a {type(item).__name__}. Give a file or a DataFrame.")
    elif file_format(item) in ARRAY_FORMATS:
        return open_arrays(item), item.name
    else:
        table = dwd.read_station_list(item) or dwd.read_archive(item, options) or read_table(item, options, ghcn.as_csv)
    return table, table.source


def _read_places(source: Any, options: Options, span: Any = None) -> xr.Dataset:
    items = list_sources(source)
    if len(items) > 1:
        raise InputError(f"{source} names {len(items)} files of places. Put them in one.")
    data, name = open_source(items[0], options)
    files = as_record(files_of(*items))
    if isinstance(data, Table):
        return places_from_table(data, options, span).assign_attrs(files)
    try:
        return places_from_arrays(data, name, options).assign_attrs(files)
    finally:
        close_source(data, items[0])


def close_source(data: xr.Dataset, item: Any) -> None:
    if isinstance(item, Path):
        data.close()


def _read_one(item: Any, listed: xr.Dataset | None, options: Options) -> xr.Dataset:
    data, name = open_source(item, options)
    if isinstance(data, Table):
        layout = next((layout for layout in _LAYOUTS if layout.fits(data, options)), None)
        if layout is None:
            return gauges_from_table(data, listed, options)
        table, own = layout.applied(data, options)
        stated = {"bounds_seconds": periods.parse_period(table.period)[0]} if table.period else {}
        return layout.timed(gauges_from_table(table, listed, own), options).assign_attrs(stated)
    try:
        return gauges_from_arrays(data, name, listed, options)
    finally:
        close_source(data, item)


def _without_codes(gauges: xr.Dataset, options: Options) -> xr.Dataset:
    precip = gauges["precip"]
    if UNDERSTOOD in gauges.attrs or not (codes := lone_codes(precip.values)).any():
        return gauges
    stations = gauges["station"].values[np.atleast_2d(codes).any(axis=0)]
    options.note(
        f"{codes.sum():,} reading(s) of {gauges.attrs['source']}, at {listing(stations, 5)}, are "
        f"{precip.values[codes][0]:g} or a like code, far above all others, and were taken as missing."
    )
    return gauges.assign(precip=precip.where(~codes).assign_attrs(precip.attrs))


def _at_sites_of_their_time(gauges: xr.Dataset, stations: Any, options: Options) -> xr.Dataset:
    moved, ids = gauges.attrs.pop(MOVED).splitlines(), gauges["station"].values
    if not (among := network.match_stations(ids, moved) >= 0).any():
        return gauges
    listed = _read_places(stations, options, gauges["time"].values[[0, -1]] if "time" in gauges.dims else None)
    options.note(
        f"{listed.attrs['source']} lists several sites for {listing(ids[among])}. The one that covers most of the "
        "readings was used."
    )
    return gauges.assign_coords(network.look_up(ids, listed, gauges.attrs["source"]).coords)


def _stamped_alike(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Files whose times mark different ends of a step, stamped as the first is."""
    label, steps = intervals.time_label(parts[0]), [intervals.carried(part) for part in parts]
    return [
        part.assign_coords(time=getattr(own, label))
        if own and steps[0] and intervals.time_label(part) != label
        else part
        for part, own in zip(parts, steps, strict=True)
    ]


def _combine_as_they_are(parts: list[xr.Dataset], name: str, options: Options) -> xr.Dataset:
    units = {require_rain_unit(part["precip"].attrs["units"], part.attrs["source"]) for part in parts}
    if len(units) > 1:
        raise InputError(f"{name} have different units. Read each on its own, and pass the results as a list.")
    gauges = network.combine(parts, name, options)
    gauges["precip"].attrs = parts[0]["precip"].attrs
    return gauges


def _timed(gauges: xr.Dataset, zone: dt.tzinfo | None, options: Options) -> xr.Dataset:
    """With the intervals of the source's own steps, where they are known."""
    times = gauges["time"].values if "time" in gauges.dims else None
    if times is None and options.shift:
        raise InputError(f"{gauges.attrs['source']} has no times to shift. Leave the reader option shift out.")
    steps, timing = intervals.settle(
        times,
        intervals.carried(gauges),
        gauges.attrs,
        stated=gauges.attrs.get("bounds_seconds"),
        asked=options.period,
        label=options.label,
        zone=zone,
        shift=options.shift,
    )
    gauges = gauges.copy() if times is None else gauges.assign_coords(time=times + periods.span(options.shift))
    gauges.attrs = {key: value for key, value in gauges.attrs.items() if not key.endswith("_seconds")} | timing
    return intervals.with_intervals(gauges, steps)


def _in_mm(gauges: xr.Dataset, hint: int, options: Options) -> xr.Dataset:
    """The rain in mm of each of the source's own steps."""
    steps, said = intervals.carried(gauges), gauges["precip"].attrs
    period = gauges.attrs.get("period_seconds")
    if steps and options.running is None and not (hint or options.tips or CHECKED in gauges.attrs):
        refuse_longer_totals(said.get("long_name", ""), steps, gauges.attrs["source"])
    factor = options.mm_per_step(said["units"], steps.seconds if steps else None, period, gauges.attrs["source"])
    values = gauges["precip"].values
    if (factor != 1).any():
        values = np.round(values * (factor[:, None] if factor.ndim else factor), 10)
    since = gauges[SINCE].values + periods.span(options.shift) if SINCE in gauges.coords else None
    gauges = gauges.assign(precip=(gauges["precip"].dims, values)).drop_vars(SINCE, errors="ignore")
    return gauges if options.tips and CHECKED in gauges.attrs else differenced(gauges, options, hint, since)


def _refuse_mixed_periods(parts: list[xr.Dataset], period: Any) -> None:
    """Files with different steps can be joined only at a period that each can be summed to."""
    steps = {
        step: part.attrs["source"]
        for part in parts
        if part.sizes.get("time", 1) > 2 or part.attrs.get("period_basis") == "stated"
        if (
            step := part.attrs.get("period_seconds")
            if period is None or "time" not in part.dims
            else periods.spacing(part["time"].values)
        )
    }
    if len(steps) < 2 or periods.same_period(shortest := min(steps), longest := max(steps)):
        return
    if period is None or periods.parse_period(period)[0] < 0.9 * longest:
        raise InputError(
            f"{steps[shortest]} has a period of {periods.describe(shortest)} and {steps[longest]} one of "
            f"{periods.describe(longest)}. Sum them to a common one with the reader option "
            f"period={periods.describe(longest)}, or a longer one."
        )
