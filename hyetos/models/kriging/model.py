"""Bayesian kriging with external drift (Verdin 2013, chapter 3)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel, DriftModel
from hyetos.fitting.field_priors import NUGGET, RANGE_KM
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Neighbours
from hyetos.inference.distributions.bounded import BOUNDED_KINDS
from hyetos.inference.links import Scale
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel
from hyetos.models.kriging.design import BETA_MEAN, BETA_SD, VARIANCE, VARIOGRAM_RANGE, Design
from hyetos.models.kriging.predict import held_out, predict
from hyetos.models.kriging.sampler import CollapsedKernel, dense_gram
from hyetos.spatial.covariance import Family, correlation


@dataclass(frozen=True, kw_only=True, repr=False)
class KrigingBlend(DriftModel, BayesianModel):
    """Gauges regressed on grids and covariates, plus a Gaussian process (Verdin 2013, chapter 3).

        T(rain at s) = x(s)ᵀβ + ε(s) + noise,   cov(ε) = σ² ρ(distance / φ),   var(noise) = τ²

    `sill` is σ², `range_km` the effective range φ, and `nugget` the ratio τ²/σ². Rain grids enter x on the scale T.

    Parameters
    ----------
    transform
        T: "identity", "sqrt", or "log" for log(1 + mm).
    covariance
        ρ: "exponential", "matern32" or "matern52".
    nugget
        Whether gauges have noise. Without it the map passes through every reading.
    elevation
        Whether elevation is a covariate; by default, when the scene has a DEM.
    priors
        "scaled" to the data, or as "published"; or distributions by name, which replace some of the scaled ones.
    neighbours
        Above 500 gauges, each is conditioned on this many near ones (Vecchia 1988). None keeps the exact density.

    Examples
    --------
    >>> model = hy.KrigingBlend(priors={"range_km": {"family": "LogNormal", "mu": 3.5, "sigma": 0.3}})
    >>> maps = model.fit(scene, seed=1).predict()
    """

    transform: Scale = "sqrt"
    covariance: Family = "exponential"
    nugget: bool = True
    elevation: bool | None = None
    priors: Literal["scaled", "published"] | Priors = "scaled"
    neighbours: Neighbours | None = 20

    samplers = ("collapsed", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 250, "tune": 400}
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {
        "sill": ("InverseGamma",),
        "range_km": BOUNDED_KINDS,
        "nugget": BOUNDED_KINDS,
    }

    @classmethod
    def published(cls) -> Self:
        """The thesis's model: untransformed rain, no intercept, no nugget, and its priors."""
        return cls(transform="identity", nugget=False, priors="published")

    def default_priors(self) -> dict[str, Prior]:
        nugget = {"nugget": NUGGET} if self.nugget else {}
        if self.priors == "published":
            return {
                "beta": Prior("Flat"),
                "sill": Prior("InverseGamma", alpha=100, beta=100),
                "range_km": Prior("Uniform", lower=0.25 * VARIOGRAM_RANGE, upper=1.75 * VARIOGRAM_RANGE),
            } | nugget
        return {
            "beta": Prior("Normal", mu=BETA_MEAN, sigma=BETA_SD),
            "sill": Prior("InverseGamma", alpha=2, beta=0.3 * VARIANCE),
            "range_km": RANGE_KM,
        } | nugget

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if self.neighbours is None:
            self.check_exact_size(scene)

    def declare(self, data: Places) -> Any:
        from hyetos.models.kriging.declaration import declare

        self.check_exact_size(data.scene)
        return declare(Design(self, data.scene), data)

    def _kernel(self, data: Design) -> CollapsedKernel:
        exact = dense_gram(lambda range_km: correlation(data.distances, range_km, self.covariance))
        return CollapsedKernel(data.values, data.at_gauges, exact if data.exact else data.chain.gram, data.prior)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        kernel = self._kernel(Design(replace(self, neighbours=None), scene))
        return KernelStep([model[name] for name in self.default_priors()], kernel, model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return self.sample_declaration(scene, sampling)
        data = Design(self, scene)
        return sample_kernel(self._kernel(data), sampling, {"beta": ["term"]}, {"term": data.terms})

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(Design(self, scene), flat_draws(groups["posterior"]), sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        return held_out(Design(self, scene), groups["posterior"]).log_probability(*scene.observations().interval())

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        return held_out(Design(self, scene), groups["posterior"]).replicate(rng)
