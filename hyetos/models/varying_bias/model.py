"""A satellite's bias as a spatial field that lasts through a series (after Verdin 2013, chapter 4)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.drift import chosen_grid
from hyetos.fitting.field_priors import EXTENT
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.distributions.bounded import BOUNDED_KINDS
from hyetos.inference.links import HeldOutNormal, Link
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, sample_kernel, states_of
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.kriging import design as kriging_design
from hyetos.models.kriging import predict as kriging_predict
from hyetos.models.kriging.model import KrigingBlend
from hyetos.models.varying_bias.design import VARIANCE, Design
from hyetos.models.varying_bias.predict import StepPredictor, step_sills
from hyetos.models.varying_bias.sampler.density import StepPrecisions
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
    priors
        Distributions by name, which replace some of the defaults.

    Examples
    --------
    >>> maps = hy.VaryingBias().fit(hours, seed=1).predict(time=hours.times[-1])
    """

    grid: str | None = None
    transform: Literal["sqrt", "identity"] = "sqrt"
    priors: Priors | None = None

    fits_series = True
    needs = ("grid",)
    max_gauges = 600
    samplers = ("collapsed", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 300, "tune": 200}
    unmonitored = ("sill",)
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {
        "bias_level": ("Normal",),
        "sill": ("InverseGamma",),
        **dict.fromkeys(("bias_sd", "bias_range_km", "range_km", "nugget"), BOUNDED_KINDS),
    }

    @classmethod
    def published(cls) -> Self:
        """On untransformed rain, as in the thesis. It states no priors for this model."""
        return cls(transform="identity")

    @property
    def power(self) -> int:
        """β to this power is the factor on the rain."""
        return 2 if self.transform == "sqrt" else 1

    def default_priors(self) -> dict[str, Prior]:
        return {
            "bias_level": Prior("Normal", mu=0.0, sigma=0.5),
            # Unbounded, it would grow to fit a few dry gauges and then flood the map.
            "bias_sd": Prior("LogNormal", mu=np.log(0.3 / self.power), sigma=0.8, upper=0.7 / self.power),
            "bias_range_km": Prior("LogNormal", mu=(EXTENT / 2).log(), sigma=1.0),
            "sill": Prior("InverseGamma", alpha=2.0, beta=0.3 * VARIANCE),
            "range_km": Prior("LogNormal", mu=(EXTENT / 3).log(), sigma=1.0),
            "nugget": Prior("LogNormal", mu=np.log(0.15), sigma=1.5),
        }

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        chosen_grid(scene, self.grid)

    def declare(self, data: Places) -> Any:
        from hyetos.models.varying_bias.declaration import declare

        return declare(Design(self, data.scene), data)

    def declared_readings(self, scene: Scene) -> np.ndarray:
        return Design(self, scene).is_fitted[np.isfinite(scene.readings)]

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        problem = Design(self, scene).fitted()
        names = [*problem.priors, "bias_level", *_DIMS]
        return KernelStep([model[name] for name in names], BiasKernel(problem), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return self.sample_declaration(scene, sampling)
        series = Design(self, scene)
        return sample_kernel(BiasKernel(series.fitted()), sampling, _DIMS, series.coords)

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        step = scene.step(request.step)
        satellite = Link(self.transform).latent(step.layer(chosen_grid(scene, self.grid), sites))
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
            nothing = np.full((request.members or 1, len(sites)), np.nan)
            return replace(Prediction.from_draws(nothing, request.levels), members=nothing if request.members else None)
        if not readings.any():
            return Prediction.dry(len(sites), request.members, request.levels)
        model, bare, groups = self._gauges_alone(step, Sampling(seed=int(request.rng.integers(2**31)), chains=1))
        return model.predict_sites(bare, groups, sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        bounds = [scene.step(step).observations().interval() for step in range(scene.step_count)]
        return self._held_out(scene, groups).log_probability(*np.concatenate(bounds, axis=1))

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        return self._held_out(scene, groups).replicate(rng)

    def _held_out(self, scene: Scene, groups: Groups) -> HeldOutNormal:
        series, (chains, draws) = Design(self, scene), groups["posterior"]["nugget"].shape
        problem, read = series.problem(np.arange(scene.step_count)), np.isfinite(scene.readings)
        moments, paired = np.empty((2, chains, draws, int(read.sum()))), problem.present
        column = (np.cumsum(read) - 1).reshape(read.shape)
        for step in np.flatnonzero((read & ~paired).any(axis=1)):
            model, bare, alone = self._gauges_alone(scene.step(step), Sampling(seed=0, chains=chains, draws=draws))
            _, *own = kriging_predict.held_out(kriging_design.Design(model, bare), alone["posterior"])
            moments[..., column[step, read[step]]] = own
        for (chain, index), draw in zip(np.ndindex(chains, draws), states_of(groups["posterior"]), strict=True):
            sill = step_sills(problem, draw, np.arange(len(paired)), series.steps)
            precisions = StepPrecisions(problem, draw["range_km"], draw["nugget"])
            surprise = precisions.solve(problem.residuals(draw["log_bias"]))[paired]
            precision = precisions.diagonal()[paired]
            moments[0, chain, index, column[paired]] = problem.values[paired] - surprise / precision
            moments[1, chain, index, column[paired]] = np.sqrt(sill[paired.nonzero()[0]] / precision)
        return HeldOutNormal(series.link, *moments)
