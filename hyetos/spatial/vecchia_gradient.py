"""The chain of regressions of `vecchia`, with the derivatives that a gradient sampler needs.

A covariance is six `terms`: the coefficients of east², east·north and north² in the squared scaled distance, the
shares `smooth` and `broad` of `Correlation`, and the nugget.

With a site's contrast u = (−weights, 1), a change δK of the covariance changes its residual variance by uᵀ δK u,
and its regression mean by (K⁻¹x)ᵀ δK u, where K⁻¹x is taken among its neighbours.

Where sites are `Paths`, the covariance of two is its mean over their nodes, and the nugget is the same for all.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from hyetos.spatial import lanes
from hyetos.spatial.lanes import WIDTH, load, store
from hyetos.spatial.paths import NO_AVERAGES, Averages, Paths, averages_of
from hyetos.spatial.small_algebra import decay
from hyetos.spatial.vecchia import earlier_neighbours, regress_exactly

TERMS = 6
_FACTOR, _LAG, _EIGHTH = range(3)


class Places(NamedTuple):
    """`around` is (east or north, blocks of sites, neighbours and then the site, lanes); empty for an exact chain."""

    xy: np.ndarray
    neighbours: np.ndarray
    around: np.ndarray
    averages: Averages


class Regressions(NamedTuple):
    weights: np.ndarray
    sd: np.ndarray
    pairs: np.ndarray  # what the derivatives reuse of each pair in each block
    contrasts: np.ndarray
    scratch: np.ndarray
    averaged: np.ndarray  # each pair's mean covariance, and the derivative by it
    node_pairs: np.ndarray  # as `pairs`, for the rows of `Averages.gaps`


def _averages(paths: Paths | None, order: np.ndarray, neighbours: np.ndarray) -> Averages:
    size, count = neighbours.shape
    if paths is None:
        return NO_AVERAGES
    if count >= size - 1:
        return averages_of(paths, *(order[index][None, :, None] for index in np.tril_indices(size)))
    site = np.minimum(np.arange(lanes.padded(size)), size - 1)[:, None]
    around = np.hstack([np.where(np.arange(count) < site, order[neighbours[site[:, 0]]], -1), order[site]])
    around = around.reshape(-1, WIDTH, count + 1).swapaxes(1, 2)
    return averages_of(paths, *(np.ascontiguousarray(around[:, index]) for index in np.tril_indices(count + 1)))


def places_of(xy: np.ndarray, count: int, paths: Paths | None = None, order: np.ndarray | None = None) -> Places:
    """`order` lists the sites by their index among the `paths`."""
    neighbours = earlier_neighbours(xy, count)
    averages = _averages(paths, np.arange(len(xy)) if order is None else order, neighbours)
    if count >= len(xy) - 1:
        return Places(xy, neighbours, np.empty((2, 0, 1, WIDTH), np.float32), averages)
    around = np.zeros((2, len(xy), count + 1), np.float32)
    around[:, :, :count] = np.moveaxis(xy[neighbours] - xy[:, None], -1, 0)
    # A missing neighbour is put so far away that it gets no weight.
    around[0, :count, :count] += np.triu(np.full((count, count), 1e9)) * np.arange(1, count + 1)
    around = np.pad(around, [(0, 0), (0, lanes.padded(len(xy)) - len(xy)), (0, 0)], mode="edge")
    return Places(
        xy, neighbours, np.ascontiguousarray(around.reshape(2, -1, WIDTH, count + 1).swapaxes(2, 3)), averages
    )


def empty_regressions(places: Places) -> Regressions:
    _, blocks, slots, _ = places.around.shape
    shapes = [(blocks, slots * (slots + 1) // 2, 3, WIDTH), (blocks, slots, WIDTH), (slots + 2, WIDTH)]
    shapes += [(2, WIDTH * (places.averages.first_row.size - 1)), places.averages.gaps.shape]
    return Regressions(
        np.zeros(places.neighbours.shape), np.ones(len(places.xy)), *(np.zeros(shape, np.float32) for shape in shapes)
    )


@njit(forceinline=True, error_model="numpy")
def _between(de: Any, dn: Any, terms: Any) -> Any:
    """The scaled lag, the eighth root of its decay, and the correlation."""
    ee, en, nn, smooth, broad = terms
    lag = lanes.sqrt(lanes.clip(de * (ee * de + en * dn) + nn * dn * dn, 1e-20, 1e30))
    eighth = lanes.where_less(lag, 160, lanes.exp(lag * -0.125), 0)
    near = _eighth_power(lanes.where_less(lag, 40, eighth, 0)) * (1 + smooth * lag)
    return lag, eighth, near + broad * (eighth - near)


@njit(forceinline=True)
def _in_lanes(terms: Any) -> Any:
    return lanes.full(terms[0]), lanes.full(terms[1]), lanes.full(terms[2]), lanes.full(terms[3]), lanes.full(terms[4])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _regress_on_all(
    averaged: np.ndarray, slots: np.ndarray, nugget: float, weights: np.ndarray, sd: np.ndarray
) -> None:
    """As `regress_exactly`, for given covariances."""
    cross = np.empty(sd.size)
    for i in range(sd.size):
        variance = averaged[slots[_row(i) + i]] + nugget
        for j in range(i):
            covariance = cross[j] = averaged[slots[_row(i) + j]]
            for k in range(j):
                covariance -= weights[j, k] * cross[k]
            weights[i, j] = slope = covariance / sd[j] ** 2
            variance -= slope * covariance
            for k in range(j):
                weights[i, k] -= slope * weights[j, k]
        sd[i] = math.sqrt(max(variance, 1e-12))


@njit(cache=True, nogil=True, error_model="numpy")
def _set_averaged(places: Places, terms: Any, result: Regressions) -> None:
    """Fill the blocks' matrices or, for an exact chain, make its regressions."""
    (gaps, first_row, slots), averaged, kept, shape = (
        places.averages,
        result.averaged,
        result.node_pairs,
        _in_lanes(terms),
    )
    for group in range(first_row.size - 1):
        total = lanes.full(0)
        for row in range(first_row[group], first_row[group + 1]):
            lag, eighth, correlation = _between(load(gaps, (row, 0, 0)), load(gaps, (row, 1, 0)), shape)
            store(kept, (row, _LAG, 0), lag)
            store(kept, (row, _EIGHTH, 0), eighth)
            total += correlation * load(gaps, (row, 2, 0))
        store(averaged, (0, group * WIDTH), total)
    if places.around.size == 0:
        _regress_on_all(averaged[0], slots[0, :, 0], terms[5], result.weights, result.sd)
        return
    pairs = result.pairs
    for block in range(len(slots)):
        for entry in range(slots.shape[1]):
            for lane in range(WIDTH):
                pairs[block, entry, _FACTOR, lane] = averaged[0, slots[block, entry, lane]]
        for i in range(places.around.shape[2]):
            store(pairs, (block, _row(i) + i, _FACTOR, 0), load(pairs, (block, _row(i) + i, _FACTOR, 0)) + terms[5])


