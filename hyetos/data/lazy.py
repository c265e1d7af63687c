"""Series of grids that are read or computed only when, and where, they are indexed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

# Takes steps, rows and columns and returns their outer product. It must pickle, to reach other processes.
type BlockReader = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

CELLS_AT_ONCE = 4_000_000


class _Series(BackendArray):
    def __init__(self, read: BlockReader, shape: tuple[int, int, int], dtype: Any) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        steps, rows, columns = map(np.atleast_1d, picks)
        result = np.empty((steps.size, rows.size, columns.size), self.dtype)
        if result.size:
            at_once = max(1, CELLS_AT_ONCE // int((np.ptp(rows) + 1) * (np.ptp(columns) + 1)))
            for start in range(0, steps.size, at_once):
                result[start : start + at_once] = self.read(steps[start : start + at_once], rows, columns)
        return result.reshape([pick.size for pick in picks if pick.ndim])


def lazy_grid(
    read: BlockReader,
    times: np.ndarray | None,
    y: np.ndarray,
    x: np.ndarray,
    dtype: Any,
    name: Any,
    attrs: dict[Any, Any],
) -> xr.DataArray:
    series = _Series(read, (1 if times is None else times.size, y.size, x.size), dtype)
    # The outer layers keep what a user assigns to cells, as in a grid that xarray opened.
    unread: Any = indexing.LazilyIndexedArray(series)
    unread = indexing.CopyOnWriteArray(unread)
    values = xr.Variable(("time", "y", "x"), indexing.MemoryCachedArray(unread))
    if times is None:
        return xr.DataArray(values[0], {"y": y, "x": x}, name=name, attrs=attrs)
    return xr.DataArray(values, {"time": times, "y": y, "x": x}, name=name, attrs=attrs)


def read_block(variable: xr.Variable, picks: dict[str, np.ndarray]) -> np.ndarray:
    """The values at the picked positions, with the dimensions in their order.

    Files are quick at slices and slow at lists, so this reads the box around the rows and columns.
    """
    box: dict[str, Any] = {dim: slice(int(pick.min()), int(pick.max()) + 1) for dim, pick in picks.items()}
    within = {dim: pick - pick.min() for dim, pick in picks.items()}
    for dim in list(picks)[:-2]:
        distinct, inverse = np.unique(picks[dim], return_inverse=True)
        if np.ptp(distinct) >= distinct.size:
            box[dim], within[dim] = distinct, inverse
    values = variable.isel(box).values.transpose(variable.get_axis_num(list(picks)))
    for axis, pick in enumerate(within.values()):
        if not np.array_equal(pick, np.arange(values.shape[axis])):
            values = values.take(pick, axis)
    return values


def is_loaded(grid: xr.DataArray | xr.Variable) -> bool:
    return bool(grid._in_memory)
