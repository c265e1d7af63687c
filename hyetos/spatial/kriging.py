"""The kriging solver: simple, ordinary or with external drift, from all gauges or the nearest ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyetos.spatial.variogram import Variogram

MOST_GLOBAL = 2000  # with more gauges than this, "all" means the nearest LARGEST_NEIGHBOURHOOD
LARGEST_NEIGHBOURHOOD = 64
JITTER = 1e-10  # keeps gauges at one place solvable without a nugget

_CHUNK_VALUES = 2**21
_REACH = 10.0  # a drift is extrapolated until that adds this many standard deviations of error


class Kriged(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


def krige(
    variogram: Variogram,
    places: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    drift: np.ndarray | None = None,
    target_drift: np.ndarray | None = None,
    *,
    mean: float | None = None,
    neighbours: int | None = None,
    noisy: bool = True,
) -> Kriged:
    """Ordinary kriging; with a known `mean`, simple kriging; with `drift` (places, terms), KED.

    Coordinates are in km. The variance is that of a new reading if `noisy`, else that of the field without its
    nugget. `neighbours` are the nearest in the variogram's metric. A drift term that does not vary among them
    keeps its least-squares slope over all gauges, and one that does not vary at all is ignored.
    """
    unit = variogram.variance
    share = variogram.nugget / unit if unit else 0.5
    places, targets = variogram.stretch(places), variogram.stretch(targets)
    design, target_design = _design(len(places), len(targets), drift, target_drift, constant=mean is None)
    offset = np.full(len(targets), mean or 0.0)
    values = values - (mean or 0.0)
    if drift is not None and neighbourhood_size(len(places), neighbours) < len(places):
        trend = _Trend(design[None], values[None])
        offset += trend.predict(target_design, np.zeros(1, int)).mean
        values = values - trend.predict(design, np.zeros(1, int)).mean
    result, system = Kriged(*np.empty((2, len(targets)))), None
    for chunk, near in neighbourhoods(places, targets, neighbours):
        if system is None or near.size < len(places):
            among = (1 - share) * variogram.correlation(near.among) + share * np.eye(near.size)
            system = KrigingSystem(among, values[near.members], design[near.members])
        cross = (1 - share) * variogram.correlation(near.to_target)
        estimate, variance = system.predict(cross, near.of_target, target_design[chunk])
        result.mean[chunk] = offset[chunk] + estimate
        result.variance[chunk] = unit * np.maximum(variance - (0 if noisy else share), 0)
    return result


def _design(
    places: int, targets: int, drift: np.ndarray | None, target_drift: np.ndarray | None, constant: bool
) -> tuple[np.ndarray, np.ndarray]:
    ones = np.ones((places, int(constant))), np.ones((targets, int(constant)))
    if drift is None or target_drift is None:
        return ones
    origin = drift[0] if constant else 0
    return np.column_stack([ones[0], drift - origin]), np.column_stack([ones[1], target_drift - origin])


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The distinct sets of gauges that serve some targets: `members` is (sets, size), `of_target` (targets,)."""

    places: np.ndarray
    members: np.ndarray
    of_target: np.ndarray
    to_target: np.ndarray  # (targets, size) distances

    @property
    def size(self) -> int:
        return self.members.shape[1]

    @cached_property
    def among(self) -> np.ndarray:
        """(sets, size, size) distances."""
        axes = self.places.T[:, self.members]
        return np.sqrt(sum((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in axes))


def neighbourhood_size(gauges: int, neighbours: int | None) -> int:
    return min(gauges, neighbours or (gauges if gauges <= MOST_GLOBAL else LARGEST_NEIGHBOURHOOD))


def neighbourhoods(
    places: np.ndarray, targets: np.ndarray, neighbours: int | None
) -> Iterator[tuple[slice, Neighbourhoods]]:
    """The targets in chunks of bounded memory. Those with the same nearest gauges share one system."""
    size = neighbourhood_size(len(places), neighbours)
    everyone = Neighbourhoods(places, np.arange(size)[None], np.empty(0, int), np.empty((0, size)))
    step = max(_CHUNK_VALUES // (4 * size if size == len(places) else size**2), 1)
    tree, keys = KDTree(places), np.random.default_rng(0).integers(2**64, size=len(places), dtype=np.uint64)
    for start in range(0, len(targets), step):
        chunk = slice(start, start + step)
        if size == len(places):
            distances = cdist(targets[chunk], places)
            yield chunk, replace(everyone, of_target=np.zeros(len(distances), int), to_target=distances)
            continue
        nearest = tree.query(targets[chunk], k=size)[1].reshape(-1, size)
        _, first, of_target = np.unique(keys[nearest].sum(axis=1), return_index=True, return_inverse=True)
        members = np.sort(nearest[first], axis=1)
        squares = sum(
            (axis[members][of_target] - there[:, None]) ** 2
            for axis, there in zip(places.T, targets[chunk].T, strict=True)
        )
        yield chunk, Neighbourhoods(places, members, of_target, np.sqrt(squares))


class KrigingSystem:
    """Factorised systems for variables of unit variance: correlations (sets, size, size) and values (sets, size).

    The mean is zero, or an unknown combination of the columns of `design` (sets, size, terms).
    """

    def __init__(self, among: np.ndarray, values: np.ndarray, design: np.ndarray | None = None) -> None:
        factors = np.linalg.cholesky(among + JITTER * np.eye(among.shape[1]))
        self._whitener = np.stack([lapack.dtrtri(factor.T)[0].T for factor in factors])
        self._values = (self._whitener @ values[..., None])[..., 0]
        self._design = self._whitener @ (np.empty((*values.shape, 0)) if design is None else design)
        self._trend = _Trend(self._design, self._values)

    def predict(self, cross: np.ndarray, of_target: np.ndarray, design: np.ndarray | None = None) -> Kriged:
        """From each target's correlations with the gauges of its set, (targets, size), and its row of the design."""
        if len(self._whitener) == 1:
            whitened = blas.dtrmm(1.0, self._whitener[0].T, cross.T, trans_a=True).T
        else:
            whitened = _times(cross, self._whitener.mT, of_target)
        mean = _times(whitened, self._values[..., None], of_target)[:, 0]
        variance = 1 - np.einsum("ti,ti->t", whitened, whitened)
        if design is None:
            return Kriged(mean, variance)
        trend = self._trend.predict(design - _times(whitened, self._design, of_target), of_target)
        return Kriged(mean + trend.mean, variance + trend.variance)


class _Trend:
    """Least squares for each set, by Gram-Schmidt, which gives no slope to a term that adds nothing new."""

    def __init__(self, design: np.ndarray, values: np.ndarray) -> None:
        sets, _, terms = design.shape
        basis, self._to_basis = design.copy(), np.tile(np.eye(terms), (sets, 1, 1))
        for term in range(terms):
            overlap = basis[..., :term].mT @ basis[..., term, None]
            basis[..., term, None] -= basis[..., :term] @ overlap
            self._to_basis[..., term, None] -= self._to_basis[..., :term] @ overlap
            length = np.linalg.norm(basis[..., term], axis=1, keepdims=True)
            length[length <= 1e-7 * np.linalg.norm(design[..., term], axis=1, keepdims=True)] = np.inf
            basis[..., term] /= length
            self._to_basis[..., term] /= length
        self._coefficients = basis.mT @ values[..., None]

    def predict(self, design: np.ndarray, of_target: np.ndarray) -> Kriged:
        leverage = np.clip(_times(design, self._to_basis, of_target), -_REACH, _REACH)
        return Kriged(_times(leverage, self._coefficients, of_target)[:, 0], (leverage**2).sum(axis=1))


def _times(rows: np.ndarray, matrices: np.ndarray, of_target: np.ndarray) -> np.ndarray:
    """Each target's row times its set's matrix."""
    return rows @ matrices[0] if len(matrices) == 1 else np.einsum("ti,tij->tj", rows, matrices[of_target])
