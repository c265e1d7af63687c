"""Elevation, slope and aspect of a DEM at a chosen smoothing scale."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr
from scipy.ndimage import distance_transform_edt, gaussian_filter1d, map_coordinates, uniform_filter1d, zoom

from hyetos.data.scene import Scene
from hyetos.data.sites import LONLAT, Plane, Sites, cell_size_km, is_geographic, transform
from hyetos.errors import InputError

LEVEL = 1e-3  # m/km: a gradient below this is rounding, and has no aspect

_WIDEST_GAUSSIAN = 12  # cells; beyond it repeated boxes stand in, whose cost does not grow with the scale
_BOX_PASSES = 4
_METRIC_NODES = 33


def filled(values: np.ndarray) -> np.ndarray:
    """Gaps take their nearest value, so that smoothing and shifting near a gap do not see it as zero."""
    missing, result = np.isnan(values), values.astype(np.float32)
    if missing.any():
        result[missing] = values[_nearest_known(np.packbits(missing).tobytes(), missing.shape)]
    return result


@lru_cache(2)
def _nearest_known(missing: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each cell of the gaps. A radar's are mostly those of the step before."""
    mask = np.unpackbits(np.frombuffer(missing, np.uint8), count=np.prod(shape)).reshape(shape).astype(bool)
    return tuple(distance_transform_edt(mask, return_distances=False, return_indices=True)[:, mask])


def fractional_index(grid: xr.DataArray, sites: Sites) -> np.ndarray:
    """(sites, 2): row and column in the grid, counted between cell centres and held within them."""
    x, y = sites.coordinates(grid.attrs["crs"])
    columns, rows = grid.coords.variables["x"].values, grid.coords.variables["y"].values
    if is_geographic(grid.attrs["crs"]):
        x = x - 360 * np.round((x - columns.mean()) / 360)
    return np.column_stack([np.interp(y, rows, np.arange(rows.size)), np.interp(x, columns, np.arange(columns.size))])


@dataclass(frozen=True, eq=False)
class Terrain:
    """Smoothed elevation in m, and its rise in m/km towards true east and north, on the cells of `dem`.

    The arrays have no gaps: a gap in the DEM takes the values around it.
    """

    dem: xr.DataArray
    elevation: np.ndarray
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def of(cls, dem: xr.DataArray, plane: Plane, scale_km: float) -> Self:
        """`scale_km` is the standard deviation of a Gaussian window."""
        heights, sigmas = dem.values.astype(np.float32), scale_km / np.array(cell_size_km(dem, plane))
        # Differences come before smoothing, so that a slope keeps its value up to an edge or a gap.
        rise_y, rise_x = (_smoothed(_rise(heights, dem[name].values, axis), sigmas) for axis, name in enumerate("yx"))
        (x_by_east, y_by_east), (x_by_north, y_by_north) = _units_per_km(dem, plane)
        east, north = rise_x * x_by_east + rise_y * y_by_east, rise_x * x_by_north + rise_y * y_by_north
        return cls(dem, _smoothed(heights, sigmas), east, north)

    def at(self, sites: Sites) -> np.ndarray:
        """(3, sites): bilinear elevation, east and north. NaN outside the DEM and in its gaps."""
        index = fractional_index(self.dem, sites).T
        layers = (self.elevation, self.east, self.north)
        values = np.array([map_coordinates(layer, index, float, order=1, mode="nearest") for layer in layers])
        return np.where(np.isnan(sites.sample(self.dem)), np.nan, values)


