"""Accumulation periods, in seconds. Months and their parts go by their mean length."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hyetos.errors import InputError

HOUR, DAY, MONTH = 3600.0, 86400.0, 2629746.0
PENTAD, DEKAD, YEAR = MONTH / 6, MONTH / 3, MONTH * 12
_CALENDAR = {"pentad": PENTAD, "dekad": DEKAD, "month": MONTH, "year": YEAR}
_DAYS_IN_PART = {PENTAD: 5, DEKAD: 10}
_UNITS = {"s|sec|seconds?": 1.0, "min|minutes?": 60.0, "h|hrs?|hours?": HOUR, "d|days?": DAY, "w|weeks?": 7 * DAY}
SECOND = np.timedelta64(1, "s")


def span(seconds: float) -> np.timedelta64:
    return np.timedelta64(round(seconds), "s")


def parse_duration(value: Any, option: str) -> float:
    if hasattr(value, "total_seconds") or isinstance(value, np.timedelta64):
        return pd.Timedelta(value).total_seconds()
    for unit, seconds in _UNITS.items():
        if found := re.fullmatch(rf"([+-]?\d{{1,6}}(?:\.\d+)?)? ?(?:{unit})", str(value).strip().lower()):
            return float(found[1] or 1) * seconds
    raise InputError(f"{option}={value} is not a length of time. Write it like 5min, 1h or 1D.")


def parse_period(value: Any) -> tuple[float, float]:
    """The length of a period and the offset of its start: "1D+6h" is the day from 06:00 UTC."""
    length, _, offset = value.partition("+") if isinstance(value, str) else (value, "", "")
    word = str(length).strip().removeprefix("1").strip()
    seconds = _CALENDAR.get("month" if word in ("M", "MS", "ME") else word.lower())
    seconds = seconds or parse_duration(length, "period")
    if seconds < 1:
        raise InputError(f"period={value} must be at least a second. Write it like 5min, 1h, 1D or month.")
    return seconds, parse_duration(offset, "The offset in period") if offset else 0.0


def parse_label(label: str | None) -> str | None:
    if label not in (None, "start", "middle", "end"):
        raise InputError(f"label must be 'start', 'middle' or 'end' (of the period that a time marks), not {label!r}.")
    return label


def describe(seconds: float) -> str:
    """A period as the user would write it."""
    for name, length in _CALENDAR.items():
        if seconds == length:
            return name
    unit, size = next(((u, s) for u, s in (("D", DAY), ("h", HOUR), ("min", 60)) if seconds % s == 0), ("s", 1))
    return f"{seconds / size:.0f}{unit}"


def same_period(first: float, second: float) -> bool:
    """Equal, but for the uneven lengths of months and their parts."""
    return abs(first / second - 1) < (0.1 if min(first, second) > 4 * DAY else 1e-6)


def spans(seconds: np.ndarray, period: float) -> bool:
    """Whether steps of these lengths have the period, but for the calendar and for clock changes."""
    slack = 0.22 * period if period > 4 * DAY else HOUR if period > HOUR else 0
    return bool((np.abs(seconds - period) <= slack).all()) and (np.abs(seconds - period).min() < 0.25 * period)


def common_divisor(times: np.ndarray) -> float:
    return float(np.gcd.reduce(np.diff(times) // SECOND))


def _follows_clock_change(times: np.ndarray) -> bool:
    hours = set((times - times[0]) / SECOND % DAY)
    return hours in ({0, HOUR}, {0, DAY - HOUR})


def spacing(times: np.ndarray) -> float | None:
    """The step of sorted, distinct times that may have gaps; None if they are too few or irregular."""
    if times.size < 2:
        return None
    shortest = float(np.diff(times).min() / SECOND)
    if shortest >= 3 * DAY:
        index = pd.DatetimeIndex(times)
        days = set(index.day)
        if shortest >= 28 * DAY and (len(days) == 1 or days <= {14, 15, 16, 17} or index.is_month_end.all()):
            return MONTH * max(1, int(np.gcd.reduce(np.diff(index.year * 12 + index.month))))
        if days <= {1, 11, 21} and shortest <= 11 * DAY:
            return DEKAD
        if days <= {1, 6, 11, 16, 21, 26} and shortest <= 6 * DAY:
            return PENTAD
        if np.isin(np.diff(times) / span(DAY), (5, 6)).all() and shortest == 5 * DAY:
            return shortest  # 73 pentads a year, one of them longer in a leap year
    if shortest >= DAY - HOUR and _follows_clock_change(times):
        return spacing(times[0] + (times - times[0] + span(HOUR)) // span(DAY) * span(DAY))  # the clocks changed
    return shortest if common_divisor(times) == shortest else None


def enclosing(times: np.ndarray, period: float, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Start and end of the period in which each time lies."""
    times = (times - span(offset)).astype("datetime64[s]")
    if period in (MONTH, YEAR):
        start = times.astype("datetime64[M]" if period == MONTH else "datetime64[Y]")
        end = start + np.timedelta64(1 if period == MONTH else 12, "M")
    elif period in _DAYS_IN_PART:
        days, month = _DAYS_IN_PART[period], times.astype("datetime64[M]")
        last = 30 // days - 1
        part = np.minimum((times - month) // span(days * DAY), last)
        start = month + part * span(days * DAY)
        end = np.where(part == last, (month + np.timedelta64(1, "M")).astype(start.dtype), start + span(days * DAY))
    else:
        start = times - (times - np.datetime64(0, "s")) % span(period)
        end = start + span(period)
    return (start + span(offset)).astype("datetime64[ns]"), (end + span(offset)).astype("datetime64[ns]")


def step_bounds(times: np.ndarray, period: float, label: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Start and end of the steps that the times mark."""
    if period in _CALENDAR.values():
        dates = times.astype("datetime64[D]")
        # A time on a period's first day gives the hour at which periods turn. Others only name their period.
        hour = (times - dates) * ((enclosing(times, period)[0] == dates) & (label != "middle"))
        start, end = enclosing(times - hour - SECOND * (label == "end"), period)
        return start + hour, end + hour
    if (months := round(period / MONTH)) > 1 and abs(period - months * MONTH) < 1 and label != "middle":
        other = (pd.DatetimeIndex(times) + pd.DateOffset(months=-months if label == "end" else months)).to_numpy()
        return (other, times) if label == "end" else (times, other)
    start = times - span(period * {"end": 1, "middle": 0.5}.get(label or "", 0))
    return start, start + span(period)


def period_attrs(
    times: np.ndarray | None,
    stated: float | None,
    asked: float | None,
    attrs: dict[Any, Any],
    step: float | None = None,
) -> dict[str, Any]:
    """The period of a source's own steps, and whether it is stated or only follows from their spacing, `step`.

    `stated` comes from the file and `asked` from the user; `attrs` may be left from an earlier reading.
    """
    earlier = attrs.get("period_seconds")
    if stated is None and asked is not None:
        gaps = np.diff(times) / SECOND if times is not None and times.size > 1 else np.array([np.inf])
        if gaps.min() >= asked or (step is not None and same_period(step, asked)):
            stated = asked
    # Resampling in xarray keeps attributes, so an earlier period holds only while the spacing is as it was.
    holds = earlier and (step is None or same_period(step, attrs.get("spacing_seconds", earlier)))
    if stated is None and holds and attrs.get("period_basis") != "spacing":
        stated = float(attrs["period_seconds"])
    if stated is not None:
        sparse = {"spacing_seconds": step} if step and not same_period(step, stated) else {}
        return {"period_seconds": stated, "period_basis": "stated", **sparse}
    step = step or earlier
    return {"period_seconds": float(step), "period_basis": "spacing"} if step else {}
