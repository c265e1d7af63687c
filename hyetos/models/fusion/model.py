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
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Positive
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel
from hyetos.models.classical.ridw import RIDW
from hyetos.models.fusion.blocks import Blocks
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.format1 import Format1Design, Format1Predictor
from hyetos.models.fusion.inputs import fit_input, input_at
from hyetos.models.fusion.likelihood import held_out
from hyetos.models.fusion.predict import Predictor
from hyetos.models.fusion.priors import default_priors
from hyetos.models.fusion.sampler.kernel import FusionKernel, GaugeErrors

_DIMS = {"field": ["cell"], "variance_score": ["cell"], "error_score": ["mode"]}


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
    priors
        Distributions by name, which replace some of those of the form.

    Examples
    --------
    >>> maps = hy.RobustFusion(errors="TT", input="raw", cell_km=10).fit(scene, seed=1).predict()
    """

    errors: Literal["NN", "NT", "TN", "TT"] = "NT"
    input: Model = field(default_factory=RIDW)
    cell_km: Positive | None = None
    gauge_tails: Literal["independent", "joint"] = "independent"
    form: Literal["local", "published"] = "local"
    priors: Priors | None = None

    min_gauges = 4  # RIDW's three, and one to hold out
    max_gauges = 3000
    samplers = ("gibbs", "nuts+nu", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 750, "tune": 100}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 150, "tune": 40, "chains": 1}
    nuts_defaults: ClassVar[dict[str, int]] = {"draws": 2000, "tune": 500}
    unmonitored = tuple(_DIMS)
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {
        **dict.fromkeys(("field_variance", "support_variance", "gauge_variance"), ("InverseGamma",)),
        **dict.fromkeys(("alpha0", "alpha1"), ("Normal",)),
        **dict.fromkeys(("input_nu", "gauge_nu"), ("PCDegreesOfFreedom",)),
    }

    @classmethod
    def published(cls, **settings: Any) -> Self:
        """The thesis's model, with any other `settings`. It can erase a real storm.

        It has one τ² for dry and wet ground alike, so dry ground shrinks τ² until the storm looks like error.
        The default form lets the ICAR's scale follow the input's local steepness, which is what keeps the storm.
        It also works on square roots, holds α₁ near its prior, keeps the input's detail within cells, learns
        the gauges' errors from input values that were made without them, and counts those errors as rain.
        """
        return cls(**{"gauge_tails": "joint", "form": "published", **settings})

    @property
    def gauge_errors(self) -> GaugeErrors:
        return self.gauge_tails if self.errors[0] == "T" else "normal"

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.form == "local", self.errors[1] == "T", self.gauge_errors)

    def prior_text(self) -> dict[str, str]:
        local = "ICAR on √rain, scaled to the input's steepness around each pair of cells"
        return {"field": local if self.form == "local" else "ICAR on rain"} | super().prior_text()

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

    def prepare(self, scene: Scene) -> tuple[Design, Groups]:
        """Fit the input. The groups hold all that `design` needs."""
        if self.input.min_gauges > self.min_gauges:
            check_gauge_count(self.input, scene)
        blocks = Blocks.of(scene, self.cell_km)
        groups = fit_input(self.input, scene, blocks, cross_fit=self.form == "local")
        design = Design(self, scene, blocks, groups["constant_data"])
        return design, groups | {"constant_data": design.constant_data}

    def design(self, scene: Scene, groups: Groups) -> Design:
        constant = groups["constant_data"]
        kind = Design if self.form == "published" or "error_scale" in constant else Format1Design
        return kind(self, scene, Blocks.of(scene, self.cell_km), constant)

    def declare(self, data: Places) -> Any:
        from hyetos.models.fusion.declaration import declare

        design, groups = self.prepare(data.scene)
        mapping = data.precip is None and design.local
        return declare(design, data, input_at(self.input, data.scene, groups, data.sites) if mapping else None)

    def declared_readings(self, scene: Scene) -> np.ndarray:
        return self.prepare(scene)[0].used

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        problem = self.prepare(scene)[0].problem
        return KernelStep([model[name] for name in (*problem.scalar_names, *_DIMS)], FusionKernel(problem), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design, groups = self.prepare(scene)
        if self.cell_km is None and (scene.grids or scene.dem is not None):
            design.blocks.announce()
        groups |= self._sample(scene, design, sampling)
        by_cell = groups["posterior"][["field", "variance_score"]].astype(np.float32)
        return groups | {"posterior": groups["posterior"].assign(by_cell)}

    def _sample(self, scene: Scene, design: Design, sampling: Sampling) -> Groups:
        if sampling.sampler == "gibbs":
            return sample_kernel(FusionKernel(design.problem), sampling, _DIMS, design.coords)
        if sampling.sampler == "nuts":
            return self.sample_declaration(scene, sampling)
        from hyetos.models.fusion.beside_nuts import sample_beside_nuts, sample_loosened

        if self.is_extended:
            return sample_beside_nuts(self.declaration(scene), sampling)
        return sample_loosened(design, sampling, set(self.given_priors))

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        design = self.design(scene, groups)
        input_mm = input_at(self.input, scene, groups, sites) if design.local else None
        return _predict(design, groups, sites, input_mm, request)

    def predict_cells(self, scene: Scene, groups: Groups, request: Request) -> Prediction:
        """The rain on the lattice."""
        design = self.design(scene, groups)
        return _predict(design, groups, design.centres, design.input**2 if design.local else None, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        design = self.design(scene, groups)
        values = held_out(design, flat_draws(groups["posterior"])).log_probability(*design.gauges.interval())
        return _by_reading(values, design, groups)

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        design = self.design(scene, groups)
        return _by_reading(held_out(design, flat_draws(groups["posterior"])).replicate(rng), design, groups)


def _predict(design: Design, groups: Groups, sites: Sites, input_mm: np.ndarray | None, request: Request) -> Prediction:
    kind = Format1Predictor if isinstance(design, Format1Design) else Predictor
    return kind(design, flat_draws(groups["posterior"]), sites, input_mm).predict(request)


def _by_reading(values: np.ndarray, design: Design, groups: Groups) -> np.ndarray:
    """(chain, draw, reading), NaN for a gauge without an input."""
    result = np.full((len(values), design.used.size), np.nan)
    result[:, design.used] = values
    return result.reshape(*groups["posterior"]["alpha0"].shape, -1)
