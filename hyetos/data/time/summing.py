"""Summing short steps to longer periods."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.lazy import CELLS_AT_ONCE, is_loaded, lazy_grid, read_block
from hyetos.data.time import periods
from hyetos.data.time.intervals import TO_DATES, Intervals, from_stamps, intervals_of, time_label, with_intervals
from hyetos.data.time.parse import show
from hyetos.errors import InputError

_READINGS_THAT_SHOW_A_STEP = 12


@dataclass(frozen=True)
class Windows:
    """The periods of a result: their steps `used[first:last]`, and whether those fill them."""

    used: np.ndarray
    first: np.ndarray
    last: np.ndarray
    complete: np.ndarray


def _refuse_straddling(steps: Intervals, late: int, past: float, step: float, period: Any, source: str) -> InputError:
    length = periods.describe(periods.parse_period(period)[0])
    example = f", such as period={length}+{periods.describe(past)}" if past else ""
    middle = f"If its times mark the middle of a step, give label=middle or shift={periods.describe(past)}. If not, c"
    return InputError(
        f"The step of {source} from {show(steps.start[late])} to {show(steps.end[late])} lies across two periods of "
        f"{period}. {middle if 2 * past == step else 'C'}hoose a period made of whole steps{example}."
    )


def windows_of(
    steps: Intervals, step: float, period: Any, source: str, to_dates: float = 0.0
) -> tuple[Intervals, Windows]:
    length, offset = periods.parse_period(period)
    start, end = steps
    used = np.arange(start.size)
    if (start[1:] < end[:-1]).any():
        # Of rolling totals, only those count that follow each other from the start of a period.
        past = (start - periods.enclosing(start, length, offset)[0]) / periods.SECOND % step
        if not (past == 0).any():
            raise InputError(
                f"The steps of {source} overlap, as rolling totals do, and none starts with a period of {period}. "
                f"Give an offset, such as period={periods.describe(length)}+{periods.describe(past[0])}."
            )
        used = used[past == 0]
        start, end = steps = steps.take(used)
    elif step >= periods.DAY:
        # Days that turn at another hour count whole, in the period that holds most of them.
        nearest = periods.span(periods.DAY / 2 - 1 + np.sign(to_dates))
        start, end = (periods.enclosing(edge + nearest, periods.DAY, offset)[0] for edge in steps)
    opens, closes = periods.enclosing(start, length, offset)
    if (end > closes).any():
        past = (start[0] - periods.enclosing(start[:1], length)[0][0]) / periods.SECOND % step
        raise _refuse_straddling(steps, int(np.argmax(end > closes)), past, step, period, source)
    first = np.unique(opens, return_index=True)[1]
    last = np.append(first[1:], start.size)
    complete = np.add.reduceat(end - start, first) == (closes - opens)[first]
    if not complete.any():
        raise InputError(
            f"The steps of {source} ({periods.describe(step)}, from {show(start[0])} to {show(end[-1])}) fill no "
            f"whole period of {period}. Check the option label, or give an offset, as in period=1h+50min."
        )
    # The periods that the two ends of the record cut off are no part of the result.
    kept = (opens[first] >= start[0]) & (closes[first] <= end[-1])
    totals = Intervals((opens + (steps.start - start))[first], (closes + (steps.end - end))[last - 1])
    return totals.take(kept), Windows(used, first[kept], last[kept], complete[kept])


def coarser_stations(gauges: xr.Dataset) -> dict[float, list[int]]:
    """Stations that report regularly but less often than the time axis has steps, by their own step."""
    groups: dict[float, list[int]] = {}
    if gauges.sizes.get("time", 0) < 2 * _READINGS_THAT_SHOW_A_STEP:
        return groups
    present, times = ~np.isnan(gauges["precip"].values), gauges["time"].values
    counts = present.sum(axis=0)
    for column in np.flatnonzero((counts >= _READINGS_THAT_SHOW_A_STEP) & (counts <= times.size // 2 + 1)):
        own = times[present[:, column]]
        step = periods.spacing(own)
        regular = step and periods.same_period(float(np.median(np.diff(own) / periods.SECOND)), step)
        if step and regular and step > 1.5 * gauges.attrs.get("period_seconds", np.inf):
            groups.setdefault(step, []).append(int(column))
    return groups


def _sum_readings(values: np.ndarray, windows: Windows) -> np.ndarray:
    totals = np.add.reduceat(values[windows.used[: windows.last[-1]]], windows.first)
    return np.where(windows.complete[:, None], np.round(totals, 10), np.nan)


def _sum_gauges(gauges: xr.Dataset, spans: Intervals, windows: Windows, stamps: np.ndarray, period: Any) -> xr.Dataset:
    values, times = gauges["precip"].values, gauges["time"].values
    totals = _sum_readings(values, windows)
    for step, columns in coarser_stations(gauges).items():
        for column in columns if step <= periods.parse_period(period)[0] else ():
            present = ~np.isnan(values[:, column])
            name = f"station {str(gauges['station'].values[column])!r}"
            own_spans, own = windows_of(from_stamps(times[present], step, time_label(gauges)), step, period, name)
            _, here, there = np.intersect1d(spans.start, own_spans.start, return_indices=True)
            totals[here, column] = _sum_readings(values[present, column, None], own)[there, 0]
    result = gauges.drop_dims("time").assign_coords(time=stamps)
    return result.assign(precip=(("time", "station"), totals, {"units": "mm"}))


def _sum_cells(
    grid: xr.Variable, windows: Windows, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    totals = np.zeros((steps.size, rows.size, columns.size))
    totals[~windows.complete[steps]] = np.nan
    at_once = max(1, CELLS_AT_ONCE // int((np.ptp(rows) + 1) * (np.ptp(columns) + 1)))
    for total, step in zip(totals, steps, strict=True):
        parts = windows.used[windows.first[step] : windows.last[step] if windows.complete[step] else 0]
        lowest = np.zeros_like(total)
        for start in range(0, parts.size, at_once):
            block = read_block(grid, {"time": parts[start : start + at_once], "y": rows, "x": columns})
            total += block.sum(axis=0, dtype=float)
            lowest = np.fmin(lowest, np.fmin.reduce(block))
        # Negative rain must not hide in a sum: it stays, to be refused where the step is used.
        np.copyto(total, lowest, where=lowest < 0)
    return totals


def to_period[Rain: (xr.Dataset, xr.DataArray)](data: Rain, period: Any, disjoint: bool = False) -> Rain:
    """What a reader has made of its source, at the period that the user asked for.

    Rolling totals that have the period already are all kept, unless the result must be `disjoint`.
    """
    length, source = periods.parse_period(period)[0], data.attrs["source"]
    step = data.attrs.get("period_seconds")
    stated = {"period_seconds": length, "period_basis": "stated"}
    steps = intervals_of(data)
    rolling = disjoint and steps is not None and (steps.start[1:] < steps.end[:-1]).any()
    if step is not None and periods.same_period(step, length) and not rolling:
        return with_intervals(data, steps).assign_attrs(stated)
    if step is None:
        raise InputError(
            f"The times of {source} are too few or too irregular to tell its step, so it cannot be summed to "
            f"{period}. Put it on a regular time axis or, for a gauge's tip log, give the reader option tips=true."
        )
    if step > length or steps is None:
        raise InputError(
            f"{source} has a period of {periods.describe(step)}, which cannot be turned into {period}. Choose a "
            "period made of several of its steps."
        )
    spans, windows = windows_of(steps, step, period, source, data.attrs.get(TO_DATES, 0.0))
    label = "end" if time_label(data) == "end" else "start"
    stamps = spans.end if label == "end" else spans.start
    attrs = data.attrs | stated | {"time_label": label}
    attrs["steps_summed"] = round(length / step) * data.attrs.get("steps_summed", 1)
    attrs.pop("spacing_seconds", None)
    if isinstance(data, xr.Dataset):
        totals = _sum_gauges(data, spans, windows, stamps, period).drop_attrs(deep=False)
        return with_intervals(totals, spans).assign_attrs(attrs)
    read = partial(_sum_cells, data.variable, windows)
    grid = lazy_grid(read, stamps, data["y"].values, data["x"].values, data.dtype, data.name, attrs)
    grid = with_intervals(grid, spans)
    return grid.load() if is_loaded(data) else grid
