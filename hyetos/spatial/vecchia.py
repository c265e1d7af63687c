"""A Gaussian vector as a chain of regressions on earlier entries (Vecchia 1988).

With all earlier entries as neighbours the chain is exact; with the nearest few its cost is linear in the size.
"""

import numpy as np
from numba import njit

from hyetos.spatial.covariance import Correlation, Family
from hyetos.spatial.small_algebra import decay

_LANES = 32  # regressions that are solved side by side, so that the inner loops vectorise


@njit(cache=True, nogil=True)
def spread_order(xy: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each next place is the farthest from all before it (Guinness 2018); those marked `first` lead."""
    order, gap = np.empty(len(xy), np.int64), np.full(len(xy), 1e12)
    x, y, bonus = xy[:, 0].copy(), xy[:, 1].copy(), first * 2e12
    for rank in range(len(xy)):
        best, largest = 0, -1.0
        for i in range(len(xy)):
            if gap[i] + bonus[i] > largest:
                best, largest = i, gap[i] + bonus[i]
        order[rank], bonus[best] = best, -1e13
        for i in range(len(xy)):
            gap[i] = min(gap[i], (x[i] - x[best]) ** 2 + (y[i] - y[best]) ** 2)
    return order


@njit(cache=True, nogil=True)
def earlier_neighbours(xy: np.ndarray, count: int) -> np.ndarray:
    """Row i starts with its min(i, count) nearest predecessors; in index order if that is all of them."""
    neighbours, gaps = np.zeros((len(xy), count), np.int64), np.empty(count)
    for i in range(len(xy)):
        gaps[:] = np.inf
        for j in range(i):
            gap = 0.0 if i <= count else (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2
            slot = count
            while slot > 0 and gap < gaps[slot - 1]:
                if slot < count:
                    gaps[slot], neighbours[i, slot] = gaps[slot - 1], neighbours[i, slot - 1]
                slot -= 1
            if slot < count:
                gaps[slot], neighbours[i, slot] = gap, j
    return neighbours


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def regress(
    x: np.ndarray, y: np.ndarray, neighbours: np.ndarray, linear: float, quadratic: float, broad: float,
    nugget: float, weights: np.ndarray, sd: np.ndarray,
) -> None:  # fmt: skip
    """Fill in each entry's weights on its neighbours and its residual sd. x and y are in `Correlation.metric`."""
    size, count = neighbours.shape
    if count >= size - 1:
        regress_exactly(x, y, linear, quadratic, broad, nugget, weights, sd)
        return
    east, north = np.empty((count + 1, _LANES)), np.empty((count + 1, _LANES))
    factor, total = np.empty((count + 1, count + 1, _LANES)), np.empty(_LANES)
    for start in range(0, size, _LANES):
        for lane in range(_LANES):
            i = min(start + lane, size - 1)
            east[count, lane], north[count, lane] = x[i], y[i]
            for j in range(count):
                # A missing neighbour is put so far away that it gets no weight.
                east[j, lane] = x[neighbours[i, j]] + (0.0 if j < i else 1e9 * (j + 1))
                north[j, lane] = y[neighbours[i, j]]
        for i in range(count + 1):
            for j in range(i + 1):
                for lane in range(_LANES):
                    gap = np.sqrt((east[i, lane] - east[j, lane]) ** 2 + (north[i, lane] - north[j, lane]) ** 2)
                    total[lane] = decay(gap, linear, quadratic, broad)
                for k in range(j):
                    for lane in range(_LANES):
                        total[lane] -= factor[i, k, lane] * factor[j, k, lane]
                if j < i:
                    for lane in range(_LANES):
                        total[lane] *= factor[j, j, lane]
                else:  # the diagonal is kept as its reciprocal
                    for lane in range(_LANES):
                        total[lane] = 1 / np.sqrt(max(total[lane] + nugget, 1e-12))
                for lane in range(_LANES):
                    factor[i, j, lane] = total[lane]
        for j in range(count - 1, -1, -1):
            for lane in range(_LANES):
                total[lane] = factor[count, j, lane]
            for k in range(j + 1, count):
                for lane in range(_LANES):
                    total[lane] -= factor[k, j, lane] * factor[count, k, lane]
            for lane in range(_LANES):
                factor[count, j, lane] = total[lane] * factor[j, j, lane]
        for lane in range(min(_LANES, size - start)):
            sd[start + lane] = 1 / factor[count, count, lane]
            for j in range(count):
                weights[start + lane, j] = factor[count, j, lane]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def regress_exactly(
    x: np.ndarray, y: np.ndarray, linear: float, quadratic: float, broad: float, nugget: float,
    weights: np.ndarray, sd: np.ndarray,
) -> None:  # fmt: skip
    """Builds the inverse Cholesky factor row by row: an entry is regressed on the earlier ones' residuals."""
    cross, row = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        for j in range(i):
            cross[j] = decay(np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2), linear, quadratic, broad)
            row[j] = 0.0
        variance = 1 + nugget
        for j in range(i):
            covariance = cross[j]
            for k in range(j):
                covariance -= weights[j, k] * cross[k]
            slope = covariance / sd[j] ** 2
            variance -= slope * covariance
            row[j] += slope
            for k in range(j):
                row[k] -= slope * weights[j, k]
        for j in range(i):
            weights[i, j] = row[j]
        sd[i] = np.sqrt(max(variance, 1e-12))


