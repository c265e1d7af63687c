"""Times as people and files write them, turned into naive UTC."""

import calendar
import datetime as dt
import re
import warnings
import zoneinfo
from collections.abc import Callable
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.options import Options
from hyetos.errors import InputError

_YEARS = range(1700, 2201)
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Beside a time, an abbreviation is that of its own offset. CST, IST and AST each stand for several.
OFFSETS = {
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"AEST": 10, "AEDT": 11, "AWST": 8, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8},
    **{"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4},
}
_CLOCK = (
    r"(?:(?:t|,? +|_)(?P<hour>\d{1,2})(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf" ?(?P<half>am|pm)?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|{'|'.join(OFFSETS).lower()})?"
)
_YEAR_LAST = re.compile(r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)" + _CLOCK)
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)" + _CLOCK,
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK.replace("|_)", "|_|)", 1),
        r"(?P<year>\d{4})(?:[-/]?(?P<month>\d\d))?",
        r"(?P<day>\d\d?)[-. ]+(?P<month>[a-z]{3,9})[-., ]+(?P<year>\d{4})" + _CLOCK,
        r"(?P<day>\d\d?)-(?P<month>[a-z]{3})-(?P<year>\d\d)" + _CLOCK,
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})" + _CLOCK,
    )
]
_NAT = np.datetime64("NaT", "ns")


