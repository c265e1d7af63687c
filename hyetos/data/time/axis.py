"""The time axis of an array file, with the period and the labelling that its bounds state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.options import Options
from hyetos.data.time import periods
from hyetos.data.time.parse import decode_times
from hyetos.errors import InputError


@dataclass(frozen=True)
class TimeAxis:
    times: np.ndarray | None = None
    dimension: str | None = None
    period: float | None = None
    label: str | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        stated = {"bounds_seconds": self.period} if self.period else {}
        return stated | ({"time_label": self.label} if self.label else {})


def period_between(start: np.ndarray, end: np.ndarray) -> float | None:
    """The one period that all the bounds span, if there is one."""
    lengths = np.unique((end - start) / periods.SECOND)
    if lengths.size == 1 and 0 < lengths[0] <= 10 * periods.DAY:
        return float(lengths[0])
    for period in (periods.MONTH, periods.YEAR, periods.DEKAD, periods.PENTAD):
        first, last = periods.enclosing(start, period)
        # Some files close a month on its last day.
        if (first == start).all() and (np.abs(last - end) <= periods.span(periods.DAY)).all():
            return period
    return float(lengths[0]) if lengths.size == 1 and lengths[0] > 0 else None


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
    names = (time.attrs.get("bounds"), time.encoding.get("bounds"), f"{name}_bnds", f"{name}_bounds")
    bounds = next((data[n] for n in names if n in data.variables and data[n].size == 2 * times.size), None)
    if bounds is None:
        return TimeAxis(times, dimension)
    pairs = bounds.transpose(*time.dims, ...).values.reshape(-1, 2)
    try:
        start, end = decode_times(pairs, time.attrs | bounds.attrs, source, options).T
    except InputError:
        return TimeAxis(times, dimension)  # the times themselves are sound
    # An end such as 23:59:59 means the next full minute.
    end = np.where((end - start) % periods.span(60) == periods.span(59), end + periods.SECOND, end)
    label = "start" if (times == start).all() else "end" if (times == end).all() else None
    period = period_between(start, end)
    if period and label is None and ((start < times) & (times < end)).all():
        label = "middle"
    return TimeAxis(times, dimension, period, label if period else None)
