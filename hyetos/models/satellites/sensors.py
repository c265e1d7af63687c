"""Gauges, grids and swaths behind one interface: numbered pixels, and which of them covers a place."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data.scene import Observations, Scene
from hyetos.data.sites import Plane, Sites, cell_index
from hyetos.spatial.covariance import network_scales

GAUGES = "gauges"
WET_THRESHOLD = 0.1
_SAME_PLACE_KM = 1e-3
_FOOTPRINT = 0.71  # of the pixel spacing: to the corner of a square pixel, but not to the next one


class Sensor(ABC):
    """`precip` holds a value for each pixel, NaN where it is missing. Below `threshold` a pixel is dry."""

    def __init__(self, name: str, precip: np.ndarray, threshold: float) -> None:
        self.name, self.precip, self.threshold = name, precip, threshold

    @abstractmethod
    def places(self, pixels: np.ndarray) -> Sites:
        """The centres of some pixels."""

    @abstractmethod
    def _nearest(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The nearest pixel to each site, and whether it reaches that far."""

    @abstractmethod
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of pairs of adjacent pixels."""

    @cached_property
    def present(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.precip))

    def covering(self, sites: Sites) -> np.ndarray:
        """The pixel over each site, or −1 where there is none with a value."""
        pixel, reaches = self._nearest(sites)
        return np.where(reaches & np.isfinite(self.precip[pixel]), pixel, -1)

    def amounts(self, pixels: np.ndarray) -> np.ndarray:
        """The values with dry as exactly zero, and NaN for the pixel −1."""
        values = self.precip[pixels]
        return np.where(pixels < 0, np.nan, np.where(values < self.threshold, 0.0, values))

    def effective_count(self) -> float:
        """How many independent values the pixels are worth, were they autoregressive along both axes."""
        likeness = correlation_of(*(np.sqrt(np.maximum(values, 0)) for values in self._neighbours()))
        return self.present.size * ((1 - likeness) / (1 + likeness)) ** 2


class GridSensor(Sensor):
    def __init__(self, name: str, grid: xr.DataArray, plane: Plane, threshold: float) -> None:
        super().__init__(name, grid.values.ravel(), threshold)
        self._grid, self.plane = grid, plane

    def places(self, pixels: np.ndarray) -> Sites:
        row, column = np.unravel_index(pixels, self._grid.shape)
        return Sites(self._grid["x"].values[column], self._grid["y"].values[row], self._grid.attrs["crs"], self.plane)

    def _nearest(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        row, column, inside = cell_index(self._grid, *sites.coordinates(self._grid.attrs["crs"]))
        return row * self._grid.shape[1] + column, inside

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        values = self._grid.values
        return np.append(values[1:], values[:, 1:]), np.append(values[:-1], values[:, :-1])


class PointSensor(Sensor):
    def __init__(self, name: str, readings: Observations, threshold: float) -> None:
        super().__init__(name, readings.precip, threshold)
        self._sites = readings.sites

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._sites.xy)

    @cached_property
    def _reach_km(self) -> float:
        return _SAME_PLACE_KM if self.name == GAUGES else _FOOTPRINT * network_scales(self._sites.xy)[0]

    def places(self, pixels: np.ndarray) -> Sites:
        return self._sites[pixels]

    def _nearest(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        distance, pixel = self._tree.query(sites.xy)
        return pixel, distance <= self._reach_km

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        return self.precip, self.precip[nearest_other(self._sites.xy)]


def nearest_other(xy: np.ndarray) -> np.ndarray:
    """For each place, the index of the nearest other one; its own if it is alone."""
    return np.minimum(KDTree(xy).query(xy, k=2)[1][:, 1], len(xy) - 1)


def correlation_of(first: np.ndarray, second: np.ndarray) -> float:
    """From 0 to 1, over the pairs without a gap. Values that do not vary all say the same, so they get 1."""
    both = np.isfinite(first + second)
    if not both.any() or not np.ptp(first[both]) * np.ptp(second[both]) > 1e-12:
        return 1.0
    return float(np.clip(np.corrcoef(first[both], second[both])[0, 1], 0, 1))


def find_sensors(scene: Scene, reference: str | None, thresholds: float | Mapping[str, float]) -> list[Sensor]:
    """The sensors that have a value in a single-step scene, the reference first."""

    def threshold(name: str) -> float:
        return thresholds.get(name, WET_THRESHOLD) if isinstance(thresholds, Mapping) else thresholds

    gauges = scene.observations()
    own = thresholds.get(GAUGES) if isinstance(thresholds, Mapping) else None
    sensors: list[Sensor] = [PointSensor(GAUGES, gauges, gauges.wet_threshold if own is None else own)]
    sensors += [GridSensor(name, scene.field(name), scene.plane, threshold(name)) for name in scene.grids]
    sensors += [PointSensor(name, scene.observations(name), threshold(name)) for name in scene.swaths]
    ranked = sorted(sensors, key=lambda sensor: (sensor.name != GAUGES, sensor.name != reference))
    return [sensor for sensor in ranked if sensor.present.size]


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """One item from each of `count` equal runs. A fixed stride would pick out stripes of a grid."""
    if items.size <= count:
        return items
    edges = np.linspace(0, items.size, count + 1).astype(int)
    return items[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
