"""Nearest-neighbour local polynomials with bisquare weights (Loader 1999), chosen by generalised cross-validation."""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import fdtrc

_MOST_NEIGHBOURS = 150  # in the search; more would make a map slow for no visible gain
_SIZES_TRIED = 10
_MOST_SCORED = 500  # gauges whose residuals enter the criterion
_CHUNK_VALUES = 2**18
_RIDGE = 1e-8


class Smoother(NamedTuple):
    """`columns` are the coordinates that enter both the distance and the polynomial."""

    columns: tuple[int, ...]
    order: int
    neighbours: int

    def weights(self, places: np.ndarray, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For chunks of targets, (targets, neighbours) each: the gauges, and the weights of their values.

        The polynomial is not extrapolated beyond the box that holds the neighbours, and gives way to their
        weighted mean where it would be noisier than a single reading.
        """
        places, targets = places[:, self.columns], targets[:, self.columns]
        tree, step = KDTree(places), max(_CHUNK_VALUES // self.neighbours, 1)
        for start in range(0, len(targets), step):
            there = targets[start : start + step]
            distance, nearest = (part.reshape(len(there), -1) for part in tree.query(there, k=self.neighbours))
            # Just past the farthest neighbour, so that some weight is left when all are equally far.
            bandwidth = distance[:, -1:] * (1 + 1e-6) + 1e-9
            kernel = (1 - (distance / bandwidth) ** 2) ** 2
            kernel /= kernel.sum(axis=1, keepdims=True)
            if self.order:
                near = places[nearest]
                centre = np.clip(there, near.min(axis=1), near.max(axis=1))
                offsets = (near - centre[:, None]) / bandwidth[..., None]
                kernel = _steadied(_intercept_weights(offsets, kernel, self.order), kernel)
            yield nearest, kernel

    def predict(self, places: np.ndarray, values: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit, and its variance as a multiple of the error variance."""
        parts = [((w * values[near]).sum(axis=1), (w**2).sum(axis=1)) for near, w in self.weights(places, targets)]
        fit, variance = map(np.concatenate, zip(*parts, strict=True))
        return fit, variance

    def assess(self, places: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """The GCV score (Verdin 2013, equation 2.11, with the smoother's trace as q) and the error variance."""
        scored = np.unique(np.linspace(0, values.size - 1, min(values.size, _MOST_SCORED)).round().astype(int))
        nearest, weights = map(np.concatenate, zip(*self.weights(places, places[scored]), strict=True))
        squared_error = np.mean((values[scored] - (weights * values[nearest]).sum(axis=1)) ** 2)
        own, spread = weights[nearest == scored[:, None]].sum() / scored.size, (weights**2).sum() / scored.size
        if own > 1 - 1e-3:
            return np.inf, float(values.var())
        return float(squared_error / (1 - own) ** 2), float(squared_error / (1 - 2 * own + spread))

    def against_linear(self, places: np.ndarray, values: np.ndarray) -> dict[str, float]:
        """The approximate F test against least squares (Cleveland and Devlin 1988). NaN if it is no more flexible."""
        count = values.size
        nearest, weights = map(np.concatenate, zip(*self.weights(places, places), strict=True))
        local = np.eye(count)
        local[np.arange(count)[:, None], nearest] -= weights
        design = np.column_stack([np.ones(count), places[:, self.columns] - places[:, self.columns].mean(axis=0)])
        linear, left = np.eye(count) - design @ np.linalg.pinv(design), local.T @ local
        sums = {"rss_linear": values @ linear @ values, "rss_local": values @ left @ values}
        forms = (linear - left, left)
        if min(map(np.trace, forms)) < 1e-6 or sums["rss_local"] <= 0:
            return sums | dict.fromkeys(("f", "df_gain", "df_residual", "p"), np.nan)
        gain, noise = (values @ form @ values / np.trace(form) for form in forms)
        first, second = (np.trace(form) ** 2 / (form**2).sum() for form in forms)
        ratio = max(gain / noise, 0)
        return sums | {"f": ratio, "df_gain": first, "df_residual": second, "p": fdtrc(first, second, ratio)}


def _intercept_weights(offsets: np.ndarray, kernel: np.ndarray, order: int) -> np.ndarray:
    axes = list(np.moveaxis(offsets, -1, 0))
    products = [first * second for first, second in combinations_with_replacement(axes, 2)] if order == 2 else []
    design = np.stack([np.ones_like(kernel), *axes, *products], axis=1)
    weighted, unit = design * kernel[:, None], np.eye(design.shape[1])
    # The ridge spares the intercept, so the weights sum to one even for gauges on a line.
    normal = weighted @ design.mT + _RIDGE * (unit - np.diag(unit[0]))
    return (np.linalg.solve(normal, unit[:, :1]).mT @ weighted)[:, 0]


def _steadied(weights: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The weights, moved towards the kernel just far enough for their squares to sum to at most one."""
    change = weights - kernel
    length, overlap = (change**2).sum(axis=1), (change * kernel).sum(axis=1)
    room = np.maximum(1 - (kernel**2).sum(axis=1), 0)
    share = (np.sqrt(overlap**2 + length * room) - overlap) / np.maximum(length, 1e-300)
    return kernel + np.minimum(share, 1)[:, None] * change


def all_subsets(columns: int) -> list[tuple[int, ...]]:
    return [subset for size in range(1, columns + 1) for subset in combinations(range(columns), size)]


def choose_smoother(
    places: np.ndarray,
    values: np.ndarray,
    order: int | None = None,
    neighbours: int | None = None,
    subsets: list[tuple[int, ...]] | None = None,
) -> Smoother:
    """The subset of coordinates, and unless given the order and the neighbourhood, with the least GCV score.

    Unless `subsets` are given, east and north go together: one of them alone draws stripes across the map.
    Neighbourhoods start at the minimum of Verdin (2013, equation 2.12), but a given one counts as large enough for a
    given order. With too few gauges for any candidate, the result is a weighted mean of them all.
    """
    count, candidates = values.size, []
    subsets = subsets or ([(0, 1)] if places.shape[1] == 2 else [(0, 1), (0, 1, 2), (2,)])
    for columns in subsets:
        for degree in (0, 1, 2) if order is None else (order,):
            fewest = (2 if len(columns) >= 3 else 3) * (len(columns) * degree + 1)
            if neighbours is None:
                sizes = np.geomspace(fewest, min(count, _MOST_NEIGHBOURS), _SIZES_TRIED).round().astype(int).tolist()
            else:
                sizes, fewest = [min(neighbours, count)], fewest if order is None else 1
            candidates += [Smoother(columns, degree, size) for size in sorted(set(sizes)) if fewest <= size <= count]
    fallback = Smoother(subsets[0] if len(subsets) == 1 else (0, 1), 0, min(neighbours or count, count))
    return min(candidates, key=lambda smoother: smoother.assess(places, values)[0], default=fallback)
