"""One map of a radar composite in HDF5, read when it is used."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.lazy import lazy_grid
from hyetos.data.time.intervals import Intervals, with_intervals


def plain_attrs(*groups: Any) -> dict[str, Any]:
    """The attributes of HDF5 groups as text and numbers. Those of later groups win."""
    attrs = {}
    for group in filter(lambda group: group is not None, groups):
        for key, value in group.attrs.items():
            value = np.ravel(value)[0] if np.size(value) == 1 else value
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


def _read_cells(path: Path, name: str, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        box = file[name][rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    return box[np.ix_(rows - rows.min(), columns - columns.min())][None]


def image_grid(
    path: Path, image: Any, y: np.ndarray, x: np.ndarray, name: str, attrs: dict[str, Any], start: Any, end: Any
) -> xr.Dataset:
    """A step from `start` to `end`; without a start, a snapshot."""
    times = np.array([end], "datetime64[ns]")
    grid = lazy_grid(partial(_read_cells, path.resolve(), image.name), times, y, x, image.dtype, name, attrs)
    bounds = None if start is None or start == end else Intervals(np.array([start], "datetime64[ns]"), times)
    return with_intervals(grid, bounds).to_dataset()
