"""The time of each row of a table."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hyetos.data.names import is_zone, words
from hyetos.data.options import Options
from hyetos.data.read.columns import coordinate_names
from hyetos.data.read.tables import preamble
from hyetos.data.read.tables.cells import labels, matching
from hyetos.data.read.tables.table import Table
from hyetos.data.time.parse import MONTHS, OFFSETS, day_of_year, full_year, parse_times
from hyetos.errors import InputError

DATE_LIKE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?.*|\d\d?[-/.]\d\d?[-/.]\d{4}.*|(19|20)\d{6}(\d\d){0,2}")
TIME_ROLES = {"time", "date", "year", "month", "day", "doy", "dekad", "pentad", "hour", "minute"}


def _clock(cells: np.ndarray) -> np.ndarray:
    """Times of day from 13:50, from 1350 or, if no number is above 24, from 13."""
    hours = all(int(text) <= 24 for text in set(cells) if text.isdigit())
    texts = {text: text.zfill(2 if hours else 4) if text.isdigit() else text for text in set(cells)}
    return np.array([texts[text] for text in cells], object)


def _dates_from_parts(parts: dict[str, np.ndarray]) -> np.ndarray:
    def date(year: str, month: str = "", day: str = "", doy: str = "", dekad: str = "", pentad: str = "") -> str:
        year = str(full_year(int(year))) if year.isdigit() and len(year) <= 2 else year
        if year.isdigit() and doy.isdigit() and not day:
            return day_of_year(int(year), int(doy))
        for number, days in ((dekad, 10), (pentad, 5)):
            if number.isdigit() and not day:  # of its month, or of the year
                months, part = divmod(int(number) - 1, 30 // days)
                month, day = month or str(months + 1), str(1 + days * part)
        month = str(MONTHS.index(month[:3].lower()) + 1) if month[:3].lower() in MONTHS else month
        return (
            f"{year}-{month or ('' if 'month' in parts else 1)}-{day or ('' if parts.keys() & {'day', 'doy'} else 1)}"
        )

    codes, distinct = pd.MultiIndex.from_arrays(list(parts.values())).factorize()
    return np.array([date(**dict(zip(parts, row, strict=True))) for row in distinct], object)[codes]


def time_cells(table: Table, roles: dict[str, str]) -> pd.Series | np.ndarray | None:
    """Each row's time, put together from as many columns as it takes."""

    def part(role: str) -> np.ndarray:
        return labels(table.frame[roles[role]])

    def is_whole_time(role: str) -> bool:
        sample = labels(table.frame[roles[role]].iloc[:50]) if role in roles else ()
        return any(DATE_LIKE.fullmatch(text) for text in sample)

    if is_whole_time("time") or roles.keys() & TIME_ROLES == {"time"}:
        if "hour" not in roles or any(len(text.removesuffix("T00:00:00")) > 10 for text in set(part("time"))):
            return table.frame[roles["time"]]
        roles = {role: name for role, name in roles.items() if role != "time"} | {"date": roles["time"]}
    if whole := "date" if "date" in roles else next(filter(is_whole_time, ("day", "hour")), None):
        date = np.array([text.removesuffix("T00:00:00") for text in part(whole)], object)
        if not ({"time", "hour"} - {whole}) & roles.keys() or any(":" in text for text in date):
            return table.frame[roles[whole]]
    elif "year" in roles and ({"month", "doy"} & roles.keys() or "day" not in roles):
        date = _dates_from_parts(
            {role: part(role) for role in ("year", "month", "day", "doy", "dekad", "pentad") if role in roles}
        )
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


def _is_exact(zone: str) -> bool:
    return bool(re.fullmatch(r"(?i)z|utc?|gmt|(utc?|gmt)? ?[+-][\d:]+|[a-z]+/\S+", zone))


def _as_offset(zone: str) -> str:
    """From an abbreviation or a number of hours; any other text stays."""
    hours = str(OFFSETS.get(zone.upper(), zone))
    if not re.fullmatch(r"[-+]?\d\d?(\.(0|5|75))?", hours):
        return zone
    return f"{'-' if float(hours) < 0 else '+'}{int(abs(float(hours))):02}:{round(abs(float(hours)) % 1 * 60):02}"


def _zones(table: Table, roles: dict[str, str], cells: pd.Series | np.ndarray, options: Options) -> np.ndarray:
    """The zone of all rows, or of each; "" for the user's, or else UTC."""
    units = [table.unit(roles[role]) for role in ("time", "date", "hour") if role in roles]
    zone = next((unit for unit in units if is_zone(unit) or re.fullmatch(r"[A-Z]{2,4}T|[+-]\d[\d:]*", unit)), "")
    sample = labels(cells[:50])
    if not zone and any(len(text) > 10 for text in sample):
        zone = preamble.stated_zone(table)
    zones = np.array([zone], object)
    if "zone" in roles and not is_zone(zone.replace("local", "")):
        codes, distinct = pd.factorize(labels(table.frame[roles["zone"]]))
        zones = np.array([_as_offset(text) for text in distinct], object)[codes]
    elif options.timezone:
        return np.array([""], object)
    for text in set(zones):
        if text and not _is_exact(text):
            if not (options.timezone or re.search(r"(Z|[+-]\d\d:?\d\d)$", sample[0][10:])):
                raise InputError(
                    f"The times of {table.source} are marked {text!r}, not UTC. Give the reader option timezone, "
                    "such as timezone=Europe/Berlin or timezone=+01:00."
                )
            zones[zones == text] = ""
    return zones


def row_times(table: Table, roles: dict[str, str], options: Options) -> np.ndarray | None:
    cells = time_cells(table, roles)
    if cells is None:
        return None
    zones, times = _zones(table, roles, cells, options), np.empty(len(cells), "datetime64[ns]")
    keys = [roles["station"]] if "station" in roles else list((coordinate_names(roles) or ())[:2])
    for zone in set(zones):
        rows = np.flatnonzero(np.broadcast_to(zones == zone, times.shape))
        own, series = replace(options, timezone=zone or options.timezone), None
        if own.timezone and keys:
            series = pd.MultiIndex.from_arrays([labels(table.frame[key].iloc[rows]) for key in keys]).factorize()[0]
        where = partial(_where, table, rows)
        times[rows] = parse_times(pd.Series(cells).iloc[rows], table.source, own, where, series)
    if np.isnat(times).any():
        raise InputError(
            f"There is no time in {table.where(int(np.isnat(times).argmax()))}. Fill it in or remove the row."
        )
    return times


def _where(table: Table, rows: np.ndarray, position: int) -> str:
    return table.where(rows[position])


def with_date_named_data(table: Table, roles: dict[str, str]) -> dict[str, str]:
    """ "Data" is the date in Portuguese, Italian and Polish, but only its cells can tell."""
    named = [name for name in table.frame if words(name) == "data" and name not in roles.values()]
    if "date" not in roles and named and matching(table.frame[named[0]].iloc[:50], DATE_LIKE.pattern).all():
        return roles | {"date": named[0]}
    return roles
