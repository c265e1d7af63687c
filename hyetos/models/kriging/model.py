"""Bayesian kriging with external drift (Verdin 2013, chapter 3)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel, DriftModel
from hyetos.fitting.drift import Scale
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Neighbours
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.predict import interval_logp, predict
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
        "scaled" to the data, or as "published".
    neighbours
        Above 500 gauges, each is conditioned on this many near ones (Vecchia 1988). None keeps the exact density.
    """

    transform: Scale = "sqrt"
    covariance: Family = "exponential"
    nugget: bool = True
    elevation: bool | None = None
    priors: Literal["scaled", "published"] = "scaled"
    neighbours: Neighbours | None = 20

    samplers = ("collapsed", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 250, "tune": 400}

    @classmethod
    def published(cls) -> Self:
        """The thesis's model: untransformed rain, no intercept, no nugget, and its priors."""
        return cls(transform="identity", nugget=False, priors="published")

    def prior_text(self) -> dict[str, str]:
        nugget = {"nugget": "LogNormal(median 0.15, log sd 1.5), 0.001 to 30"} if self.nugget else {}
        if self.priors == "published":
            rule = "Uniform(0.25, 1.75) × the range of the residuals' variogram"
            return {"beta": "Flat", "sill": "InverseGamma(100, 100)", "range_km": rule, **nugget}
        return {
            "beta": "Normal: the grids share a slope of 1, covariates are centred on 0; sd in proportion to √sill",
            "sill": "InverseGamma(2, 0.3 × the variance of the transformed readings)",
            "range_km": "LogNormal(median a third of the network's extent, log sd 1.2), up to 4 extents",
            **nugget,
        }

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if self.neighbours is None:
            self.check_exact_size(scene)

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.kriging.declaration import declare

        self.check_exact_size(scene)
        return declare(Design(self, scene))

    def _kernel(self, data: Design) -> CollapsedKernel:
        exact = dense_gram(lambda range_km: correlation(data.distances, range_km, self.covariance))
        return CollapsedKernel(data.values, data.at_gauges, exact if data.exact else data.chain.gram, data.prior)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        names = ["beta", "sill", "range_km", *(["nugget"] if self.nugget else [])]
        kernel = self._kernel(Design(replace(self, neighbours=None), scene))
        return KernelStep([model[name] for name in names], kernel, model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return sample_model(self.declaration(scene), sampling)
        data = Design(self, scene)
        return sample_kernel(self._kernel(data), sampling, {"beta": ["term"]}, {"term": data.terms})

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(Design(self, scene), flat_draws(groups["posterior"]), sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        rows = interval_logp(Design(self, scene), flat_draws(groups["posterior"]))
        return rows.reshape(*groups["posterior"]["sill"].shape, -1)
