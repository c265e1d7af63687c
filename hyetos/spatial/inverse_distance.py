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
    lags: np.ndarray | None = None,
    leave_out: bool = False,
) -> np.ndarray:
    """(columns, targets): the means of `columns` (columns, sources) under weights distance^−power.

    `lags` adds a third coordinate to the sources, in km. With `leave_out`, target i ignores source i.
    Distances are floored at a millimetre, so a target on top of some sources gets their plain mean.
    """
    east, north = np.ascontiguousarray(sources.T, float)
    offsets = _SAME_PLACE_KM2 + (np.zeros(east.size) if lags is None else np.square(lags, dtype=float))
    values = np.ascontiguousarray(columns, float)
    return _means(np.ascontiguousarray(targets, float), east, north, offsets, values, float(power), leave_out)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _means(
    targets: np.ndarray,
    east: np.ndarray,
    north: np.ndarray,
    offsets: np.ndarray,
    columns: np.ndarray,
    power: float,
    leave_out: bool,
) -> np.ndarray:
    means, weights = np.empty((len(columns), len(targets))), np.empty(east.size)
    for target in range(len(targets)):
        x, y = targets[target, 0], targets[target, 1]
        for source in range(east.size):
            weights[source] = 1 / ((east[source] - x) ** 2 + (north[source] - y) ** 2 + offsets[source])
        if leave_out:
            weights[target] = 0
        if power != 2:
            weights[:] = (weights / weights.max()) ** (power / 2)
        total = 0.0
        for source in range(east.size):
            total += weights[source]
        for column in range(len(columns)):
            weighted = 0.0
            for source in range(east.size):
                weighted += weights[source] * columns[column, source]
            means[column, target] = weighted / total
    return means
