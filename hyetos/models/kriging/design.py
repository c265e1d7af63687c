"""A scene as `KrigingBlend` sees it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.drift import Standardiser
from hyetos.fitting.field_priors import network_figures
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.links import Link
from hyetos.inference.priors import Prior, Quantity
from hyetos.inference.sampling import spread_indices
from hyetos.models.kriging.sampler import ConjugatePrior
from hyetos.spatial.covariance import correlation, network_scales
from hyetos.spatial.vecchia import NeighbourChain

if TYPE_CHECKING:
    from hyetos.models.kriging.model import KrigingBlend
EXACT_UP_TO = 500
EXTRAPOLATION = 1.0  # in sds beyond the gauges' values; a covariate's trend is held level from there on
_SMALLEST_SPREAD = 0.1

VARIANCE = Quantity("the variance of the transformed readings")
VARIOGRAM_RANGE = Quantity("the range of the residuals' variogram")
BETA_MEAN = Quantity("a slope of 1 shared by the grids and 0 for covariates")
BETA_SD = Quantity("√sill × a factor for each term")


class Design:
    """A scene's readings, design and priors, as the model's settings make them."""

    def __init__(self, model: "KrigingBlend", scene: Scene) -> None:
        self.model, self._scene, self._published = model, scene, model.priors == "published"
        self.gauges = scene.observations()
        self.link = Link(model.transform, self.gauges.wet_threshold)
        self.values = self.link.latent(self.gauges.precip)
        layers = model.optional_layers(scene)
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
        values = self._scene.layer(term, sites)
        if term in self._scene.grids:
            return self.link.latent(values)
        if self._published:
            return values
        seen = self._scene.layer(term, self.gauges.sites)
        margin = EXTRAPOLATION * seen.std()
        return self._static[term](np.clip(values, seen.min() - margin, seen.max() + margin))

    def design(self, sites: Sites) -> np.ndarray:
        return np.column_stack([self._column(term, sites) for term in self.terms])

    @cached_property
    def distances(self) -> np.ndarray:
        return cdist(self.gauges.sites.xy, self.gauges.sites.xy)

    @cached_property
    def chain(self) -> NeighbourChain:
        count = len(self.gauges) if self.exact or self.model.neighbours is None else self.model.neighbours
        return NeighbourChain(self.gauges.sites.xy, self.model.covariance, count)

    def priors(self, sd: Any = 1.0) -> dict[str, Prior]:
        """The model's priors on this scene, given √sill."""
        figures: dict[Quantity, Any] = network_figures(self.gauges.sites.xy)
        if self._published:
            return self.model.chosen_priors(figures | {VARIOGRAM_RANGE: self._variogram_range()})
        spread = max(self.values.std(), 0.05 * self.values.mean(), _SMALLEST_SPREAD)
        is_grid = np.array([term in self._scene.grids for term in self.terms])
        mean, relative_sd = is_grid / max(is_grid.sum(), 1), np.where(is_grid, 1 / spread, 1.5)
        # The intercept must be free to undo any level that the grids' slopes add.
        level = np.abs(self.at_gauges[:, is_grid].mean(axis=0)).sum()
        mean[0], relative_sd[0] = np.mean(self.values - self.at_gauges @ mean), 3 * np.hypot(1, level / spread)
        return self.model.chosen_priors(figures | {VARIANCE: spread**2, BETA_MEAN: mean, BETA_SD: sd * relative_sd})

    @cached_property
    def prior(self) -> ConjugatePrior:
        """The priors as the kernel takes them."""
        priors, terms = self.priors(), len(self.terms)
        beta = {"mu": np.zeros(terms), "sigma": np.full(terms, np.inf)} | priors["beta"].arguments
        nugget = Bounded.of(priors["nugget"]) if self.model.nugget else None
        sill = priors["sill"]["alpha"], priors["sill"]["beta"]
        return ConjugatePrior(beta["mu"], beta["sigma"], *sill, Bounded.of(priors["range_km"]), nugget)

    def _variogram_range(self) -> float:
        """The effective range that fits the variogram cloud of the least-squares residuals best."""
        residual = self.values - self.at_gauges @ np.linalg.lstsq(self.at_gauges, self.values)[0]
        some = spread_indices(residual.size, min(residual.size, 1500))
        lag, cloud = pdist(self.gauges.sites.xy[some]), pdist(residual[some, None], "sqeuclidean") / 2
        candidates = np.geomspace(*network_scales(self.gauges.sites.xy), 30)
        shapes = (1 - correlation(lag, candidate) for candidate in candidates)
        return float(candidates[np.argmax([(shape @ cloud) ** 2 / max(shape @ shape, 1e-12) for shape in shapes])])
