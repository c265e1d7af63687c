"""From the posterior on the lattice to rain at any places."""

from functools import cache

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from hyetos.data.sites import Sites
from hyetos.inference.fusion_kernel import JITTER
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Trace, spread_indices
from hyetos.models.drift import to_rain, to_scale
from hyetos.models.fusion.setup import Setup
from hyetos.models.prediction import Prediction, Request
from hyetos.spatial.conditioning import Conditioner

_FEW_SITES = 5000
_CHUNK_VALUES = 2**19
_TABLE_SIZE = 2**13


@cache
def _shift_table() -> np.ndarray:
    centre = np.sinh(np.linspace(-2.6, 11, 20_000))
    root_mean_square = np.sqrt((centre**2 + 1) * ndtr(centre) + centre * stats.norm.pdf(centre))
    share = (np.arange(_TABLE_SIZE + 1) + 0.5) / (_TABLE_SIZE + 1)
    return np.interp(share / (1 - share), root_mean_square, centre - root_mean_square).astype(np.float32)


def mean_preserving_centre(root: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The c for which max(c + sd·N(0, 1), 0)² has the mean max(root, 0)², so that noise adds no rain."""
    root = np.maximum(root, 0)
    return root + sd * _shift_table()[(root / (root + sd) * (_TABLE_SIZE + 0.999)).astype(np.int32)]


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
            mean, correlated_sd = self._moments(draws, part)
            sd = self._amplitude[part] * np.hypot(correlated_sd, support_sd)
            summary = Prediction.from_draws(self._rain(mean, sd, sd * scores[:, None].astype(np.float32)))
            if self._setup.local:
                summary.mean = np.mean(np.maximum(mean, 0) ** 2, axis=0)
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
        mean, correlated_sd = self._moments(draws, np.arange(self._known.size))
        support_sd = self._support_sd(draws, self._known.size, rng)
        noise = support_sd * rng.standard_normal(mean.shape)
        if self._sites.gauge_like and request.joint:
            conditioner, nothing = Conditioner(setup.gauges.sites.xy, self._sites.xy), np.zeros(len(setup.gauges))
            for row, sd in enumerate(setup.correlated_sd(self._posterior)[draws]):
                noise[row] += sd * conditioner.simulate(setup.error_correlation, nothing, JITTER, rng)
        elif self._sites.gauge_like:
            noise += correlated_sd * rng.standard_normal(mean.shape)
        return self._rain(mean, self._amplitude * np.hypot(correlated_sd, support_sd), self._amplitude * noise)

    def _support_sd(self, draws: np.ndarray, sites: int, rng: np.random.Generator) -> np.ndarray:
        """Of the independent error. The thesis maps the cell's rain without it, and only gauges have t tails."""
        posterior, gauge_like = self._posterior, self._sites.gauge_like
        variance = posterior["support_variance"][draws, None] * (gauge_like or self._setup.local)
        if gauge_like and self._setup.problem.gauge_errors == "independent":
            half = posterior["gauge_nu"][draws, None] / 2
            variance = variance * half / rng.gamma(half, size=(draws.size, sites))
        return np.sqrt(variance).astype(np.float32)

    def _moments(self, draws: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(draws, sites): the mean on the model's scale, and the sd of the correlated error that is left."""
        setup, posterior = self._setup, self._posterior
        mean = posterior["field"][np.ix_(draws, self._cell[part])].astype(np.float32) + self._detail[part]
        if not self._sites.gauge_like:
            return mean, np.zeros((1, 1), np.float32)
        eigenvalues, eigenvectors = setup.problem.spectrum
        between = setup.error_correlation.between(setup.gauges.sites.xy, self._sites.xy[part])
        loadings, sd = (eigenvectors / np.sqrt(eigenvalues)).T @ between, setup.correlated_sd(posterior)[draws, None]
        mean += self._amplitude[part] * sd * (posterior["error_score"][draws] @ loadings)
        return mean, sd * np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 0))

    def _rain(self, mean: np.ndarray, sd: np.ndarray, noise: np.ndarray) -> np.ndarray:
        setup = self._setup
        centre = mean_preserving_centre(mean, sd) if setup.local else mean
        threshold = setup.gauges.wet_threshold if setup.local or self._sites.gauge_like else 0.0
        return to_rain(centre + noise, setup.scale, threshold)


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
