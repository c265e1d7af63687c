"""Least squares plus inverse-distance weighted residuals (Joseph and Kang 2012; Waken 2016), on arrays.

The estimate and its variance need only the weighted first and second moments of (covariates, residual). Leaving a
station out changes each regression by rank one, so the same moments give every leave-one-out figure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from hyetos.spatial.inverse_distance import inverse_distance_means

_FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class Regression:
    """One time step's least squares. Only the `free` terms are estimated; the others keep their `fixed` slope.

    `station` labels the rows, so that a station can be left out of several steps at once.
    """

    station: np.ndarray
    xy: np.ndarray
    design: np.ndarray
    values: np.ndarray
    free: np.ndarray
    fixed: np.ndarray

    @cached_property
    def inverse_gram(self) -> np.ndarray:
        """(XᵀX)⁻¹, with zeros for the terms that are not free."""
        solver = np.zeros(self.design.T.shape)
        solver[self.free] = np.linalg.pinv(self.design[:, self.free])
        return solver @ solver.T

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.fixed + self.inverse_gram @ (self.design.T @ (self.values - self.design @ self.fixed))

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.values - self.design @ self.coefficients

    @cached_property
    def products(self) -> np.ndarray:
        """Rows of the products of pairs of (covariates, residual). The intercept makes first moments of some."""
        both = np.vstack([self.design.T, self.residuals])
        first, second = np.triu_indices(len(both))
        return both[first] * both[second]

    def without(self, stations: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """For each station left out: the fall in the coefficients, and their covariance σ²(XᵀX)⁻¹.

        NaN where the station alone determines a slope. With None, those of the whole regression.
        """
        spare, squares = self.values.size - self.free.sum(), self.residuals @ self.residuals
        if stations is None:
            return np.zeros((1, self.free.size)), self.inverse_gram[None] * squares / max(spare, 1)
        row = np.minimum(np.searchsorted(self.station, stations), self.station.size - 1)
        present = self.station[row] == stations
        influence = self.design[row] @ self.inverse_gram * present[:, None]
        leverage = (influence * self.design[row]).sum(axis=1)
        inflation = 1 / np.where(leverage < _FULL_LEVERAGE, 1 - leverage, np.nan)
        residual = self.residuals[row] * present
        variance = np.maximum(squares - residual**2 * inflation, 0) / np.maximum(spare - present, 1)
        inverse = self.inverse_gram + influence[:, :, None] * influence[:, None, :] * inflation[:, None, None]
        return influence * (residual * inflation)[:, None], inverse * variance[:, None, None]


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights (distance + delay_km × lag)^−power, with distances measured after right-multiplying by `metric`."""

    power: float
    metric: np.ndarray | None = None
    delay_km: float = 0.0


@dataclass(frozen=True, eq=False)
class Window:
    """The regressions whose residuals are pooled, with their lags in steps. The current one comes first."""

    steps: Sequence[Regression]
    lags: Sequence[float] = (0.0,)

    def predict(self, xy: np.ndarray, design: np.ndarray, weighting: Weighting) -> tuple[np.ndarray, np.ndarray]:
        """The estimate (2.4, 3.2) and the root of its variance (2.6, 3.3)."""
        return self._estimate(xy, design, weighting, None)

    def leave_one_out(self, weighting: Weighting) -> tuple[np.ndarray, np.ndarray]:
        """Each current reading's error and standard error (A.1, A.2), with its station left out of every step."""
        now = self.steps[0]
        estimate, spread = self._estimate(now.xy, now.design, weighting, now.station)
        return now.values - estimate, spread

    def _moments(self, xy: np.ndarray, weighting: Weighting, left_out: np.ndarray | None) -> np.ndarray:
        """(steps, targets, terms + 1, terms + 1): each step's share of the weighted second moments."""
        sizes = [step.values.size for step in self.steps]
        sources, skipped = np.vstack([step.xy for step in self.steps]), None
        if weighting.metric is not None:
            xy, sources = xy @ weighting.metric, sources @ weighting.metric
        if left_out is not None:
            stations = np.concatenate([step.station for step in self.steps])
            skipped = np.where(np.isin(stations, left_out), np.searchsorted(left_out, stations), -1)
        columns = block_diag(*(step.products for step in self.steps))
        delays = weighting.delay_km * np.repeat(self.lags, sizes)
        means = inverse_distance_means(xy, sources, columns, weighting.power, delays=delays, skipped=skipped)
        width = self.steps[0].free.size + 1
        pair = np.zeros((width, width), int)
        pair[np.triu_indices(width)] = np.arange(width * (width + 1) // 2)
        return np.moveaxis(means.reshape(len(sizes), -1, len(xy))[:, np.maximum(pair, pair.T)], -1, 1)

    def _estimate(
        self, xy: np.ndarray, design: np.ndarray, weighting: Weighting, left_out: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        moments = self._moments(xy, weighting, left_out)
        centre = moments[:, :, 0, :-1].sum(axis=0)
        downdates = [step.without(left_out) for step in self.steps]
        adjustment, variance = np.zeros((2, len(xy)))
        for moment, (fall, covariance) in zip(moments, downdates, strict=True):
            to_residual = np.column_stack([fall, np.ones(len(fall))])
            adjustment += (moment[:, 0] * to_residual).sum(axis=1)
            share, first = moment[:, 0, 0], moment[:, 0, :-1]
            variance += _form(to_residual, moment, to_residual)
            variance += (covariance * moment[:, :-1, :-1]).sum(axis=(1, 2))
            variance += _form(share[:, None] * centre - 2 * first, covariance, centre)
            variance += _form(design - centre, covariance, design - centre)
        trend = (design * (self.steps[0].coefficients - downdates[0][0])).sum(axis=1)
        return trend + adjustment, np.sqrt(np.maximum(variance - adjustment**2, 0))


def _form(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", left, matrix, right)
