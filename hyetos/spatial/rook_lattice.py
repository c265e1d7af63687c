"""The graph of a masked grid's cells, each joined to its four neighbours, and the intrinsic field on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hyetos.errors import InputError


@dataclass(frozen=True, eq=False)
class Lattice:
    """`size` cells and the `edges` (edges, 2) between them, each listed once.

    The intrinsic field has density ∝ exp(−½ Σ weight × difference²) over the edges. Weights default to 1.
    """

    size: int
    edges: np.ndarray
    weights: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        edges = np.asarray(self.edges) if np.size(self.edges) else np.empty((0, 2), int)
        if edges.ndim != 2 or edges.shape[1] != 2 or edges.dtype.kind not in "iu":
            raise InputError(f"edges must be pairs of cell numbers, not {edges.dtype} of shape {edges.shape}.")
        if ((edges < 0) | (edges >= self.size)).any() or (edges[:, 0] == edges[:, 1]).any():
            raise InputError(f"Each edge must join two different cells numbered from 0 to {self.size - 1}.")
        if len(np.unique(np.sort(edges, axis=1), axis=0)) < len(edges):
            raise InputError("An edge is listed twice. List each pair of neighbours once, in either order.")
        weights = np.ones(len(edges)) if self.weights is None else np.asarray(self.weights, float)
        if weights.shape != (len(edges),) or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError(f"weights must be {len(edges)} positive numbers, one for each edge.")
        object.__setattr__(self, "edges", edges.astype(int))
        object.__setattr__(self, "weights", weights)

    @classmethod
    def of_mask(cls, mask: Any) -> Self:
        """The True cells of a two-dimensional mask, numbered row by row."""
        mask = np.asarray(mask)
        if mask.ndim != 2 or mask.dtype != bool or not mask.any():
            raise InputError("The mask must be a two-dimensional boolean array with at least one True cell.")
        number = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        across, down = np.stack([number[:, :-1], number[:, 1:]], -1), np.stack([number[:-1], number[1:]], -1)
        pairs = np.vstack([across.reshape(-1, 2), down.reshape(-1, 2)])
        return cls(int(mask.sum()), pairs[(pairs >= 0).all(axis=1)])

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        count = len(self.edges)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), self.edges.ravel())
        return sparse.csr_array(entries, shape=(count, self.size))

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        upper = sparse.csr_array((self.weights, tuple(self.edges.T)), shape=(self.size, self.size))
        return upper + upper.T

    @cached_property
    def component(self) -> np.ndarray:
        """The number of each cell's connected part."""
        return connected_components(self.adjacency, directed=False)[1]

    @property
    def rank(self) -> int:
        return self.size - int(self.component.max()) - 1

    def _grounded(self) -> tuple[np.ndarray, Any]:
        """All cells but one of each part, and the factor of the precision among them."""
        kept = np.delete(np.arange(self.size), np.unique(self.component, return_index=True)[1])
        precision = sparse.diags_array(self.adjacency.sum(axis=1)) - self.adjacency
        return kept, splu(precision.tocsr()[kept][:, kept].tocsc(), permc_spec="MMD_AT_PLUS_A")

    @cached_property
    def log_determinant(self) -> float:
        """The log of the product of the precision's non-zero eigenvalues, by Kirchhoff's theorem."""
        if not self.rank:
            return 0.0
        pivots = self._grounded()[1].U.diagonal()
        return float(np.log(np.abs(pivots)).sum() + np.log(np.bincount(self.component)).sum())

    def draw(self, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """(count, cells) fields of unit scale, with a mean of zero on each part."""
        field = np.zeros((self.size, count))
        if self.rank:
            kept, factor = self._grounded()
            forcing = self._incidence.T @ (rng.standard_normal((count, len(self.edges))) * np.sqrt(self.weights)).T
            field[kept] = factor.solve(forcing[kept])
        totals = np.zeros((self.size - self.rank, count))
        np.add.at(totals, self.component, field)
        return (field - (totals / np.bincount(self.component)[:, None])[self.component]).T

    def scaled_to(self, values: np.ndarray, floor: float) -> Self:
        """Weights that expect each edge to be as steep as those around it, plus a variance of `floor`.

        The edges of its own two cells do not count, so that a storm, which has flanks, is given room and a lone
        spike is not.
        """
        ends = abs(self._incidence)
        touching = (ends @ ends.T).astype(bool)
        around = ((ends @ self.adjacency @ ends.T).astype(bool) > touching).astype(float)
        squares, counts = (self._incidence @ values) ** 2, around.sum(axis=1)
        steepness = np.where(counts > 0, around @ squares / np.maximum(counts, 1), squares)
        return replace(self, weights=1 / (steepness + floor))
