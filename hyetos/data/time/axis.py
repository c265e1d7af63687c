"""The time axis of an array file, with the period and the labelling that its bounds state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.options import Options
from hyetos.data.time import periods
from hyetos.data.time.intervals import EDGES, Intervals
from hyetos.data.time.parse import decode_times, is_time_unit
from hyetos.errors import InputError

SINCE = "running_since"


@dataclass(frozen=True)
class TimeAxis:
    times: np.ndarray | None = None
    dimension: str | None = None
    period: float | None = None
    label: str | None = None
    bounds: Intervals | None = None
    since: np.ndarray | None = None  # when each of a series of running totals began

    @property
    def coords(self) -> dict[str, Any]:
        return self.bounds.coords if self.bounds else {} if self.since is None else {SINCE: ("time", self.since)}

    @property
    def attrs(self) -> dict[str, Any]:
        stated = {"bounds_seconds": self.period} if self.period else {}
        return stated | ({"time_label": self.label} if self.label else {})


def period_between(start: np.ndarray, end: np.ndarray) -> float | None:
    """The one period that all the bounds span, if there is one."""
    lengths = np.unique((end - start) / periods.SECOND)
    if np.isin(lengths - periods.DAY, (-periods.HOUR, 0, periods.HOUR)).all():
        return periods.DAY
    if lengths.size == 1 and 0 < lengths[0] <= 10 * periods.DAY:
        return float(lengths[0])
    for period in (periods.MONTH, periods.YEAR, periods.DEKAD, periods.PENTAD):
        first, last = periods.enclosing(start, period)
        # Some files close a month on its last day.
        if (first == start).all() and (np.abs(last - end) <= periods.span(periods.DAY)).all():
            return period
    if lengths.size == 1:
        return float(lengths[0]) if lengths[0] > 0 else None
    usual = float(np.quantile((end - start) / periods.SECOND, 0.5, method="nearest"))
    candidates = (periods.MONTH, periods.YEAR, periods.DEKAD, periods.PENTAD, usual)
    return next((period for period in candidates if periods.spans(lengths, period)), None)


def bounded_axis(times: np.ndarray, dimension: str | None, start: np.ndarray, end: np.ndarray, source: str) -> TimeAxis:
    """The axis of steps whose source states their starts and ends."""
    # An end such as 23:59:59 means the next full minute.
    end = np.where((end - start) % periods.span(60) == periods.span(59), end + periods.SECOND, end)
    period, steps = period_between(start, end), np.unique(np.stack([start, end], axis=1).astype(np.int64), axis=0)
    if (steps[1:, 0] == steps[:-1, 0]).any():
        return TimeAxis(end, dimension, label="end", since=start)
    if period is None and (steps[1:, 0] < steps[:-1, 1]).any():
        raise InputError(f"The steps of {source} overlap and differ in length. Keep those of one length.")
    if period is None:
        return TimeAxis(times, dimension)
    if period > periods.DAY:
        last = periods.step_bounds(start, period, "start")[1]
        end = np.where((last - end == periods.span(periods.DAY)) & (times != end), last, end)
    bounds = Intervals(start, end)
    return TimeAxis(times, dimension, period, bounds.label_of(times), bounds)


def _edges(data: xr.Dataset, time: xr.DataArray) -> list[xr.DataArray]:
    """The variables that hold the steps' starts and ends, if there are any."""
    names = (time.attrs.get("bounds"), time.encoding.get("bounds"), f"{time.name}_bnds", f"{time.name}_bounds")
    for name in names:
        if name in data.variables and data[name].size == 2 * time.size:
            bounds = data[name].transpose(*time.dims, ...)
            return [
                time.copy(data=edge.reshape(time.shape)).assign_attrs(bounds.attrs)
                for edge in bounds.values.reshape(-1, 2).T
            ]
    for pair in (EDGES, ("start_time", "end_time"), ("start_time", time.name)):
        if pair[0] != time.name and all(name in data.variables and data[name].dims == time.dims for name in pair):
            return [data[name] for name in pair]
    return []


def read_time_axis(data: xr.Dataset, name: str | None, source: str, options: Options) -> TimeAxis:
    if name is None:
        return TimeAxis()
    time = data[name]
    if time.ndim > 1 or time.size == 0:
        raise InputError(f"{source} has no steps, or times in several dimensions. Select one series of times.")
    dimension = str(time.dims[0]) if time.ndim else None
    zoned = dimension in data.indexes and getattr(data.indexes[dimension], "tz", None) and dimension == name
    values = data.indexes[name].tz_convert(None).values if zoned else time.values
    times = decode_times(values, time.attrs, source, Options() if zoned else options).ravel()
    if zoned:
        options.zones.append(getattr(data.indexes[name], "tz"))  # noqa: B009
    try:
        edges = [decode_times(edge.values, edge.attrs, source, options).ravel() for edge in _edges(data, time)]
    except InputError:
        edges = []  # the times themselves are sound
    if not edges:
        if " since " not in (units := str(time.attrs.get("units"))) and is_time_unit(units):
            at_noon = (times - times.astype("datetime64[D]") == periods.span(periods.DAY / 2)).all()
            return TimeAxis(times, dimension, label="middle" if at_noon else None)
        return TimeAxis(times, dimension)
    if any("period_basis" in each.attrs for each in (data, *data.data_vars.values())):
        return TimeAxis(times, dimension, bounds=Intervals(*edges))  # read before: its attributes say what is stated
    axis = bounded_axis(times, dimension, edges[0], edges[1], source)
    return axis if axis.label or "start_time" not in data.variables else TimeAxis(times, dimension)
