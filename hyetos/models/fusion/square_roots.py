"""Noise on the square root of rain that adds no rain: max(centre + sd·N(0, 1), 0)² with the mean root²."""

from functools import cache

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

_TABLE_SIZE = 2**13
_SMALLEST_SD = 0.01
_LARGEST_INFLATION = 2.0


@cache
def _shift_table() -> np.ndarray:
    """(centre − root) / sd, in even bins of root / (root + sd)."""
    centre = np.sinh(np.linspace(-2.6, 11, 20_000))
    root = np.sqrt((centre**2 + 1) * ndtr(centre) + centre * norm.pdf(centre))
    share = np.minimum((np.arange(_TABLE_SIZE + 1) + 0.5) / _TABLE_SIZE, 1 - 1e-6)
    return np.interp(share / (1 - share), root, centre - root).astype(np.float32)


def mean_preserving_centre(root: np.ndarray, sd: np.ndarray) -> np.ndarray:
    root = np.maximum(root, 0)
    return root + sd * _shift_table()[(root / (root + sd) * _TABLE_SIZE).astype(np.int32)]


def expected_root(root: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean square root of such rain, which is less than `root`."""
    score = mean_preserving_centre(root, sd) / sd
    return sd * (score * ndtr(score) + norm.pdf(score))


def match_moments(observed: np.ndarray, root: np.ndarray, amplitude: np.ndarray) -> tuple[np.ndarray, float]:
    """The expected values of `observed` roots, and how much wider than their scatter the noise must be.

    The noise has the sd amplitude × a constant. Clipping at zero hides part of it, most of all where it is dry.
    """
    scatter = amplitude * max(np.sqrt(np.mean(((observed - root) / amplitude) ** 2)), _SMALLEST_SD)
    inflation = 1.0
    for _ in range(10):
        sd = inflation * scatter
        visible = np.mean((root**2 - expected_root(root, sd) ** 2) / sd**2)
        inflation = float(np.clip(visible, _LARGEST_INFLATION**-2, 1) ** -0.5)
    return expected_root(root, scatter), inflation
