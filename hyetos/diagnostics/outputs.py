"""A prediction in memory or in a file, read a few steps at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.time.intervals import carried
from hyetos.data.write.output import OUTPUT_FORMAT
from hyetos.errors import InputError, require

_VALUES_A_BLOCK = 2_000_000


@contextmanager
def opened(source: Any, variable: str, remedy: str) -> Iterator[xr.Dataset]:
    """A data set as it is, or a netCDF file or Zarr store without its values. It must have the variable in time."""
    if not isinstance(source, str | PathLike):
        yield _checked(source, "The data", variable, remedy)
        return
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir():
        require("zarr", "archive", "Reading Zarr")
    try:
        data = xr.open_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf", cache=False, decode_coords="all")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not a whole netCDF file or Zarr store that Hyetos wrote. {remedy}") from error
    with data:
        if data.attrs.get("hyetos_format_version", 0) > OUTPUT_FORMAT and variable in data:
            raise InputError(f"{path} has a format that is newer than this release's. Upgrade Hyetos.")
        yield _checked(data, str(path), variable, remedy)


def _checked(data: Any, title: str, variable: str, remedy: str) -> xr.Dataset:
    if not isinstance(data, xr.Dataset) or variable not in data or not data[variable].sizes.get("time"):
        raise InputError(f"{title} has no series of {variable}. {remedy}")
    return data


def blocks(series: xr.DataArray) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of steps that are small enough to hold, and their values with time first."""
    count = series.sizes["time"]
    length = max(_VALUES_A_BLOCK * count // max(series.size, 1), 1)
    for start in range(0, count, length):
        steps = slice(start, start + length)
        yield steps, series.isel(time=steps).transpose("time", ...).values


def step_edges(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each step's start and end. Where they are unknown, a step is drawn round its time."""
    if known := carried(data):
        return known.start, known.end
    times = data["time"].values.astype("datetime64[ns]")
    half = (np.diff(times).min() if times.size > 1 else np.timedelta64(3600, "s")) / 2
    return times - half, times + half


def stairs(edges: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line that holds each value through its step, and breaks where steps are absent."""
    start, end = edges
    gaps = 2 * (np.flatnonzero(start[1:] > end[:-1]) + 1)
    times = np.column_stack(edges).ravel()
    return np.insert(times, gaps, times[gaps - 1]), np.insert(np.repeat(values, 2).astype(float), gaps, np.nan)
