"""A satellite's bias as a spatial field that lasts through a series (after Verdin 2013, chapter 4)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.drift import chosen_grid, to_scale
from hyetos.fitting.prediction import QUANTILES, Prediction, Request
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.kriging.model import KrigingBlend
from hyetos.models.varying_bias.design import LARGEST_BIAS_SD, Design
from hyetos.models.varying_bias.predict import StepPredictor, step_sills
from hyetos.models.varying_bias.sampler.density import LEVEL_SD, StepPrecisions
from hyetos.models.varying_bias.sampler.kernel import BiasKernel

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

    fits_series = True
    needs = ("grid",)
    max_gauges = 600
    samplers = ("collapsed", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 300, "tune": 200}
    unmonitored = ("sill",)

    @classmethod
    def published(cls) -> Self:
        """On untransformed rain, as in the thesis. It states no priors for this model."""
        return cls(transform="identity")

    @property
    def power(self) -> int:
        """β to this power is the factor on the rain."""
        return 2 if self.transform == "sqrt" else 1

    def prior_text(self) -> dict[str, str]:
        return {
            "bias_level": f"Normal(0, {LEVEL_SD})",
            "bias_sd": f"LogNormal(median {0.3 / self.power}, log sd 0.8), up to {LARGEST_BIAS_SD / self.power}",
            "bias_range_km": "LogNormal(median half the network's extent, log sd 1)",
            "sill": "InverseGamma(2, 0.3 × the variance of the step's transformed readings)",
            "range_km": "LogNormal(median a third of the network's extent, log sd 1)",
            "nugget": "LogNormal(median 0.15, log sd 1.5)",
        }

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        chosen_grid(scene, self.grid)

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.varying_bias.declaration import declare

        return declare(Design(self, scene))

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        problem = Design(self, scene).fitted()
        names = [*problem.priors, "bias_level", *_DIMS]
        return KernelStep([model[name] for name in names], BiasKernel(problem), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return sample_model(self.declaration(scene), sampling)
        series = Design(self, scene)
        return sample_kernel(BiasKernel(series.fitted()), sampling, _DIMS, series.coords)

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        step = scene.step(request.step)
        satellite = to_scale(step.layer(chosen_grid(scene, self.grid), sites), self.transform)
        paired = np.isfinite(step.readings[0] + grid_at_gauges(step, self.grid)[0])
        covered = np.isfinite(satellite) & paired.any()
        inside, outside = np.flatnonzero(covered), np.flatnonzero(~covered)
        parts = []
        if inside.size:
            there = sites if covered.all() else sites[inside]
            parts.append(
                (inside, StepPredictor(self, scene, groups, request.step).predict(there, satellite[inside], request))
            )
        if outside.size:
            parts.append((outside, self._from_gauges(step, sites[outside], request)))
        return parts[0][1] if len(parts) == 1 else Prediction.assemble(parts, len(sites))

    def _gauges_alone(self, step: Scene, sampling: Sampling) -> tuple[KrigingBlend, Scene, Groups]:
        """The fit that stands in where the grid is missing."""
        model, bare = KrigingBlend(transform=self.transform), step.without([*step.grids, *step.covariates, ELEVATION])
        return model, bare, model.estimate(bare, sampling)

    def _from_gauges(self, step: Scene, sites: Sites, request: Request) -> Prediction:
        readings = step.observations().precip
        if readings.size == 0:
            nothing = np.full((max(request.members, QUANTILES.size), len(sites)), np.nan)
            return replace(
                Prediction.from_draws(nothing), members=nothing[: request.members] if request.members else None
            )
        if not readings.any():
            return Prediction.dry(len(sites), request.members)
        model, bare, groups = self._gauges_alone(step, Sampling(seed=int(request.rng.integers(2**31)), chains=1))
        return model.predict_sites(bare, groups, sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        posterior, series = flat_draws(groups["posterior"]), Design(self, scene)
        chains, draws = groups["posterior"]["nugget"].shape
        problem, read = series.problem(np.arange(scene.step_count)), np.isfinite(scene.readings)
        bounds = np.zeros((2, *read.shape))
        result = np.empty((chains * draws, int(read.sum())))
        column = (np.cumsum(read) - 1).reshape(read.shape)
        for index in np.flatnonzero(read.any(axis=1)).tolist():
            step = scene.step(index)
            bounds[:, index, read[index]] = to_scale(np.array(step.observations().interval()), self.transform)
            if (read[index] & ~problem.present[index]).any():
                model, bare, alone = self._gauges_alone(step, Sampling(seed=0, chains=chains, draws=draws))
                result[:, column[index, read[index]]] = model.log_likelihood(bare, alone).reshape(len(result), -1)
        paired = problem.present
        lower, upper = bounds[:, paired]
        for index, row in enumerate(result):
            draw = {name: values[index] for name, values in posterior.items()}
            sill = step_sills(problem, draw, np.arange(len(paired)), series.steps)
            precisions = StepPrecisions(problem, draw["range_km"], draw["nugget"])
            surprise = precisions.solve(problem.residuals(draw["log_bias"]))[paired]
            precision = precisions.diagonal()[paired]
            mean, sd = problem.values[paired] - surprise / precision, np.sqrt(sill[paired.nonzero()[0]] / precision)
            row[column[paired]] = normal_interval_logp(np.where(lower > 0, lower, -np.inf), upper, mean, sd)
        return result.reshape(chains, draws, -1)
