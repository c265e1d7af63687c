"""Correlation functions. A range is always the effective one, at which correlation has fallen to 5%."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

type Family = Literal["exponential", "matern32", "matern52"]

# Each is (1 + a·t + b·t²)·exp(−t), with t = decay·distance / range.
DECAY = {"exponential": 3.0, "matern32": 4.743865, "matern52": 5.918649}
POLYNOMIAL = {"exponential": (0.0, 0.0), "matern32": (1.0, 0.0), "matern52": (1.0, 1 / 3)}
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}


def correlation(distance: Any, range_km: Any, family: Family = "exponential", xp: Any = np) -> Any:
    """Correlation at a distance. `xp` is NumPy, or `pytensor.tensor` for a declaration."""
    t = distance * (DECAY[family] / range_km)
    if family == "exponential":
        return xp.exp(-t)
    linear, quadratic = POLYNOMIAL[family]
    return (1 + t * (linear + t * quadratic)) * xp.exp(-t)


def stretch_matrix(ratio: float, bearing: float) -> np.ndarray:
    """Right-multiplies (east, north) so that ranges are √ratio longer along the bearing and √ratio shorter across.

    The bearing is in degrees clockwise from north.
    """
    sine, cosine = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    return np.array([[sine, cosine], [cosine, -sine]]) * np.array([ratio**-0.5, ratio**0.5])


@dataclass(frozen=True)
class Correlation:
    """A stationary correlation on the plane, with geometric anisotropy as in `stretch_matrix`."""

    range_km: float
    family: Family = "exponential"
    ratio: float = 1.0
    bearing: float = 0.0

    @property
    def metric(self) -> np.ndarray:
        """Right-multiplies km into the coordinates in which t is the plain distance."""
        return stretch_matrix(self.ratio, self.bearing) * (DECAY[self.family] / self.range_km)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        metric = self.metric
        return correlation(cdist(first @ metric, second @ metric), DECAY[self.family], self.family)


def network_scales(xy: np.ndarray) -> tuple[float, float]:
    """The median distance between neighbouring places, and the network's extent, in km.

    The extent is the diagonal of a rectangle with the places' spread, so it does not depend on the axes.
    """
    places = np.unique(xy, axis=0)
    if len(places) < 2:
        return 1.0, 1.0
    spacing = float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))
    return spacing, max(float(np.sqrt(12 * places.var(axis=0).sum())), spacing)
