"""Logs with a row for each tip of a bucket, summed to steps."""

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.options import Options
from hyetos.data.read.network import check_size
from hyetos.data.time import periods
from hyetos.data.time.intervals import Intervals
from hyetos.errors import InputError

_LARGEST_TIP = 1.0  # mm, or a count
_FEWEST_ROWS = 5


def is_log(codes: np.ndarray, times: np.ndarray, values: np.ndarray, source: str, options: Options) -> bool:
    """Whether the rows are tips for certain: at any minute, and all alike at each station. Refuses likely ones."""
    if options.tips is not None:
        return options.tips
    if values.size < _FEWEST_ROWS * (codes.max() + 1) or (values == 0).sum() > codes.max() + 1:
        return False
    axis = np.unique(times)
    gaps = np.diff(axis) / periods.SECOND
    if gaps.size < 3 or periods.common_divisor(axis) >= 300 or np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2) > 0.6:
        return False
    if np.quantile(gaps, 0.25) > periods.HOUR or 10 * axis.size < values.size:
        return False
    rows = pd.DataFrame({"code": codes, "time": times, "value": values}).sort_values("time", kind="stable")
    by_station = rows.groupby("code")["value"]
    if (by_station.nunique() <= 1).all() and 0 < np.nanmax(values, initial=0) <= _LARGEST_TIP:
        options.note(f"{source} is a tip log. Its tips were summed to steps of {options.period or '1h'}.")
        return True
    if values.size >= 2 * _FEWEST_ROWS and (by_station.diff().dropna() > 0).all() and options.running is None:
        raise InputError(
            f"{source} seems to be a tip log with running totals. Give the reader options tips=true and "
            "running=true to sum it to steps, or tips=false."
        )
    if repeats := rows[rows["value"] > 0].duplicated().sum():
        options.note(
            f"{repeats:,} wet row(s) of {source} repeat another and count once. For a tip log, give tips=true."
        )
    return False


def summed(
    codes: np.ndarray, station: np.ndarray, times: np.ndarray, values: np.ndarray, source: str, options: Options
) -> xr.Dataset:
    """A station is dry between its rows, unless both are missing. Before its first and after its last it is unknown."""
    order = np.lexsort((times, codes))
    codes, times, values = codes[order], times[order], values[order]
    follows = np.append(False, codes[1:] == codes[:-1])
    if options.running:  # a counter that fell has started again
        change = np.diff(values, prepend=np.nan)
        values = np.where(follows, np.where(change < 0, values, change), np.where(values == 0, 0, np.nan))
    length, offset = periods.parse_period(options.period or "1h")
    opens = periods.enclosing(times - periods.SECOND, length, offset - options.shift)[0]
    stride = periods.span(min(length, periods.DAY))
    check_size(int(np.ptp(opens) / periods.span(length)) + 1, station.size, source)
    every = periods.enclosing(np.arange(opens.min(), opens.max() + stride, stride), length, offset - options.shift)
    bounds = Intervals(*map(np.unique, every))
    steps = np.searchsorted(bounds.start, opens)
    precip, working = np.zeros((2, bounds.start.size + 1, station.size))
    np.add.at(precip, (steps, codes), values)
    spans = np.flatnonzero(follows & ~(np.isnan(values) & np.isnan(np.roll(values, 1))))
    for first, last, columns in ((steps[spans - 1], steps[spans], codes[spans]), (steps, steps, codes)):
        np.add.at(working, (first, columns), 1)
        np.add.at(working, (last + 1, columns), -1)
    precip = np.where(working.cumsum(axis=0) > 0, precip.round(10), np.nan)[:-1]
    label = options.label or "end"
    coords = {"time": getattr(bounds, label), "station": station.astype(str), **bounds.coords}
    return xr.Dataset(
        {"precip": (("time", "station"), precip)}, coords, {"bounds_seconds": length, "time_label": label}
    )
