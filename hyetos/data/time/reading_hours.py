"""Daily gauges whose observers each read at an hour of their own."""

import datetime as dt
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.options import Options
from hyetos.data.time import periods
from hyetos.data.time.intervals import START, wall_clock
from hyetos.data.time.periods import DAY, HOUR, SECOND

_MOST_APART = 6 * HOUR


def _clock(seconds: float) -> str:
    return f"{seconds // HOUR:02.0f}:{seconds % HOUR // 60:02.0f}"


def at_one_hour(parts: list[xr.Dataset], period: Any, zone: dt.tzinfo | None, options: Options) -> list[xr.Dataset]:
    """If each station is read once a day, and not all at one hour, stamp all at the median hour."""
    asked = None if period is None else periods.parse_period(period)[0]
    if (asked or DAY) < DAY or any("time" not in part.dims or START in part.coords for part in parts):
        return parts
    walls = [wall_clock(part["time"].values, zone) for part in parts]
    dates = [wall.astype("datetime64[D]") for wall in walls]
    hours = np.concatenate([(wall - date) / SECOND for wall, date in zip(walls, dates, strict=True)])
    days = np.unique(np.concatenate(dates))
    if not 0 < np.ptp(hours) <= _MOST_APART or np.unique(np.concatenate(walls)).size == days.size:
        return parts
    usual, merged, repeats = np.quantile(hours, 0.5, method="lower"), [], []
    for part, wall, date in zip(parts, walls, dates, strict=True):
        values, first = part["precip"].values, np.unique(date, return_index=True)[1]
        counts = np.add.reduceat(~np.isnan(values), first, dtype=int)
        if counts.max() > 1:
            return parts
        repeats += list(counts.sum(axis=0) > 1)
        times = (part["time"].values + (date + periods.span(usual) - wall))[first]
        precip = (("time", "station"), np.fmax.reduceat(values, first), part["precip"].attrs)
        merged.append(part.drop_dims("time").assign_coords(time=times).assign(precip=precip))
    # Pixels of passing satellites come once each, too.
    if asked is None and np.mean(repeats) < 0.5:
        return parts
    options.note(
        f"The stations of {parts[0].attrs['source']} are read once a day, at hours from {_clock(hours.min())} to "
        f"{_clock(hours.max())}. The readings of a date were made one step, stamped {_clock(usual)}."
    )
    return merged
