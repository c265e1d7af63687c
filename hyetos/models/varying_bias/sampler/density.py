"""The density of a series that is a positive spatial factor times a predictor, plus a field for each step.

    z_t ~ N(exp(u) ∘ x_t, σ_t²(R(range) + nugget·I)),   σ_t² ~ InverseGamma(shape, scale_t)
    u ~ N(m, τ² R(bias range)),   m normal

One factorisation serves all steps: a missing reading is a rank-one downdate of the shared precision.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy.linalg import lapack

from hyetos.inference.distributions.bounded import Bounded
from hyetos.spatial.covariance import correlation

BIAS_JITTER = 1e-4  # keeps the factors of gauges at one place apart, and so their covariance invertible
NUGGET_FLOOR = 1e-3  # added to the nugget, for the same reason


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    root = inverse_root(matrix)
    return root.T @ root, -2 * float(np.log(root.diagonal()).sum())


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ is the matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True, eq=False)
class BiasProblem:
    """`values` and `predictor` are (steps, stations), and zero wherever `present` is not set.

    `priors` are those of `range_km`, `nugget`, `bias_sd` and `bias_range_km`.
    """

    values: np.ndarray
    predictor: np.ndarray
    present: np.ndarray
    distances: np.ndarray
    sill_prior_shape: float
    sill_scale: np.ndarray
    priors: dict[str, Bounded]
    level_mean: float
    level_sd: float

    @cached_property
    def sill_shape(self) -> np.ndarray:
        """The shape of each sill's posterior."""
        return self.sill_prior_shape + self.present.sum(axis=1) / 2

    @cached_property
    def missing(self) -> tuple[np.ndarray, np.ndarray]:
        steps, stations = np.nonzero(~self.present)
        return np.ascontiguousarray(steps), np.ascontiguousarray(stations)

    def residuals(self, log_bias: np.ndarray) -> np.ndarray:
        return self.values - self.predictor * np.exp(log_bias)

    def log_prior(self, names: tuple[str, str], logs: np.ndarray) -> float:
        """The log density of the logs of two parameters."""
        total = 0.0
        for name, value in zip(names, logs.tolist(), strict=True):
            low, high = self._log_bounds[name]
            total += self.priors[name].log_density_of_log(value) if low <= value <= high else -np.inf
        return total

    @cached_property
    def _log_bounds(self) -> dict[str, tuple[float, float]]:
        return {name: prior.log_bounds() for name, prior in self.priors.items()}

    def bias_covariance(self, bias_sd: float, bias_range_km: float) -> np.ndarray:
        """Of u about its level."""
        among = correlation(self.distances, bias_range_km)
        among.flat[:: len(among) + 1] += BIAS_JITTER
        return bias_sd**2 * among


class StepPrecisions:
    """The inverse of K = R + nugget·I among the stations that each step has."""

    def __init__(self, problem: BiasProblem, range_km: float, nugget: float) -> None:
        self._problem = problem
        covariance = correlation(problem.distances, range_km)
        covariance.flat[:: len(covariance) + 1] += nugget + NUGGET_FLOOR
        self._full, log_det = invert(covariance)
        self._downdates, change = _downdates(self._full, *problem.missing)
        self.log_det = len(problem.values) * log_det + change

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """K_t⁻¹ v_t for each row of (steps, stations); zero where a reading is missing."""
        return _subtract(vectors @ self._full, vectors, self._downdates, self._problem.missing[0])

    def diagonal(self) -> np.ndarray:
        result = np.tile(self._full.diagonal(), (len(self._problem.values), 1))
        np.subtract.at(result, self._problem.missing[0], self._downdates**2)
        return result

    def sill_scale(self, residuals: np.ndarray) -> np.ndarray:
        """The scale of each sill's posterior."""
        return self._problem.sill_scale + np.einsum("ts,ts->t", residuals, self.solve(residuals)) / 2

    def log_evidence(self, residuals: np.ndarray) -> float:
        """The log likelihood with the sills integrated out."""
        return -self.log_det / 2 - float(self._problem.sill_shape @ np.log(self.sill_scale(residuals)))

    def factor_likelihood(self, sill: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and h such that the log likelihood of the factors b is hᵀb − bᵀAb / 2."""
        problem, sd = self._problem, np.sqrt(sill)[:, None]
        scaled = problem.predictor / sd
        lost = self._downdates * scaled[problem.missing[0]]
        linear = np.einsum("ts,ts->s", scaled, self.solve(problem.values / sd))
        return self._full * (scaled.T @ scaled) - lost.T @ lost, linear


@njit(cache=True, nogil=True)
def _downdates(precision: np.ndarray, steps: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, float]:
    """A row v for each missing reading, so that a step's precision is the full one less its Σ v vᵀ.

    Also the change in the summed log determinants of the covariances.
    """
    rows, change, first = np.empty((steps.size, len(precision))), 0.0, 0
    for row in range(steps.size):
        if steps[row] != steps[first]:
            first = row
        station, vector = stations[row], rows[row]
        for i in range(vector.size):
            vector[i] = precision[station, i]
        for earlier in range(first, row):
            for i in range(vector.size):
                vector[i] -= rows[earlier, station] * rows[earlier, i]
        pivot = vector[station]
        change += np.log(pivot)
        for i in range(vector.size):
            vector[i] /= np.sqrt(pivot)
    return rows, change


@njit(cache=True, nogil=True)
def _subtract(solved: np.ndarray, vectors: np.ndarray, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    for row in range(steps.size):
        step, product = steps[row], 0.0
        for i in range(rows.shape[1]):
            product += rows[row, i] * vectors[step, i]
        for i in range(rows.shape[1]):
            solved[step, i] -= product * rows[row, i]
    return solved