@njit(forceinline=True, fastmath=True, error_model="numpy")
def regression_mean(weights: np.ndarray, neighbours: np.ndarray, values: np.ndarray, i: int) -> float:
    total = 0.0
    if neighbours.shape[1] >= i:
        for j in range(i):
            total += weights[i, j] * values[j]
    else:
        for j in range(neighbours.shape[1]):
            total += weights[i, j] * values[np.uintp(neighbours[i, j])]
    return total


@njit(cache=True, error_model="numpy")
def given_the_rest(
    weights: np.ndarray, neighbours: np.ndarray, sd: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's mean and sd given all the others: x − Qx / diag Q and (diag Q)^−½, for the precision Q."""
    diagonal, product = np.zeros(sd.size), np.zeros(sd.size)
    for i in range(sd.size):
        precision = sd[i] ** -2
        residual = (values[i] - regression_mean(weights, neighbours, values, i)) * precision
        diagonal[i] += precision
        product[i] += residual
        for j in range(min(i, neighbours.shape[1])):
            diagonal[neighbours[i, j]] += weights[i, j] ** 2 * precision
            product[neighbours[i, j]] -= weights[i, j] * residual
    return values - product / diagonal, 1 / np.sqrt(diagonal)


class NeighbourChain:
    """The chain for fixed places and an isotropic family. Values come and go in the places' own order."""

    def __init__(self, xy: np.ndarray, family: Family, count: int) -> None:
        self._order, self._family = spread_order(xy, np.zeros(len(xy), bool)), family
        self._xy = xy[self._order]
        self._neighbours = earlier_neighbours(self._xy, min(count, len(xy) - 1))

    def _regress(self, range_km: float, nugget: float) -> tuple[np.ndarray, np.ndarray]:
        correlation = Correlation(range_km, self._family)
        x, y = np.ascontiguousarray((self._xy @ correlation.metric).T)
        weights, sd = np.zeros(self._neighbours.shape), np.empty(x.size)
        regress(x, y, self._neighbours, *correlation.coefficients, nugget, weights, sd)
        return weights, sd

    def gram(self, range_km: float, nuggets: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log|K| and columnsᵀ K⁻¹ columns for each nugget."""
        ordered = columns[self._order]
        near, log_dets, grams = ordered[self._neighbours], [], []
        for nugget in nuggets:
            weights, sd = self._regress(range_km, nugget)
            whitened = (ordered - (weights[:, None] @ near)[:, 0]) / sd[:, None]
            log_dets.append(2 * np.log(sd).sum())
            grams.append(whitened.T @ whitened)
        return np.array(log_dets), np.array(grams)

    def leave_one_out(self, range_km: float, nugget: float, values: np.ndarray) -> np.ndarray:
        """(2, places): each value's mean and sd given the others."""
        weights, sd = self._regress(range_km, nugget)
        result = np.empty((2, sd.size))
        result[:, self._order] = given_the_rest(weights, self._neighbours, sd, values[self._order])
        return result
