"""What the blends of Verdin (2013) share: their covariate space, and what happens where the satellite is missing."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.models.base import Model
from hyetos.models.classical.kriging import OK
from hyetos.models.coverage import describe_step
from hyetos.models.drift import Standardiser, check_elevation, chosen_grid, drift_layers
from hyetos.models.prediction import Prediction, Request
from hyetos.spatial.kriging import Kriged

FEWEST_PAIRS = 3


def grid_at_gauges(scene: Scene, grid: str | None) -> np.ndarray:
    """(steps, stations), read one step at a time."""
    name, sites = chosen_grid(scene, grid), scene._gauge_sites
    return np.array([scene._step(step)._layer(name, sites) for step in range(scene._step_count)])


def warn_of_unpaired_steps(scene: Scene, grid: str | None, paired: np.ndarray) -> None:
    """`paired` is (steps, stations): whether there is both a reading and a grid value."""
    if count := int((paired.sum(axis=1) < FEWEST_PAIRS).sum()):
        when = describe_step(scene) if scene._step_count == 1 else f" in {count} of {scene._step_count} steps"
        warnings.warn(
            f"{chosen_grid(scene, grid)}: fewer than {FEWEST_PAIRS} gauges have both a reading and a value there"
            f"{when}, so it is not used. A step without readings is left missing.",
            DataWarning,
            stacklevel=2,
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Blend(Model):
    """A correction of one grid that varies with east, north and elevation."""

    grid: str | None = None
    elevation: bool | None = None

    _needs = ("grid",)

    def _check(self, scene: Scene) -> None:
        super()._check(scene)
        check_elevation(scene, self.elevation)
        chosen_grid(scene, self.grid)

    def _places(self, scene: Scene, sites: Sites) -> np.ndarray:
        """East, north and, if used, elevation scaled to the spread of those two at the gauges, all in km.

        A site of unknown elevation takes that of the nearest gauge.
        """
        if ELEVATION not in drift_layers(scene, self.elevation):
            return sites.xy
        known = scene._gauge_sites[np.isfinite(scene._layer(ELEVATION, scene._gauge_sites))]
        if len(known) < FEWEST_PAIRS:
            return sites.xy
        height = scene._layer(ELEVATION, sites)
        unknown = np.isnan(height)
        height[unknown] = scene._layer(ELEVATION, known)[KDTree(known.xy).query(sites.xy[unknown])[1]]
        scaled = Standardiser.of(scene, ELEVATION, known)(height) * np.sqrt(known.xy.var(axis=0).mean())
        return np.column_stack([sites.xy, scaled])

    def _satellite(self, step: Scene, sites: Sites) -> np.ndarray:
        return step._layer(chosen_grid(step, self.grid), sites)

    def _errors(self, step: Scene, factor: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The places of the gauges under the grid, and reading − factor × satellite there."""
        errors = step._readings[0] - factor * self._satellite(step, step._gauge_sites)
        paired = np.isfinite(errors)
        return self._places(step, step._gauge_sites[paired]), errors[paired]

    def _blend(self, step: Scene, sites: Sites, request: Request, blended: Kriged | None) -> Prediction:
        """The prediction, with ordinary kriging of the gauges wherever the blend has no value."""
        gauges = step._observations()
        mean, variance = blended or np.full((2, len(sites)), np.nan)
        gap = np.isnan(mean)
        if gap.any() and len(gauges) >= FEWEST_PAIRS:
            alone = OK()
            mean[gap], variance[gap] = alone._krige(step, alone._variogram(step), sites[gap])
        sd = np.where(np.isnan(mean), np.nan, np.sqrt(variance))
        return Prediction.from_normal(mean, sd, request, gauges.wet_threshold)
