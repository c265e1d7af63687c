"""The gauges' own heights as a predictor, where there is no DEM."""

from functools import lru_cache
from typing import Self

import numpy as np

from hyetos.data.sites import Sites
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation

SMOOTH_SD, LOCAL_SD = 1.0, 0.3  # of the standardised heights, as a Gaussian process
_FEWEST, _LEAST_SPREAD_M, _FARTHEST_SDS = 8, 100.0, 3.0


def has_height(sites: Sites) -> np.ndarray:
    return np.zeros(len(sites), bool) if sites.elevation is None else np.isfinite(sites.elevation)


class Heights:
    """`at` gives standardised heights: a site's own, or else one that is kriged from the gauges'."""

    def __init__(self, gauges: Sites, correlation: Correlation) -> None:
        self._gauges, self.correlation, self._metres = gauges, correlation, np.asarray(gauges.elevation)
        self.at = lru_cache(2)(self._at)

    @classmethod
    def of(cls, gauges: Sites, correlation: Correlation) -> Self | None:
        known = has_height(gauges)
        return cls(gauges[known], correlation) if known.sum() >= _FEWEST else None

    def _standard(self, metres: np.ndarray) -> np.ndarray:
        scores = (metres - self._metres.mean()) / max(self._metres.std(), _LEAST_SPREAD_M)
        return _FARTHEST_SDS * np.tanh(scores / _FARTHEST_SDS)

    def _at(self, sites: Sites) -> np.ndarray:
        known, values = has_height(sites), np.empty(len(sites))
        if sites.elevation is not None:
            values[known] = self._standard(sites.elevation[known])
        if not known.all():
            conditioner, noise = Conditioner(self._gauges.xy, sites.xy[~known]), (LOCAL_SD / SMOOTH_SD) ** 2
            values[~known] = conditioner.moments(self.correlation, self._standard(self._metres), noise)[0]
        return values
