"""A satellite's bias as a spatial field that lasts through a series (after Verdin 2013, chapter 4)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy.spatial.distance import cdist

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.inference.bias_density import BIAS_JITTER, LEVEL_SD, NUGGET_FLOOR, SILL_SHAPE, BiasProblem, StepPrecisions
from hyetos.inference.bias_kernel import BiasKernel
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model, spread_indices
from hyetos.models.base import BayesianModel
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.drift import chosen_grid, to_rain, to_scale
from hyetos.models.kriging_blend import KrigingBlend
from hyetos.models.latent import LatentDraw, _simulate, predict_latent
from hyetos.models.prediction import QUANTILES, Extra, Prediction, Request
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation, correlation, network_scales

_SMALLEST_SPREAD = 0.1
# Of the log of the factor on rain. Unbounded, it would grow to fit a few dry gauges and then flood the map.
_LARGEST_BIAS_SD = 0.7
_DIMS = {"log_bias": ["station"], "sill": ["step"]}


@dataclass(frozen=True, kw_only=True, repr=False)
class VaryingBias(BayesianModel):
    """A positive bias field that all steps share, and a residual field for each (after Verdin 2013, chapter 4).

        T(rain(s, t)) = β(s)·T(satellite(s, t)) + ε_t(s) + noise,   log β ~ a Gaussian process

    `log_bias` is log β at the stations, with mean `bias_level`, sd `bias_sd` and range `bias_range_km`. A step has
    its own `sill`; `range_km` and the `nugget` (as a share of the sill) hold for all steps.

    Parameters
    ----------
    grid
        The grid to correct; by default the first.
    transform
        T: "sqrt", under which rain is multiplied by β², or "identity".
    """

    grid: str | None = None
    transform: Literal["sqrt", "identity"] = "sqrt"

    _series = True
    _needs = ("grid",)
    _max_gauges = 600
    _samplers = ("collapsed", "nuts")
    _sampling_defaults: ClassVar[dict[str, int]] = {"draws": 300, "tune": 200}
    _unmonitored = ("sill",)

    @classmethod
    def published(cls) -> Self:
        """On untransformed rain, as in the thesis. It states no priors for this model."""
        return cls(transform="identity")

    @property
    def _power(self) -> int:
        """β to this power is the factor on the rain."""
        return 2 if self.transform == "sqrt" else 1

    def _priors(self) -> dict[str, str]:
        return {
            "bias_level": f"Normal(0, {LEVEL_SD})",
            "bias_sd": f"LogNormal(median {0.3 / self._power}, log sd 0.8), up to {_LARGEST_BIAS_SD / self._power}",
            "bias_range_km": "LogNormal(median half the network's extent, log sd 1)",
            "sill": "InverseGamma(2, 0.3 × the variance of the step's transformed readings)",
            "range_km": "LogNormal(median a third of the network's extent, log sd 1)",
            "nugget": "LogNormal(median 0.15, log sd 1.5)",
        }

    def _check(self, scene: Scene) -> None:
        super()._check(scene)
        chosen_grid(scene, self.grid)

    def _declare(self, scene: Scene) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        series = _Series(self, scene)
        problem = series.fitted()
        identity = np.eye(len(problem.distances))
        with pm.Model(coords=series.coords) as model:
            priors = {name: (np.log(median), log_sd) for name, (median, log_sd) in problem.priors.items()}
            range_km, nugget, bias_range_km = (
                pm.LogNormal(name, *priors[name]) for name in ("range_km", "nugget", "bias_range_km")
            )
            bias_sd = pm.Truncated("bias_sd", pm.LogNormal.dist(*priors["bias_sd"]), 0, problem.largest_bias_sd)
            level = pm.Normal("bias_level", 0, LEVEL_SD)
            among = correlation(problem.distances, bias_range_km, xp=pt) + BIAS_JITTER * identity
            log_bias = pm.MvNormal("log_bias", level * pt.ones(len(identity)), bias_sd**2 * among, dims="station")
            sill = pm.InverseGamma("sill", SILL_SHAPE, problem.sill_scale, dims="step")
            mean = pt.exp(log_bias) * problem.predictor
            field = correlation(problem.distances, range_km, xp=pt) + (nugget + NUGGET_FLOOR) * identity
            # A missing reading stands as a zero from an independent unit normal, which adds a constant.
            both = problem.present[:, :, None] & problem.present[:, None, :]
            covariance = pt.where(both, sill[:, None, None] * field, identity)
            pm.MvNormal("precip", mean, covariance, observed=problem.values, dims=("step", "station"))
        return model

    def _step_method(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.kernel_step import KernelStep

        problem = _Series(self, scene).fitted()
        names = [*problem.priors, "bias_level", *_DIMS]
        return KernelStep([model[name] for name in names], BiasKernel(problem), model=model)

    def _estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return sample_model(self._declare(scene), sampling)
        series = _Series(self, scene)
        return sample_kernel(BiasKernel(series.fitted()), sampling, _DIMS, series.coords)

    def _predict(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        step = scene._step(request.step)
        satellite = to_scale(step._layer(chosen_grid(scene, self.grid), sites), self.transform)
        paired = np.isfinite(step._readings[0] + grid_at_gauges(step, self.grid)[0])
        covered = np.isfinite(satellite) & paired.any()
        inside, outside = np.flatnonzero(covered), np.flatnonzero(~covered)
        parts = []
        if inside.size:
            there = sites if covered.all() else sites[inside]
            parts.append((inside, _Step(self, scene, groups, request.step).predict(there, satellite[inside], request)))
        if outside.size:
            parts.append((outside, self._from_gauges(step, sites[outside], request)))
        return parts[0][1] if len(parts) == 1 else Prediction.assemble(parts, len(sites))

    def _gauges_alone(self, step: Scene, sampling: Sampling) -> tuple[KrigingBlend, Scene, Groups]:
        """The fit that stands in where the grid is missing."""
        model, bare = KrigingBlend(transform=self.transform), step._without([*step.grids, *step.covariates, ELEVATION])
        return model, bare, model._estimate(bare, sampling)

    def _from_gauges(self, step: Scene, sites: Sites, request: Request) -> Prediction:
        readings = step._observations().precip
        if readings.size == 0:
            nothing = np.full((max(request.members, QUANTILES.size), len(sites)), np.nan)
            return replace(
                Prediction.from_draws(nothing), members=nothing[: request.members] if request.members else None
            )
        if not readings.any():
            return Prediction.dry(len(sites), request.members)
        model, bare, groups = self._gauges_alone(step, Sampling(seed=int(request.rng.integers(2**31)), chains=1))
        return model._predict(bare, groups, sites, request)

    def _log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        posterior, series = flat_draws(groups["posterior"]), _Series(self, scene)
        chains, draws = groups["posterior"]["nugget"].shape
        problem, read = series.problem(np.arange(scene._step_count)), np.isfinite(scene._readings)
        bounds = np.zeros((2, *read.shape))
        result = np.empty((chains * draws, int(read.sum())))
        column = (np.cumsum(read) - 1).reshape(read.shape)
        for index in np.flatnonzero(read.any(axis=1)).tolist():
            step = scene._step(index)
            bounds[:, index, read[index]] = to_scale(np.array(step._observations().interval()), self.transform)
            if (read[index] & ~problem.present[index]).any():
                model, bare, alone = self._gauges_alone(step, Sampling(seed=0, chains=chains, draws=draws))
                result[:, column[index, read[index]]] = model._log_likelihood(bare, alone).reshape(len(result), -1)
        paired = problem.present
        lower, upper = bounds[:, paired]
        for index, row in enumerate(result):
            draw = {name: values[index] for name, values in posterior.items()}
            sill = _sills(problem, draw, np.arange(len(paired)), series.steps)
            precisions = StepPrecisions(problem, draw["range_km"], draw["nugget"])
            surprise = precisions.solve(problem.residuals(draw["log_bias"]))[paired]
            precision = precisions.diagonal()[paired]
            mean, sd = problem.values[paired] - surprise / precision, np.sqrt(sill[paired.nonzero()[0]] / precision)
            row[column[paired]] = normal_interval_logp(np.where(lower > 0, lower, -np.inf), upper, mean, sd)
        return result.reshape(chains, draws, -1)


class _Series:
    """A scene's readings and satellite values on the model's scale.

    Only `steps` with a wet gauge inform the fit: a row of zeros would pass for a perfectly smooth field.
    """

    def __init__(self, model: VaryingBias, scene: Scene) -> None:
        self._model, self._scene = model, scene
        self._values = to_scale(scene._readings, model.transform)
        self._predictor = to_scale(grid_at_gauges(scene, model.grid), model.transform)
        self._present = np.isfinite(self._values + self._predictor)
        wet = (self._present & (self._values > 0)).any(axis=1)
        self.steps = np.flatnonzero(wet if wet.any() else self._present.any(axis=1))
        self.coords = {"step": self.steps, "station": scene.gauges["station"].values}

    def fitted(self) -> BiasProblem:
        if (count := int(self._present.any(axis=0).sum())) < self._model._min_gauges:
            raise InputError(
                f"VaryingBias needs a minimum of {self._model._min_gauges} gauges with a reading where the grid has "
                f"a value, but there are {count}. Use a grid that covers the gauges, or the model 'kriging'."
            )
        return self.problem(self.steps)

    def problem(self, steps: np.ndarray) -> BiasProblem:
        present, xy = self._present[steps], self._scene._gauge_sites.xy
        values, predictor = (np.where(present, part[steps], 0) for part in (self._values, self._predictor))
        count = np.maximum(present.sum(axis=1), 1)
        mean = values.sum(axis=1) / count
        variance = np.maximum((values**2).sum(axis=1) / count - mean**2, np.maximum(0.05 * mean, _SMALLEST_SPREAD) ** 2)
        extent = network_scales(xy)[1]
        priors = {
            "range_km": (extent / 3, 1.0),
            "nugget": (0.15, 1.5),
            "bias_sd": (0.3 / self._model._power, 0.8),
            "bias_range_km": (extent / 2, 1.0),
        }
        return BiasProblem(
            values, predictor, present, cdist(xy, xy), 0.3 * variance, priors, _LARGEST_BIAS_SD / self._model._power
        )


def _sills(problem: BiasProblem, draw: dict[str, Any], steps: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The sills of the problem's `steps`: the draw's if they were `fitted`, else an estimate given the draw."""
    own, sill = np.isin(steps, fitted), np.empty(steps.size)
    if not own.all():
        precisions = StepPrecisions(problem, draw["range_km"], draw["nugget"])
        sill = precisions.sill_scale(problem.residuals(draw["log_bias"])) / problem.sill_shape
    sill[own] = draw["sill"][np.searchsorted(fitted, steps[own])]
    return sill


