"""Summing short steps to longer periods."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.lazy import CELLS_AT_ONCE, is_loaded, lazy_grid, read_block
from hyetos.data.time import periods
from hyetos.data.time.parse import show
from hyetos.errors import InputError

_READINGS_THAT_SHOW_A_STEP = 12


@dataclass(frozen=True)
class _Windows:
    """The periods of the result: their times, their steps `first:last`, and whether those fill them."""

    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    complete: np.ndarray


def _windows(times: np.ndarray, step: float, period: Any, label: str, source: str) -> _Windows:
    length, offset = periods.parse_period(period)
    if label == "middle":
        times = times - periods.span(step / 2) if step <= periods.DAY else times
    start, end = periods.step_bounds(times, step, label)
    opens, closes = periods.enclosing(start, length, offset)
    if (end > closes).any():
        late = int(np.argmax(end > closes))
        past = (start[0] - opens[0]) / periods.SECOND % step
        example = f", such as period={periods.describe(length)}+{periods.describe(past)}" if past else ""
        raise InputError(
            f"The step of {source} from {show(start[late])} to {show(end[late])} lies across two periods of "
            f"{period}. Choose a period made of whole steps{example}."
        )
    first = np.unique(opens, return_index=True)[1]
    complete = np.add.reduceat(end - start, first) == (closes - opens)[first]
    if not complete.any():
        raise InputError(
            f"The steps of {source} ({periods.describe(step)}, from {show(times[0])} to {show(times[-1])}) fill no "
            f"whole period of {period}. Check the option label, or give an offset, as in period=1h+50min."
        )
    # The periods that the two ends of the record cut off are no part of the result.
    kept = (opens[first] >= start[0]) & (closes[first] <= end[-1])
    stamps = (closes if label == "end" else opens)[first]
    return _Windows(stamps[kept], first[kept], np.append(first[1:], times.size)[kept], complete[kept])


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


def _sum_readings(values: np.ndarray, windows: _Windows) -> np.ndarray:
    totals = np.add.reduceat(values[: windows.last[-1]], windows.first)
    return np.where(windows.complete[:, None], np.round(totals, 10), np.nan)


def _sum_gauges(gauges: xr.Dataset, windows: _Windows, period: Any, label: str) -> xr.Dataset:
    values, times = gauges["precip"].values, gauges["time"].values
    totals = _sum_readings(values, windows)
    for step, columns in coarser_stations(gauges).items():
        for column in columns if step <= periods.parse_period(period)[0] else ():
            present = ~np.isnan(values[:, column])
            name = f"station {str(gauges['station'].values[column])!r}"
            own = _windows(times[present], step, period, label, name)
            _, here, there = np.intersect1d(windows.times, own.times, return_indices=True)
            totals[here, column] = _sum_readings(values[present, column, None], own)[there, 0]
    result = gauges.drop_vars(["precip", "time"]).assign_coords(time=windows.times)
    return result.assign(precip=(("time", "station"), totals, {"units": "mm"}))


def _sum_cells(
    grid: xr.Variable, windows: _Windows, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    totals = np.zeros((steps.size, rows.size, columns.size))
    totals[~windows.complete[steps]] = np.nan
    at_once = max(1, CELLS_AT_ONCE // int((np.ptp(rows) + 1) * (np.ptp(columns) + 1)))
    for total, step in zip(totals, steps, strict=True):
        parts = np.arange(windows.first[step], windows.last[step] if windows.complete[step] else 0)
        lowest = np.zeros_like(total)
        for start in range(0, parts.size, at_once):
            block = read_block(grid, {"time": parts[start : start + at_once], "y": rows, "x": columns})
            total += block.sum(axis=0, dtype=float)
            lowest = np.fmin(lowest, np.fmin.reduce(block))
        # Negative rain must not hide in a sum: it stays, to be refused where the step is used.
        np.copyto(total, lowest, where=lowest < 0)
    return totals


def to_period[Rain: (xr.Dataset, xr.DataArray)](data: Rain, period: Any) -> Rain:
    """What a reader has made of its source, at the period that the user asked for."""
    length, source = periods.parse_period(period)[0], data.attrs["source"]
    step = data.attrs.get("period_seconds")
    stated = {"period_seconds": length, "period_basis": "stated"}
    if step is not None and periods.same_period(step, length):
        return data.assign_attrs(stated)
    if step is None:
        raise InputError(
            f"The times of {source} are too few or too irregular to tell its step, so it cannot be summed to "
            f"{period}. Put it on a regular time axis first."
        )
    if step > length or "time" not in data.dims:
        raise InputError(
            f"{source} has a period of {periods.describe(step)}, which cannot be turned into {period}. Choose a "
            "period made of several of its steps."
        )
    label = data.attrs.get("time_label") or ("end" if step < periods.DAY else "start")
    windows = _windows(data["time"].values, step, period, label, source)
    attrs = data.attrs | stated | {"time_label": "end" if label == "end" else "start"}
    attrs.pop("spacing_seconds", None)
    if isinstance(data, xr.Dataset):
        return _sum_gauges(data, windows, period, label).drop_attrs(deep=False).assign_attrs(attrs)
    attrs["steps_summed"] = round(length / step) * data.attrs.get("steps_summed", 1)
    read = partial(_sum_cells, data.variable, windows)
    grid = lazy_grid(read, windows.times, data["y"].values, data["x"].values, data.dtype, data.name, attrs)
    return grid.load() if is_loaded(data) else grid
