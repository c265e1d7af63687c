"""Putting rain grids and swaths on the time axis of the gauges."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.lazy import lazy_grid, read_block
from hyetos.data.time import periods
from hyetos.data.time.parse import show
from hyetos.data.time.periods import DAY, HOUR, describe, same_period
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


def relabel(name: str, gauges: Any, other_name: str, other: Any, notes: list[str]) -> Any:
    """Stamp the other's steps as the gauges do, where it is clear that they mean the same periods."""
    if "time" not in gauges.dims or "time" not in other.dims:
        return other
    ours, theirs = gauges["time"].values, other["time"].values
    period, own_period = _period(other), _period(gauges)
    if period and own_period and own_period < period and not same_period(period, own_period):
        return other
    label, other_label = gauges.attrs.get("time_label"), other.attrs.get("time_label")
    if period and {label, other_label} == {"start", "end"}:
        notes.append(
            f"Times mark the {other_label} of a period in {other_name} and the {label} in {name}. The steps "
            "were matched by their periods."
        )
        times = periods.step_bounds(theirs, period, other_label)[label == "end"]
        return other.assign_coords(time=times).assign_attrs(time_label=label)
    period = period or own_period or (DAY if theirs.size == 1 else 0)
    if period < DAY or other_label == "end" or np.isin(ours, theirs).any():
        return other
    unit, word = (periods.MONTH, "month") if same_period(period, periods.MONTH) else (DAY, "date")
    our_days, their_days = (periods.enclosing(times, unit)[0] for times in (ours, theirs))
    # Only a plain date stands for its whole day.
    if not ((our_days == ours).all() or (their_days == theirs).all() or word == "month"):
        return other
    if not (_period(other) or own_period or (our_days == ours).all()):
        return other
    if np.unique(our_days).size < ours.size or np.unique(their_days).size < theirs.size:
        return other
    found = pd.Index(our_days).get_indexer(their_days)
    if (found < 0).all():
        return other
    here = int(np.argmax(found >= 0))
    notes.append(
        f"The steps of {other_name} were matched to those of {name} by {word}, as {show(theirs[here])} to "
        f"{show(ours[found[here]])}. Check that they cover the same hours."
    )
    return other.assign_coords(time=np.where(found >= 0, ours[found], their_days + (ours[0] - our_days[0])))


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
    times = inputs[timed[0]]["time"].values
    if times.size > 1:
        remedy = (
            "Add a column of times, or name it with the reader option columns=time:NAME"
            if isinstance(inputs[timeless[0]], xr.Dataset)
            else "Give its time with the reader option time or, if it is a climatology, give it as a covariate"
        )
        raise InputError(f"There are {times.size:,} steps in {timed[0]}, but no times in {timeless[0]}. {remedy}.")
    return {name: data if name in timed else _with_time(data, times) for name, data in inputs.items()}


def _span(times: np.ndarray) -> str:
    return show(times[0]) if times.size == 1 else f"{show(times[0])} to {show(times[-1])}"


def on_axis_of(name: str, gauges: Any, other_name: str, other: Any, notes: list[str]) -> Any:
    """The other input at the gauges' steps, missing where it has none."""
    if "time" not in gauges.dims:
        return other
    times, theirs = gauges["time"].values, other["time"].values
    found = pd.Index(theirs).get_indexer(times)
    if (found < 0).all():
        interleaved = times[0] <= theirs[-1] + periods.span(HOUR) and theirs[0] <= times[-1] + periods.span(HOUR)
        remedy = "Move one with the reader option shift, such as shift=-10min" if interleaved else "Check the dates"
        raise InputError(
            f"There is no overlap in time: no step of {name} ({_span(times)}) is a step of {other_name} "
            f"({_span(theirs)}). {remedy}."
        )
    if (found >= 0).all():
        return other if theirs.size == times.size else other.isel(time=found)
    notes.append(
        f"{(found < 0).sum():,} of the {times.size:,} steps of {name} are not in {other_name}, which is missing "
        f"there; the first is {show(times[found.argmin()])}."
    )
    if isinstance(other, xr.Dataset):
        return other.reindex(time=times)
    read = partial(_read_or_missing, other.variable, found)
    return lazy_grid(read, times, other["y"].values, other["x"].values, other.dtype, other.name, other.attrs)
