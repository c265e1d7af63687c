"""Putting rain grids and swaths on the time axis of the gauges."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.lazy import lazy_grid, read_block
from hyetos.data.time import intervals, periods
from hyetos.data.time.intervals import TO_DATES, Intervals
from hyetos.data.time.parse import show
from hyetos.data.time.periods import DAY, SECOND, describe, same_period
from hyetos.errors import InputError

_CUSTOMARY = [
    periods.parse_period(text)[0]
    for text in ("5min", "10min", "15min", "30min", "1h", "3h", "6h", "12h", "1D", "5D", "7D", "10D", "month", "year")
]
_USUAL_BIAS = 1.6  # a grid is often this far from the gauges


def _stated(data: Any) -> float | None:
    return data.attrs.get("period_seconds") if data.attrs.get("period_basis") == "stated" else None


def _period(data: Any) -> float | None:
    """The stated period or, failing that, the longest that the times allow."""
    if "period_seconds" in data.attrs or data.sizes.get("time", 0) < 2:
        return data.attrs.get("period_seconds")
    return periods.common_divisor(data["time"].values)


def _refuse_periods(short: tuple[str, float], long: tuple[str, float], stated: bool) -> InputError:
    otherwise = f" If each step of {long[0]} does cover {describe(short[1])}, give it period={describe(short[1])}."
    return InputError(
        f"The accumulation periods differ: {describe(short[1])} in {short[0]} and {describe(long[1])} in "
        f"{long[0]}. Sum the shorter steps with the reader option period={describe(long[1])}."
        + ("" if stated else otherwise)
    )


def check_periods(name: str, gauges: Any, other_name: str, other: Any, ratio: float | None, notes: list[str]) -> None:
    """Refuse totals over different periods. `ratio` is the gauges' rain over the other's, where known.

    Widely spaced times may be long totals or a selection of short ones. A customary spacing is taken
    for a period; otherwise the amounts decide.
    """
    ours, theirs = _period(gauges), _period(other)
    lone_date = gauges.sizes.get("time") == 1 and (pd.DatetimeIndex(gauges["time"].values).hour == 0).all()
    if ours is None and lone_date and theirs and theirs < DAY and (ratio or 0) > max(3, np.sqrt(DAY / theirs)):
        raise _refuse_periods((other_name, theirs), (name, DAY), stated=False)
    if ours is None or theirs is None or same_period(ours, theirs):
        return
    short, long, sparse, dense = (other_name, theirs), (name, ours), gauges, other
    if ours < theirs:
        short, long, sparse, dense, ratio = long, short, other, gauges, ratio and 1 / ratio
    if "period_seconds" not in dense.attrs:
        return  # irregular times say nothing of a period
    steps = long[1] / short[1]
    customary = any(same_period(long[1], period) for period in _CUSTOMARY) and "period_seconds" in sparse.attrs
    evident = customary and ((steps > 2.5 and sparse.sizes.get("time", 0) > 2) or short[1] < DAY == long[1])
    if _stated(sparse) or evident or (ratio or 0) > max(_USUAL_BIAS, np.sqrt(steps)):
        raise _refuse_periods(short, long, bool(_stated(sparse)))
    if customary or sparse.sizes.get("time", 0) > 2:
        notes.append(
            f"The steps of {long[0]} are {describe(long[1])} or more apart. Each was taken to cover "
            f"{describe(short[1])}, as in {short[0]}; if not, give both the reader option period."
        )


@dataclass(frozen=True)
class Match:
    """For each of the gauges' `steps`, the position of the other input's, or -1. `label` is one that they took over."""

    found: np.ndarray
    steps: Intervals | None = None
    period: float | None = None
    label: str | None = None
    note: str | None = None


def _are_dates(data: Any) -> bool:
    return TO_DATES in data.attrs or intervals.are_dates(data["time"].values)


def steps_at(data: Any, period: float, label: str | None = None) -> Intervals:
    """The data's own steps or, if those are unknown or only a selection, the steps of this period at its times."""
    own = intervals.intervals_of(data)
    if own and not label and same_period(data.attrs["period_seconds"], period):
        return own
    label = label or data.attrs.get("time_label")
    return intervals.from_stamps(data["time"].values, period, label, intervals.date_zone(data.attrs))


