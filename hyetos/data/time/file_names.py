"""The dates in the names of files and bands."""

import re
from typing import NamedTuple

import numpy as np

from hyetos.data.time import periods
from hyetos.data.time.parse import MONTHS, day_of_year, full_year

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_NAMED = rf"(?<![a-z])(?P<month>{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
# Digits that a word follows, as in _12km or _24h, are no time of day.
_CLOCK = (
    r"(?:(?:[-_t. ]|-s)?(?P<hour>\d\d)(?:[-:_h]?(?P<minute>\d\d)(?::?\d\d)?)?(?=z|utc|[^a-z\d]|$)(?!\.\d+(km|deg)))?"
)


class _Form(NamedTuple):
    """Forms that other numbers could pass for are not trusted `alone`, only in a series."""

    pattern: str
    period: float | None = None
    alone: bool = True


class Dates(NamedTuple):
    """A time for each name, the period that their form implies, and whether that form is unmistakable."""

    times: np.ndarray
    period: float | None
    plain: bool


# The first group with a form that fits all the names wins. The forms of one group compete.
_FORMS = (
    [_Form(rf"{_YEAR}(?P<mark>[-._]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d){_CLOCK}")],
    [_Form(rf"(?P<day>\d\d?)[-._ ]?{_NAMED}[-._ ]?{_YEAR}{_CLOCK}")],
    [_Form(rf"{_YEAR}[-._ ]?{_NAMED}[-._ ]?(?P<day>\d\d?){_CLOCK}")],
    [
        _Form(rf"(?P<day>\d\d)(?P<mark>[-._]?)(?P<month>\d\d)(?P=mark){_YEAR}{_CLOCK}", alone=False),
        _Form(rf"(?P<month>\d\d)(?P<mark>[-_]?)(?P<day>\d\d)(?P=mark){_YEAR}{_CLOCK}", alone=False),
    ],
    [
        _Form(rf"{_YEAR}[-._]?(?P<month>\d\d)([-._]?(dk|dek|d)|[-._])(?P<part>[1-3])(?![a-z])", periods.DEKAD),
        _Form(rf"{_YEAR}[-._]?(?P<month>\d\d)([-._]?(pt|p)|[-._])(?P<part>[1-6])(?![a-z])", periods.PENTAD),
    ],
    [_Form(rf"{_YEAR}[-._](?P<month>\d\d?)[-._](?P<day>\d\d?)(?![a-z])", alone=False)],
    [_Form(rf"{_YEAR}[-._]?(?P<doy>\d\d\d)(?![a-z])", alone=False)],
    [_Form(rf"{_YEAR}[-._](?P<month>\d\d)(?![a-z]|[-._]\d+(?![\da-z]))", periods.MONTH)],
    [_Form(rf"{_YEAR}[-._]?(?P<month>\d\d?)(?![a-z])", periods.MONTH, alone=False)],
    [_Form(rf"{_NAMED}[-._ ]?{_YEAR}", periods.MONTH)],
    [_Form(rf"{_YEAR}[-._ ]?{_NAMED}", periods.MONTH)],
    [_Form(rf"(?P<month>\d\d?)[-._]{_YEAR}", periods.MONTH, alone=False)],
    [_Form(_YEAR, periods.YEAR, alone=False)],
    [
        _Form(rf"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d){_CLOCK}", alone=False),
        _Form(r"(?P<day>\d\d)(?P<month>\d\d)(?!00)(?P<year>\d\d)", alone=False),  # 00 would be seconds
    ],
)


def _time(form: _Form, name: str) -> np.datetime64 | None:
    found = re.search(rf"(?<!\d){form.pattern}(?!\d)", name.lower())
    if found is None:
        return None
    parts = {key: text for key, text in found.groupdict().items() if text}
    if len(parts["year"]) == 2:
        parts["year"] = str(full_year(int(parts["year"])))
    month, day = parts.get("month", "1"), int(parts.get("day", 1))
    if "part" in parts:
        day = 1 + (int(parts["part"]) - 1) * (10 if form.period == periods.DEKAD else 5)
    date = f"{parts['year']}-{int(month) if month.isdigit() else MONTHS.index(month) + 1:02}-{day:02}"
    date = day_of_year(int(parts["year"]), int(parts["doy"])) if "doy" in parts else date
    minutes = 60 * int(parts.get("hour", 0)) + int(parts.get("minute", 0))
    try:
        return np.datetime64(date, "ns") + periods.span(60 * minutes * (minutes <= 1440))
    except ValueError:
        return None


def _readings(names: list[str]) -> list[Dates]:
    """Each way to read a date in every name. There may be none, or two."""
    for group in _FORMS:
        found = {}
        for form in group:
            if (form.alone or len(names) > 1) and _time(form, names[0]) is not None:
                stamps = [_time(form, name) for name in names]
                if all(stamp is not None for stamp in stamps):
                    times = np.array(stamps)
                    if group is _FORMS[0] or np.unique(times).size == times.size:
                        found[times.tobytes(), form.period] = Dates(times, form.period, form.alone)
        if found:
            return list(found.values())
    return []


def _step(dates: Dates) -> float | None:
    return dates.period or periods.spacing(np.sort(dates.times))


def _has_no_gaps(dates: Dates) -> bool:
    step, times = _step(dates), np.sort(dates.times)
    return bool(step and times.size > 2 and (periods.step_bounds(times, step, "start")[1][:-1] == times[1:]).all())


def dates_in_names(names: list[str], period: float | None = None, folder: str = "") -> Dates | None:
    """None unless one reading fits all names, or is singled out by the period, the folder, or its lack of gaps."""
    readings = _readings(names)
    for fits in (
        lambda dates: True,
        lambda dates: period is not None and _step(dates) == period,
        lambda dates: dates.period and periods.describe(dates.period) in folder.lower(),
        _has_no_gaps,
    ):
        if len(fitting := list(filter(fits, readings))) == 1:
            return fitting[0]
    return None


def month_order(names: list[str]) -> np.ndarray | None:
    """The order of names that tell only a month, as those of a climatology do."""
    found = [re.search(_NAMED, name.lower()) for name in names]
    months = [MONTHS.index(one["month"]) for one in found if one]
    return np.argsort(months) if len(set(months)) == len(names) else None
