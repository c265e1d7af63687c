"""The layers that rain is regressed on."""

from dataclasses import dataclass

import numpy as np

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError


def chosen_grid(scene: Scene, name: str | None) -> str:
    """The grid that a one-grid model works on: the named one, or the first."""
    if name is None:
        return next(iter(scene.grids))
    if name not in scene.grids:
        raise InputError(f"The scene has no grid {name!r}. Choose one of: {', '.join(scene.grids)}.")
    return name


def drift_layers(scene: Scene, elevation: bool | None) -> tuple[str, ...]:
    """All grids and covariates, and elevation if asked for or, by default, if there is a DEM."""
    known = scene.dem is not None or (bool(elevation) and ELEVATION in scene.gauges.variables)
    return (*scene.grids, *scene.covariates, *([ELEVATION] if known and elevation is not False else []))


def check_elevation(scene: Scene, elevation: bool | None) -> None:
    if elevation and ELEVATION not in drift_layers(scene, elevation):
        raise InputError("elevation=True needs a DEM, or an elevation column in the gauge table. Add one.")


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Centres and scales a static layer by its values at the gauges."""

    centre: float
    spread: float

    @classmethod
    def of(cls, scene: Scene, name: str, gauges: Sites) -> "Standardiser":
        values = scene.layer(name, gauges)
        grid = scene.dem if name == ELEVATION else scene.covariates[name]
        # A layer that hardly varies at the gauges may vary a lot elsewhere, and must not be magnified there.
        elsewhere = 0.0 if grid is None else float(np.nanstd(grid.values)) / 2
        return cls(float(values.mean()), max(float(values.std()), elsewhere) or 1.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.spread