def _best_overlap(ours: Intervals, theirs: Intervals) -> tuple[np.ndarray, np.ndarray]:
    """For each of our steps, the two of theirs around its middle, and the share of it that each covers."""
    after = np.searchsorted(theirs.middle, ours.middle)
    near = np.clip([after - 1, after], 0, theirs.start.size - 1)
    shared = np.minimum(ours.end, theirs.end[near]) - np.maximum(ours.start, theirs.start[near])
    return near, shared / SECOND / ours.seconds


def _date(data: Any) -> np.ndarray:
    """The date by which a day is known."""
    to_date = data.attrs.get(TO_DATES, 0) - (data.attrs.get("time_label") == "end")
    return (data["time"].values + periods.span(to_date)).astype("datetime64[D]")


def _between(steps: Intervals, index: Any) -> str:
    return f"{show(steps.start[index])} to {show(steps.end[index])}"


def _taken_over(data: Any, other: Any, period: float) -> str | None:
    """The other's label, where the data state none, share its times, and hardly mean the usual label."""
    label, times = other.attrs.get("time_label"), data["time"].values
    if "time_label" in data.attrs or label in (None, intervals.default_label(period)):
        return None
    if not np.isin(times, other["time"].values).any():
        return None
    # Files with the very same times were made alike, unless the times are those of our own sums.
    if times.size > 1 and np.array_equal(times, other["time"].values) and "steps_summed" not in other.attrs:
        return label
    if period >= DAY:
        return None if _are_dates(data) else label  # read at the very hour at which the other's days end
    return label if _best_overlap(steps_at(data, period), steps_at(other, period))[1].max() <= 0.5 else None


def match_steps(name: str, gauges: Any, other_name: str, other: Any) -> Match:
    """Pair each step of the gauges with the other's step that covers most of it, and at least half."""
    if "time" not in gauges.dims:
        return Match(np.zeros(1, int))
    times, stamps = gauges["time"].values, other["time"].values
    same = pd.Index(stamps).get_indexer(times)
    # A selection of steps overstates its period.
    known = [data.attrs["period_seconds"] for data in (gauges, other) if "period_seconds" in data.attrs]
    period = min(known, default=DAY if (same < 0).all() and _are_dates(gauges) else None)
    if period is None:
        return Match(same)
    label, other_label = _taken_over(gauges, other, period), _taken_over(other, gauges, period)
    ours, theirs = steps_at(gauges, period, label), steps_at(other, period, other_label)
    near, shares = _best_overlap(ours, theirs)
    halves = shares == 0.5
    usable = (shares > 0.5) | (halves & (period >= DAY) & (_date(other)[near] == _date(gauges)))
    best = np.where(usable, shares, 0).argmax(axis=0), np.arange(times.size)
    found, share = np.where(usable[best], near[best], -1), shares[best]
    paired, note = np.flatnonzero(found >= 0), None
    if not paired.size and halves.any():
        half = describe(period / 2)
        raise InputError(
            f"The steps of {name} lie halfway between those of {other_name}, so neither overlaps them best. If the "
            f"times of one mark the middle of a step, give it label=middle; else move it, as with shift={half}."
        )
    if paired.size and share[worst := paired[share[paired].argmin()]] < 1:
        note = (
            f"The steps of {other_name} cover those of {name} only in part, and were matched by "
            f"{'date' if share[worst] == 0.5 else 'their greatest overlap'}: {_between(theirs, found[worst])} covers "
            f"{np.floor(100 * share[worst] + 0.5).clip(max=99):.0f}% of {_between(ours, worst)} UTC. Check the reader "
            "options timezone, label and shift."
        )
    elif paired.size and (label or other_label or (found != same)[paired].any()):
        marks = ours.label_of(times) or "middle", theirs.label_of(stamps) or "middle"
        note = (
            f"Times were taken to mark the {marks[1]} of a step in {other_name} and the {marks[0]} in {name}, and the "
            f"steps were matched by their intervals: {show(stamps[found[paired[0]]])} to {show(times[paired[0]])}. "
            "If that is wrong, give the reader option label."
        )
    return Match(found, ours, period, label, note)


