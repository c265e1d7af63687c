"""Optimal estimation of rain that covers only part of the region (Seo 1998). Equation numbers are the paper's."""

from typing import NamedTuple, Self

import numpy as np
from numba import njit

from hyetos.spatial.covariance import network_scales
from hyetos.spatial.kriging import JITTER, Kriged, KrigingSystem, Neighbourhoods, neighbourhoods
from hyetos.spatial.small_algebra import factorise, solve_factored
from hyetos.spatial.variogram import Empirical, Variogram, empirical_variogram

_FEWEST_WET = 5  # for a step's amounts to be standardised
_FEWEST_PAIRS = 30
_REPAIRS = (1.0, 0.9, 0.7, 0.4, 0.0)


class Correlogram(NamedTuple):
    """ρ(h) = ρ₀·exp(−3h / range_km) between different gauges (34), so the paper's L is a third of the range."""

    at_zero: float
    range_km: float

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return self.at_zero * Variogram(1.0, self.range_km).correlation(distance)

    def among(self, distances: np.ndarray) -> np.ndarray:
        return np.maximum(self(distances), np.eye(distances.shape[-1]))


def empirical_correlograms(places: np.ndarray, rain: np.ndarray) -> tuple[Empirical, Empirical]:
    """1 − ρ of occurrence and of positive amounts, pooled over (steps, places) of rain.

    Amounts are standardised step by step. Occurrence is not, so that a step with one stray tip counts for little.
    """
    present, wet = np.isfinite(rain).sum(axis=1), (rain > 0).sum(axis=1)
    cover = wet / np.maximum(present, 1)
    variance = np.average(cover * (1 - cover), weights=present**2 + 1e-9)
    occurrence = empirical_variogram(places, rain if variance else rain[:0], threshold=0)
    amounts = np.where(rain > 0, rain, np.nan)[wet >= _FEWEST_WET]
    spread = np.nanstd(amounts, axis=1, ddof=1, keepdims=True)
    standardised = amounts / np.where(spread > 1e-9, spread, np.nan)
    return occurrence._replace(semivariance=occurrence.semivariance / variance), empirical_variogram(
        places, standardised
    )


def fit_correlograms(places: np.ndarray, rain: np.ndarray) -> tuple[Correlogram, Correlogram]:
    """ρ_I and ρ_R by least squares with weights pairs / lag². Without enough pairs: 0.9, and a third of the extent."""
    spacing, extent = network_scales(places)
    ranges = np.geomspace(spacing, 4 * extent, 200)

    def fit(found: Empirical) -> Correlogram:
        if found.pairs.sum() < _FEWEST_PAIRS or found.pairs.size < 3:
            return Correlogram(0.9, extent / 3)
        weights, observed = found.pairs / np.maximum(found.lag_km, spacing) ** 2, 1 - found.semivariance
        shapes = Correlogram(1.0, 1.0)(found.lag_km / ranges[:, None])
        at_zero = np.clip(shapes @ (weights * observed) / (shapes**2 @ weights), 0.05, 0.99)
        best = np.argmin((at_zero[:, None] * shapes - observed) ** 2 @ weights)
        return Correlogram(float(at_zero[best]), float(ranges[best]))

    occurrence, amount = map(fit, empirical_correlograms(places, rain))
    return occurrence, amount


class Moments(NamedTuple):
    """m_I, m_R and σ_R²: the share of wet gauges, and the mean and variance of their amounts."""

    cover: np.ndarray
    wet_mean: np.ndarray
    wet_variance: np.ndarray

    @classmethod
    def of(cls, rain: np.ndarray) -> Self:
        """From (sets, size) readings, as (sets, 1). One wet gauge gives σ_R = m_R, as for exponential amounts."""
        wet = (rain > 0).sum(axis=1, keepdims=True)
        mean = rain.sum(axis=1, keepdims=True) / np.maximum(wet, 1)
        squares = np.sum((rain - mean) ** 2, axis=1, keepdims=True, where=rain > 0)
        variance = np.where(wet > 1, squares / np.maximum(wet - 1, 1), mean**2)
        return cls(wet / rain.shape[1], mean, np.maximum(variance, 1e-12 * mean**2))

    def take(self, index: np.ndarray | tuple) -> Self:
        return type(self)(*(part[index] for part in self))

    def covariance(self, occurrence: np.ndarray | float, amount: np.ndarray | float) -> np.ndarray:
        """(33), at the correlations ρ_I and ρ_R."""
        patchiness = self.cover * (1 - self.cover) * occurrence
        return self.wet_variance * amount * (patchiness + self.cover**2) + self.wet_mean**2 * patchiness


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    prob_wet: np.ndarray


