"""Rain and the bias factor at new places."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.latent import LatentDraw, predict_latent, simulate_member
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.inference.links import Link
from hyetos.inference.sampling import Groups, flat_draws, spread_indices
from hyetos.models.varying_bias.design import Design
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, NUGGET_FLOOR, BiasProblem, StepPrecisions
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation

if TYPE_CHECKING:
    from hyetos.models.varying_bias.model import VaryingBias


def step_sills(problem: BiasProblem, draw: dict[str, Any], steps: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The sills of the problem's `steps`: the draw's if they were `fitted`, else an estimate given the draw."""
    own, sill = np.isin(steps, fitted), np.empty(steps.size)
    if not own.all():
        precisions = StepPrecisions(problem, draw["range_km"], draw["nugget"])
        sill = precisions.sill_scale(problem.residuals(draw["log_bias"])) / problem.sill_shape
    sill[own] = draw["sill"][np.searchsorted(fitted, steps[own])]
    return sill


class StepPredictor:
    """Prediction at one step, at sites that the grid covers."""

    def __init__(self, model: "VaryingBias", scene: Scene, groups: Groups, step: int) -> None:
        self._scene, self.step = scene.step(step), np.array([step])
        self._posterior, self._fitted = flat_draws(groups["posterior"]), groups["posterior"]["step"].values
        self._problem = Design(model, self._scene).problem(np.zeros(1, int))
        self._link = Link(model.transform, self._scene.observations().wet_threshold).rain
        self.power = model.power

    def _bias(self, index: int) -> tuple[float, float, tuple[Correlation, np.ndarray, float]]:
        """The level and sd of log β, and the arguments that condition its unit field on the stations."""
        level, sd = self._posterior["bias_level"][index], self._posterior["bias_sd"][index]
        field = Correlation(self._posterior["bias_range_km"][index])
        return level, sd, (field, (self._posterior["log_bias"][index] - level) / sd, BIAS_JITTER)

    def _latent(self, index: int, corrected: np.ndarray, roughness_sd: np.ndarray | float = 0.0) -> LatentDraw:
        draw = {name: values[index] for name, values in self._posterior.items()}
        (sill,) = step_sills(self._problem, draw, self.step, self._fitted)
        sd, nugget = np.sqrt(sill), draw["nugget"] + NUGGET_FLOOR
        residual = self._problem.residuals(draw["log_bias"])[self._problem.present] / sd
        field, noise_sd = Correlation(draw["range_km"]), sd * np.sqrt(nugget)
        return LatentDraw(field, residual, nugget, corrected, sd, noise_sd, self._link, roughness_sd)

    def predict(self, sites: Sites, satellite: np.ndarray, request: Request) -> Prediction:
        stations, total = self._scene.gauge_sites, self._posterior["nugget"].size
        gauges, bias = stations[self._problem.present[0]], Conditioner(stations.xy, sites.xy)
        log_factor_sum, summed = np.zeros(len(sites)), []

        def marginal(index: int) -> LatentDraw:
            """β at a site enters the summaries through its mean and variance."""
            level, sd, conditions = self._bias(index)
            mean, variance = bias.moments(*conditions)
            log_factor_sum[:] += level + sd * mean
            summed.append(index)
            corrected = satellite * np.exp(level + sd * mean + sd**2 * variance / 2)
            return self._latent(index, corrected, corrected * np.sqrt(np.expm1(sd**2 * variance)))

        result = predict_latent(
            marginal, total, gauges, sites, replace(request, members=0) if request.joint else request
        )
        if request.members and request.joint:
            residual, result.members = (
                Conditioner(gauges.xy, sites.xy),
                np.empty((request.members, len(sites)), np.float32),
            )
            for member, index in enumerate(spread_indices(total, request.members)):
                level, sd, conditions = self._bias(index)
                # Seeded by the draw and not by the step, so that a member keeps its bias field through the series.
                lasting = np.random.default_rng([member, int(np.float64(level).view(np.uint64))])
                corrected = satellite * np.exp(level + sd * bias.simulate(*conditions, lasting))
                result.members[member] = simulate_member(self._latent(index, corrected), residual, sites, request.rng)
        if self._scene.is_dry():
            result = Prediction.dry(len(sites), request.members, request.levels)
        factor = np.exp(self.power * log_factor_sum / len(summed))
        result.extras["bias_factor"] = Extra(factor, "1", "factor by which the grid is multiplied")
        return result
