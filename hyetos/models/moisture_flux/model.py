"""Mountain precipitation with a hidden field of moisture flux directions (Shetiya 2005)."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.orography import SlopeDegrees
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import NonNegative, Positive
from hyetos.inference.intervals import leave_one_out, normal_interval_logp
from hyetos.inference.sampling import Groups, Sampling, sample_kernel, sample_model
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.predict import predict, states_of
from hyetos.models.moisture_flux.sampler import DirectionKernel, FieldKernel, covariance_ratio
from hyetos.spatial.conditioning import DENSE_UP_TO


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
        "scaled" to the data, or a proper form of the vague "published" ones.
    """

    gamma: Annotated[float, Field(ge=0, le=1e6)] = 2.0
    radius_km: Positive | None = None
    scale_km: NonNegative = 10.0
    flat_slope: SlopeDegrees = 0.5
    offset: NonNegative | None = None
    priors: Literal["scaled", "published"] = "scaled"

    needs = ("dem",)
    max_gauges = DENSE_UP_TO
    samplers = ("blocks", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 400, "tune": 100}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 200, "tune": 60, "chains": 1}

    @classmethod
    def published(cls) -> Self:
        """The thesis's model: plain logarithms, neighbours within 60 km, the DEM's own aspect, and vague priors."""
        return cls(gamma=2, radius_km=60, scale_km=0, flat_slope=0, offset=0, priors="published")

    def direction_step(self, scene: Scene, model: Any = None) -> Any:
        """The circular step method for `direction` alone; `pm.sample(step=...)` gives all else to NUTS."""
        import pymc as pm

        from hyetos.inference.steps.kernel_step import KernelStep

        model = pm.modelcontext(model)
        return KernelStep([model["direction"]], FieldKernel(Design(self, self.usable(scene)).problem), model=model)

    def prior_text(self) -> dict[str, str]:
        field = {"direction": f"VonMisesField(gamma={self.gamma:g})"}
        if self.priors == "published":
            return field | {
                "beta": "Normal with an sd of 100 √sill",
                "windward_gain": "HalfNormal(100 √sill)",
                "sill": "InverseGamma(0.01, 0.01 × the variance of the log readings)",
                "range_km": "Uniform, up to 4 times the network's extent",
                "nugget": "Uniform(0.001, 3)",
            }
        return field | {
            "beta": "Normal on standardised terms, with an sd of 2 √sill (3 √sill for the intercept)",
            "windward_gain": "HalfNormal(4 √sill)",
            "sill": "InverseGamma(2, 0.1 × the variance of the log readings)",
            "range_km": "LogNormal(median a third of the network's extent, log sd 1.2), up to 4 extents",
            "nugget": "LogNormal(median 0.15, log sd 1.5), 0.001 to 30",
        }

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return () if scene.dem is None else (ELEVATION,)

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.moisture_flux.declaration import declare

        return declare(Design(self, scene))

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        data = Design(self, scene).problem
        names = [*self.prior_text(), *(["dry_depth"] if data.dry.size else [])]
        return KernelStep([model[name] for name in names], DirectionKernel(data), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return sample_model(self.declaration(scene), sampling)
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
        design = Design(self, scene)
        data, (lower, upper) = design.problem, design.gauges.interval()
        lower, upper = np.where(lower > 0, design.to_log(lower), -np.inf), design.to_log(upper)
        rows = []
        for state in states_of(groups["posterior"]):
            residual = data.residual(state)
            mean, sd = leave_one_out(covariance_ratio(data.places, state["range_km"], state["nugget"]), residual)
            trend = data.latent(state) - residual
            rows.append(normal_interval_logp(lower, upper, trend + mean, sd * np.sqrt(state["sill"])))
        return np.reshape(rows, (*groups["posterior"]["sill"].shape, -1))
