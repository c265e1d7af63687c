"""Kriging of the satellite's error (Verdin 2013, section 2.3.1)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.classical.blending import FEWEST_PAIRS, Blend, grid_at_gauges, warn_of_unpaired_steps
from hyetos.models.classical.kriging import Neighbours, variogram_from, variogram_group
from hyetos.spatial.kriging import Kriged, krige
from hyetos.spatial.variogram import FitMethod, VariogramFamily, fit_variogram


@dataclass(frozen=True, kw_only=True, repr=False)
class CoKriging(Blend):
    """The satellite plus ordinary kriging of gauge minus satellite, in (east, north, elevation) space.

    This is what Verdin (2013, chapter 2) calls co-kriging: it has no cross-variogram.

    Parameters
    ----------
    grid
        The grid to correct; by default the first.
    elevation
        Whether elevation counts in distances; by default, when the scene has a DEM.
    family, method, neighbours
        As for `OK`.

    Examples
    --------
    >>> maps = hy.CoKriging(grid="radar").fit(scene).predict()
    """

    family: VariogramFamily | Literal["auto"] = "exponential"
    method: FitMethod = "reml"
    neighbours: Neighbours | None = None

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        warn_of_unpaired_steps(scene, self.grid, np.isfinite(scene.readings + grid_at_gauges(scene, self.grid)))
        places, errors = self.paired_errors(scene)
        if errors.size < FEWEST_PAIRS:
            return {}
        return {"variogram": variogram_group(fit_variogram(places, errors, family=self.family, method=self.method))}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        if not groups:
            return self._blend(scene, sites, request, None)
        error, variance = krige(
            variogram_from(groups["variogram"]),
            *self.paired_errors(scene),
            self._places(scene, sites),
            neighbours=self.neighbours,
            noisy=sites.gauge_like,
        )
        return self._blend(scene, sites, request, Kriged(self._satellite(scene, sites) + error, variance))
