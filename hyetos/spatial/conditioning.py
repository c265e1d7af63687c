"""A unit-variance Gaussian field given noisy values at gauges: its moments and its simulations."""

from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree

from hyetos.spatial import lanes
from hyetos.spatial.covariance import Correlation, shape
from hyetos.spatial.graded_lattice import GradedLattice
from hyetos.spatial.histories import History
from hyetos.spatial.lanes import WIDTH, load, store
from hyetos.spatial.paths import Paths
from hyetos.spatial.small_algebra import decay, factorise, solve_factored
from hyetos.spatial.spectral import WaveField

DENSE_UP_TO = 1500  # gauges that are solved together, and targets that are kriged from all of them
_DENSE_NODES = 2500
_NEIGHBOURS, _ONE_TILE_UP_TO = 32, 64
_TILE_REACH = 0.35  # a tile's radius, as a share of the distance to its farthest neighbour
_JITTER, _LEAST_SINGLE_NOISE = 1e-7, 1e-4  # below that noise, the weights grow too large for single precision


class Conditioner:
    """Kriges from fixed gauges to fixed targets, for one posterior draw after another.

    Few targets are kriged exactly; as one tile, which is faster, if the gauges are few and `single` precision will do.
    Many are cut into tiles that share their nearest gauges. A tile's mean interpolates the field that all gauges imply
    at those gauges, so far ones still count. What steps remain between tiles are smoothed by kriging at the nodes of a
    `GradedLattice`.
    """

    def __init__(self, gauges: np.ndarray, targets: np.ndarray, single: bool = False) -> None:
        self._gauges, self._targets = gauges, targets
        self._exact = max(len(gauges), len(targets)) <= DENSE_UP_TO
        self._one_tile = single and self._exact and len(gauges) <= _ONE_TILE_UP_TO

    @cached_property
    def _tiles(self) -> tuple[np.ndarray, ...]:
        nodes = self._targets if self._lattice is None else self._lattice.nodes
        order, bounds, neighbours = _cut_tiles(self._gauges, nodes, _ONE_TILE_UP_TO if self._one_tile else _NEIGHBOURS)
        return np.ascontiguousarray(nodes[order].T), order, bounds, neighbours

    @cached_property
    def _lattice(self) -> GradedLattice | None:
        many = len(self._gauges) > _NEIGHBOURS and len(self._targets) > DENSE_UP_TO
        return GradedLattice.of(self._gauges, self._targets) if many else None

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
        history: History | None = None,
    ) -> np.ndarray:
        """A joint draw at the targets: a free field, corrected by kriging its misfit at the gauges."""
        at_gauges, at_targets = np.split(self._waves.draw(correlation, rng, history), [len(self._gauges)])
        at_gauges, places = self._as_read(at_gauges)
        errors = history.white(places, 1) if history else rng.standard_normal(at_gauges.size)
        misfit = residual - at_gauges - np.sqrt(noise) * errors
        return at_targets + self._krige(correlation, misfit, noise, False)[0]

    def _as_read(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the gauges read of a field, and where."""
        return field, self._gauges

    def _krige(
        self, correlation: Correlation, residual: np.ndarray, noise: np.ndarray | float, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        values = np.array(residual, float)
        value_noise = noise = np.full(values.size, _JITTER) + noise
        if len(self._gauges) <= DENSE_UP_TO and not (self._one_tile and noise.min() > _LEAST_SINGLE_NOISE):
            factor, weights = _solved(correlation.between(self._gauges, self._gauges), noise, residual)
            if self._exact:
                return _exactly(correlation.between(self._targets, self._gauges), factor, weights, with_variance)
            values, value_noise = residual - (noise - _JITTER) * weights, np.full(noise.size, _JITTER)
        return self._by_tiles(correlation, values, value_noise, noise, with_variance)

    def _by_tiles(
        self,
        correlation: Correlation,
        values: np.ndarray,
        value_noise: np.ndarray,
        noise: np.ndarray,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _krige_tiles(
            self._gauges, *self._tiles, correlation.metric, *correlation.coefficients,
            values, value_noise, noise, with_variance,
        )  # fmt: skip
        if self._lattice is None:
            return mean, variance
        mean, spread = self._lattice.spread(mean, variance if with_variance else mean)
        return mean, spread if with_variance else variance


class PathConditioner(Conditioner):
    """For gauges that read the field's mean over their nodes.

    Tiles, and all of a large network, take each node for a gauge whose noise includes how its path varies.
    """

    def __init__(self, paths: Paths, targets: np.ndarray) -> None:
        super().__init__(paths.nodes, targets)
        self._counts, self._means, first = paths.counts, paths.means, paths.first
        self._spans = paths.nodes[first + paths.counts - 1] - paths.nodes[first]

    def _as_read(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._means @ field, self._means @ self._gauges

    def _krige(
        self, correlation: Correlation, residual: np.ndarray, noise: np.ndarray | float, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        noise, means, nodes = np.broadcast_to(noise, residual.shape) + _JITTER, self._means, self._gauges
        within = 1 - shape(np.hypot(*(self._spans @ correlation.metric).T) / 2.5, *correlation.coefficients)
        node_noise = np.repeat(self._counts * (noise + within), self._counts)
        if len(nodes) > _DENSE_NODES:
            values = np.repeat(np.asarray(residual, float), self._counts)
            return self._by_tiles(correlation, values, node_noise, node_noise, with_variance)
        with_nodes = means @ correlation.between(nodes, nodes)
        factor, weights = _solved(means @ with_nodes.T, noise, residual)
        if len(self._targets) <= DENSE_UP_TO:
            return _exactly((means @ correlation.between(nodes, self._targets)).T, factor, weights, with_variance)
        return self._by_tiles(
            correlation, weights @ with_nodes, np.full(len(nodes), _JITTER), node_noise, with_variance
        )


def _solved(covariance: np.ndarray, noise: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor, which overwrites the covariance, and the residual's weights."""
    covariance[np.diag_indices_from(covariance)] += noise
    factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    return factor, cho_solve((factor, True), residual, check_finite=False)


def _exactly(
    cross: np.ndarray, factor: np.ndarray, weights: np.ndarray, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not with_variance:
        return cross @ weights, np.empty(0)
    if len(cross) > 4 * len(factor):  # a product is then faster than a solve
        whitened = dtrtri(factor, lower=True)[0] @ cross.T
    else:
        whitened = solve_triangular(factor, cross.T, lower=True, check_finite=False)
    return cross @ weights, np.maximum(1 - np.einsum("ij,ij->j", whitened, whitened), 0)


def _cut_tiles(gauges: np.ndarray, targets: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadtree that is fine where gauges are dense: targets in tile order, tile bounds, and neighbours."""
    count = min(most, len(gauges))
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


@njit(forceinline=True, fastmath=True, error_model="numpy")
def _whiten_four(factor: np.ndarray, values: np.ndarray, j: int) -> Any:
    """Four rows of a forward substitution, which share their loads, and their sum of squares.

    The factor's diagonal is kept as its reciprocal.
    """
    a, b, c, d = load(values, (j, 0)), load(values, (j + 1, 0)), load(values, (j + 2, 0)), load(values, (j + 3, 0))
    for k in range(j):
        known = load(values, (k, 0))
        a, b = a - factor[j, k] * known, b - factor[j + 1, k] * known
        c, d = c - factor[j + 2, k] * known, d - factor[j + 3, k] * known
    a = a * factor[j, j]
    b = (b - factor[j + 1, j] * a) * factor[j + 1, j + 1]
    c = (c - factor[j + 2, j] * a - factor[j + 2, j + 1] * b) * factor[j + 2, j + 2]
    d = (d - factor[j + 3, j] * a - factor[j + 3, j + 1] * b - factor[j + 3, j + 2] * c) * factor[j + 3, j + 3]
    store(values, (j, 0), a)
    store(values, (j + 1, 0), b)
    store(values, (j + 2, 0), c)
    store(values, (j + 3, 0), d)
    return a * a + b * b + c * c + d * d


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _krige_tiles(
    gauges: np.ndarray, targets: np.ndarray, order: np.ndarray, bounds: np.ndarray, neighbours: np.ndarray,
    metric: np.ndarray, linear: float, quadratic: float, broad: float, values: np.ndarray, value_noise: np.ndarray,
    noise: np.ndarray, with_variance: bool,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """`targets` are (2, places), in tile order."""
    count, rows = neighbours.shape[1], neighbours.shape[1] + 3
    mean, variance = np.empty(order.size), np.empty(order.size if with_variance else 0)
    among, factor, single = np.empty((count, count)), np.empty((count, count)), np.zeros((rows, rows), np.float32)
    (gauge_x, gauge_y, weights, diagonal), whitened = np.empty((4, count)), np.zeros((rows, WIDTH), np.float32)
    block = np.zeros((4, WIDTH), np.float32)
    for tile in range(len(neighbours)):
        # Single precision needs an origin nearby.
        near, origin = neighbours[tile], gauges[neighbours[tile, 0]]
        for i in range(count):
            east, north = gauges[near[i], 0] - origin[0], gauges[near[i], 1] - origin[1]
            gauge_x[i], gauge_y[i] = (
                east * metric[0, 0] + north * metric[1, 0],
                east * metric[0, 1] + north * metric[1, 1],
            )
            weights[i], diagonal[i] = values[near[i]], value_noise[near[i]]
        for i in range(count):
            for j in range(count):
                gap = np.sqrt((gauge_x[i] - gauge_x[j]) ** 2 + (gauge_y[i] - gauge_y[j]) ** 2)
                among[i, j] = decay(gap, linear, quadratic, broad)
        factorise(among, diagonal, factor)
        solve_factored(factor, weights)
        if with_variance:
            same = True
            for i in range(count):
                same, diagonal[i] = same and diagonal[i] == noise[near[i]], noise[near[i]]
            if not same:
                factorise(among, diagonal, factor)
            for i in range(count):
                for j in range(i + 1):
                    single[i, j] = factor[i, j] if j < i else 1 / factor[i, i]
        for start in range(bounds[tile], bounds[tile + 1], WIDTH):
            size = min(WIDTH, bounds[tile + 1] - start)
            for c in range(size):
                block[0, c], block[1, c] = targets[0, start + c] - origin[0], targets[1, start + c] - origin[1]
            x = load(block, (0, 0)) * metric[0, 0] + load(block, (1, 0)) * metric[1, 0]
            y = load(block, (0, 0)) * metric[0, 1] + load(block, (1, 0)) * metric[1, 1]
            total = explained = lanes.full(0)
            for i in range(count):
                dx, dy = x - gauge_x[i], y - gauge_y[i]
                lag = lanes.clip(lanes.sqrt(dx * dx + dy * dy), 0, 160)
                sharp = lanes.exp(0 - lanes.clip(lag, 0, 40)) * (1 + lag * (linear + lag * quadratic))
                cross = sharp + broad * (lanes.exp(lag * -0.125) - sharp)
                total += weights[i] * cross
                store(whitened, (i, 0), cross)
            for j in range(0, count if with_variance else 0, 4):
                explained += _whiten_four(single, whitened, j)
            store(block, (2, 0), total)
            store(block, (3, 0), lanes.clip(1 - explained, 0, 1))
            for c in range(size):
                mean[order[start + c]] = block[2, c]
                if with_variance:
                    variance[order[start + c]] = block[3, c]
    return mean, variance
