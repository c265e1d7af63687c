"""The drift of the censored field: smoothed and shiftable grids, terrain and covariates."""

from functools import cached_property

import numpy as np
import xarray as xr
from numba import njit
from scipy.ndimage import gaussian_filter

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Plane, Sites, cell_size_km
from hyetos.data.terrain import filled, fractional_index
from hyetos.fitting.drift import Standardiser
from hyetos.models.censored.sampler.trend import grid_features
from hyetos.spatial.lanes import WIDTH, load, store

TERRAIN_TERMS = ["relief", "slope east", "slope north"]
_MIDDLE_CELLS, _COARSE_CELLS, _ROUGHNESS_CELLS = 1.2, 4.0, 2.0
_SHIFT_SD = 1.5  # cells
_SHIFT_LIMIT = 3.5  # prior sds
_TERRAIN_KM = 10.0
_BLOCK = 1024


def interpolate(layers: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Bilinear values of (rows, columns, layers) at fractional indices, as (layers, sites)."""
    values = np.empty((layers.shape[2], len(index)), np.float32)
    _interpolate_into(layers, index, values)
    return values


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _interpolate_into(layers: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    _read_shifted(layers, layers.shape[2], index, 0.0, 0.0, values)


@njit(forceinline=True, fastmath=True, error_model="numpy")
def _read_shifted(
    layers: np.ndarray, count: int, index: np.ndarray, north: float, east: float, values: np.ndarray
) -> None:
    """A constant `count` of layers lets the compiler unroll them."""
    rows, columns, _ = layers.shape
    for i in range(len(index)):
        row, column = min(max(index[i, 0] + north, 0.0), rows - 1.0), min(max(index[i, 1] + east, 0.0), columns - 1.0)
        r, c = np.uint32(row), np.uint32(column)
        up, right = np.uint32(min(row + 1, rows - 1.0)), np.uint32(min(column + 1, columns - 1.0))
        v, u = np.float32(row - r), np.float32(column - c)
        not_v, not_u = np.float32(1) - v, np.float32(1) - u
        for k in range(count):
            below = not_u * layers[r, c, k] + u * layers[r, right, k]
            values[k, i] = not_v * below + v * (not_u * layers[up, c, k] + u * layers[up, right, k])


@njit(cache=True, nogil=True, error_model="numpy")
def add_grid(
    layers: np.ndarray, index: np.ndarray, shift: np.ndarray, power: float, weights: np.ndarray, trend: np.ndarray,
    log_amplitude: np.ndarray,
) -> None:  # fmt: skip
    """Add a shifted grid's six `grid_features`, times their weights."""
    block = np.ones((4, _BLOCK), np.float32)
    for start in range(0, len(index), _BLOCK):
        size = min(_BLOCK, len(index) - start)
        _read_shifted(layers, 4, index[start : start + size], shift[0], shift[1], block)
        for i in range(0, size, WIDTH):
            f = grid_features(load(block, (0, i)), load(block, (1, i)), load(block, (2, i)), load(block, (3, i)), power)
            store(block, (0, i), weights[0] * f[0] + weights[1] * f[1] + weights[2] * f[2] + weights[3] * f[3])
            store(block, (1, i), weights[4] * f[4] + weights[5] * f[5])
        for i in range(size):
            trend[start + i] += block[0, i]
            log_amplitude[start + i] += block[1, i]


def _cells_to_a_step(cell_km: np.ndarray) -> float:
    return float(np.clip(1 / cell_km.mean(), 1, 3))


def smoothed_root(grid: xr.DataArray, plane: Plane) -> np.ndarray:
    """√mm at the middle scale of `SmoothedGrid`."""
    scale = _MIDDLE_CELLS * _cells_to_a_step(np.array(cell_size_km(grid, plane)))
    return gaussian_filter(np.sqrt(filled(grid.values)), scale, mode="nearest")


class SmoothedGrid:
    """Square roots of a rain grid, in units of `unit` mm, at each smoothing scale.

    Scales and shifts are counted in cells, or in km (up to 3 cells) where the cells are smaller than that.
    """

    def __init__(self, grid: xr.DataArray, plane: Plane, unit: float) -> None:
        self.grid, self.cell_km = grid, np.array(cell_size_km(grid, plane))
        step = _cells_to_a_step(self.cell_km)
        self.shift_sd = _SHIFT_SD * step
        self.shift_limit = int(np.ceil(_SHIFT_LIMIT * self.shift_sd))
        root = np.sqrt(filled(grid.values) / np.float32(unit))
        middle, coarse = (gaussian_filter(root, sd * step, mode="nearest") for sd in (_MIDDLE_CELLS, _COARSE_CELLS))
        spread = gaussian_filter((root - middle) ** 2, _ROUGHNESS_CELLS * step, mode="nearest")
        # The floor keeps the gradient of a power finite where the grid is dry.
        self.layers = np.stack([root, middle, coarse, np.sqrt(spread)], axis=-1) + np.float32(1e-12)

    def patches(self, sites: Sites, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells within `reach` of each site, and the site's fractional place among them."""
        index = fractional_index(self.grid, sites)
        corner, span = index.astype(int) - reach, np.arange(2 * reach + 2)
        rows, columns = (np.clip(corner[:, axis, None] + span, 0, self.layers.shape[axis] - 1) for axis in (0, 1))
        return self.layers[rows[:, :, None], columns[:, None, :]], index - corner

    def mean_patches(self, points: Sites, counts: np.ndarray, reach: int) -> np.ndarray:
        """Patches of the mean rain over runs of `counts` points, each at a place of exactly (reach, reach)."""
        index, side, first = fractional_index(self.grid, points), 2 * reach + 2, np.cumsum(counts) - counts
        shifts = np.indices((side, side)).reshape(2, -1).T - reach
        patches = np.empty((counts.size, len(shifts), self.layers.shape[2]), np.float32)
        for k, shift in enumerate(shifts):
            squares = np.add.reduceat(interpolate(self.layers, index + shift) ** 2, first, axis=1)
            patches[:, k] = np.sqrt(squares / counts).T
        return patches.reshape(counts.size, side, side, -1)


class StaticTerms:
    """The intercept, covariates, elevation and, from a DEM, the height and tilt of the surrounding terrain."""

    def __init__(self, scene: Scene, layers: tuple[str, ...], gauges: Sites) -> None:
        self._scene = scene
        self._scalers = {name: Standardiser.of(scene, name, gauges) for name in layers if name not in scene.grids}
        self._dem = scene.dem if ELEVATION in layers else None
        self.names = ["intercept", *self._scalers]
        if self._dem is not None:
            self.names += TERRAIN_TERMS
            around = self._surroundings(gauges)
            self._centre, self._spread = around.mean(axis=1), np.maximum(around.std(axis=1), 1e-9)
            slopes = self._terrain[..., 1:]
            self._spread = np.maximum(self._spread, [self._scalers[ELEVATION].spread / 4, *[slopes.std()] * 2])

    @cached_property
    def _terrain(self) -> np.ndarray:
        assert self._dem is not None
        cell_km = np.array(cell_size_km(self._dem, self._scene.plane))
        smooth = gaussian_filter(filled(self._dem.values), np.minimum(_TERRAIN_KM / cell_km, 100), mode="nearest")
        north, east = (
            np.gradient(smooth, cell_km[axis], axis=axis) if smooth.shape[axis] > 1 else 0 * smooth for axis in (0, 1)
        )
        return np.stack([smooth, east, north], axis=-1).astype(np.float32)

    def _surroundings(self, sites: Sites) -> np.ndarray:
        assert self._dem is not None
        around = interpolate(self._terrain, fractional_index(self._dem, sites)).astype(float)
        around[0] -= self._scene.layer(ELEVATION, sites)
        return np.where(np.isnan(sites.sample(self._dem)), 0.0, around)

    def design(self, sites: Sites) -> np.ndarray:
        columns = [np.ones(len(sites))]
        columns += [scale(self._scene.layer(name, sites)) for name, scale in self._scalers.items()]
        if self._dem is not None:
            # Terrain far outside the gauges' experience must not be extrapolated to without limit.
            standard = (self._surroundings(sites) - self._centre[:, None]) / self._spread[:, None]
            columns += list(3 * np.tanh(standard / 3))
        return np.column_stack(columns)
