"""Tables with a column for each date, each day of a month or each month of a year, as a row for each reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hyetos.data.names import split_unit, words
from hyetos.data.options import Options
from hyetos.data.read.tables.rain import rain_values
from hyetos.data.read.tables.table import Table
from hyetos.data.read.tables.times import DATE_LIKE, TIME_ROLES, row_times
from hyetos.data.time.parse import MONTHS

_DAY = re.compile(r"(d|day|dia|tag|j|value|val|chuva|p|rr)?_?(\d\d?)")
_SPANISH = {"ene": "jan", "abr": "apr", "ago": "aug", "set": "sep", "dic": "dec"}


def _days(names: list[str]) -> dict[str, int]:
    found = {name: int(day[2]) for name in names if (day := _DAY.fullmatch(words(name)))}
    return found if len(found) >= 28 and list(found.values()) == list(range(1, min(len(found), 31) + 1)) else {}


def _months(names: list[str]) -> dict[str, int]:
    starts = {name: _SPANISH.get(start := split_unit(name)[0][:3], start) for name in names}
    found = {name: MONTHS.index(start) for name, start in starts.items() if start in MONTHS}
    return found if sorted(found.values()) == list(range(12)) else {}


def as_rows(table: Table, roles: dict[str, str], options: Options) -> tuple[Table, dict[str, str]] | None:
    """The table and its roles; None if its columns are no times."""
    names = [name for name in table.frame if name not in roles.values()]
    clock = {role: name for role, name in roles.items() if role in TIME_ROLES}
    dates = [] if clock else [name for name in names if DATE_LIKE.fullmatch(name)]
    days = _days(names) if clock and clock.keys() != {"year"} else {}
    months = _months(names) if clock.keys() == {"year"} else {}
    if not (columns := dates or list(days or months)):
        return None
    starts = row_times(table, clock, replace(options, timezone=None))
    if days and starts is not None and (starts != starts.astype("datetime64[M]")).any():
        return None  # the numbers are those of stations
    others = [name for name in table.frame if name not in {*columns, *clock.values()}]
    long = replace(table, frame=table.frame.melt(others, columns, "time", "precip", ignore_index=False))
    roles = {role: name for role, name in roles.items() if role not in clock} | {"time": "time", "precip": "precip"}
    if starts is None:
        return long, roles
    month = np.tile(starts.astype("datetime64[M]"), len(columns))
    offsets = np.repeat(list((days or months).values()), starts.size)
    times = month + (offsets - 1).astype("timedelta64[D]") if days else month + offsets.astype("timedelta64[M]")
    exists = times.astype("datetime64[M]") == month if days else np.ones(times.size, bool)
    if stray := (rain_values(replace(long, frame=long.frame[~exists]), "precip", options) > 0).sum():
        options.note(f"{stray:,} value(s) of {table.source} stand on days that their month lacks, and were left out.")
    long.frame["time"] = pd.DatetimeIndex(times.astype("datetime64[ns]"))
    return replace(long, frame=long.frame[exists], units={"precip": table.unit(columns[0])} | table.units), roles
