"""What the blends of Verdin (2013) share: their covariate space, and what happens where the satellite is missing."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.contracts import Model
from hyetos.fitting.drift import Standardiser, check_elevation, chosen_grid, drift_layers
from hyetos.fitting.gaps import describe_step
from hyetos.fitting.prediction import Prediction, Request
from hyetos.models.classical.kriging import OK
from hyetos.spatial.kriging import Kriged

FEWEST_PAIRS = 3


def grid_at_gauges(scene: Scene, grid: str | None) -> np.ndarray:
    """(steps, stations), read one step at a time."""
    name, sites = chosen_grid(scene, grid), scene.gauge_sites
    return np.array([scene.step(step).layer(name, sites) for step in range(scene.step_count)])


def warn_of_unpaired_steps(scene: Scene, grid: str | None, paired: np.ndarray) -> None:
    """`paired` is (steps, stations): whether there is both a reading and a grid value."""
    if count := int((paired.sum(axis=1) < FEWEST_PAIRS).sum()):
        when = describe_step(scene) if scene.step_count == 1 else f" in {count} of {scene.step_count} steps"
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

    needs = ("grid",)

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        check_elevation(scene, self.elevation)
        chosen_grid(scene, self.grid)

    def _places(self, scene: Scene, sites: Sites) -> np.ndarray:
        """East, north and, if used, elevation scaled to the spread of those two at the gauges, all in km.

        A site of unknown elevation takes that of the nearest gauge.
        """
        if ELEVATION not in drift_layers(scene, self.elevation):
            return sites.xy
        known = scene.gauge_sites[np.isfinite(scene.layer(ELEVATION, scene.gauge_sites))]
        if len(known) < FEWEST_PAIRS:
            return sites.xy
        height = scene.layer(ELEVATION, sites)
        unknown = np.isnan(height)
        height[unknown] = scene.layer(ELEVATION, known)[KDTree(known.xy).query(sites.xy[unknown])[1]]
        scaled = Standardiser.of(scene, ELEVATION, known)(height) * np.sqrt(known.xy.var(axis=0).mean())
        return np.column_stack([sites.xy, scaled])

    def _satellite(self, step: Scene, sites: Sites) -> np.ndarray:
        return step.layer(chosen_grid(step, self.grid), sites)

    def paired_errors(self, step: Scene, factor: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The places of the gauges under the grid, and reading − factor × satellite there."""
        errors = step.readings[0] - factor * self._satellite(step, step.gauge_sites)
        paired = np.isfinite(errors)
        return self._places(step, step.gauge_sites[paired]), errors[paired]

    def _blend(self, step: Scene, sites: Sites, request: Request, blended: Kriged | None) -> Prediction:
        """The prediction, with ordinary kriging of the gauges wherever the blend has no value."""
        gauges = step.observations()
        mean, variance = blended or np.full((2, len(sites)), np.nan)
        gap = np.isnan(mean)
        if gap.any() and len(gauges) >= FEWEST_PAIRS:
            alone = OK()
            mean[gap], variance[gap] = alone.krige(step, alone.fitted_variogram(step), sites[gap])
        sd = np.where(np.isnan(mean), np.nan, np.sqrt(variance))
        return Prediction.from_normal(mean, sd, request, gauges.wet_threshold)