def _read_or_missing(
    grid: xr.Variable, found: np.ndarray, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    values = np.full((steps.size, rows.size, columns.size), np.nan, grid.dtype)
    if (present := found[steps] >= 0).any():
        values[present] = read_block(grid, {"time": found[steps][present], "y": rows, "x": columns})
    return values


def _only_step(variable: xr.Variable, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return read_block(variable, {"y": rows, "x": columns})[None]


def _with_time(data: Any, times: np.ndarray) -> Any:
    if isinstance(data, xr.Dataset):
        return data.assign(precip=data["precip"].expand_dims(time=times).copy())
    read = partial(_only_step, data.variable)
    return lazy_grid(read, times, data["y"].values, data["x"].values, data.dtype, data.name, data.attrs)


def share_time_axis(inputs: dict[str, Any]) -> dict[str, Any]:
    """Give inputs without times the single step of the first input that has times."""
    timed = [name for name, data in inputs.items() if "time" in data.dims]
    timeless = [name for name in inputs if name not in timed]
    if not timed or not timeless:
        return inputs
    first = inputs[timed[0]]
    times = first["time"].values
    if times.size > 1:
        remedy = (
            "Add a column of times, or name it with the reader option columns=time:NAME"
            if isinstance(inputs[timeless[0]], xr.Dataset)
            else "Give its time with the reader option time or, if it is a climatology, give it as a covariate"
        )
        raise InputError(f"There are {times.size:,} steps in {timed[0]}, but no times in {timeless[0]}. {remedy}.")
    marks = {key: first.attrs[key] for key in ("time_label", TO_DATES) if key in first.attrs}
    for name in timeless:
        data = _with_time(inputs[name], times)
        data.attrs = {key: value for key, value in data.attrs.items() if key != "time_label"} | marks
        inputs = inputs | {name: intervals.with_intervals(data, intervals.carried(first))}
    return inputs


def _span(times: np.ndarray) -> str:
    return show(times[0]) if times.size == 1 else f"{show(times[0])} to {show(times[-1])}"


def on_axis_of(name: str, gauges: Any, other_name: str, other: Any, match: Match, notes: list[str]) -> Any:
    """The other input at the gauges' steps, missing where it has none."""
    if "time" not in gauges.dims:
        return other
    times, theirs, found = gauges["time"].values, other["time"].values, match.found
    if (found < 0).all():
        near = times[0] <= theirs[-1] + periods.span(DAY) and theirs[0] <= times[-1] + periods.span(DAY)
        remedy = (
            "Check the reader options timezone, label and period, or move one with shift" if near else "Check the dates"
        )
        raise InputError(
            f"There is no overlap in time: no step of {name} ({_span(times)}) overlaps one of {other_name} "
            f"({_span(theirs)}). {remedy}."
        )
    notes += filter(None, [match.note])
    if (found >= 0).all():
        whole = np.array_equal(found, np.arange(theirs.size))
        return (other if whole else other.isel(time=found)).assign_coords(time=times)
    notes.append(
        f"{(found < 0).sum():,} of the {times.size:,} steps of {name} are not in {other_name}, which is missing "
        f"there; the first is {show(times[found.argmin()])}."
    )
    if isinstance(other, xr.Dataset):
        picked = other.isel(time=found).assign_coords(time=times)
        return picked.assign(precip=picked["precip"].where(xr.DataArray(found >= 0, dims="time")))
    read = partial(_read_or_missing, other.variable, found)
    return lazy_grid(read, times, other["y"].values, other["x"].values, other.dtype, other.name, other.attrs)
