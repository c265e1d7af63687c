"""R-hat, effective sample size and divergences, and what they mean in plain words."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtri

MAX_RHAT, MIN_ESS = 1.05, 100  # beyond these a fit fails
GOOD_RHAT, GOOD_ESS = 1.01, 400  # the standard of Vehtari et al. (2021)
LONGER_RUNS = (2, 4, 8, 16)  # the multiples of the first length that draws="auto" may try


@dataclass(frozen=True)
class Convergence:
    """The worst figures over the monitored parameters. NaN where nothing was sampled."""

    rhat_max: float = np.nan
    ess_bulk_min: float = np.nan
    divergences: float = np.nan

    @property
    def meets_standard(self) -> bool:
        return not (self.rhat_max > GOOD_RHAT or self.ess_bulk_min < GOOD_ESS)

    def problems(self) -> list[str]:
        found = []
        if self.rhat_max > MAX_RHAT:
            found.append(f"the chains disagree (R-hat {self.rhat_max:.3f}, above {MAX_RHAT})")
        if self.ess_bulk_min < MIN_ESS:
            found.append(f"the draws are worth only {self.ess_bulk_min:.0f} independent ones (under {MIN_ESS})")
        if self.divergences > 0:
            found.append(f"{self.divergences:.0f} transitions diverged")
        return found


def check_convergence(monitored: xr.Dataset, sample_stats: xr.Dataset | None = None) -> Convergence:
    """ArviZ's figures, without the second that it takes to import."""
    chains, draws = monitored.sizes["chain"], monitored.sizes["draw"]
    series = np.concatenate(
        [v.values.reshape(chains, draws, v[0, 0].size).astype(float) for v in monitored.data_vars.values()],
        -1,
    )
    divergences = float(sample_stats["diverging"].sum()) if sample_stats and "diverging" in sample_stats else 0.0
    varying = np.moveaxis(series[..., np.ptp(series, axis=(0, 1)) > 0], -1, 0)
    if draws < 8 or varying.size == 0 or not np.isfinite(series).all():
        return Convergence(np.nan, 1.0, divergences)
    # R-hat wants two chains; the halves of a lone one serve.
    halves = _split(varying if chains > 1 else varying[..., : draws // 2 * 2].reshape(len(varying), 2, -1))
    scores, folded = _normal_scores(halves), np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.fmax(_rhat(scores), _rhat(_normal_scores(folded)))
        ess = _effective_size(scores if chains > 1 else _normal_scores(_split(varying)))
    return Convergence(float(np.fmax.reduce(rhat)), float(np.fmin.reduce(ess)), divergences)


def _split(series: np.ndarray) -> np.ndarray:
    """(quantities, chains, draws) with each chain cut in two."""
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    count = series[0].size
    table, scores = ndtri((np.arange(2 * count + 1) / 2 + 1 / 8) / (count + 1 / 4)), []
    for values in series:
        _, place, ties = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        scores.append(table[(2 * ties.cumsum() - ties)[place]])
    return np.reshape(scores, series.shape)


def _rhat(series: np.ndarray) -> np.ndarray:
    within, draws = series.var(axis=2, ddof=1).mean(axis=1), series.shape[2]
    return np.sqrt(series.mean(axis=2).var(axis=1, ddof=1) / within + (draws - 1) / draws)


def _effective_size(series: np.ndarray) -> np.ndarray:
    """By the initial monotone sequence of Geyer (1992)."""
    (count, chains, draws), means = series.shape, series.mean(axis=2, keepdims=True)
    power = (np.abs(np.fft.rfft(series - means, 2 * draws)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(power)[:, :draws] / draws
    within = covariance[:, :1]
    correlation = 1 - (within * draws / (draws - 1) - covariance) / (within + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    pairs = correlation[:, : max((draws - 1) // 2, 1) * 2].reshape(count, -1, 2).sum(axis=2)
    last = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), pairs.shape[1] - 1)
    total = (np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < last[:, None])).sum(axis=1)
    rest = correlation[np.arange(count), 2 * last]
    time = 2 * total - 1 + np.where(pairs[np.arange(count), last] >= 0, rest, np.maximum(rest, 0))
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))
