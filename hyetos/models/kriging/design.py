"""A scene as `KrigingBlend` sees it."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist, pdist

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.drift import Standardiser, to_scale
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.sampling import spread_indices
from hyetos.models.kriging.sampler import ConjugatePrior
from hyetos.spatial.covariance import correlation, network_scales
from hyetos.spatial.vecchia import NeighbourChain

if TYPE_CHECKING:
    from hyetos.models.kriging.model import KrigingBlend
EXACT_UP_TO = 500
_SMALLEST_SPREAD = 0.1


class Design:
    """A scene's readings, design and priors, as the model's settings make them."""

    def __init__(self, model: "KrigingBlend", scene: Scene) -> None:
        self.model, self._scene, self._published = model, scene, model.priors == "published"
        self.gauges = scene.observations()
        self.values = to_scale(self.gauges.precip, model.transform)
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
            return to_scale(values, self.model.transform)
        return values if self._published else self._static[term](values)

    def design(self, sites: Sites) -> np.ndarray:
        return np.column_stack([self._column(term, sites) for term in self.terms])

    @cached_property
    def distances(self) -> np.ndarray:
        return cdist(self.gauges.sites.xy, self.gauges.sites.xy)

    @cached_property
    def chain(self) -> NeighbourChain:
        count = len(self.gauges) if self.exact or self.model.neighbours is None else self.model.neighbours
        return NeighbourChain(self.gauges.sites.xy, self.model.covariance, count)

    @cached_property
    def prior(self) -> ConjugatePrior:
        nugget = Bounded(1e-3, 30.0, 0.15, 1.5) if self.model.nugget else None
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
