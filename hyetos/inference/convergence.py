"""R-hat, effective sample size and divergences, and what they mean in plain words."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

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
    from arviz_stats.base import array_stats

    chains, draws = monitored.sizes["chain"], monitored.sizes["draw"]
    series = np.concatenate(
        [v.values.reshape(chains, draws, v[0, 0].size).astype(float) for v in monitored.data_vars.values()],
        -1,
    )
    divergences = float(sample_stats["diverging"].sum()) if sample_stats and "diverging" in sample_stats else 0.0
    varying = np.moveaxis(series[..., np.ptp(series, axis=(0, 1)) > 0], -1, 0)
    if draws < 8 or varying.size == 0 or not np.isfinite(series).all():
        return Convergence(np.nan, 1.0, divergences)
    # ArviZ wants two chains for R-hat; the halves of a lone one serve.
    halves = varying if chains > 1 else varying[..., : draws // 2 * 2].reshape(len(varying), 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat, ess = array_stats.rhat(halves), array_stats.ess(varying, method="bulk")
    return Convergence(float(np.fmax.reduce(rhat)), float(np.fmin.reduce(ess)), divergences)
