"""Single and double optimal estimation under fractional coverage (Seo 1998)."""

import warnings
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field
from scipy.special import ndtri

from hyetos.data.scene import Scene, gauge_resolution
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.contracts import Model
from hyetos.fitting.drift import chosen_grid
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import NonNegative, Positive
from hyetos.inference.sampling import Groups, Sampling, spread_indices
from hyetos.models.classical.kriging import Neighbours
from hyetos.spatial.intermittent import Correlogram, Estimate, estimate_intermittent, fit_correlograms

CorrelogramSetting = tuple[Annotated[float, Field(gt=0, le=1)], Positive]

_MOST_CELLS, _MOST_GRID_STEPS = 2000, 500


@dataclass(frozen=True, kw_only=True, repr=False)
class SOE(Model):
    """Single optimal estimation: simple kriging with a covariance that allows for dry areas (Seo 1998).

        cov = σ_R²·m_I(1 − m_I)·ρ_R·ρ_I + m_R²·m_I(1 − m_I)·ρ_I + σ_R²·m_I²·ρ_R

    The wet share m_I, and the mean m_R and variance σ_R² of positive rain, come from the nearest gauges at each
    step. The correlograms ρ_I and ρ_R hold for all steps.

    Parameters
    ----------
    neighbours
        The number of nearest gauges.
    detection_limit
        Estimates below this many mm are set to zero; by default, the step in which the gauges report.
    occurrence, amount
        ρ_I and ρ_R, each as (correlation at zero lag, effective range in km); by default estimated.
    correlograms_from
        What they are estimated from, over all steps: "gauges", or the name of a grid.

    Examples
    --------
    >>> maps = hy.SOE(neighbours=10).fit(hours).predict()
    """

    neighbours: Neighbours = 15
    detection_limit: NonNegative | None = None
    occurrence: CorrelogramSetting | None = None
    amount: CorrelogramSetting | None = None
    correlograms_from: str = "gauges"

    fits_series = True
    _double: ClassVar[bool] = False

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if self.correlograms_from != "gauges":
            chosen_grid(scene, self.correlograms_from)

    def _limit(self, scene: Scene) -> float:
        return gauge_resolution(scene.readings) if self.detection_limit is None else self.detection_limit

    def _climatology(self, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
        """The places and the (steps, places) rain that the correlograms are estimated from."""
        name = self.correlograms_from
        if name == "gauges":
            return scene.gauge_sites.xy, scene.readings
        cells = Sites.of_grid(scene.grids[name], scene.plane)
        cells = cells[np.random.default_rng(0).choice(len(cells), min(len(cells), _MOST_CELLS), replace=False)]
        steps = np.unique(spread_indices(scene.step_count, _MOST_GRID_STEPS))
        rain = np.array([scene.step(step).layer(name, cells) for step in steps])
        return cells.xy, np.where(rain < self._limit(scene), 0, rain)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sparse := int((np.isfinite(scene.readings).sum(axis=1) < self.min_gauges).sum()):
            warnings.warn(
                f"{sparse} of {scene.step_count} steps have fewer than {self.min_gauges} readings, "
                f"so {type(self).__name__} leaves them missing.",
                DataWarning,
                stacklevel=2,
            )
        pairs = [self.occurrence, self.amount]
        if None in pairs:
            fitted = fit_correlograms(*self._climatology(scene))
            pairs = [given or found for given, found in zip(pairs, fitted, strict=True)]
        at_zero, range_km = np.array(pairs).T
        found = {"at_zero": ("of", at_zero), "range_km": ("of", range_km), "detection_limit": self._limit(scene)}
        return {"correlograms": xr.Dataset(found, {"of": ["occurrence", "amount"]})}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        gauges, fitted = scene.step(request.step).observations(), groups["correlograms"]
        estimate = Estimate(*np.full((3, len(sites)), np.nan))
        if len(gauges) >= self.min_gauges:
            occurrence, amount = map(Correlogram, fitted["at_zero"].values, fitted["range_km"].values)
            estimate = estimate_intermittent(
                gauges.sites.xy, gauges.precip, sites.xy, occurrence, amount,
                neighbours=self.neighbours, double=self._double,
            )  # fmt: skip
        return _as_prediction(estimate, float(fitted["detection_limit"]), request)


@dataclass(frozen=True, kw_only=True, repr=False)
class DOE(SOE):
    """Double optimal estimation: the probability of rain times the amount given rain, each kriged (Seo 1998).

        E[Z₀ | z] = Pr[Z₀ > 0 | z] · E[Z₀ | z, Z₀ > 0]

    It takes the settings of `SOE`.

    Examples
    --------
    >>> maps = hy.DOE(neighbours=10).fit(hours).predict()
    """

    _double = True


def _as_prediction(estimate: Estimate, limit: float, request: Request) -> Prediction:
    """Quantiles take rain to be zero or lognormal, with the estimated probability, mean and variance."""
    mean, variance, wet = estimate
    chance, expected = np.maximum(wet, 1e-9), np.maximum(mean, 1e-9)
    log_variance = np.log(np.maximum(chance * (1 + variance / expected**2), 1))
    median, log_sd = mean / chance * np.exp(-log_variance / 2), np.sqrt(log_variance)

    def quantiles(levels: np.ndarray) -> np.ndarray:
        beyond = (1 - levels) / chance
        rain = median * np.exp(-log_sd * ndtri(np.clip(beyond, 1e-12, 1 - 1e-12)))
        return np.where((beyond >= 1) | (rain < limit / 2), 0, rain)

    result = Prediction(np.where(mean < limit, 0, mean), np.sqrt(variance), quantiles(request.levels[:, None]), wet)
    if request.members and not request.joint:
        result.members = quantiles(request.rng.random((request.members, mean.size)))
    return result
