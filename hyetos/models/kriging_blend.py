"""Bayesian kriging with external drift (Verdin 2013, chapter 3)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy.spatial.distance import cdist, pdist

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.inference.collapsed import NO_NUGGET, Bounded, CollapsedKernel, ConjugatePrior, dense_gram
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model, spread_indices
from hyetos.models.base import BayesianModel
from hyetos.models.drift import Scale, Standardiser, check_elevation, drift_layers, to_rain, to_scale
from hyetos.models.latent import LatentDraw, predict_latent
from hyetos.models.prediction import Prediction, Request
from hyetos.models.settings import Neighbours
from hyetos.spatial.covariance import Correlation, Family, correlation, network_scales
from hyetos.spatial.vecchia import NeighbourChain

EXACT_UP_TO = 500
_SMALLEST_SPREAD = 0.1


@dataclass(frozen=True, kw_only=True, repr=False)
class KrigingBlend(BayesianModel):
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

    _samplers = ("collapsed", "nuts")
    _sampling_defaults: ClassVar[dict[str, int]] = {"draws": 250, "tune": 400}

    @classmethod
    def published(cls) -> Self:
        """The thesis's model: untransformed rain, no intercept, no nugget, and its priors."""
        return cls(transform="identity", nugget=False, priors="published")

    def _priors(self) -> dict[str, str]:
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

    def _check(self, scene: Scene) -> None:
        super()._check(scene)
        check_elevation(scene, self.elevation)
        if self.neighbours is None:
            self._check_exact_size(scene)

    def _layers(self, scene: Scene) -> tuple[str, ...]:
        return drift_layers(scene, self.elevation)

    def _declare(self, scene: Scene) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        def bounded(name: str, prior: Bounded) -> Any:
            if prior.median is None:
                return pm.Uniform(name, prior.lower, prior.upper)
            return pm.Truncated(name, pm.LogNormal.dist(np.log(prior.median), prior.log_sd), prior.lower, prior.upper)

        self._check_exact_size(scene)
        data = _Regression(self, scene)
        prior = data.prior
        with pm.Model(coords={"term": data.terms, "station": data.gauges.station}) as model:
            sill = pm.InverseGamma("sill", prior.shape, prior.scale)
            range_km = bounded("range_km", prior.range_km)
            nugget = bounded("nugget", prior.nugget) if prior.nugget else NO_NUGGET
            if self.priors == "published":
                beta = pm.Flat("beta", dims="term")
            else:
                beta = pm.Normal("beta", prior.mean, pt.sqrt(sill) * prior.relative_sd, dims="term")
            field = correlation(data.distances, range_km, self.covariance, pt)
            covariance = sill * (field + nugget * np.eye(len(data.gauges)))
            pm.MvNormal("precip", data.at_gauges @ beta, covariance, observed=data.values, dims="station")
        return model

    def _kernel(self, data: "_Regression") -> CollapsedKernel:
        exact = dense_gram(lambda range_km: correlation(data.distances, range_km, self.covariance))
        return CollapsedKernel(data.values, data.at_gauges, exact if data.exact else data.chain.gram, data.prior)

    def _step_method(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.kernel_step import KernelStep

        names = ["beta", "sill", "range_km", *(["nugget"] if self.nugget else [])]
        kernel = self._kernel(_Regression(replace(self, neighbours=None), scene))
        return KernelStep([model[name] for name in names], kernel, model=model)

    def _estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        if sampling.sampler == "nuts":
            return sample_model(self._declare(scene), sampling)
        data = _Regression(self, scene)
        return sample_kernel(self._kernel(data), sampling, {"beta": ["term"]}, {"term": data.terms})

    def _predict(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        data, posterior = _Regression(self, scene), flat_draws(groups["posterior"])
        design = data.design(sites)
        link = partial(to_rain, scale=self.transform, wet_threshold=data.gauges.wet_threshold)

        def draw(index: int) -> LatentDraw:
            beta, sd = posterior["beta"][index], np.sqrt(posterior["sill"][index])
            nugget = posterior["nugget"][index] if self.nugget else NO_NUGGET
            field = Correlation(posterior["range_km"][index], self.covariance)
            residual = (data.values - data.at_gauges @ beta) / sd
            return LatentDraw(field, residual, nugget, design @ beta, sd, sd * np.sqrt(nugget), link)

        return predict_latent(draw, posterior["sill"].size, data.gauges.sites, sites, request)

    def _log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        data, posterior = _Regression(self, scene), flat_draws(groups["posterior"])
        lower, upper = (to_scale(bound, self.transform) for bound in data.gauges.interval())
        lower = np.where(lower > 0, lower, -np.inf)
        rows = []
        for index, sill in enumerate(posterior["sill"]):
            nugget = posterior["nugget"][index] if self.nugget else NO_NUGGET
            trend = data.at_gauges @ posterior["beta"][index]
            mean, sd = data.chain.leave_one_out(posterior["range_km"][index], nugget, data.values - trend)
            rows.append(normal_interval_logp(lower, upper, trend + mean, sd * np.sqrt(sill)))
        return np.reshape(rows, (*groups["posterior"]["sill"].shape, -1))


class _Regression:
    """A scene's readings, design and priors, as the model's settings make them."""

    def __init__(self, model: KrigingBlend, scene: Scene) -> None:
        self._model, self._scene, self._published = model, scene, model.priors == "published"
        self.gauges = scene._observations()
        self.values = to_scale(self.gauges.precip, model.transform)
        layers = model._layers(scene)
        self._static = {
            name: Standardiser.of(scene, name, self.gauges.sites) for name in layers if name not in scene.grids
        }
        self.terms = ["intercept", *layers]
        if self._published:
            self.terms = self._identifiable(layers) or ["intercept"]
        self.at_gauges = self.design(self.gauges.sites)
        self.exact = model.neighbours is None or len(self.gauges) <= EXACT_UP_TO
        if not model.nugget and len(np.unique(self.gauges.sites.xy, axis=0)) < len(self.gauges):
            raise InputError("Two gauges stand at one place, which needs a nugget. Set nugget=True.")

    def _identifiable(self, layers: tuple[str, ...]) -> list[str]:
        """Under flat priors, a term that the gauges cannot tell from the others would explode elsewhere."""
        kept, columns = [], [np.ones(len(self.gauges))]
        for name in layers[: len(self.gauges) - 2]:
            column = self._column(name, self.gauges.sites)
            if np.linalg.matrix_rank(np.column_stack([*columns, column]), rtol=1e-6) > len(columns):
                kept.append(name)
                columns.append(column)
        return kept

    def _column(self, term: str, sites: Sites) -> np.ndarray:
        if term == "intercept":
            return np.ones(len(sites))
        values = self._scene._layer(term, sites)
        if term in self._scene.grids:
            return to_scale(values, self._model.transform)
        return values if self._published else self._static[term](values)

    def design(self, sites: Sites) -> np.ndarray:
        return np.column_stack([self._column(term, sites) for term in self.terms])

    @cached_property
    def distances(self) -> np.ndarray:
        return cdist(self.gauges.sites.xy, self.gauges.sites.xy)

    @cached_property
    def chain(self) -> NeighbourChain:
        count = len(self.gauges) if self.exact or self._model.neighbours is None else self._model.neighbours
        return NeighbourChain(self.gauges.sites.xy, self._model.covariance, count)

    @cached_property
    def prior(self) -> ConjugatePrior:
        nugget = Bounded(1e-3, 30.0, 0.15, 1.5) if self._model.nugget else None
        spacing, extent = network_scales(self.gauges.sites.xy)
        if self._published:
            guess = self._variogram_range(spacing, extent)
            flat = np.full(len(self.terms), np.inf)
            return ConjugatePrior(np.zeros(flat.size), flat, 100.0, 100.0, Bounded(0.25 * guess, 1.75 * guess), nugget)
        spread = max(self.values.std(), 0.05 * self.values.mean(), _SMALLEST_SPREAD)
        is_grid = np.array([term in self._scene.grids for term in self.terms])
        mean, relative_sd = is_grid / max(is_grid.sum(), 1), np.where(is_grid, 1 / spread, 1.5)
        # The intercept must be free to undo any level that the grids' slopes add.
        level = np.abs(self.at_gauges[:, is_grid].mean(axis=0)).sum()
        mean[0], relative_sd[0] = (
            np.mean(self.values - self.at_gauges @ mean),
            3 * np.hypot(1, level / spread),
        )
        range_km = Bounded(min(spacing / 2, extent / 50), 4 * extent, extent / 3, 1.2)
        return ConjugatePrior(mean, relative_sd, 2.0, 0.3 * spread**2, range_km, nugget)

    def _variogram_range(self, spacing: float, extent: float) -> float:
        """The effective range that fits the variogram cloud of the least-squares residuals best."""
        residual = self.values - self.at_gauges @ np.linalg.lstsq(self.at_gauges, self.values)[0]
        some = spread_indices(residual.size, min(residual.size, 1500))
        lag, cloud = pdist(self.gauges.sites.xy[some]), pdist(residual[some, None], "sqeuclidean") / 2
        candidates = np.geomspace(spacing, extent, 30)
        shapes = (1 - correlation(lag, candidate) for candidate in candidates)
        return float(candidates[np.argmax([(shape @ cloud) ** 2 / max(shape @ shape, 1e-12) for shape in shapes])])
