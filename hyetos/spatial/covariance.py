"""Correlation functions. A range is always the effective one, at which correlation has fallen to 5%."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from hyetos.spatial.small_algebra import decay

type Family = Literal["exponential", "matern32", "matern52"]

# Each is (1 + a·t + b·t²)·exp(−t), with t = decay·distance / range.
DECAY = {"exponential": 3.0, "matern32": 4.743865, "matern52": 5.918649}
POLYNOMIAL = {"exponential": (0.0, 0.0), "matern32": (1.0, 0.0), "matern52": (1.0, 1 / 3)}
SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
BROAD_FACTOR = 8


def shape(t: Any, linear: Any, quadratic: Any, broad: Any, xp: Any = np) -> Any:
    """(1 + linear·t + quadratic·t²)·exp(−t), with a share `broad` given to an exponential of 8 times the range."""
    eighth = xp.exp(t * (-1 / BROAD_FACTOR))
    near = xp.square(xp.square(xp.square(eighth))) * (1 + t * (linear + t * quadratic))
    return near + broad * (eighth - near)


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
    sine, cosine, root = math.sin(math.radians(bearing)), math.cos(math.radians(bearing)), math.sqrt(ratio)
    return np.array([[sine / root, cosine * root], [cosine / root, -sine * root]])


@dataclass(frozen=True)
class Correlation:
    """A stationary correlation on the plane, with geometric anisotropy as in `stretch_matrix`.

    An exponential may give a share `smooth` to a Matérn 3/2 of the same decay, and then a share `broad` to an
    exponential of 8 times the range.
    """

    range_km: float
    family: Family = "exponential"
    ratio: float = 1.0
    bearing: float = 0.0
    smooth: float = 0.0
    broad: float = 0.0

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """The arguments of `shape`."""
        linear, quadratic = POLYNOMIAL[self.family]
        return linear + self.smooth, quadratic, self.broad

    def spectral_tail(self, wavenumber: np.ndarray) -> np.ndarray:
        """The share of the variance beyond a wavenumber, in the coordinates of `metric`."""
        near = (1 + wavenumber**2) ** -SMOOTHNESS[self.family]
        near = (1 - self.smooth) * near + self.smooth * (1 + wavenumber**2) ** -1.5
        return (1 - self.broad) * near + self.broad * (1 + (BROAD_FACTOR * wavenumber) ** 2) ** -0.5

    @property
    def metric(self) -> np.ndarray:
        """Right-multiplies km into the coordinates in which t is the plain distance."""
        return stretch_matrix(self.ratio, self.bearing) * (DECAY[self.family] / self.range_km)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        metric = self.metric
        return _between(first @ metric, np.ascontiguousarray((second @ metric).T), *self.coefficients)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _between(first: np.ndarray, second: np.ndarray, linear: float, quadratic: float, broad: float) -> np.ndarray:
    result = np.empty((len(first), second.shape[1]))
    east, north = second[0], second[1]
    for i in range(len(first)):
        x, y, row = first[i, 0], first[i, 1], result[i]
        for j in range(east.size):
            row[j] = decay(np.sqrt((east[j] - x) ** 2 + (north[j] - y) ** 2), linear, quadratic, broad)
    return result


def network_scales(xy: np.ndarray) -> tuple[float, float]:
    """The median distance between neighbouring places, and the network's extent, in km.

    The extent is the diagonal of a rectangle with the places' spread, so it does not depend on the axes.
    """
    return _scales(np.asarray(xy, float).tobytes(), xy.shape[1])


@lru_cache(4)
def _scales(xy: bytes, axes: int) -> tuple[float, float]:
    """The steps of a record mostly have the same places."""
    places = np.unique(np.frombuffer(xy).reshape(-1, axes), axis=0)
    if len(places) < 2:
        return 1.0, 1.0
    spacing = float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))
    return spacing, max(float(np.sqrt(12 * places.var(axis=0).sum())), spacing)
