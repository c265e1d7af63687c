"""Simulated mountain rain with two moisture directions, the setting of Shetiya (2005, section 4.3.1)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import sample_grid
from hyetos.data.terrain import describe_terrain
from hyetos.datasets.storm import SIMULATED_CRS
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.spectral import WaveField

_SIDE_KM = 240


class MountainRain(NamedTuple):
    """A scene that was made up, its rain in mm, and the direction in degrees that its moisture came from."""

    scene: Scene
    truth: xr.DataArray
    moisture_direction: xr.DataArray


def simulate_mountain_rain(
    seed: int = 0, *, gauges: int = 83, cells: int = 120, directions: tuple[float, float] = (225.0, 135.0)
) -> MountainRain:
    """A total over 240 km × 240 km of mountains, with one of `directions` in the west and the other in the east.

    Rain is 30 mm × exp(cos(aspect − direction) + a Gaussian field), with the aspect at a scale of 10 km. As in the
    thesis, the field has a variance of 0.01 and falls to 1/e in 50 km, and gauges add noise of half that variance.

    Parameters
    ----------
    gauges, cells
        The number of gauges, and of cells along each side.

    Examples
    --------
    >>> mountains, truth, direction = hy.datasets.simulate_mountain_rain(gauges=30, cells=30)
    >>> mountains.dem.shape
    (30, 30)
    """
    rng = np.random.default_rng(seed)
    axis = (np.arange(cells) + 0.5) * _SIDE_KM / cells
    east, north = np.meshgrid(axis, axis)
    waves = WaveField(np.column_stack([east.ravel(), north.ravel()]))
    coords = {"y": 5e6 + 1000 * axis, "x": 3.8e5 + 1000 * axis}
    attrs = {"crs": SIMULATED_CRS, "source": "simulated mountains"}

    def field(correlation: Correlation) -> np.ndarray:
        return waves.draw(correlation, rng).reshape(cells, cells).astype(float)

    def grid(values: np.ndarray, name: str, units: str) -> xr.DataArray:
        return xr.DataArray(values, coords, ("y", "x"), name, attrs | {"units": units})

    dem = grid(2500 + 700 * field(Correlation(40, "matern32")), "elevation", "m")
    direction = np.where(east < _SIDE_KM / 2, *directions)
    exposure = np.nan_to_num(np.cos(np.radians(describe_terrain(dem, 10.0)["aspect"].values - direction)))
    truth = grid(30 * np.exp(exposure + 0.1 * field(Correlation(150))), "precip", "mm")

    x, y = (coords[name][rng.integers(cells, size=gauges)] for name in "xy")
    readings = np.round(sample_grid(truth, x, y) * np.exp(np.sqrt(0.005) * rng.standard_normal(gauges)), 1)
    stations = {"station": [f"S{i:03d}" for i in range(gauges)], "x": ("station", x), "y": ("station", y)}
    table = xr.Dataset({"precip": ("station", readings, {"units": "mm"})}, stations, attrs)
    return MountainRain(Scene(table, dem=dem), truth, grid(direction, "moisture_direction", "degree"))
