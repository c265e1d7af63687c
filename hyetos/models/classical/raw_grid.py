"""The unadjusted grid, as a baseline."""

from dataclasses import dataclass

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import Model
from hyetos.fitting.drift import chosen_grid
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import Groups, Sampling


@dataclass(frozen=True, kw_only=True, repr=False)
class RawGrid(Model):
    """The nearest cell of one grid (by default the first), missing where the grid is. Gauges play no part.

    Examples
    --------
    >>> maps = hy.RawGrid(grid="radar").fit(scene).predict()
    """

    grid: str | None = None

    min_gauges = 0
    needs = ("grid",)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        chosen_grid(scene, self.grid)
        return {}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return Prediction(scene.layer(chosen_grid(scene, self.grid), sites))
