"""A kriged surface is smooth away from its gauges, so it is computed on lattices that coarsen with that distance."""

from typing import ClassVar

import numpy as np
from numba import njit
from scipy.spatial import KDTree

_STEPS_TO_A_GAUGE = 3.0
_NODES_PER_PLACE = 4


class GradedLattice:
    """Each target blends the bilinear values of two lattices, of which the finest is the targets themselves.

    The blend follows the distance to the nearest gauge, so the surface is continuous whatever the `nodes` hold.
    """

    _latest: ClassVar[list["GradedLattice"]] = []

    @classmethod
    def of(cls, gauges: np.ndarray, targets: np.ndarray) -> "GradedLattice":
        """Consecutive steps mostly have the same places, so the last lattices are kept: a grid's, and its gaps'."""
        gauges, latest = np.unique(gauges, axis=0), cls._latest
        same = (one for one in latest if all(map(np.array_equal, one.places, (gauges, targets))))
        lattice = next(same, None) or cls(gauges, targets)
        cls._latest = [lattice, *(one for one in latest if one is not lattice)][:2]
        return lattice

    def __init__(self, gauges: np.ndarray, targets: np.ndarray) -> None:
        self.places = gauges.copy(), targets.copy()
        corner, spans = targets.min(axis=0), np.maximum(np.ptp(targets, axis=0), 1e-6)
        spacing = max(float(np.sqrt(spans.prod() / len(targets))), spans.max() / len(targets) / _NODES_PER_PLACE)
        distance = KDTree(gauges).query(targets)[0]
        level = np.log2(np.maximum(distance / (_STEPS_TO_A_GAUGE * spacing), 1))
        nodes, self._index, self._weights = _connect((targets - corner) / spacing, level)
        self.nodes = corner + nodes * spacing

    def spread(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two surfaces from the nodes to the targets, for little more than the cost of one."""
        return _weighted_sums(np.stack([first, second], axis=1, dtype=np.float32), self._index, self._weights)


@njit(cache=True, nogil=True)
def _connect(places: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    index, weights = np.zeros((len(places), 8), np.uint32), np.zeros((len(places), 8), np.float32)
    nodes, count = np.empty((9 * len(places), 2)), 0
    for i in range(len(places)):
        if level[i] < 1:
            nodes[count, 0], nodes[count, 1] = places[i, 0], places[i, 1]
            index[i, 0], weights[i, 0], count = count, 1 - level[i], count + 1
    for power in range(1, int(level.max()) + 2):
        step, slot = 2.0**power, 4 * (power % 2)
        known = np.full((int(places[:, 0].max() / step) + 2, int(places[:, 1].max() / step) + 2), -1)
        for i in range(len(places)):
            share = 1 - abs(level[i] - power)
            if share > 0:
                x, y = places[i, 0] / step, places[i, 1] / step
                for corner in range(4):
                    a, b = int(x) + corner // 2, int(y) + corner % 2
                    if known[a, b] < 0:
                        nodes[count, 0], nodes[count, 1], known[a, b], count = a * step, b * step, count, count + 1
                    index[i, slot + corner] = known[a, b]
                    weights[i, slot + corner] = share * (1 - abs(x - a)) * (1 - abs(y - b))
    return nodes[:count], index, weights


@njit(cache=True, nogil=True)
def _weighted_sums(values: np.ndarray, index: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.empty(len(index), np.float32), np.empty(len(index), np.float32)
    for i in range(len(index)):
        one = other = np.float32(0)
        for k in range(8):
            one += weights[i, k] * values[index[i, k], 0]
            other += weights[i, k] * values[index[i, k], 1]
        first[i], second[i] = one, other
    return first, second