def parse_zone(name: str) -> dt.tzinfo:
    if found := re.fullmatch(r"z|utc?|gmt|(?:utc?|gmt)? ?([+-])([01]?\d)(?::?([0-5]\d))?", name.lower()):
        offset = dt.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return dt.timezone(-offset if found[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"{name!r} is not a time zone. Write it like Europe/Berlin or +01:00.") from error


def _day_comes_first(texts: list[str], source: str, dayfirst: bool | None) -> bool:
    """Whether dates such as 01/02/2024 start with the day; refuses to guess."""
    dates = [found for text in texts if (found := _YEAR_LAST.fullmatch(text))]
    if dayfirst is not None or not dates:
        return bool(dayfirst)
    if all(len(date["year"]) == 4 for date in dates):
        if any(int(date["a"]) > 12 for date in dates):
            return True
        if any(int(date["b"]) > 12 for date in dates):
            return False
        # Dates with points are day-first wherever they are in use.
        dates = [date for date in dates if int(date["a"]) != int(date["b"]) and date["mark"] != "."]
    if dates:
        raise InputError(
            f"The date {dates[0][0]!r} in {source} is ambiguous: it could be day-first or month-first. Give "
            "the reader option dayfirst=true or dayfirst=false, or write dates as YYYY-MM-DD."
        )
    return True


def full_year(year: int) -> int:
    """Of the years that end in two given digits, the last one that does not lie well ahead."""
    latest = dt.date.today().year + 1
    return latest - (latest - year) % 100


def day_of_year(year: int, day: int) -> str:
    """The date, or text that is no date if the year has no such day."""
    if year not in _YEARS or not 1 <= day <= 365 + calendar.isleap(year):
        return f"day {day} of {year}"
    return (dt.date(year, 1, 1) + dt.timedelta(day - 1)).isoformat()


def _from_ordinals(texts: list[str], source: str, options: Options) -> list[str]:
    """Dates for seven digits: a year and its day, or a year, a month and its dekad or pentad."""
    found = [re.fullmatch(r"(\d{4})-?(\d\d)(\d)", text) for text in takewhile(lambda text: len(text) <= 8, texts)]
    if not texts or len(found) < len(texts) or not all(found):
        return texts
    years, months, parts = np.array([one.groups() for one in found if one], int).T
    in_parts = "-" not in texts[0] and 1 <= months.min() <= months.max() <= 12 and 1 <= parts.min() <= parts.max() <= 6
    if in_parts and (parts.max() <= 3 or np.ptp(months)):
        name, days = ("dekad", 10) if parts.max() <= 3 else ("pentad", 5)
        options.note(f"Times such as {texts[0]} in {source} were read as a year, a month and its {name}.")
        return [f"{y}-{m}-{1 + days * (part - 1)}" for y, m, part in zip(years, months, parts, strict=True)]
    return [day_of_year(int(year), int(day)) for year, day in zip(years, 10 * months + parts, strict=True)]


@lru_cache(maxsize=2**15)  # the files of a network share their times
def _parse_one(text: str, dayfirst: bool) -> dt.datetime:
    found = next(filter(None, (form.fullmatch(text) for form in (*_FORMS, _YEAR_LAST))), None)
    if found is None:
        raise ValueError(text)
    parts = {name: part for name, part in found.groupdict().items() if part}
    if "a" in parts:
        parts["day"], parts["month"] = (parts["a"], parts["b"]) if dayfirst else (parts["b"], parts["a"])
    year, month, hour = int(parts["year"]), parts.get("month", "1"), int(parts.get("hour", 0))
    if len(parts["year"]) == 2:
        year = full_year(year)
    minute, second = int(parts.get("minute", 0)), float(parts.get("second", "0").replace(",", "."))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    if year not in _YEARS or minute > 59 or second >= 61 or hour * 60 + minute > 24 * 60:
        raise ValueError(text)
    number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
    hours = OFFSETS.get(parts.get("zone", "").upper())
    zone = parse_zone(parts["zone"] if hours is None else f"{hours:+}") if "zone" in parts else None
    day = dt.datetime(year, number, int(parts.get("day", 1)), tzinfo=zone)
    return day + dt.timedelta(hours=hour, minutes=minute, seconds=round(second))


def as_text(value: Any) -> str:
    """A cell as it would be written; whole numbers lose the ".0" that a data frame gives them."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return value.isoformat() if hasattr(value, "isoformat") else str(value).strip()


def _first_time_round(wall: pd.DatetimeIndex, twice: np.ndarray, series: Any, source: str, options: Options) -> Any:
    """Which rows in an hour that the clocks repeat come before the change, by their order in each series."""
    rows = pd.DataFrame({"wall": wall, "series": 0 if series is None else series})
    whole = rows.groupby("series")["wall"]
    backwards = (whole.transform("first") > whole.transform("last")).to_numpy()
    rows = rows.iloc[np.concatenate([np.flatnonzero(twice & ~backwards), np.flatnonzero(twice & backwards)[::-1]])]
    same, night = rows.groupby(["series", "wall"])["wall"], [rows["series"], rows["wall"].dt.year]
    turned = (rows["wall"].groupby(night).diff() <= pd.Timedelta(0)).groupby(night).cummax()
    if (unsure := ~turned.groupby(night).transform("any")).any():
        options.note(
            f"The clocks show {show(rows['wall'][unsure].iloc[0])} twice, but {source} has it once. It was taken as "
            "the first of the two; write the times with their offsets to settle it."
        )
    first = np.ones(wall.size, bool)
    first[rows.index] = np.where(same.transform("size") > 1, same.cumcount() % 2 == 0, ~turned)
    return first


def _localize(times: pd.DatetimeIndex, source: str, options: Options, series: Any) -> pd.DatetimeIndex:
    if times.tz is None and options.timezone:
        zone, first = parse_zone(options.timezone), np.ones(times.size, bool)
        skipped = times.tz_localize(zone, first, "NaT").isna() & times.notna()
        # A reading due at a skipped time is made an hour later. If both are there, the clock did not change.
        if (unchanged := skipped & (times + dt.timedelta(hours=1)).isin(times)).any():
            raise InputError(
                f"{times[unchanged][0]} in {source} is skipped when the clocks change in {options.timezone}. "
                "Write the times with their offsets, or give a fixed offset such as timezone=+01:00."
            )
        if (twice := times.tz_localize(zone, "NaT", dt.timedelta(hours=1)).isna() & times.notna()).any():
            first = _first_time_round(times, twice, series, source, options)
        times = times.tz_localize(zone, first, dt.timedelta(hours=1))
    if times.tz is None:
        return times
    options.zones.append(times.tz)
    return times.tz_convert(None)


def parse_times(
    values: Any, source: str, options: Options, where: Callable[[int], str] | None = None, series: Any = None
) -> np.ndarray:
    """Naive UTC times to the second, NaT for blanks. `where` names the place of a value in messages.

    `series` tells the stations apart, whose rows are in order of time where the clocks repeat an hour.
    """
    values = pd.Series(values)
    if pd.api.types.is_datetime64_any_dtype(values):
        index = pd.DatetimeIndex(values)
        if index.notna().any() and not (index.min().year in _YEARS and index.max().year in _YEARS):
            raise InputError(f"{source} has times outside the years 1700 to 2200. Correct them.")
        return _localize(index, source, options, series).round("s").to_numpy("datetime64[ns]")
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = [re.sub(r"^(\d{8,})\.0$", r"\1", as_text(value).lower()) for value in distinct]
    texts = _from_ordinals(texts, source, options)
    dayfirst = _day_comes_first(texts, source, options.dayfirst)
    stamps: dict[bool, dict[int, dt.datetime]] = {False: {}, True: {}}
    for code, text in enumerate(texts):
        try:
            if text:
                stamp = _parse_one(text, dayfirst)
                stamps[stamp.tzinfo is not None][code] = stamp
        except ValueError as error:
            place = where(int(np.argmax(codes == code))) if where else source
            raise InputError(
                f"{as_text(distinct[code])!r} in {place} is not a time. Write it like 2018-07-11, "
                "2018-07-11T13:50Z or 2018071113."
            ) from error
    naive, aware = stamps[False], stamps[True]
    if naive and not options.timezone and any(stamp.utcoffset() for stamp in aware.values()):
        raise InputError(
            f"Some times in {source} have an offset from UTC and others, such as {texts[min(naive)]!r}, have "
            "none. Give the zone of those with the reader option timezone, such as timezone=UTC."
        )
    times = np.full(len(texts), _NAT)
    times[list(naive)] = pd.DatetimeIndex(list(naive.values()))
    result = _localize(pd.DatetimeIndex(times[codes]), source, options, series).to_numpy("datetime64[ns]", copy=True)
    if aware:
        times[list(aware)] = pd.to_datetime(list(aware.values()), utc=True).tz_convert(None)
        result = np.where(np.isnat(result), times[codes], result)
        # With summer time's offset, no local midnight falls on the day before.
        options.zones.append(dt.timezone(max(stamp.utcoffset() or dt.timedelta() for stamp in aware.values())))
    return result


def is_time_unit(units: str) -> bool:
    return bool(re.search(r" since | as %Y|^julian_day", units))


def _from_numbers(numbers: np.ndarray, units: str, kind: str) -> np.ndarray:
    if units.startswith("julian_day"):
        return pd.to_datetime(numbers, unit="D", origin="julian").to_numpy()
    if " as %Y" in units:  # CDO's absolute times
        days = pd.to_datetime(numbers.astype(int).astype(str), format=units.partition(" as ")[2].removesuffix(".%f"))
        return (days + pd.to_timedelta(numbers % 1 * units.startswith("day"), "D")).round("s").to_numpy()
    if units.startswith(("month", "year")):
        origin = pd.Timestamp(units.partition(" since ")[2]).to_datetime64().astype("datetime64[M]")
        months = np.floor(numbers * (12 if units.startswith("year") else 1) + 1e-3).astype(int)
        return (origin + months.astype("timedelta64[M]")).astype("datetime64[s]")
    # IMERG says "julian" for ordinary dates; from 1901 to 2099 the two calendars count days alike.
    cf = {"units": units, "calendar": "standard" if kind == "julian" else kind}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # on origins such as 1-1-1
        return xr.decode_cf(xr.Dataset({"stamp": ("step", numbers, cf)}))["stamp"].values


def decode_times(values: np.ndarray, attrs: dict[Any, Any], source: str, options: Options) -> np.ndarray:
    """The times of an array variable, whether xarray has decoded them or not."""
    units, flat = str(attrs.get("units", "")), np.ravel(values)
    if flat.dtype.kind in "iuf" and is_time_unit(units):
        try:
            flat = _from_numbers(flat, units, str(attrs.get("calendar", "standard")).lower())
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"The times of {source} ({units!r}, calendar {attrs.get('calendar', 'standard')!r}) cannot be "
                "decoded. Convert them to the standard calendar."
            ) from error
    if flat.size and (kind := getattr(flat[0], "calendar", None)):
        # A month of 30 days can stand for a real one, but its days cannot.
        daily = flat.size > 1 and abs(flat[1] - flat[0]).days < 28
        if (kind == "360_day" and daily) or any(t.day > calendar.monthrange(t.year, t.month)[1] for t in flat):
            raise InputError(
                f"{source} has the calendar {kind!r}, whose days are not the real ones. Sum it to months, or "
                "convert it with xarray's convert_calendar('standard', align_on='year')."
            )
    times = parse_times(flat, source, options)
    if np.isnat(times).any():
        raise InputError(f"{source} has a step without a time. Remove it or give it one.")
    return times.reshape(np.shape(values))


def show(time: Any) -> str:
    return pd.Timestamp(time).isoformat().removesuffix(":00").removesuffix("T00:00")