@njit(cache=True, nogil=True, error_model="numpy")
def _averaged_gradient(averages: Averages, terms: Any, fitted: Regressions, by_nugget: float) -> tuple[float, ...]:
    """From the derivatives by the pairs' mean covariances."""
    gaps, kept, zero, shares = averages.gaps, fitted.node_pairs, lanes.full(0), _in_lanes(terms)[3:]
    sums = (zero, zero, zero, zero, zero)
    for group in range(averages.first_row.size - 1):
        by_pair = load(fitted.averaged, (1, group * WIDTH))
        for row in range(averages.first_row[group], averages.first_row[group + 1]):
            lag, eighth = load(kept, (row, _LAG, 0)), load(kept, (row, _EIGHTH, 0))
            near, weight = _eighth_power(lanes.where_less(lag, 40, eighth, 0)), by_pair * load(gaps, (row, 2, 0))
            sums = _add_pair(sums, weight, load(gaps, (row, 0, 0)), load(gaps, (row, 1, 0)), lag, eighth, near, shares)
    a, b, c, d, e = sums
    return lanes.total(a), lanes.total(b), lanes.total(c), lanes.total(d), lanes.total(e), by_nugget


@njit(cache=True, nogil=True, error_model="numpy")
def set_regressions(places: Places, terms: Any, result: Regressions) -> None:
    around, pairs, contrasts, weights = places.around, result.pairs, result.contrasts, result.weights
    has_paths = places.averages.slots.size > 0
    if has_paths:
        _set_averaged(places, terms, result)
    elif around.size == 0:
        east, north, root = places.xy[:, 0], places.xy[:, 1], math.sqrt(terms[0])
        lean = terms[1] / (2 * root)
        x, y = np.empty((2, east.size))
        for i in range(east.size):
            x[i], y[i] = root * east[i] + lean * north[i], math.sqrt(max(terms[2] - lean**2, 0.0)) * north[i]
        regress_exactly(x, y, terms[3], 0.0, terms[4], terms[5], weights, result.sd)
    if around.size == 0:
        return
    size, count = weights.shape
    shape, sill, last = _in_lanes(terms), lanes.full(1 + terms[5]), _row(count)
    for block in range(around.shape[1]):
        for i in range(0 if has_paths else count + 1):
            row = _row(i)
            for j in range(i):
                de = load(around, (0, block, i, 0)) - load(around, (0, block, j, 0))
                dn = load(around, (1, block, i, 0)) - load(around, (1, block, j, 0))
                lag, eighth, correlation = _between(de, dn, shape)
                store(pairs, (block, row + j, _LAG, 0), lag)
                store(pairs, (block, row + j, _EIGHTH, 0), eighth)
                store(pairs, (block, row + j, _FACTOR, 0), correlation)
            store(pairs, (block, row + i, _FACTOR, 0), sill)
        # By columns, since the rows of one do not wait for each other. The diagonal is kept as its reciprocal.
        for j in range(count + 1):
            pivot, top = lanes.full(1), _row(j)
            for i in range(j, count + 1):
                row = _row(i)
                total = load(pairs, (block, row + j, _FACTOR, 0))
                for k in range(j):
                    total -= load(pairs, (block, row + k, _FACTOR, 0)) * load(pairs, (block, top + k, _FACTOR, 0))
                if i == j:
                    pivot, total = 1 / lanes.sqrt(lanes.clip(total, 1e-7, 1e30)), lanes.full(1)
                store(pairs, (block, row + j, _FACTOR, 0), total * pivot)
        store(contrasts, (block, count, 0), 1)
        for j in range(count - 1, -1, -1):
            total = lanes.full(0)
            for k in range(count, j, -1):
                total -= load(pairs, (block, _row(k) + j, _FACTOR, 0)) * load(contrasts, (block, k, 0))
            store(contrasts, (block, j, 0), total * load(pairs, (block, _row(j) + j, _FACTOR, 0)))
        for lane in range(min(WIDTH, size - block * WIDTH)):
            result.sd[block * WIDTH + lane] = 1 / pairs[block, last + count, _FACTOR, lane]
            for j in range(count):
                weights[block * WIDTH + lane, j] = -contrasts[block, j, lane]


