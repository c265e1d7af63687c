"""Angles at scattered places: who neighbours whom, von Mises conditionals, and circular summaries.

Angles are in radians. The angle θ is often held as the complex number exp(iθ).
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numba import njit
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import map_coordinates
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import i0e, i1e, ndtr

_CLOSEST = 1 / 60  # share of the radius within which a weight grows no further
_TYPICAL_NEIGHBOURS = 10
_TABLE_NODES, _LARGEST_SCORE = 161, 5.0


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Places within `radius_km` of each other are linked, with the weight (radius / 2)² / distance².

    This is (3.8) of Shetiya (2005), made finite for places that coincide. The links of a minimum spanning tree are
    added, so that no place or group is cut off; likewise a new place is always linked to the nearest one.
    """

    places: np.ndarray
    radius_km: float

    @classmethod
    def of(cls, places: np.ndarray, radius_km: float | None = None) -> Self:
        """By default the radius is the one within which half of the places have ten others."""
        if radius_km is None:
            distinct = np.unique(places, axis=0)
            rank = min(_TYPICAL_NEIGHBOURS + 1, len(distinct))
            # The margin keeps rounding from deciding the pair that lies at the median itself.
            radius_km = 1.000001 * float(np.median(KDTree(distinct).query(distinct, k=[rank])[0])) or 1.0
        return cls(places, radius_km)

    def weights(self) -> csr_array:
        """Symmetric, with a zero diagonal."""
        distance = np.maximum(cdist(self.places, self.places), _CLOSEST * self.radius_km)
        np.fill_diagonal(distance, np.inf)
        tree = minimum_spanning_tree(np.nan_to_num(distance, posinf=0)).toarray() > 0
        return csr_array(((distance <= self.radius_km) | tree | tree.T) * (self.radius_km / 2 / distance) ** 2)

    def reach(self, targets: np.ndarray) -> np.ndarray:
        """The distance in km out to which each new place is linked."""
        return np.maximum(self.radius_km, KDTree(self.places).query(targets)[0] * (1 + 1e-9))

    def pull(self, angles: np.ndarray, targets: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Σ weight·exp(i·angle) over each new place's links: times γ, the κ·exp(iμ) of its von Mises conditional."""
        columns = np.array([*self.places.T, np.cos(angles), np.sin(angles)])
        return (self.radius_km / 2) ** 2 * _pull(columns, targets, reach, _CLOSEST * self.radius_km)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _pull(columns: np.ndarray, targets: np.ndarray, reach: np.ndarray, closest: float) -> np.ndarray:
    east, north, cosine, sine = columns[0], columns[1], columns[2], columns[3]
    result = np.empty(len(targets), np.complex128)
    for target in range(len(targets)):
        x, y, limit, real, imaginary = targets[target, 0], targets[target, 1], reach[target] ** 2, 0.0, 0.0
        for place in range(east.size):
            square = (east[place] - x) ** 2 + (north[place] - y) ** 2
            weight = (1.0 if square <= limit else 0.0) / max(square, closest**2)
            real += weight * cosine[place]
            imaginary += weight * sine[place]
        result[target] = complex(real, imaginary)
    return result


def von_mises_angle(pull: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    """The quantile, at a standard normal score, of the von Mises distribution with κ·exp(iμ) = `pull`."""
    width = (1 + np.abs(pull)) ** -0.5
    position = np.array(np.broadcast_arrays(width, np.abs(score) / _LARGEST_SCORE)) * (_TABLE_NODES - 1)
    scaled = map_coordinates(_quantile_table(), position, order=1, mode="nearest")
    return np.angle(pull) + np.sign(score) * width * scaled


@cache
def _quantile_table() -> np.ndarray:
    """Quantiles in units of the width 1 / √(1 + κ), which stay finite as κ grows, by width and by score."""
    scores = np.linspace(0, _LARGEST_SCORE, _TABLE_NODES)
    rows = [scores]
    for width in np.linspace(0, 1, _TABLE_NODES)[1:]:
        angle = np.linspace(0, min(np.pi, 9 * width), 1000)
        mass = cumulative_trapezoid(np.exp((width**-2 - 1) * (np.cos(angle) - 1)), initial=0)
        rows.append(np.interp(2 * ndtr(scores) - 1, mass / mass[-1], angle) / width)
    return np.array(rows)


def von_mises_resultant(pull: np.ndarray) -> np.ndarray:
    """The mean of exp(iθ) under the von Mises distribution with κ·exp(iμ) = `pull`."""
    concentration = np.maximum(np.abs(pull), 1e-300)
    return pull / concentration * (i1e(concentration) / i0e(concentration))


def wrapped(angle: np.ndarray) -> np.ndarray:
    """The same angle in [−π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def compass_degrees(resultant: np.ndarray | complex) -> np.ndarray:
    """The circular mean in [0, 360), from the mean of exp(iθ)."""
    return (np.degrees(np.angle(resultant)) + 360) % 360


def circular_sd_degrees(resultant: np.ndarray) -> np.ndarray:
    """√(−2 log R), which is the usual sd for a narrow distribution. It is capped at 180°, for a uniform one."""
    return np.minimum(np.degrees(np.sqrt(-2 * np.log(np.clip(np.abs(resultant), 1e-9, 1)))), 180)
