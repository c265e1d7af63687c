"""From the posterior on the lattice to rain at any places."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hyetos.data.sites import Sites
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import Trace, spread_indices
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.sampler.kernel import JITTER
from hyetos.models.fusion.square_roots import mean_square
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.spectral import WaveField

_FEW_SITES = 5000
_CHUNK_VALUES = 2**19


class Scatter(NamedTuple):
    """(draws, places): a draw's deviation from the posterior mean, the sd that it leaves unknown, and that of both."""

    deviation: np.ndarray
    unseen_sd: np.ndarray
    total_sd: np.ndarray


class _CorrelatedError:
    """The gauges' correlated error at some places. Among many, its spread is taken at the centres of their cells."""

    def __init__(self, design: Design, posterior: Trace, sites: Sites, cell: np.ndarray) -> None:
        (eigenvalues, eigenvectors), gauges = design.problem.spectrum, design.gauges.sites.xy
        self._correlation, self._conditioner = design.error_correlation, Conditioner(gauges, sites.xy)
        self._sd, self._root = design.correlated_sd(posterior)[:, None], design.problem.error_root
        self._modes = self._sd * posterior["error_score"]
        self._mean_modes = self._modes.mean(axis=0)
        at_gauges = self._root @ self._mean_modes
        self.mean = self._conditioner.moments(self._correlation, at_gauges, JITTER)[0].astype(np.float32)

        anchors, self._anchor = sites.xy, np.arange(len(sites))
        if len(sites) > _FEW_SITES:
            cells, self._anchor = np.unique(cell, return_inverse=True)
            anchors = design.centres.xy[cells]
        self._loadings = (eigenvectors / np.sqrt(eigenvalues)).T @ self._correlation.between(gauges, anchors)
        self._spread = np.sqrt(self._modes.var(axis=0) @ self._loadings**2)
        self._unseen = np.sqrt(np.maximum(1 - (self._loadings**2).sum(axis=0), 0))

    def scatter(self, draws: np.ndarray, part: np.ndarray) -> Scatter:
        anchors, index = np.unique(self._anchor[part], return_inverse=True)
        deviation = (self._modes[draws] - self._mean_modes) @ self._loadings[:, anchors]
        unseen_sd = self._sd[draws] * self._unseen[anchors]
        total_sd = np.hypot(self._spread[anchors], unseen_sd)
        return Scatter(*(values.astype(np.float32)[:, index] for values in (deviation, unseen_sd, total_sd)))

    def joint_deviation(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        at_gauges = self._root @ self._modes[draw] / self._sd[draw]
        return self._sd[draw] * self._conditioner.simulate(self._correlation, at_gauges, JITTER, rng) - self.mean


class Predictor:
    """Rain at places of which `input_mm` is the input, or None in the thesis's form, which ignores it.

    The thesis maps the cell's rain alone. In the default form the gauges' two errors are mostly the input's,
    which the field is too close to it to take up, so they belong to the rain on a grid as well.
    """

    def __init__(self, design: Design, posterior: Trace, sites: Sites, input_mm: np.ndarray | None) -> None:
        self.design, self._posterior, self._size = design, posterior, len(sites)
        cell, known = design.blocks.locate(sites, design.means)
        self._known = np.flatnonzero(known if input_mm is None else np.isfinite(input_mm))
        self._sites, self._cell = sites[self._known], cell[self._known]
        within = design.within_cell(self._cell, None if input_mm is None else input_mm[self._known])
        self._detail, self._amplitude = np.array(within, np.float32)
        self._field_alone = not (design.local or sites.gauge_like)

    @cached_property
    def _error(self) -> _CorrelatedError:
        return _CorrelatedError(self.design, self._posterior, self._sites, self._cell)

    @cached_property
    def _waves(self) -> WaveField:
        return WaveField(self._sites.xy)

    def predict(self, request: Request) -> Prediction:
        rng, total, known = request.rng, self._posterior["alpha0"].size, self._known.size
        if not known:
            return Prediction(np.full(self._size, np.nan))
        count = 1000 if known <= _FEW_SITES else 100
        draws, scores = spread_indices(total, count), rng.permutation(ndtri((np.arange(count) + 0.5) / count))
        support_sd, scores = self._support_sd(draws, 1, rng), scores[:, None].astype(np.float32)
        chunks = np.array_split(np.arange(known), known * count // _CHUNK_VALUES + 1)
        parts = [(self._known[part], self._summary(draws, part, support_sd, scores, request.levels)) for part in chunks]
        result = Prediction.assemble(parts, self._size)
        if request.members:
            result.members = np.full((request.members, self._size), np.nan, np.float32)
            batches = np.array_split(np.arange(request.members), known * request.members // _CHUNK_VALUES + 1)
            for batch in (batch for batch in batches if batch.size):
                members = self._members(spread_indices(total, request.members)[batch], request)
                result.members[np.ix_(batch, self._known)] = members
        return result

    def _summary(
        self, draws: np.ndarray, part: np.ndarray, support_sd: np.ndarray, scores: np.ndarray, levels: np.ndarray
    ) -> Prediction:
        centre = self._centre(draws, part)
        if self._field_alone:
            return Prediction.from_draws(np.maximum(centre, 0), levels)
        scatter = self._error.scatter(draws, part)
        noise = scatter.deviation + np.hypot(scatter.unseen_sd, support_sd) * scores
        noise_sd = np.hypot(scatter.total_sd, support_sd)
        summary = Prediction.from_draws(self._rain(centre, noise, noise_sd, part), levels)
        if self.design.local:
            summary.mean = self._mean(centre, noise_sd, part)
        return summary

    def _mean(self, centre: np.ndarray, noise_sd: np.ndarray, part: np.ndarray) -> np.ndarray:
        """From the first two moments of the root, since a few draws would miss the rain where it is unlikely."""
        sd = np.sqrt(centre.var(axis=0) + self._amplitude[part] ** 2 * np.mean(noise_sd**2, axis=0))
        return mean_square(centre.mean(axis=0, dtype=float), sd, self.design.error_scale.wet_root)

    def _members(self, draws: np.ndarray, request: Request) -> np.ndarray:
        rng, part = request.rng, np.arange(self._known.size)
        centre = self._centre(draws, part)
        if self._field_alone:
            return np.maximum(centre, 0)
        scatter, support_sd = self._error.scatter(draws, part), self._support_sd(draws, part.size, rng)
        if request.joint:
            noise = np.array([self._error.joint_deviation(draw, rng) for draw in draws])
        else:
            noise = scatter.deviation + scatter.unseen_sd * rng.standard_normal(centre.shape)
        if request.joint and self.design.local:
            # White noise would cancel in a sum over cells, and leave an areal total with no uncertainty.
            noise += support_sd * np.array([self._waves.draw(self.design.support_correlation, rng) for _ in draws])
        else:
            noise += support_sd * rng.standard_normal(centre.shape)
        return self._rain(centre, noise, np.hypot(scatter.total_sd, support_sd), part)

    def _support_sd(self, draws: np.ndarray, sites: int, rng: np.random.Generator) -> np.ndarray:
        """Of the independent error. Only gauges have t tails."""
        variance = self._posterior["support_variance"][draws, None]
        if self._sites.gauge_like and self.design.problem.gauge_errors == "independent":
            half = self._posterior["gauge_nu"][draws, None] / 2
            variance = variance * half / rng.gamma(half, size=(draws.size, sites))
        return np.sqrt(variance).astype(np.float32)

    def _centre(self, draws: np.ndarray, part: np.ndarray) -> np.ndarray:
        field = self._posterior["field"][np.ix_(draws, self._cell[part])] + self._detail[part]
        return field if self._field_alone else field + self._amplitude[part] * self._error.mean[part]

    def _rain(self, centre: np.ndarray, noise: np.ndarray, noise_sd: np.ndarray, part: np.ndarray) -> np.ndarray:
        return self.design.link.rain(centre + self._amplitude[part] * noise)