@njit(forceinline=True)
def _row(i: int) -> int:
    return (i * (i + 1)) >> 1


@njit(forceinline=True)
def _eighth_power(value: Any) -> Any:
    value = value * value
    value = value * value
    return value * value


@njit(forceinline=True, fastmath=True, error_model="numpy")
def _add_pair(sums: Any, weight: Any, de: Any, dn: Any, lag: Any, eighth: Any, near: Any, shares: Any) -> Any:
    smooth, broad = shares
    sharp = near * (1 - broad)
    stretch = weight * (sharp * (smooth - 1 - smooth * lag) - broad * eighth * 0.125) / (lag + lag)
    return (
        sums[0] + stretch * de * de,
        sums[1] + stretch * de * dn,
        sums[2] + stretch * dn * dn,
        sums[3] + weight * sharp * lag,
        sums[4] + weight * (eighth - near * (1 + smooth * lag)),
    )


@njit(cache=True, nogil=True, error_model="numpy")
def terms_gradient(
    places: Places, terms: Any, fitted: Regressions, field: np.ndarray, by_mean: np.ndarray, by_variance: np.ndarray
) -> tuple[float, ...]:
    """The derivatives by `terms` of a function, from those by each site's regression mean and residual variance."""
    around, pairs, contrasts, spare = places.around, fitted.pairs, fitted.contrasts, fitted.scratch
    slots, by_averaged = places.averages.slots, fitted.averaged[1]
    by_averaged[:] = 0
    if around.size == 0:
        by_pair = _by_exact_pair(fitted.weights, fitted.sd, field, by_mean, by_variance)
        if not slots.size:
            return _exact_gradient(places.xy, terms, by_pair)
        by_diagonal = 0.0
        for i in range(field.size):
            by_diagonal += by_pair[i, i]
            for j in range(i + 1):
                by_averaged[slots[0, _row(i) + j, 0]] = by_pair[i, j] + by_pair[j, i] * (j < i)
        return _averaged_gradient(places.averages, terms, fitted, by_diagonal)
    neighbours, zero, shares = places.neighbours, lanes.full(0), (lanes.full(terms[3]), lanes.full(terms[4]))
    size, count = neighbours.shape
    sums, by_nugget = (zero, zero, zero, zero, zero), zero
    for block in range(around.shape[1]):
        for j in range(count + 2):
            store(spare, (j, 0), zero)
        for lane in range(min(WIDTH, size - block * WIDTH)):
            i = block * WIDTH + lane
            spare[count + 1, lane] = by_variance[i]
            for j in range(min(i, count)):
                spare[j, lane] = by_mean[i] * field[np.uintp(neighbours[i, j])]
        for j in range(count):
            total, row = load(spare, (j, 0)), _row(j)
            for k in range(j):
                total -= load(pairs, (block, row + k, _FACTOR, 0)) * load(spare, (k, 0))
            store(spare, (j, 0), total * load(pairs, (block, row + j, _FACTOR, 0)))
        for j in range(count - 1, -1, -1):
            total = load(spare, (j, 0))
            for k in range(count - 1, j, -1):
                total -= load(pairs, (block, _row(k) + j, _FACTOR, 0)) * load(spare, (k, 0))
            store(spare, (j, 0), total * load(pairs, (block, _row(j) + j, _FACTOR, 0)))
        for i in range(count + 1):
            contrast, row = load(contrasts, (block, i, 0)), _row(i)
            pull = load(spare, (i, 0)) + load(spare, (count + 1, 0)) * contrast
            store(spare, (i, 0), pull)
            by_nugget += pull * contrast
            if slots.size:
                for j in range(i + 1):
                    weight = pull * load(contrasts, (block, j, 0)) + load(spare, (j, 0)) * contrast * (
                        1.0 if j < i else 0.0
                    )
                    store(pairs, (block, row + j, _LAG, 0), weight)
                    for lane in range(WIDTH):
                        by_averaged[slots[block, row + j, lane]] += pairs[block, row + j, _LAG, lane]
                continue
            for j in range(i):
                de = load(around, (0, block, i, 0)) - load(around, (0, block, j, 0))
                dn = load(around, (1, block, i, 0)) - load(around, (1, block, j, 0))
                lag, eighth = load(pairs, (block, row + j, _LAG, 0)), load(pairs, (block, row + j, _EIGHTH, 0))
                near = _eighth_power(lanes.where_less(lag, 40, eighth, 0))
                weight = pull * load(contrasts, (block, j, 0)) + load(spare, (j, 0)) * contrast
                sums = _add_pair(sums, weight, de, dn, lag, eighth, near, shares)
    if slots.size:
        return _averaged_gradient(places.averages, terms, fitted, lanes.total(by_nugget))
    a, b, c, d, e = sums
    return lanes.total(a), lanes.total(b), lanes.total(c), lanes.total(d), lanes.total(e), lanes.total(by_nugget)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _by_exact_pair(
    weights: np.ndarray, sd: np.ndarray, field: np.ndarray, by_mean: np.ndarray, by_variance: np.ndarray
) -> np.ndarray:
    """Among all earlier sites, K⁻¹x is a running sum of their contrasts."""
    size = field.size
    by_pair, solved, contrast = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for i in range(size):
        residual, contrast[i] = field[i], 1.0
        for j in range(i):
            contrast[j] = -weights[i, j]
            residual += contrast[j] * field[j]
        for j in range(i + 1):
            pull = by_variance[i] * contrast[j] + by_mean[i] * solved[j]
            solved[j] += contrast[j] * residual / sd[i] ** 2
            for k in range(i + 1):
                by_pair[j, k] += pull * contrast[k]
    return by_pair


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _exact_gradient(xy: np.ndarray, terms: Any, by_pair: np.ndarray) -> tuple[float, ...]:
    sums, by_nugget = (0.0, 0.0, 0.0, 0.0, 0.0), 0.0
    for i in range(len(xy)):
        by_nugget += by_pair[i, i]
        for j in range(i):
            de, dn = xy[i, 0] - xy[j, 0], xy[i, 1] - xy[j, 1]
            lag = math.sqrt(max(de * (terms[0] * de + terms[1] * dn) + terms[2] * dn * dn, 1e-20))
            eighth, weight = decay(lag, 0.0, 0.0, 1.0), by_pair[i, j] + by_pair[j, i]
            sums = _add_pair(sums, weight, de, dn, lag, eighth, _eighth_power(eighth), (terms[3], terms[4]))
    return sums[0], sums[1], sums[2], sums[3], sums[4], by_nugget
