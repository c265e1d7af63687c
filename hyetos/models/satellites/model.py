"""The multi-satellite merger (Chakraborty et al. 2013)."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.drift import check_elevation
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import NonNegative, Positive
from hyetos.inference.distributions.mars import spline_dims
from hyetos.inference.sampling import Groups, Sampling, sample_kernel
from hyetos.models.satellites.design import Design
from hyetos.models.satellites.predict import Predictive, gauge_log_likelihood
from hyetos.models.satellites.sampler.kernel import SURFACES
from hyetos.models.satellites.sensors import GAUGES, WET_THRESHOLD, Sensor, find_sensors

_DIMS = {"knot_field": ["pp_knot"], "bias": ["other_sensor", "bias_term"], "noise_variance": ["noise_source"]}
_MONITORED = ("coupling", "additive_bias", "multiplicative_bias", "noise_variance", "mean_rain")


@dataclass(frozen=True, kw_only=True, repr=False)
class SatelliteMerger(BayesianModel):
    """Any number of sensors, with gaps and overlaps, as views of one latent log rain Y (Chakraborty et al. 2013).

        Y(s) = μ_y(s) + σ w(s)
        P(sensor l reads rain at s) = Φ(a_l + g_l (μ_π(s) + β_π Y(s)))
        log of that reading ~ N(c₁_l + c₂_l Y(s), σ_l²)

    μ_y (`amount`) and μ_π (`occurrence`) are MARS surfaces over the coordinates and covariates, and w is a
    bias-corrected predictive process. `sill` is σ², `coupling` β_π, `additive_bias` c₁, `multiplicative_bias` c₂ and
    `noise_variance` σ_l². The reference sensor has c₁ = a = 0 and c₂ = g = 1.

    Parameters
    ----------
    reference
        The grid or swath that is unbiased in a step without gauges; by default the first. Gauges always come before it.
    wet_threshold
        The mm below which a pixel is dry: one value, or values by sensor. For gauges it is half their resolution,
        unless "gauges" is given.
    pp_knots
        The number of knots of the predictive process.
    ranges_km
        The equally likely effective ranges of w; by default 13, from 0.05 to 3 times the extent of the data.
    max_terms, mean_terms
        A surface has Poisson(`mean_terms`) terms, up to `max_terms`.
    max_pixels
        The most pixels of one sensor that are fitted, apart from those over gauges. Predictions read all pixels.
    elevation
        Whether elevation is a covariate; by default, when the scene has a DEM.
    priors
        "scaled" to the data, or as "published": vague, with one noise variance and no a or g.
    """

    reference: str | None = None
    wet_threshold: NonNegative | dict[str, NonNegative] = WET_THRESHOLD
    pp_knots: Annotated[int, Field(ge=1, le=1000)] = 100
    ranges_km: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=50)] | None = None
    max_terms: Annotated[int, Field(ge=0, le=200)] = 30
    mean_terms: Positive = 4.0
    max_pixels: Annotated[int, Field(ge=1, le=100_000)] = 6000
    elevation: bool | None = None
    priors: Literal["scaled", "published"] = "scaled"

    min_gauges = 0
    samplers = ("gibbs",)
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 350, "tune": 150}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 150, "tune": 100, "chains": 2}

    @classmethod
    def published(cls) -> Self:
        """The paper's model, in which any positive value is wet."""
        return cls(wet_threshold=0.0, priors="published")

    def prior_text(self) -> dict[str, str]:
        shared = {
            "amount_count, occurrence_count": f"Poisson({self.mean_terms:g}), up to {self.max_terms}",
            "each term": "order 1 or 2; each hinge has a uniform variable, sign and knot",
            "range_km": "uniform over " + ("ranges_km" if self.ranges_km else "13 values, 0.05 to 3 extents"),
        }
        if self.priors == "published":
            vague = {"coupling": "Normal(0, 10)", "bias": "Normal(no bias, 10)"}
            variances = {"sill, noise_variance, amount_scale, occurrence_scale": "InverseGamma(2, 4)"}
            return shared | vague | variances | {"each intercept": "Normal(0, 10), times √sill for amounts"}
        return shared | {
            "amount_scale, occurrence_scale": "InverseGamma(20, 100)",
            "each intercept": "Normal(0, 2), times √sill for amounts",
            "sill": "InverseGamma(3, 2 × the variance of the reference's log amounts)",
            "coupling": "Normal(1.5, 1)",
            "bias": "Normal(no bias; sd 2 for level and offset, 0.5 for slope and gain)",
            "noise_variance": "InverseGamma(3, 0.1) for gauges; else (2, 0.3), raised beside gauges if smooth",
        }

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        check_elevation(scene, self.elevation)
        known = [GAUGES, *scene.grids, *scene.swaths]
        named = {
            "reference": [] if self.reference is None else [self.reference],
            "wet_threshold": list(self.wet_threshold) if isinstance(self.wet_threshold, dict) else [],
        }
        for setting, names in named.items():
            if unknown := [name for name in names if name not in known]:
                raise InputError(f"{setting} names {unknown[0]!r}, which the scene lacks. Use: {', '.join(known)}.")

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.satellites.declaration import declare

        return declare(Design(self, scene))

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        own = self.declared_names(scene)
        return KernelStep([rv for rv in model.free_RVs if rv.name in own], Design(self, scene).kernel(), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design = Design(self, scene)
        dims = _DIMS | {name: axes for surface in SURFACES for name, axes in spline_dims(surface).items()}
        groups = sample_kernel(design.kernel(), sampling, dims, design.coords)
        posterior, frame = groups["posterior"], design.frame
        level = np.zeros((sampling.chains, sampling.draws, len(design.sensors)))
        slope = np.ones(level.shape)
        if "bias" in posterior:
            level[..., 1:], slope[..., 1:] = posterior["bias"].values[..., 0], posterior["bias"].values[..., 1]
        groups["posterior"] = posterior.assign_coords(sensor=design.coords["sensor"]).assign(
            additive_bias=(("chain", "draw", "sensor"), level + (1 - slope) * np.log(frame.typical_mm)),
            multiplicative_bias=(("chain", "draw", "sensor"), slope),
            range_km=(("chain", "draw"), frame.ranges[posterior["range_index"].values]),
            mean_rain=posterior["mean_rain"] * frame.typical_mm,
        )
        return groups | {"constant_data": frame.to_dataset()}

    def sensors(self, scene: Scene) -> list[Sensor]:
        return find_sensors(scene, self.reference, self.wet_threshold)

    def predictive(self, scene: Scene, groups: Groups) -> Predictive:
        return Predictive(scene, groups, self.sensors(scene))

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return self.predictive(scene, groups).rain(sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        pointwise = gauge_log_likelihood(Design(self, scene), scene.observations(), groups["posterior"])
        return pointwise.reshape(*groups["posterior"]["sill"].shape, -1)

    def monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior[list(_MONITORED)]
