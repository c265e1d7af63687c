"""Robust fusion of a deterministic rain map with gauges (Waken 2016, chapter 5)."""

import warnings
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.contracts import BayesianModel, Model
from hyetos.fitting.gaps import check_gauge_count
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Positive
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model
from hyetos.models.classical.ridw import RIDW
from hyetos.models.fusion.blocks import Blocks
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.inputs import fit_input, input_at
from hyetos.models.fusion.predict import Predictor, log_likelihood
from hyetos.models.fusion.sampler.kernel import FusionKernel

_DIMS = {"field": ["cell"], "variance_score": ["cell"], "error_score": ["mode"]}
_TAIL_PRIOR = "penalised complexity, P(ν < 10) = 0.5"


@dataclass(frozen=True, kw_only=True, repr=False)
class RobustFusion(BayesianModel):
    """Attaches uncertainty to a deterministic map, and discounts its outlying cells (Waken 2016, chapter 5).

        field ~ ICAR(τ²)
        input of cell i = fieldᵢ + σᵢ × (normal or t error),   log σᵢ² ~ N(α₀ + α₁ fieldᵢ, 1)
        gauge in cell i = fieldᵢ + change of support + spatially correlated error

    `field_variance` is τ², and `support_variance` and `gauge_variance` are those of the gauges' two errors.
    A field below zero is dry.

    Parameters
    ----------
    errors
        Normal or t errors for the gauges (first letter) and for the input (second letter).
    input
        The model whose map is fused, or its name; "raw" is the grid as it is. It is fitted to the same scene,
        so an input that uses the gauges, as RIDW does, makes them count twice.
    cell_km
        The lattice's cell size, rounded to whole cells of the grid. By default the smallest that gives at most
        1,000 cells.
    gauge_tails
        Where the gauges have t errors: "independent" for each gauge, which can discount a bad one, or one
        "joint" multivariate t.
    form
        "local", or as "published"; see `published`.
    """

    errors: Literal["NN", "NT", "TN", "TT"] = "NT"
    input: Model = field(default_factory=RIDW)
    cell_km: Positive | None = None
    gauge_tails: Literal["independent", "joint"] = "independent"
    form: Literal["local", "published"] = "local"

    min_gauges = 4  # RIDW's three, and one to hold out
    max_gauges = 3000
    samplers = ("gibbs", "nuts", "nuts+nu")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 750, "tune": 100}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 150, "tune": 40, "chains": 1}
    unmonitored = tuple(_DIMS)

    @classmethod
    def published(cls, **settings: Any) -> Self:
        """The thesis's model, with any other `settings`. It can erase a real storm.

        It has one τ² for dry and wet ground alike, so dry ground shrinks τ² until the storm looks like error.
        The default form lets the ICAR's scale follow the input's local steepness, which is what keeps the storm.
        It also works on square roots, holds α₁ near its prior, keeps the input's detail within cells, learns
        the gauges' errors from input values that were made without them, and counts those errors as rain.
        """
        return cls(**{"gauge_tails": "joint", "form": "published", **settings})

    def prior_text(self) -> dict[str, str]:
        if self.form == "local":
            priors = {
                "field": "ICAR on √rain, scaled to the input's steepness around each pair of cells",
                "alpha0": "Normal(sd 1), centred on a tenth of the input's mean squared held-out error",
                "alpha1": "Normal(1, 0.25) / √(typical depth of rain)",
                "support_variance": "InverseGamma(2, the input's mean squared held-out error)",
                "gauge_variance": "InverseGamma(2, a tenth of that)",
            }
        else:
            variance = "InverseGamma(mean half the MSE of the gauges regressed on the input, variance 100)"
            priors = {"field": "ICAR on rain", "alpha0": "Normal(0, 1)", "alpha1": "Normal(0, 1)"}
            priors |= {"support_variance": variance, "gauge_variance": variance}
        priors["field_variance"] = "InverseGamma(2, 1)"
        if self.errors[0] == "T" and (self.form, self.gauge_tails) == ("published", "joint"):
            priors["gauge_variance"] = "1/σ², cut off near zero"
        tails = zip(("gauge_nu", "input_nu"), self.errors, strict=True)
        return priors | {name: _TAIL_PRIOR for name, letter in tails if letter == "T"}

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        self.input.check_scene(scene)
        if self.input.fits_series:
            warnings.warn(
                f"RobustFusion fits each step alone, so its input {type(self.input).__name__} sees no other step. "
                "To use them, give that model's precip_mean as the scene's grid and set input='raw'.",
                DataWarning,
                stacklevel=2,
            )

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return self.input.optional_layers(scene)

    def _prepare(self, scene: Scene, seed: int = 0) -> tuple[Design, Groups]:
        if self.input.min_gauges > self.min_gauges:
            check_gauge_count(self.input, scene)
        blocks = Blocks.of(scene, self.cell_km)
        if self.cell_km is None and (scene.grids or scene.dem is not None):
            blocks.announce()
        groups = fit_input(self.input, scene, blocks, seed, cross_fit=self.form == "local")
        return self.design(scene, groups, blocks), groups

    def design(self, scene: Scene, groups: Groups, blocks: Blocks | None = None) -> Design:
        return Design(
            scene,
            blocks or Blocks.of(scene, self.cell_km),
            groups["constant_data"],
            local=self.form == "local",
            input_t=self.errors[1] == "T",
            gauge_errors=self.gauge_tails if self.errors[0] == "T" else "normal",
        )

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.fusion.declaration import declare

        design, _ = self._prepare(scene)
        return declare(design.problem, design.coords)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        problem = self._prepare(scene)[0].problem
        return KernelStep([model[name] for name in (*problem.scalar_names, *_DIMS)], FusionKernel(problem), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design, groups = self._prepare(scene, sampling.seed)
        if sampling.sampler == "gibbs":
            groups |= sample_kernel(FusionKernel(design.problem), sampling, _DIMS, design.coords)
        else:
            groups |= _sample_declaration(design, sampling)
        # The scores of the log variances are as large as the field, and nothing is predicted from them.
        posterior = groups["posterior"].drop_vars("variance_score")
        return groups | {"posterior": posterior.assign(field=posterior["field"].astype(np.float32))}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        input_mm = input_at(self.input, scene, groups, sites) if self.form == "local" else None
        return Predictor(self.design(scene, groups), flat_draws(groups["posterior"]), sites, input_mm).predict(request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        values = log_likelihood(self.design(scene, groups), flat_draws(groups["posterior"]))
        return values.reshape(*groups["posterior"]["alpha0"].shape, -1)


def _sample_declaration(design: Design, sampling: Sampling) -> Groups:
    from hyetos.inference.steps.nu_step import NuStep
    from hyetos.models.fusion.declaration import declare

    model = declare(design.problem, design.coords)
    tails = [rv for rv in model.free_RVs if rv.name.endswith("_nu")]
    if sampling.sampler == "nuts" or not tails:
        return sample_model(model, sampling)
    starts = [FusionKernel(design.problem).start(rng) for rng in sampling.generators()]
    return sample_model(model, sampling, step=NuStep(tails, model=model), initvals=starts)
