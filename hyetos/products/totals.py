"""Totals over longer periods."""

from typing import Any

import xarray as xr

from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.data.time.intervals import without_plain_intervals
from hyetos.data.time.summing import to_period
from hyetos.errors import InputError


def accumulate[Rain: (xr.Dataset, xr.DataArray)](data: Rain, period: Any, *, label: str | None = None) -> Rain:
    """Sum gauges or a grid to a longer period. A total with any step missing is missing.

    Parameters
    ----------
    data
        From `read_gauges` or `read_grid`. A grid that is still on disk stays there until it is used.
    period
        Such as ``"1h"``, ``"1D"``, ``"pentad"``, ``"dekad"`` or ``"month"``. Periods are counted from midnight
        UTC, or from an offset: ``"1D+6h"`` runs from 06:00 to 06:00.
    label
        Whether a time marks the ``"start"`` or the ``"end"`` of its period, in the data and in the result. The
        default is what the file states, else the end for steps below a day and the start for longer ones.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray) or "time" not in data.dims:
        raise InputError("accumulate needs gauges or a grid with times, from read_gauges or read_grid.")
    # Read first without the period, which a reader would take as the length of widely spaced steps.
    read: Any = read_gauges if isinstance(data, xr.Dataset) else read_grid
    return without_plain_intervals(to_period(read(data, label=label), period))
