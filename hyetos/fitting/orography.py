"""What the mountain models regress on: position, elevation, and the way that the ground faces."""

from typing import Annotated

import numpy as np
from pydantic import Field

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.data.terrain import LEVEL, Terrain
from hyetos.fitting.drift import Standardiser
from hyetos.spatial.covariance import network_scales

SlopeDegrees = Annotated[float, Field(ge=0, le=45)]
DIRECTION_TITLE = "direction that the moisture comes from, clockwise from north"

_EXTRAPOLATION = 2.0  # in spreads beyond the gauges' values; a trend is held level from there on


class Orography:
    """A scene's terrain terms, standardised at its gauges. Without a DEM, only position is left."""

    def __init__(self, scene: Scene, gauges: Sites, scale_km: float, flat_slope: float) -> None:
        self._scene, self._flat_rise = scene, 1000 * np.tan(np.radians(flat_slope))
        self._terrain = None if scene.dem is None else Terrain.of(scene.dem, scene.plane, scale_km)
        # East and north share one spread, so that a narrow network is not given a steep trend across it.
        spread = network_scales(gauges.xy)[1] / np.sqrt(24)
        self.scalers = {
            name: Standardiser(centre, spread)
            for name, centre in zip(("east", "north"), gauges.xy.mean(0), strict=True)
        }
        if scene.dem is not None:
            self.scalers[ELEVATION] = Standardiser.of(scene, ELEVATION, gauges)
        self.terms = ["intercept", *self.scalers]
        at_gauges = self._standard(gauges)
        self._bounds = at_gauges.min(axis=0) - _EXTRAPOLATION, at_gauges.max(axis=0) + _EXTRAPOLATION

    def _standard(self, sites: Sites) -> np.ndarray:
        layers = [*sites.xy.T, *([] if self._terrain is None else [self._scene.layer(ELEVATION, sites)])]
        scaled = (scale(layer) for scale, layer in zip(self.scalers.values(), layers, strict=True))
        return np.column_stack([np.ones(len(sites)), *scaled])

    def design(self, sites: Sites) -> np.ndarray:
        """(sites, terms)."""
        return np.clip(self._standard(sites), *self._bounds)

    def tilt(self, sites: Sites) -> np.ndarray:
        """strength·exp(i·aspect). The strength is 0 on level or unknown ground, and nears 1 well above `flat_slope`."""
        if self._terrain is None:
            return np.zeros(len(sites), complex)
        _, east, north = np.nan_to_num(self._terrain.at(sites))
        rise = np.hypot(east, north)
        return -(north + 1j * east) / np.where(rise > LEVEL, np.hypot(rise, self._flat_rise), np.inf)
