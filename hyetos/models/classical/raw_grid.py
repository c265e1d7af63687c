"""The unadjusted grid, as a baseline."""

from dataclasses import dataclass

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.base import Model
from hyetos.models.drift import chosen_grid
from hyetos.models.prediction import Prediction, Request


@dataclass(frozen=True, kw_only=True, repr=False)
class RawGrid(Model):
    """The nearest cell of one grid (by default the first), missing where the grid is. Gauges play no part."""

    grid: str | None = None

    _min_gauges = 0
    _needs = ("grid",)

    def _estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        chosen_grid(scene, self.grid)
        return {}

    def _predict(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return Prediction(scene._layer(chosen_grid(scene, self.grid), sites))