class _Step:
    """Prediction at one step, at sites that the grid covers."""

    def __init__(self, model: VaryingBias, scene: Scene, groups: Groups, step: int) -> None:
        self._scene, self._step = scene._step(step), np.array([step])
        self._posterior, self._fitted = flat_draws(groups["posterior"]), groups["posterior"]["step"].values
        self._problem = _Series(model, self._scene).problem(np.zeros(1, int))
        self._link = partial(to_rain, scale=model.transform, wet_threshold=self._scene._observations().wet_threshold)
        self._power = model._power

    def _bias(self, index: int) -> tuple[float, float, tuple[Correlation, np.ndarray, float]]:
        """The level and sd of log β, and the arguments that condition its unit field on the stations."""
        level, sd = self._posterior["bias_level"][index], self._posterior["bias_sd"][index]
        field = Correlation(self._posterior["bias_range_km"][index])
        return level, sd, (field, (self._posterior["log_bias"][index] - level) / sd, BIAS_JITTER)

    def _latent(self, index: int, corrected: np.ndarray, roughness_sd: np.ndarray | float = 0.0) -> LatentDraw:
        draw = {name: values[index] for name, values in self._posterior.items()}
        (sill,) = _sills(self._problem, draw, self._step, self._fitted)
        sd, nugget = np.sqrt(sill), draw["nugget"] + NUGGET_FLOOR
        residual = self._problem.residuals(draw["log_bias"])[self._problem.present] / sd
        field, noise_sd = Correlation(draw["range_km"]), sd * np.sqrt(nugget)
        return LatentDraw(field, residual, nugget, corrected, sd, noise_sd, self._link, roughness_sd)

    def predict(self, sites: Sites, satellite: np.ndarray, request: Request) -> Prediction:
        stations, total = self._scene._gauge_sites, self._posterior["nugget"].size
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
                result.members[member] = _simulate(self._latent(index, corrected), residual, sites, request.rng)
        if self._scene._is_dry():
            result = Prediction.dry(len(sites), request.members)
        factor = np.exp(self._power * log_factor_sum / len(summed))
        result.extras["bias_factor"] = Extra(factor, "1", "factor by which the grid is multiplied")
        return result
