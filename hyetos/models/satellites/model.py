"""The multi-satellite merger (Chakraborty et al. 2013)."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.drift import check_elevation
from hyetos.fitting.gaps import warn_of_unseen_storm
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import NonNegative, Positive
from hyetos.inference.distributions.mars import spline_dims
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, sample_kernel, sample_model
from hyetos.models.satellites.beside_nuts import JUMPING, sample_beside_nuts
from hyetos.models.satellites.design import Design
from hyetos.models.satellites.predict import Predictive, gauge_log_likelihood, gauge_replicates, held_out_gauges
from hyetos.models.satellites.priors import JUMP_PRIORS, KERNEL_PRIORS, default_priors, kernel_takes
from hyetos.models.satellites.sampler.kernel import SURFACES
from hyetos.models.satellites.sensors import GAUGES, WET_THRESHOLD, Sensor, find_sensors

_DIMS = {
    "knot_field": ["pp_knot"],
    "bias": ["other_sensor", "bias_term"],
    "noise_variance": ["noise_source"],
    "log_rain": ["site"],
}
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
        "scaled" to the data, or as "published": vague, with one noise variance and no a or g; or distributions by
        name, which replace some of the scaled ones.

    Examples
    --------
    >>> swaths = hy.datasets.simulate_swaths(rows=10, columns=15).scene
    >>> maps = hy.SatelliteMerger(reference="tmi", pp_knots=12).fit(swaths, seed=1).predict()
    """

    reference: str | None = None
    wet_threshold: NonNegative | dict[str, NonNegative] = WET_THRESHOLD
    pp_knots: Annotated[int, Field(ge=1, le=1000)] = 100
    ranges_km: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=50)] | None = None
    max_terms: Annotated[int, Field(ge=0, le=200)] = 30
    mean_terms: Positive = 4.0
    max_pixels: Annotated[int, Field(ge=1, le=100_000)] = 6000
    elevation: bool | None = None
    priors: Literal["scaled", "published"] | Priors = "scaled"

    min_gauges = 0
    samplers = ("gibbs", "nuts+rj", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 350, "tune": 150}
    fold_defaults: ClassVar[dict[str, int]] = {"draws": 150, "tune": 100, "chains": 2}
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = KERNEL_PRIORS

    @classmethod
    def published(cls) -> Self:
        """The paper's model, in which any positive value is wet."""
        return cls(wet_threshold=0.0, priors="published")

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.priors == "published", self.mean_terms, self.max_terms)

    def kernel_takes(self, name: str, prior: Prior) -> bool:
        return kernel_takes(name, prior)

    def prior_text(self) -> dict[str, str]:
        return super().prior_text() | {
            "each term": "order 1 or 2; each hinge has a uniform variable, sign and knot",
            "range_km": "uniform over " + ("ranges_km" if self.ranges_km else "13 values, 0.05 to 3 extents"),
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

    def calibrated_grids(self, scene: Scene) -> tuple[str, ...]:
        return tuple(scene.grids)

    def declare(self, data: Places) -> Any:
        from hyetos.models.satellites.declaration import declare

        return declare(Design(self, data.scene), data)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        own = self.own_declaration(scene).named_vars
        return KernelStep([rv for rv in model.free_RVs if rv.name in own], Design(self, scene).kernel(), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design = Design(self, scene)
        warn_of_unseen_storm(self, scene)
        if sampling.sampler == "gibbs":
            groups = self._sample_kernel(design, sampling)
        else:
            groups = self._sample_declaration(scene, design, sampling)
            groups["posterior"]["log_rain"] = groups["posterior"]["log_rain"].astype(np.float32)
        return groups | {"constant_data": design.frame.to_dataset()}

    def _sample_declaration(self, scene: Scene, design: Design, sampling: Sampling) -> Groups:
        model = self.declaration(scene)
        if sampling.sampler == "nuts+rj" and self._jumps_serve(scene, model):
            return sample_beside_nuts(model, design.kernel(), sampling, set(self.given_priors))
        return sample_model(model, sampling)

    def _jumps_serve(self, scene: Scene, model: Any) -> bool:
        from hyetos.inference.evaluation import first_difference

        given = self.given_priors
        changed = next((name for name in JUMP_PRIORS if name in given and not kernel_takes(name, given[name])), None)
        if self.is_extended:
            changed = changed or first_difference(self.own_declaration(scene), model, JUMPING)
        if changed:
            warnings.warn(
                f"Reversible jump would ignore the added or changed {changed!r}, so PyMC's own steps move the terms. "
                "They are slow: lower max_terms.",
                DataWarning,
                stacklevel=2,
            )
        return not changed

    def _sample_kernel(self, design: Design, sampling: Sampling) -> Groups:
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
        return groups

    def sensors(self, scene: Scene) -> list[Sensor]:
        return find_sensors(scene, self.reference, self.wet_threshold)

    def predictive(self, scene: Scene, groups: Groups) -> Predictive:
        return Predictive(scene, groups, self.sensors(scene))

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return self.predictive(scene, groups).rain(sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        design, posterior = Design(self, scene), groups["posterior"]
        pointwise = gauge_log_likelihood(design, scene.observations(), held_out_gauges(design, posterior))
        return pointwise.reshape(*posterior["sill"].shape, -1)

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        design, posterior = Design(self, scene), groups["posterior"]
        return gauge_replicates(design, held_out_gauges(design, posterior), rng).reshape(*posterior["sill"].shape, -1)

    def monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior[list(_MONITORED)]
