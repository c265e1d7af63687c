"""Regression-based inverse distance weighting: plain, directional and over time (Waken 2016, chapters 2 to 4)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.contracts import DriftModel
from hyetos.fitting.drift import drift_layers
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Count, Finite, Positive
from hyetos.inference.sampling import Groups, Sampling
from hyetos.spatial.covariance import stretch_matrix
from hyetos.spatial.residual_weighting import Regression, Weighting, Window

_ANGLES = np.arange(0.0, 180.0, 15.0)
_RATIOS = (1.0, 1.5, 2.0, 3.0, 5.0)
_THETAS = 1 / (1 + np.geomspace(1e4, 0.1, 16))
_SMALLEST_CONTRAST = 0.1  # of a layer's spread over its grid, below which the gauges cannot tell its slope
_NEGLIGIBLE_MM = 1e-5
_CHUNK = 2**15


@dataclass(frozen=True, kw_only=True, repr=False)
class RIDW(DriftModel):
    """Gauges regressed on the grids and covariates, plus inverse-distance weighted residuals (Waken 2016, §2.1.3).

        ŷ = xᵀβ + Σ vᵢ eᵢ,   vᵢ ∝ distance^−power,   interval ŷ ± κ s

    s² is the local variance (2.6), and κ a quantile of the leave-one-out errors in units of s.

    Parameters
    ----------
    power
        How fast the weights fall with distance.
    elevation
        Whether elevation is a covariate; by default, when the scene has a DEM.

    Examples
    --------
    >>> maps = hy.RIDW(elevation=False).fit(scene).predict()
    """

    power: Positive = 2.0
    elevation: bool | None = None

    max_gauges = 20_000

    def _candidates(self) -> list[dict[str, float]]:
        """The values of the tuned parameters to try. The first wins a tie."""
        return [{}]

    def _weighting(self, tuned: dict[str, float]) -> Weighting:
        return Weighting(self.power)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return {"parameters": self._calibrate(scene, Window([self.regression(scene)]))}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return self._apply(scene, Window([self.regression(scene)]), groups["parameters"], sites, request)

    def _design(self, scene: Scene, sites: Sites) -> np.ndarray:
        layers = drift_layers(scene, self.elevation)
        return np.column_stack([np.ones(len(sites)), *(scene.layer(name, sites) for name in layers)])

    def regression(self, scene: Scene) -> Regression:
        """A slope that the gauges cannot tell is 0, or 1 for the first grid if no grid has a slope of its own."""
        sites, readings = scene.gauge_sites, scene.readings[0]
        design = self._design(scene, sites)
        usable = np.flatnonzero(np.isfinite(readings) & np.isfinite(design).all(axis=1))
        design = design[usable]
        free, fixed = np.arange(design.shape[1]) == 0, np.zeros(design.shape[1])
        for term, name in enumerate(drift_layers(scene, self.elevation), start=1):
            if free.sum() + 1 < usable.size:
                column, others = design[:, term], design[:, free]
                contrast = np.std(column - others @ np.linalg.lstsq(others, column)[0])
                free[term] = contrast > max(_SMALLEST_CONTRAST * _spread(scene, name), 1e-6 * np.abs(column).max())
        if scene.grids and not free[1 : 1 + len(scene.grids)].any():
            fixed[1] = 1
        return Regression(usable, sites.xy[usable], design, readings[usable], free, fixed)

    def _calibrate(self, scene: Scene, window: Window) -> xr.Dataset:
        """Choose the weights with the least leave-one-out error, and keep those errors for the intervals."""
        now, candidates = window.steps[0], self._candidates()
        trials = [window.leave_one_out(self._weighting(tuned)) for tuned in candidates]
        best = int(np.argmin([np.nansum(error**2).round(12) for error, _ in trials]))
        error, spread = np.full((2, scene.gauges.sizes["station"]), np.nan)
        error[now.station], spread[now.station] = trials[best]
        variables = {"coefficient": ("term", now.coefficients), "loo_error": ("station", error)}
        terms = ["intercept", *drift_layers(scene, self.elevation)]
        return xr.Dataset(
            {**variables, "loo_sd": ("station", spread), **candidates[best]},
            {"term": terms, "station": scene.gauges["station"].values},
        )

    def _apply(self, scene: Scene, window: Window, fitted: xr.Dataset, sites: Sites, request: Request) -> Prediction:
        weighting = self._weighting({name: float(fitted[name]) for name in self._candidates()[0]})
        design = self._design(scene, sites)
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(sites), _CHUNK))
        estimate, spread = np.hstack([window.predict(sites.xy[part], design[part], weighting) for part in chunks])
        error, loo_sd = fitted["loo_error"].values, fitted["loo_sd"].values
        readings, wet_threshold = scene.readings[0], scene.observations().wet_threshold
        # Dry readings that were predicted dry would make κ too small wherever it rains.
        informative = (loo_sd > _NEGLIGIBLE_MM) & (np.maximum(readings, readings - error) >= wet_threshold)
        ratios = np.abs(error[informative]) / loo_sd[informative] if informative.any() else np.ones(1)
        return _calibrated(estimate, spread, ratios, wet_threshold, request)


@dataclass(frozen=True, kw_only=True, repr=False)
class DRIDW(RIDW):
    """RIDW whose weights reach further along one axis (Waken 2016, chapter 4).

    Parameters
    ----------
    power, elevation
        As for `RIDW`.
    angle
        The axis θ, in degrees clockwise from north, such as the wind's. By default it is tuned.
    ratio
        γ: distances along the axis count this many times less. By default it is tuned.

    Examples
    --------
    >>> maps = hy.DRIDW(angle=45, ratio=2).fit(scene).predict()
    """

    angle: Finite | None = None
    ratio: Annotated[float, Field(ge=1, le=1000)] | None = None

    def _candidates(self) -> list[dict[str, float]]:
        angles = _ANGLES if self.angle is None else [self.angle]
        ratios = _RATIOS if self.ratio is None else [self.ratio]
        return [{"angle": a, "ratio": r} for r in ratios for a in (angles if r > 1 else angles[:1])]

    def _weighting(self, tuned: dict[str, float]) -> Weighting:
        return Weighting(self.power, stretch_matrix(tuned["ratio"], tuned["angle"]))


@dataclass(frozen=True, kw_only=True, repr=False)
class STRIDW(RIDW):
    """RIDW that also weighs the residuals of earlier steps (Waken 2016, chapter 3).

        distance = √(θ × km + (1 − θ) × lag in steps)

    Parameters
    ----------
    power
        The root halves it: 4 gives RIDW's inverse squares in space, and 2 is the thesis's.
    elevation
        As for `RIDW`.
    window
        The number of steps that are pooled, the current one included.
    theta
        θ. By default it is tuned at each step.

    Examples
    --------
    >>> maps = hy.STRIDW(window=2, theta=0.5).fit(hours).predict()
    """

    power: Positive = 4.0
    window: Count = 3
    theta: Annotated[float, Field(gt=0, le=1)] | None = None

    fits_series = True
    needs = ("times",)

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return ()

    def _candidates(self) -> list[dict[str, float]]:
        return [{"theta": theta} for theta in (_THETAS if self.theta is None else [self.theta])]

    def _weighting(self, tuned: dict[str, float]) -> Weighting:
        return Weighting(self.power / 2, delay_km=1 / tuned["theta"] - 1)

    def _earlier(self, scene: Scene, step: int) -> dict[int, float]:
        """The lag of each step in the window, newest first. A gap in the times counts as the steps it lacks."""
        times = scene.gauges["time"].values
        lags = (times[step] - times[: step + 1]) / np.diff(times).min() if step else np.zeros(1)
        return {int(index): lags[index] for index in np.flatnonzero(lags < self.window - 0.5)[::-1]}

    def _window(self, regressions: Sequence[Regression], lags: Sequence[float]) -> Window | None:
        usable = [index for index, one in enumerate(regressions) if one.values.size >= self.min_gauges]
        return Window([regressions[i] for i in usable], [lags[i] for i in usable]) if 0 in usable else None

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        regressions, fitted = [], []
        for step in range(scene.step_count):
            now, lags = scene.step(step), self._earlier(scene, step)
            regressions.append(self.regression(now))
            if window := self._window([regressions[index] for index in lags], list(lags.values())):
                fitted.append(self._calibrate(now, window).expand_dims(time=now.gauges["time"].values))
        if skipped := scene.step_count - len(fitted):
            warnings.warn(
                f"{skipped} steps have fewer than {self.min_gauges} gauges with a reading and a grid value, "
                "so STRIDW leaves them missing.",
                DataWarning,
                stacklevel=2,
            )
        return {"parameters": xr.concat(fitted, "time")} if fitted else {}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        now, lags = scene.step(request.step), self._earlier(scene, request.step)
        window = self._window([self.regression(scene.step(index)) for index in lags], list(lags.values()))
        if window is None or now.is_dry():
            nothing = np.full(len(sites), np.nan if window is None else 0.0)
            return _calibrated(nothing, nothing, np.ones(1), 1.0, request)
        return self._apply(now, window, groups["parameters"].sel(time=now.gauges["time"].values[0]), sites, request)


def _spread(scene: Scene, name: str) -> float:
    """A layer's standard deviation over its grid."""
    grid = scene.field(name) if name in scene.grids else scene.dem if name == ELEVATION else scene.covariates[name]
    return 0.0 if grid is None else float(np.nanstd(grid.values))


def _calibrated(
    estimate: np.ndarray, spread: np.ndarray, ratios: np.ndarray, wet_threshold: float, request: Request
) -> Prediction:
    """The distribution whose central intervals are estimate ± κ·spread at every level, clipped at zero."""

    def multiple(probability: np.ndarray) -> np.ndarray:
        # The k-th of n ratios bounds a new one with probability k / (n + 1).
        levels = np.arange(ratios.size + 1) / (ratios.size + 1)
        return np.sign(probability - 0.5) * np.interp(np.abs(2 * probability - 1), levels, ordered)

    ordered = np.append(0, np.sort(ratios))
    needed = (wet_threshold - estimate) / np.maximum(spread, 1e-12)
    within = np.interp(np.abs(needed), ordered, np.arange(ratios.size + 1) / (ratios.size + 1), right=1)
    quantiles = np.maximum(estimate + multiple(request.levels)[:, None] * spread, 0)
    result = Prediction(np.maximum(estimate, 0), spread, quantiles, (1 - np.sign(needed) * within) / 2)
    if request.members and not request.joint:
        draws = estimate + spread * multiple(request.rng.random((request.members, estimate.size)))
        result.members = np.where(draws < wet_threshold, 0.0, draws)
    return result
