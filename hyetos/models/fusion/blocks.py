"""The coarse lattice: blocks of the cells of the scene's grid."""

import warnings
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites, cell_index, cell_size_km
from hyetos.data.targets import choose_target
from hyetos.errors import DataWarning

DEFAULT_CELLS = 1000
MAX_CELLS = 40_000


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of `factors` (rows, columns) of the `pixels`, counted from the south-west corner."""

    pixels: Sites
    axes: xr.DataArray
    factors: tuple[int, int]

    @classmethod
    def of(cls, scene: Scene, cell_km: float | None) -> Self:
        pixels = choose_target(scene).sites
        rows, columns = pixels.shape or (1, 1)
        coords = {"y": pixels.y[::columns], "x": pixels.x[:columns]}
        axes = xr.DataArray(np.broadcast_to(0.0, (rows, columns)), coords, ("y", "x"), attrs={"crs": pixels.crs})
        if cell_km is None:
            first = next(iter(scene.grids), None)
            factor = _smallest_factor(np.isfinite(axes.values if first is None else scene.field(first).values))
            return cls(pixels, axes, (factor, factor))
        down, across = (max(round(cell_km / size), 1) for size in cell_size_km(axes, scene.plane))
        limits.check_cells(ceil(rows / down) * ceil(columns / across), f"A lattice of {cell_km:g} km", MAX_CELLS)
        return cls(pixels, axes, (down, across))

    def announce(self) -> None:
        if self.factors != (1, 1):
            height, width = np.multiply(cell_size_km(self.axes, self.pixels.plane), self.factors)
            rows, columns = (ceil(size / factor) for size, factor in zip(self.axes.shape, self.factors, strict=True))
            warnings.warn(
                f"RobustFusion coarsens the grid of {self.axes.shape[0]} × {self.axes.shape[1]} cells to a lattice "
                f"of {rows} × {columns}, each about {height:.3g} km × {width:.3g} km, "
                "and still predicts where you ask. Set cell_km for another size.",
                DataWarning,
                stacklevel=2,
            )

    def average(self, values: np.ndarray) -> xr.DataArray:
        """The block means of the pixels' values, ignoring NaN."""
        fine = self.axes.copy(data=values.reshape(self.axes.shape))
        return fine.coarsen(y=self.factors[0], x=self.factors[1], boundary="pad").mean()

    def locate(self, sites: Sites, means: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each site's block among those with a mean, or else the nearest; and whether it is in it."""
        present = np.isfinite(means.values)
        row, column, inside = cell_index(self.axes, *sites.coordinates(self.pixels.crs))
        block = row // self.factors[0], column // self.factors[1]
        cell, inside = (np.cumsum(present).reshape(present.shape) - 1)[block], inside & present[block]
        if not inside.all():
            centres = Sites.of_grid(means, self.pixels.plane)[present.ravel()]
            cell[~inside] = KDTree(centres.xy).query(sites[~inside].xy)[1]
        return cell, inside


def _smallest_factor(present: np.ndarray) -> int:
    """The side of the smallest blocks of which at most DEFAULT_CELLS hold a present pixel."""
    factor = max(int(np.sqrt(present.sum() / DEFAULT_CELLS)), 1)
    while True:
        rows, columns = (np.arange(0, size, factor) for size in present.shape)
        if np.logical_or.reduceat(np.logical_or.reduceat(present, rows), columns, axis=1).sum() <= DEFAULT_CELLS:
            return factor
        factor += 1