def estimate_intermittent(
    places: np.ndarray,
    rain: np.ndarray,
    targets: np.ndarray,
    occurrence: Correlogram,
    amount: Correlogram,
    *,
    neighbours: int,
    double: bool,
) -> Estimate:
    """Single or `double` optimal estimation. Both take the probability of rain from indicator kriging (5)."""
    result = np.empty((3, len(targets)))
    for chunk, near in neighbourhoods(places, targets, neighbours):
        readings = rain[near.members]
        moments = Moments.of(readings)
        among = occurrence.among(near.among), amount.among(near.among)
        cross = occurrence(near.to_target), amount(near.to_target)
        anomaly = KrigingSystem(among[0], (readings > 0) - moments.cover).predict(cross[0], near.of_target).mean
        wet = np.clip(moments.cover[near.of_target, 0] + anomaly, 0, 1)
        if double:
            mean, variance = _given_rain(readings, *(part[:, 0] for part in moments), *among, *cross, near.of_target)
            result[:, chunk] = wet * mean, wet * (variance + (1 - wet) * mean**2), wet  # (1d), (2c)
        else:
            result[:, chunk] = *_single(readings, moments, among, cross, near), wet
    return Estimate(*result)


def _single(
    readings: np.ndarray,
    moments: Moments,
    among: tuple[np.ndarray, np.ndarray],
    cross: tuple[np.ndarray, np.ndarray],
    near: Neighbourhoods,
) -> Kriged:
    """Simple kriging with the covariance (33): equations (29) to (31)."""
    mean, variance = moments.cover * moments.wet_mean, moments.covariance(1.0, 1.0)
    unit, which = np.where(variance > 0, variance, 1.0), near.of_target
    system = KrigingSystem(moments.take(np.s_[..., None]).covariance(*among) / unit[..., None], readings - mean)
    anomaly, left = system.predict(moments.take(which).covariance(*cross) / unit[which], which)
    return Kriged(np.maximum(mean[which, 0] + anomaly, 0), variance[which, 0] * np.maximum(left, 0))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _given_rain(
    readings: np.ndarray, cover: np.ndarray, wet_mean: np.ndarray, wet_variance: np.ndarray,
    occurrence: np.ndarray, amount: np.ndarray, to_occurrence: np.ndarray, to_amount: np.ndarray, of_target: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The mean (11) and variance (13) at each target, given that it rains there. Q differs for every target.

    (26) is an approximation, so Q may not be positive definite. The gauges' joint probabilities are then drawn
    towards independence, which always gives a valid covariance.
    """
    size = readings.shape[1]
    mean, variance = np.zeros(of_target.size), np.zeros(of_target.size)
    q, factor = np.empty((size, size)), np.empty((size, size))
    wet, cross, weights, jitter = np.empty(size), np.empty(size), np.empty(size), np.full(size, JITTER)
    for target in range(of_target.size):
        at = of_target[target]
        m, reach, rho_i, rho_r = cover[at], to_occurrence[target], occurrence[at], amount[at]
        if m == 0:
            continue
        level = wet_mean[at] ** 2 / wet_variance[at]  # covariances are in units of σ_R²
        for i in range(size):
            wet[i] = m + (1 - m) * reach[i]  # (19)
            cross[i] = to_amount[target, i] * wet[i]  # (20)
        for trust in _REPAIRS:
            for i in range(size):
                for j in range(i):
                    # The weights (27) and (28) sum to this ratio, which is finite for gauges at one place.
                    omega = min((reach[i] + reach[j]) / (1 + rho_i[i, j]), 1.0)
                    apart = wet[i] * wet[j]
                    excess = trust * ((m + (1 - m) * omega) * (m + (1 - m) * rho_i[i, j]) - apart)  # (25), (26)
                    q[i, j] = rho_r[i, j] * (apart + excess) + level * excess  # (24)
                q[i, i] = wet[i] * (1 + level * (1 - wet[i]))
            factorise(q, jitter, factor)
            sound, explained, anomaly = True, 0.0, 0.0
            for i in range(size):
                weights[i] = cross[i]
                sound = sound and factor[i, i] ** 2 > 0.01 * (q[i, i] - wet[i]) + JITTER / 2
            if not sound and trust > 0:
                continue
            solve_factored(factor, weights)
            for i in range(size):
                explained += weights[i] * cross[i]
                anomaly += weights[i] * (readings[at, i] - wet_mean[at] * wet[i])
            mean[target], variance[target] = (
                max(wet_mean[at] + anomaly, 0.0),
                wet_variance[at] * max(1 - explained, 0.0),
            )
            if explained <= 1:
                break
    return mean, variance
