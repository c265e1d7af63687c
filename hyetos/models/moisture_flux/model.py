"""Mountain precipitation with a hidden field of moisture flux directions (Shetiya 2005)."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.field_priors import EXTENT, NUGGET, RANGE_KM, SHORTEST
from hyetos.fitting.gaps import describe_step
from hyetos.fitting.orography import SlopeDegrees
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import NonNegative, Positive, added_setting
from hyetos.inference.distributions.bounded import BOUNDED_KINDS
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, sample_kernel, states_of
from hyetos.models.moisture_flux.design import BETA_MEAN, BETA_SD, SD, VARIANCE, Design
from hyetos.models.moisture_flux.predict import held_out, predict
from hyetos.models.moisture_flux.sampler import DirectionKernel, FieldKernel
from hyetos.spatial.conditioning import DENSE_UP_TO

_FEWEST_WET = 4


@dataclass(frozen=True, kw_only=True, repr=False)
class MoistureFlux(BayesianModel):
    """Log rain on position, elevation and exposure to a moisture direction that varies in space (Shetiya 2005).

        log(rain + offset) = β₀ + β₁·east + β₂·north + β₃·elevation + β₄ cos(aspect − W) + ε + noise
        p(W) ∝ exp(γ Σ_{k~l} ω_kl cos(W_k − W_l)),   cov(ε) = σ² exp(−3·distance / φ),   var(noise) = τ²

    `direction` is W: where the moisture comes from, in radians clockwise from north. `windward_gain` is β₄ > 0,
    `sill` σ², `range_km` φ and `nugget` τ²/σ². A dry gauge is censored, and lies `dry_depth` below the limit.

    Parameters
    ----------
    gamma
        γ: how strongly neighbouring directions agree. `choose_gamma` picks it by cross-validation.
    radius_km
        Gauges within it are neighbours. By default, half of the gauges have ten others within it.
    scale_km
        The smoothing of the DEM before its aspect is taken.
    flat_slope
        The slope in degrees below which the aspect term fades out.
    offset
        In mm. By default, whatever lifts the smallest reading to a quarter of the mean wet one, if it is less.
    priors
        "scaled" to the data, or a proper form of the vague "published" ones; or distributions by name, which replace
        some of the scaled ones.
    prediction
        "bayes" averages over the posterior. "kriging" is the thesis's (2.14), at the posterior means: `precip_mean` is
        then the kriged logarithm turned back into mm, and the intervals leave out the parameters' uncertainty.

    Examples
    --------
    >>> mountains = hy.datasets.simulate_mountain_rain(gauges=30, cells=30).scene
    >>> maps = hy.MoistureFlux(gamma=3).fit(mountains, seed=1).predict()
    """

    gamma: Annotated[float, Field(ge=0, le=1e6)] = 2.0
    radius_km: Positive | None = None
    scale_km: NonNegative = 10.0
    flat_slope: SlopeDegrees = 0.5
    offset: NonNegative | None = None
    priors: Literal["scaled", "published"] | Priors = "scaled"
    prediction: Literal["bayes", "kriging"] = added_setting("bayes")

    needs = ("dem",)
    max_gauges = DENSE_UP_TO
    samplers = ("blocks", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 400, "tune": 100}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 200, "tune": 60, "chains": 1}
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {
        "sill": ("InverseGamma",),
        "range_km": BOUNDED_KINDS,
        "nugget": BOUNDED_KINDS,
    }

    @classmethod
    def published(cls) -> Self:
        """The thesis's model: plain logarithms, neighbours within 60 km, the DEM's own aspect, and vague priors."""
        return cls(gamma=2, radius_km=60, scale_km=0, flat_slope=0, offset=0, priors="published")

    def direction_step(self, scene: Scene, model: Any = None) -> Any:
        """The circular step method for `direction` alone; `pm.sample(step=...)` gives all else to NUTS."""
        import pymc as pm

        from hyetos.inference.steps.kernel_step import KernelStep

        scene, model = self.usable(scene), pm.modelcontext(model)
        self.require_own_density(scene, model, moved=["direction"])
        return KernelStep([model["direction"]], FieldKernel(Design(self, scene).problem), model=model)

    def default_priors(self) -> dict[str, Prior]:
        if self.priors == "published":
            return {
                "beta": Prior("Normal", mu=BETA_MEAN, sigma=100 * SD),
                "windward_gain": Prior("HalfNormal", sigma=100 * SD),
                "sill": Prior("InverseGamma", alpha=0.01, beta=0.01 * VARIANCE),
                "range_km": Prior("Uniform", lower=SHORTEST, upper=4 * EXTENT),
                "nugget": Prior("Uniform", lower=1e-3, upper=3.0),
            }
        return {
            "beta": Prior("Normal", mu=BETA_MEAN, sigma=BETA_SD),
            "windward_gain": Prior("HalfNormal", sigma=4 * SD),
            "sill": Prior("InverseGamma", alpha=2, beta=0.1 * VARIANCE),
            "range_km": RANGE_KM,
            "nugget": NUGGET,
        }

    def prior_text(self) -> dict[str, str]:
        return {"direction": f"VonMisesField(gamma={self.gamma:g})"} | super().prior_text()

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return () if scene.dem is None else (ELEVATION,)

    def declare(self, data: Places) -> Any:
        from hyetos.models.moisture_flux.declaration import declare

        return declare(Design(self, data.scene), data)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        data = Design(self, scene).problem
        names = ["direction", *self.default_priors(), *(["dry_depth"] if data.dry.size else [])]
        return KernelStep([model[name] for name in names], DirectionKernel(data), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        readings = scene.observations().precip
        if 0 < (wet := np.count_nonzero(readings)) < min(_FEWEST_WET, readings.size):
            warnings.warn(
                f"Only {wet} of the gauges show rain{describe_step(scene)}, too few to tell the upper tail of log "
                "rain. MoistureFlux can then give several times the largest reading. Use the model 'censored' here.",
                DataWarning,
                stacklevel=2,
            )
        if sampling.sampler == "nuts":
            return self.sample_declaration(scene, sampling)
        design = Design(self, scene)
        dims = {"beta": ["term"], "direction": ["station"], "dry_depth": ["dry_station"]}
        return sample_kernel(DirectionKernel(design.problem), sampling, dims, design.coords)

    def monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        angle = posterior["direction"]
        linear = posterior.drop_vars(["direction", "dry_depth"], errors="ignore")
        return linear.assign(direction_sin=np.sin(angle), direction_cos=np.cos(angle))

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(Design(self, scene), states_of(groups["posterior"]), sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        return held_out(Design(self, scene), groups["posterior"]).log_probability(*scene.observations().interval())

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        return held_out(Design(self, scene), groups["posterior"]).replicate(rng)
