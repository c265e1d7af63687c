"""From the posterior on the lattice to rain at any places."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri

from hyetos.data.sites import Sites
from hyetos.inference.fusion_kernel import JITTER
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Trace, spread_indices
from hyetos.models.drift import to_rain, to_scale
from hyetos.models.fusion.setup import Setup
from hyetos.models.fusion.square_roots import mean_preserving_centre
from hyetos.models.prediction import Prediction, Request
from hyetos.spatial.conditioning import Conditioner

_FEW_SITES = 5000
_CHUNK_VALUES = 2**19


class _CorrelatedError(NamedTuple):
    """At the sites: its posterior mean, each draw's deviation from that, and what a draw leaves unknown."""

    mean: np.ndarray
    deviation: np.ndarray
    unseen_sd: np.ndarray
    total_sd: np.ndarray


class Predictor:
    """Rain at places of which `input_mm` is the input, or None in the thesis's form, which ignores it."""

    def __init__(self, setup: Setup, posterior: Trace, sites: Sites, input_mm: np.ndarray | None) -> None:
        self._setup, self._posterior, self._size = setup, posterior, len(sites)
        cell, known = setup.blocks.locate(sites, setup.means)
        self._known = np.flatnonzero(known if input_mm is None else np.isfinite(input_mm))
        self._sites, self._cell = sites[self._known], cell[self._known]
        within = setup.within_cell(self._cell, None if input_mm is None else input_mm[self._known])
        self._detail, self._amplitude = np.array(within, np.float32)

    def predict(self, request: Request) -> Prediction:
        rng, total, known = request.rng, self._posterior["alpha0"].size, self._known.size
        if not known:
            return Prediction(np.full(self._size, np.nan))
        count = 1000 if known <= _FEW_SITES else 100
        draws, scores = spread_indices(total, count), rng.permutation(ndtri((np.arange(count) + 0.5) / count))
        support_sd, parts = self._support_sd(draws, 1, rng), []
        for part in np.array_split(np.arange(known), known * count // _CHUNK_VALUES + 1):
            mean, error = self._mean(draws, part), self._error(draws, part)
            noise = error.deviation + np.hypot(error.unseen_sd, support_sd) * scores[:, None].astype(np.float32)
            summary = Prediction.from_draws(self._rain(mean, error, support_sd, noise, part))
            if self._setup.local:
                summary.mean = np.mean(np.maximum(mean + self._amplitude[part] * error.mean, 0) ** 2, axis=0)
            parts.append((self._known[part], summary))
        result = Prediction.assemble(parts, self._size)
        if request.members:
            result.members = np.full((request.members, self._size), np.nan, np.float32)
            batches = np.array_split(np.arange(request.members), known * request.members // _CHUNK_VALUES + 1)
            for batch in (batch for batch in batches if batch.size):
                members = self._members(spread_indices(total, request.members)[batch], request)
                result.members[np.ix_(batch, self._known)] = members
        return result

    def _members(self, draws: np.ndarray, request: Request) -> np.ndarray:
        rng, setup = request.rng, self._setup
        part = np.arange(self._known.size)
        mean, error = self._mean(draws, part), self._error(draws, part)
        support_sd = self._support_sd(draws, self._known.size, rng)
        noise = error.deviation + support_sd * rng.standard_normal(mean.shape)
        if self._sites.gauge_like and request.joint:
            conditioner, nothing = Conditioner(setup.gauges.sites.xy, self._sites.xy), np.zeros(len(setup.gauges))
            for row, sd in enumerate(setup.correlated_sd(self._posterior)[draws]):
                noise[row] += sd * conditioner.simulate(setup.error_correlation, nothing, JITTER, rng)
        elif self._sites.gauge_like:
            noise += error.unseen_sd * rng.standard_normal(mean.shape)
        return self._rain(mean, error, support_sd, noise, part)

    def _support_sd(self, draws: np.ndarray, sites: int, rng: np.random.Generator) -> np.ndarray:
        """Of the independent error. The thesis maps the cell's rain without it, and only gauges have t tails."""
        posterior, gauge_like = self._posterior, self._sites.gauge_like
        variance = posterior["support_variance"][draws, None] * (gauge_like or self._setup.local)
        if gauge_like and self._setup.problem.gauge_errors == "independent":
            half = posterior["gauge_nu"][draws, None] / 2
            variance = variance * half / rng.gamma(half, size=(draws.size, sites))
        return np.sqrt(variance).astype(np.float32)

    def _mean(self, draws: np.ndarray, part: np.ndarray) -> np.ndarray:
        return self._posterior["field"][np.ix_(draws, self._cell[part])] + self._detail[part]

    def _error(self, draws: np.ndarray, part: np.ndarray) -> _CorrelatedError:
        if not self._sites.gauge_like:
            return _CorrelatedError(*np.zeros((4, 1), np.float32))
        setup, (eigenvalues, eigenvectors) = self._setup, self._setup.problem.spectrum
        between = setup.error_correlation.between(setup.gauges.sites.xy, self._sites.xy[part])
        loadings, sd = (eigenvectors / np.sqrt(eigenvalues)).T @ between, setup.correlated_sd(self._posterior)[:, None]
        modes = sd * self._posterior["error_score"]
        mean, spread = modes.mean(axis=0) @ loadings, np.sqrt(modes.var(axis=0) @ loadings**2)
        unseen_sd = sd[draws] * np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 0))
        return _CorrelatedError(mean, modes[draws] @ loadings - mean, unseen_sd, np.hypot(spread, unseen_sd))

    def _rain(
        self, mean: np.ndarray, error: _CorrelatedError, support_sd: np.ndarray, noise: np.ndarray, part: np.ndarray
    ) -> np.ndarray:
        setup, amplitude = self._setup, self._amplitude[part]
        centre, width = mean + amplitude * error.mean, setup.inflation * amplitude
        if setup.local:
            centre = mean_preserving_centre(centre, width * np.hypot(error.total_sd, support_sd))
        threshold = setup.gauges.wet_threshold if setup.local or self._sites.gauge_like else 0.0
        return to_rain(centre + width * noise, setup.scale, threshold)


def log_likelihood(setup: Setup, posterior: Trace) -> np.ndarray:
    """(draws, gauges), NaN for a gauge without an input. Given a draw, the readings are independent."""
    eigenvalues, eigenvectors = setup.problem.spectrum
    error = posterior["error_score"] @ (eigenvectors * np.sqrt(eigenvalues)).T * setup.correlated_sd(posterior)[:, None]
    mean = posterior["field"][:, setup.cell] + setup.detail + setup.amplitude * error
    sd = setup.amplitude * np.sqrt(posterior["support_variance"])[:, None]
    lower, upper = (to_scale(bound, setup.scale) for bound in setup.gauges.interval())
    lower = np.where(lower > 0, lower, -np.inf)
    result = np.full((len(mean), setup.used.size), np.nan)
    if setup.problem.gauge_errors == "independent":
        low, high, nu = (lower - mean) / sd, (upper - mean) / sd, posterior["gauge_nu"][:, None]
        low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)  # the lower tail does not cancel
        result[:, setup.used] = np.log(np.maximum(stats.t.cdf(high, nu) - stats.t.cdf(low, nu), 1e-300))
    else:
        result[:, setup.used] = normal_interval_logp(lower, upper, mean, sd)
    return result
