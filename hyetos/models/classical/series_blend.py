"""Kriged bias factors and residuals for a series (Verdin 2013, chapter 4)."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.data.time.intervals import time_label
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.fitting.settings import Positive
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.classical.blending import FEWEST_PAIRS, Blend, grid_at_gauges, warn_of_unpaired_steps
from hyetos.models.classical.kriging import variogram_from, variogram_group
from hyetos.spatial.kriging import Kriged, krige
from hyetos.spatial.variogram import Variogram, fit_variogram

_FEWEST_STEPS = 5  # with rain, for a season to have factors of its own
_UNFITTED = Variogram(np.nan, np.nan, np.nan)


@dataclass(frozen=True, kw_only=True, repr=False)
class SeriesBlend(Blend):
    """A bias factor that is fixed within a season, and a residual for each step (Verdin 2013, chapter 4).

        rain(s, t) = β(s)·satellite(s, t) + ε(s, t)

    β is fitted at each station by least squares. Then β, and ε at each step, are kriged as in `CoKriging`.

    Parameters
    ----------
    grid, elevation
        As for `CoKriging`.
    season
        The steps that share their factors: those of one calendar "month" or "pentad" in all years, or "all".
    completeness
        The share of a season's steps that a station needs for a factor.
    factor_limits
        A station's factor outside these is discarded.

    Examples
    --------
    >>> maps = hy.SeriesBlend(season="all").fit(hours).predict()
    """

    season: Literal["month", "pentad", "all"] = "month"
    completeness: Annotated[float, Field(ge=0, le=1)] = 2 / 3
    factor_limits: tuple[Positive, Positive] = (0.5, 2.0)

    fits_series = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor_limits[0] >= self.factor_limits[1]:
            raise InputError(f"factor_limits={self.factor_limits} is empty. Give the lower limit first.")

    def _seasons(self, scene: Scene) -> np.ndarray:
        """Each step's month (1 to 12) or pentad (1 to 72), or 0."""
        if scene.times is None or self.season == "all":
            return np.zeros(scene.step_count, int)
        inside = scene.times - np.timedelta64(int(time_label(scene.gauges) == "end"), "s")
        month, day = inside.month.to_numpy(int), inside.day.to_numpy(int)
        return month if self.season == "month" else 6 * (month - 1) + np.minimum((day - 1) // 5, 5) + 1

    def _station_factors(self, readings: np.ndarray, satellite: np.ndarray) -> np.ndarray:
        """Slopes through the origin; NaN for the stations that fail a screen."""
        paired = np.isfinite(readings + satellite)
        power = np.sum(satellite**2, axis=0, where=paired)
        factors = np.sum(readings * satellite, axis=0, where=paired) / np.where(power > 0, power, np.nan)
        complete = paired.sum(axis=0) >= self.completeness * paired.any(axis=1).sum() - 1e-9
        lower, upper = self.factor_limits
        return np.where(complete & (factors >= lower) & (factors <= upper), factors, np.nan)

    def _fit_factors(self, scene: Scene, satellite: np.ndarray) -> Groups:
        readings, seasons = scene.readings, self._seasons(scene)
        overall, labels = self._station_factors(readings, satellite), np.unique(seasons)
        places, rows, variograms = self._places(scene, scene.gauge_sites), [], []
        for label in labels:
            steps = seasons == label
            own = self._station_factors(readings[steps], satellite[steps])
            enough = (readings[steps] > 0).any(axis=1).sum() >= _FEWEST_STEPS and np.isfinite(own).sum() >= FEWEST_PAIRS
            rows.append(own if enough else overall)
            variograms.append(_fitted(places, rows[-1]))
        if _UNFITTED in variograms and (readings > 0).any():
            warnings.warn(
                f"Fewer than {FEWEST_PAIRS} stations pass the screens in {variograms.count(_UNFITTED)} of "
                f"{labels.size} seasons, where SeriesBlend takes a bias factor of 1. Widen factor_limits, or "
                "aggregate the scene to longer steps.",
                DataWarning,
                stacklevel=2,
            )
        coords = {"season": labels, "station": scene.gauges["station"].values}
        return {
            "factors": xr.Dataset({"bias_factor": (("season", "station"), rows)}, coords),
            "factor_variogram": _stacked(variograms, "season").assign_coords(season=labels),
        }

    def _factor(self, scene: Scene, groups: Groups, season: int, sites: Sites) -> Kriged:
        factors = groups["factors"]["bias_factor"].sel(season=season).values
        kept = np.isfinite(factors)
        if kept.sum() < FEWEST_PAIRS:
            return Kriged(np.ones(len(sites)), np.zeros(len(sites)))
        variogram = variogram_from(groups["factor_variogram"].sel(season=season))
        places, targets = self._places(scene, scene.gauge_sites[kept]), self._places(scene, sites)
        mean, variance = krige(variogram, places, factors[kept], targets, noisy=False)
        return Kriged(np.clip(mean, *self.factor_limits), variance)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        satellite, seasons = grid_at_gauges(scene, self.grid), self._seasons(scene)
        warn_of_unpaired_steps(scene, self.grid, np.isfinite(scene.readings + satellite))
        groups, places = self._fit_factors(scene, satellite), self._places(scene, scene.gauge_sites)
        factors = {label: self._factor(scene, groups, label, scene.gauge_sites).mean for label in set(seasons)}
        residuals = scene.readings - satellite * [factors[label] for label in seasons]
        return groups | {"variogram": _stacked([_fitted(places, row) for row in residuals], "step")}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        step, season = scene.step(request.step), self._seasons(scene)[request.step]
        factor, blended = self._factor(scene, groups, season, sites), None
        places, residuals = self.paired_errors(step, self._factor(scene, groups, season, scene.gauge_sites).mean)
        if residuals.size >= FEWEST_PAIRS:
            variogram = variogram_from(groups["variogram"].isel(step=request.step))
            residual = krige(variogram, places, residuals, self._places(scene, sites), noisy=sites.gauge_like)
            satellite = self._satellite(step, sites)
            variance = satellite**2 * factor.variance + residual.variance
            blended = Kriged(factor.mean * satellite + residual.mean, variance)
        result = self._blend(step, sites, request, blended)
        result.extras["bias_factor"] = Extra(factor.mean, "1", "factor by which the grid is multiplied")
        return result


def _fitted(places: np.ndarray, values: np.ndarray) -> Variogram:
    known = np.isfinite(values)
    if known.sum() < FEWEST_PAIRS:
        return _UNFITTED
    return fit_variogram(places[known], values[known], family="exponential")


def _stacked(variograms: list[Variogram], dim: str) -> xr.Dataset:
    return xr.concat([variogram_group(variogram) for variogram in variograms], dim)
