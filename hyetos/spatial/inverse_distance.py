"""Inverse-distance means, without a matrix of targets by sources."""

import numpy as np
from numba import njit

_SAME_PLACE_KM2 = 1e-12


def inverse_distance_means(
    targets: np.ndarray,
    sources: np.ndarray,
    columns: np.ndarray,
    power: float,
    *,
    delays: np.ndarray | None = None,
    skipped: np.ndarray | None = None,
) -> np.ndarray:
    """(columns, targets): the means of `columns` (columns, sources) under weights (distance + delay)^−power.

    With `skipped`, source j is ignored by target `skipped[j]`. Distances are floored at a millimetre, so a target
    on top of some sources gets their plain mean.
    """
    east, north = np.ascontiguousarray(sources.T, float)
    return _means(
        np.ascontiguousarray(targets, float),
        east,
        north,
        np.zeros(east.size) if delays is None else np.ascontiguousarray(delays, float),
        np.full(east.size, -1) if skipped is None else np.ascontiguousarray(skipped, int),
        np.ascontiguousarray(columns, float),
        float(power),
    )


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
def _means(
    targets: np.ndarray,
    east: np.ndarray,
    north: np.ndarray,
    delays: np.ndarray,
    skipped: np.ndarray,
    columns: np.ndarray,
    power: float,
) -> np.ndarray:
    means, weights = np.empty((len(columns), len(targets))), np.empty(east.size)
    delayed = delays.any()
    for target in range(len(targets)):
        x, y = targets[target, 0], targets[target, 1]
        for source in range(east.size):
            squared = (east[source] - x) ** 2 + (north[source] - y) ** 2 + _SAME_PLACE_KM2
            if delayed:
                squared = (np.sqrt(squared) + delays[source]) ** 2
            weights[source] = (skipped[source] != target) / squared
        if power != 2:
            largest = weights.max()  # so that a high power cannot overflow
            for source in range(east.size):
                weights[source] = (weights[source] / largest) ** (power / 2)
        total = 0.0
        for source in range(east.size):
            total += weights[source]
        for column in range(len(columns)):
            weighted = 0.0
            for source in range(east.size):
                weighted += weights[source] * columns[column, source]
            means[column, target] = weighted / total
    return means
