"""Inverse distance weighting."""

from dataclasses import dataclass

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import Model
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Positive
from hyetos.inference.sampling import Groups, Sampling
from hyetos.spatial.inverse_distance import inverse_distance_means


@dataclass(frozen=True, kw_only=True, repr=False)
class IDW(Model):
    """The mean of all gauges, weighted by distance^−`power` (Waken 2016, equation 2.1). It uses no grid.

    Examples
    --------
    >>> maps = hy.IDW(power=3).fit(scene).predict()
    """

    power: Positive = 2.0

    min_gauges = 1

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return {}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        gauges = scene.observations()
        return Prediction(inverse_distance_means(sites.xy, gauges.sites.xy, gauges.precip[None], self.power)[0])