def describe_terrain(dem: Any, scale_km: float = 0.0) -> xr.Dataset:
    """`elevation` in m, `slope` in degrees and `aspect` of a DEM, projected or in longitude and latitude.

    The aspect is the direction that the ground faces, in degrees clockwise from true north. It is missing on flat
    ground, and all three are missing in the DEM's gaps.

    Parameters
    ----------
    dem
        A DEM as `Scene` takes it, or a scene that has one.
    scale_km
        The standard deviation of the Gaussian window that smooths the terrain first.

    Examples
    --------
    >>> sorted(hy.describe_terrain(scene, scale_km=10))
    ['aspect', 'elevation', 'slope']
    """
    if not isinstance(scale_km, Real) or not 0 <= scale_km < np.inf:
        raise InputError(f"scale_km must be a number of km, zero or more, not {scale_km!r}.")
    scene = dem if isinstance(dem, Scene) else Scene(dem=dem)
    if scene.dem is None:
        raise InputError("The scene has no DEM. Give it one, as in hy.Scene(gauges, dem=...).")
    terrain = Terrain.of(scene.dem, scene.plane, scale_km)
    rise = np.hypot(terrain.east, terrain.north)
    aspect = (np.degrees(np.arctan2(terrain.east, terrain.north)) + 180) % 360
    layers = {
        "elevation": (terrain.elevation, "m", "smoothed elevation"),
        "slope": (np.degrees(np.arctan(rise / 1000)), "degree", "slope of the ground"),
        "aspect": (np.where(rise > LEVEL, aspect, np.nan), "degree", "direction faced, clockwise from north"),
    }
    crs, gaps = {"crs": scene.dem.attrs["crs"]}, np.isnan(scene.dem.values)
    variables = {
        name: (("y", "x"), np.where(gaps, np.nan, values), {"units": units, "long_name": title, **crs})
        for name, (values, units, title) in layers.items()
    }
    return xr.Dataset(variables, scene.dem.coords, {"scale_km": scale_km, **crs})


def _rise(heights: np.ndarray, coordinate: np.ndarray, axis: int) -> np.ndarray:
    """The derivative by a coordinate: central, and one-sided beside an edge or a gap."""
    steps = np.diff(np.moveaxis(heights, axis, -1)) / np.diff(coordinate).astype(np.float32)
    steps = np.pad(steps, ((0, 0), (1, 1)), constant_values=np.nan)
    before, after = steps[:, :-1], steps[:, 1:]
    return np.moveaxis((np.fmin(before, after) + np.fmax(before, after)) / 2, -1, axis)


def _smoothed(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The mean of the known cells under a Gaussian window."""
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(values.shape, np.float32)
    total, weight = _blurred(np.where(known, values, 0), sigmas), _blurred(known.astype(np.float32), sigmas)
    return filled(total / np.where(weight > 1e-4 * weight.max(), weight, np.nan))


def _blurred(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    for axis, sigma in enumerate(np.minimum(sigmas, values.shape)):
        if sigma > _WIDEST_GAUSSIAN:
            width = 2 * round((np.sqrt(12 * sigma**2 / _BOX_PASSES + 1) - 1) / 2) + 1
            for _ in range(_BOX_PASSES):
                values = uniform_filter1d(values, width, axis, mode="reflect")
        elif sigma > 0.1:
            values = gaussian_filter1d(values, sigma, axis, mode="reflect")
    return values


def _units_per_km(dem: xr.DataArray, plane: Plane) -> list[list[Any]]:
    """How x and y change over a km to the east, and over one to the north. Both vary slowly across a map."""
    crs = dem.attrs["crs"]
    if not crs:
        return [[1 / plane.km_per_unit, 0.0], [0.0, 1 / plane.km_per_unit]]
    x, y = np.meshgrid(*(np.linspace(dem[name].values[0], dem[name].values[-1], _METRIC_NODES) for name in "xy"))
    lon, lat = transform(x, y, crs, LONLAT)
    step_km, earth, changes = 0.01, pyproj.Geod(ellps="WGS84"), []
    for bearing in (90.0, 0.0):
        ahead = earth.fwd(lon, lat, np.full(x.shape, bearing), np.full(x.shape, 1000 * step_km))[:2]
        along_x, along_y = np.subtract(transform(*ahead, LONLAT, crs), transform(lon, lat, LONLAT, crs))
        if is_geographic(crs):
            along_x = (along_x + 180) % 360 - 180
        nodes = (filled(np.where(np.isfinite(part), part / step_km, np.nan)) for part in (along_x, along_y))
        changes.append([zoom(part, np.divide(dem.shape, _METRIC_NODES), order=1, mode="nearest") for part in nodes])
    return changes
