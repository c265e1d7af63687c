"""A unit-variance Gaussian field given noisy values at gauges: its moments and its simulations."""

from functools import cached_property

import numpy as np
from numba import njit
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial import KDTree

from hyetos.spatial.covariance import Correlation
from hyetos.spatial.small_algebra import decay, factorise, solve_factored
from hyetos.spatial.spectral import WaveField

DENSE_UP_TO = 1500  # gauges that are solved together, and targets that are kriged from all of them
_NEIGHBOURS = 32
_TILE_REACH = 0.35  # a tile's radius, as a share of the distance to its farthest neighbour
_JITTER = 1e-7
_BLOCK = 128


class Conditioner:
    """Kriges from fixed gauges to fixed targets, for one posterior draw after another.

    Few targets are kriged exactly. Many are cut into tiles that share their nearest gauges. A tile's mean
    interpolates the field that all gauges imply at those gauges, so far ones still count and tiles meet smoothly.
    """

    def __init__(self, gauges: np.ndarray, targets: np.ndarray) -> None:
        self._gauges, self._targets = gauges, targets
        self._exact = max(len(gauges), len(targets)) <= DENSE_UP_TO

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _cut_tiles(self._gauges, self._targets)

    @cached_property
    def _waves(self) -> WaveField:
        return WaveField(np.concatenate([self._gauges, self._targets]))

    def moments(
        self, correlation: Correlation, residual: np.ndarray, noise: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance at the targets. `noise` is the gauges' error variance, relative to the field's."""
        return self._krige(correlation, residual, noise, True)

    def simulate(
        self,
        correlation: Correlation,
        residual: np.ndarray,
        noise: np.ndarray | float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A joint draw at the targets: a free field, corrected by kriging its misfit at the gauges."""
        at_gauges, at_targets = np.split(self._waves.draw(correlation, rng), [len(self._gauges)])
        misfit = residual - at_gauges - np.sqrt(noise) * rng.standard_normal(at_gauges.size)
        return at_targets + self._krige(correlation, misfit, noise, False)[0]

    def _krige(
        self, correlation: Correlation, residual: np.ndarray, noise: np.ndarray | float, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        noise = np.broadcast_to(noise, residual.shape) + _JITTER
        values, value_noise = np.array(residual, float), noise
        if len(self._gauges) <= DENSE_UP_TO:
            covariance = correlation.between(self._gauges, self._gauges)
            covariance[np.diag_indices_from(covariance)] += noise
            factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
            weights = cho_solve((factor, True), residual, check_finite=False)
            if self._exact:
                cross = correlation.between(self._targets, self._gauges)
                if not with_variance:
                    return cross @ weights, np.empty(0)
                whitened = solve_triangular(factor, cross.T, lower=True, check_finite=False)
                return cross @ weights, np.maximum(1 - np.einsum("ij,ij->j", whitened, whitened), 0)
            values, value_noise = residual - (noise - _JITTER) * weights, np.full(noise.size, _JITTER)
        metric = correlation.metric
        return _krige_tiles(
            self._gauges @ metric, self._targets @ metric, *self._tiles, *correlation.coefficients,
            values, value_noise, noise, with_variance,
        )  # fmt: skip


def _cut_tiles(gauges: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadtree that is fine where gauges are dense: targets in tile order, tile bounds, and neighbours."""
    count = min(_NEIGHBOURS, len(gauges))
    if count == len(gauges):
        return np.arange(len(targets)), np.array([0, len(targets)]), np.arange(count)[None]
    tree, origin = KDTree(gauges), targets.min(axis=0)
    side = max(float(np.ptp(targets, axis=0).max()), 1e-6) / 4
    waiting, order, sizes, neighbours = np.arange(len(targets)), [], [], []
    for level in range(14, -1, -1):
        cell = ((targets[waiting] - origin) / side).astype(np.int64)
        keys, tile = np.unique(cell[:, 0] << 32 | cell[:, 1], return_inverse=True)
        centres = origin + (np.column_stack([keys >> 32, keys & 0xFFFFFFFF]) + 0.5) * side
        distance, nearest = tree.query(centres, k=count)
        small = (side / np.sqrt(2) <= _TILE_REACH * distance[:, -1]) | (level == 0)
        done = small[tile]
        order.append(waiting[done][np.argsort(tile[done], kind="stable")])
        sizes.append(np.bincount(tile)[small])
        neighbours.append(nearest[small])
        waiting, side = waiting[~done], side / 2
        if waiting.size == 0:
            break
    return np.concatenate(order), np.concatenate([[0], *sizes]).cumsum(), np.concatenate(neighbours)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _krige_tiles(
    gauges: np.ndarray, targets: np.ndarray, order: np.ndarray, bounds: np.ndarray, neighbours: np.ndarray,
    linear: float, quadratic: float, broad: float, values: np.ndarray, value_noise: np.ndarray, noise: np.ndarray,
    with_variance: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    count = neighbours.shape[1]
    mean, variance = np.empty(len(targets)), np.empty(len(targets) if with_variance else 0)
    among, factor, cross = np.empty((count, count)), np.empty((count, count)), np.empty((count, _BLOCK))
    x, y, total, explained = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for tile in range(len(neighbours)):
        near = neighbours[tile]
        gauge_x, gauge_y, weights = gauges[near, 0], gauges[near, 1], values[near]
        for i in range(count):
            for j in range(count):
                gap = np.sqrt((gauge_x[i] - gauge_x[j]) ** 2 + (gauge_y[i] - gauge_y[j]) ** 2)
                among[i, j] = decay(gap, linear, quadratic, broad)
        factorise(among, value_noise[near], factor)
        solve_factored(factor, weights)
        if with_variance:
            factorise(among, noise[near], factor)
            whitener = np.linalg.inv(np.tril(factor))
        for start in range(bounds[tile], bounds[tile + 1], _BLOCK):
            size = min(_BLOCK, bounds[tile + 1] - start)
            for c in range(size):
                x[c], y[c] = targets[order[start + c], 0], targets[order[start + c], 1]
            total[:] = 0
            for i in range(count):
                row, east, north, weight = cross[i], gauge_x[i], gauge_y[i], weights[i]
                for c in range(size):
                    row[c] = decay(np.sqrt((x[c] - east) ** 2 + (y[c] - north) ** 2), linear, quadratic, broad)
                    total[c] += weight * row[c]
                row[size:] = 0
            for c in range(size):
                mean[order[start + c]] = total[c]
            if with_variance:
                whitened = whitener @ cross
                explained[:] = 0
                for i in range(count):
                    for c in range(size):
                        explained[c] += whitened[i, c] ** 2
                for c in range(size):
                    variance[order[start + c]] = max(1 - explained[c], 0.0)
    return mean, variance
