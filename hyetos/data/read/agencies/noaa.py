"""NOAA's station tables other than GHCN, defined in NCEI's documentation of each data set."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.cells import matching
from hyetos.data.read.tables.table import Table
from hyetos.data.time.parse import parse_times
from hyetos.errors import InputError

_EITHER = "mm or inches"  # the order form decides, and the file does not say
_PLACE = ("LONGITUDE", "LATITUDE", "ELEVATION")
_COLUMNS = {"station": "STATION", "time": "DATE"}


def _at_full_hours(table: Table, kept: np.ndarray, options: Options) -> Table:
    """Routine reports are made some minutes before the hour, and at other minutes at each airport."""
    if not kept.any():
        raise InputError(f"{table.source} has no routine reports of rain. Check what was ordered.")
    frame = table.frame[kept]
    hours = pd.DatetimeIndex(parse_times(frame["DATE"], table.source, Options())).round("h")
    options.note(f"Of {table.source}, the routine reports were read, each at its nearest full hour.")
    return replace(table, frame=frame.assign(DATE=hours).drop_duplicates(["STATION", "DATE"], keep="last"))


def _routine(table: Table, options: Options) -> tuple[Table, Options]:
    return _at_full_hours(table, matching(table.frame["REPORT_TYPE"], "FM-15"), options), options


def _unpacked(table: Table, options: Options) -> tuple[Table, Options]:
    """AA1 holds hours, tenths of a mm, a condition and a quality. Only its commonest period is kept."""
    parts = table.frame["AA1"].astype(str).str.extract(r"(\d\d),(\d{4}),(\w,\w)")
    routine = parts[0].notna() & (parts[0] != "99") & ~matching(table.frame["REPORT_TYPE"], "FM-16|SO[DM]")
    kept = routine & parts[0].isin(parts[0][routine].mode()[:1])
    table = replace(table, frame=table.frame[["STATION", "DATE", *_PLACE]].assign(AA1=parts[1], flags=parts[2]))
    hours = f"{int(parts[0][kept].iloc[0])}h" if kept.any() else ""
    return _at_full_hours(replace(table, period=hours), kept.to_numpy(), options), options


def _only_wet_hours(table: Table, options: Options) -> tuple[Table, Options]:
    options.note(f"{table.source} lists only wet hours, so the others were taken as dry, unless marked as missing.")
    return table, replace(options, tips=options.tips is not False)


LAYOUTS = [
    # Flags A to C and E are totals of under 24 hours; H and I are zeros that were not measured.
    Layout(
        "GSOD",
        _COLUMNS | {"precip": "PRCP"},
        {"FRSHTT": ".*"},
        "in",
        {r"99\.99": ""},
        {"PRCP_ATTRIBUTES": "[ABCEHI]"},
    ),
    Layout(
        "Local Climatological Data",
        _COLUMNS | {"precip": "HourlyPrecipitation"},
        {"REPORT_TYPE": ".*"},
        _EITHER,
        rejected={"HourlyPrecipitation": r".*[s*]"},
        zone="LST",
        prepare=_routine,
    ),
    Layout(
        "Integrated Surface Database",
        _COLUMNS | {"precip": "AA1"},
        dict.fromkeys(("REPORT_TYPE", *_PLACE), ".*"),
        "0.1mm",
        rejected={"flags": "[13-8],.|.,[2367]"},
        prepare=_unpacked,
    ),
    Layout(
        "Hourly Precipitation Data",
        _COLUMNS | {"precip": "HPCP"},
        units=_EITHER,
        codes={r"99999|999\.99|25399\.75": ""},
        rejected={"Measurement Flag": r"[aA\[\]{}]", "Quality Flag": "[AQqR]"},
        zone="LST",
        prepare=_only_wet_hours,
    ),
]
