"""Each gauge given the others, for leave-one-out and for replicates."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from hyetos.inference.links import HeldOutNormal, Link
from hyetos.inference.sampling import Trace
from hyetos.models.fusion.design import Design


class HeldOutStudent(NamedTuple):
    """Like `HeldOutNormal`, with t tails."""

    link: Link
    mean: np.ndarray
    scale: np.ndarray
    nu: np.ndarray

    def log_probability(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        bounds = np.where(lower > 0, self.link.latent(lower), -np.inf), self.link.latent(upper)
        low, high = ((bound - self.mean) / self.scale for bound in bounds)
        low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)  # the lower tail does not cancel
        return np.log(np.maximum(stdtr(self.nu, high) - stdtr(self.nu, low), 1e-300))

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        return self.link.rain(self.mean + self.scale * rng.standard_t(self.nu, self.mean.shape))


def held_out(design: Design, posterior: Trace) -> HeldOutNormal | HeldOutStudent:
    """(draws, used gauges). Where the errors are normal, their correlated part is integrated out."""
    problem, field = design.problem, posterior["field"][:, design.cell]
    sd, correlated_sd = np.sqrt(posterior["support_variance"])[:, None], design.correlated_sd(posterior)[:, None]
    mean = field + problem.amplitude * correlated_sd * (posterior["error_score"] @ problem.error_root.T)
    if problem.gauge_errors == "independent":
        return HeldOutStudent(design.link, mean + design.detail, problem.amplitude * sd, posterior["gauge_nu"][:, None])
    latent = problem.latent_readings(mean, sd, None, np.random.default_rng(0))
    (eigenvalues, eigenvectors), errors = problem.spectrum, (latent - field) / problem.amplitude
    variances = correlated_sd**2 * eigenvalues + sd**2
    precision = (1 / variances) @ eigenvectors.T**2
    mean = latent - problem.amplitude * ((errors @ eigenvectors / variances) @ eigenvectors.T) / precision
    return HeldOutNormal(design.link, mean + design.detail, problem.amplitude / np.sqrt(precision))
