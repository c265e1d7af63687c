"""Inverse distance weighting."""

from dataclasses import dataclass

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.base import Model
from hyetos.models.prediction import Prediction, Request
from hyetos.models.settings import Positive
from hyetos.spatial.inverse_distance import inverse_distance_means


@dataclass(frozen=True, kw_only=True, repr=False)
class IDW(Model):
    """The mean of all gauges, weighted by distance^−`power` (Waken 2016, equation 2.1). It uses no grid."""

    power: Positive = 2.0

    _min_gauges = 1

    def _estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return {}

    def _predict(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        gauges = scene._observations()
        return Prediction(inverse_distance_means(sites.xy, gauges.sites.xy, gauges.precip[None], self.power)[0])
