"""The bias-corrected predictive process (Banerjee et al. 2008, Finley et al. 2009), on a sphere or a plane."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyetos.spatial.covariance import correlation

EARTH_RADIUS_KM = 6371.0088
# A site on a knot has no variance of its own, and would have infinite weight.
SMALLEST_CORRECTION = 1e-3
_LLOYD_ROUNDS = 10


def on_sphere(lonlat: np.ndarray) -> np.ndarray:
    """(sites, 3) km from the Earth's centre."""
    lon, lat = np.radians(lonlat).T
    return EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def spread_knots(positions: np.ndarray, count: int, spherical: bool = False) -> np.ndarray:
    """Up to `count` knots that cover the positions evenly: k-means, started from the farthest-point design."""
    places = np.unique(positions, axis=0)
    if len(places) <= count:
        return places
    knots, gap = np.empty((count, places.shape[1])), np.full(len(places), np.inf)
    for index in range(count):
        knots[index] = places[gap.argmax()]
        gap = np.minimum(gap, cdist(knots[index : index + 1], places)[0])
    for _ in range(_LLOYD_ROUNDS):
        owner = KDTree(knots).query(places)[1]
        members = np.bincount(owner, minlength=count)
        sums = np.column_stack([np.bincount(owner, axis, count) for axis in places.T])
        knots[members > 0] = sums[members > 0] / members[members > 0, None]
    return knots * (EARTH_RADIUS_KM / np.linalg.norm(knots, axis=1, keepdims=True)) if spherical else knots


@dataclass(frozen=True, eq=False)
class PredictiveProcess:
    """A unit-variance field with exponential correlation, as basis @ N(0, I) + √correction · N(0, I).

    Positions come from `on_sphere` if `spherical`, and distances are then along great circles.
    """

    knots: np.ndarray
    spherical: bool = False

    def distances(self, positions: np.ndarray) -> np.ndarray:
        """(sites, knots)."""
        chord = cdist(positions, self.knots)
        if not self.spherical:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))

    def basis(self, distances: np.ndarray, range_km: float) -> tuple[np.ndarray, np.ndarray]:
        """The (sites, knots) basis and each site's correction. Single precision halves the cost of a product."""
        among_knots = correlation(self.distances(self.knots), range_km) + 1e-9 * np.eye(len(self.knots))
        whiten = solve_triangular(cholesky(among_knots, lower=True), np.eye(len(self.knots)), lower=True)
        basis = correlation(distances, range_km) @ whiten.T
        correction = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), SMALLEST_CORRECTION)
        # Products with subnormal numbers are many times slower.
        basis[np.abs(basis) < 1e-12] = 0
        return basis.astype(np.float32), correction
