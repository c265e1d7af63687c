"""Noise on the square root of rain that adds no rain: max(centre + sd·N(0, 1), 0)² with the mean root²."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr

_TABLE_SIZE = 2**13
# The priors of `ErrorScale.fit`. The sds in typical rain and on dry ground, in typical roots, have gamma priors on
# their squares: with a heavier tail, one wet gauge in a desert would make members of metres of rain.
_USUAL_SDS, _SHAPES = np.array([0.25, 0.12]), np.array([0.5, 0.15])
_DRY_SCORE = -2.0, 0.5  # the mean and sd of a normal


def mean_square(centre: np.ndarray, sd: Any, threshold: float) -> np.ndarray:
    """The mean of the square of a normal that counts as zero below `threshold`."""
    score = (centre - threshold) / sd
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return np.maximum((centre**2 + sd**2) * ndtr(score) + sd * (centre + threshold) * density, 0)


@cache
def _shift_table() -> np.ndarray:
    """(centre − root) / sd, in even bins of root / (root + sd)."""
    centre = np.sinh(np.linspace(-2.6, 11, 20_000))
    root = np.sqrt(mean_square(centre, 1.0, 0.0))
    share = np.minimum((np.arange(_TABLE_SIZE + 1) + 0.5) / _TABLE_SIZE, 1 - 1e-6)
    return np.interp(share / (1 - share), root, centre - root).astype(np.float32)


def mean_preserving_centre(root: np.ndarray, sd: np.ndarray) -> np.ndarray:
    root = np.maximum(root, 0)
    return root + sd * _shift_table()[(root / (root + sd) * _TABLE_SIZE).astype(np.int32)]


class ErrorScale(NamedTuple):
    """How the root of a reading scatters about the input's. Below `wet_root` it reads as dry.

    Its variance is sd² × (dry_variance + root / typical_root). However dry the input, rain has the chance Φ(dry_score).
    """

    sd: float
    dry_variance: float
    dry_score: float
    typical_root: float
    wet_root: float

    def amplitude(self, root: np.ndarray) -> np.ndarray:
        return np.sqrt(self.dry_variance + root / self.typical_root)

    def centre(self, root: np.ndarray) -> np.ndarray:
        sd = self.sd * self.amplitude(root)
        return np.maximum(mean_preserving_centre(root, sd), self.wet_root + self.dry_score * sd)

    @classmethod
    def fit(cls, observed: np.ndarray, root: np.ndarray, typical_root: float, wet_root: float) -> "ErrorScale":
        """The posterior mode, from the `observed` roots and the input's held-out ones.

        A dry gauge under a dry input says nothing of the errors in rain, so without wet ones the prior decides.
        """
        wet = observed >= wet_root

        def scale_at(point: np.ndarray) -> "ErrorScale":
            sd, dry_sd = _USUAL_SDS * np.exp(point[:2] / 2) * typical_root
            return cls(sd, (dry_sd / sd) ** 2, _DRY_SCORE[0] + _DRY_SCORE[1] * point[2], typical_root, wet_root)

        def cost(point: np.ndarray) -> float:
            scale, prior = scale_at(point), _SHAPES @ (np.exp(point[:2]) - point[:2]) + point[2] ** 2 / 2
            sd = scale.sd * scale.amplitude(root)
            error = (np.maximum(observed, wet_root) - scale.centre(root)) / sd
            return prior + error[wet] @ error[wet] / 2 + np.log(sd[wet]).sum() - log_ndtr(error[~wet]).sum()

        options = {"initial_simplex": np.eye(4, 3), "xatol": 1e-3, "fatol": 1e-3}
        return scale_at(minimize(cost, np.zeros(3), method="Nelder-Mead", options=options).x)
