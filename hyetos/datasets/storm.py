"""A simulated storm, with its truth."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.ndimage import gaussian_filter, shift

from hyetos.data.scene import Scene
from hyetos.data.sites import sample_grid
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.spectral import WaveField

SIMULATED_CRS = pyproj.CRS.from_epsg(32632).to_wkt()
_SHOWERS, _LIFETIME_HOURS = Correlation(45, "matern32", 2.0, 50.0), 4.0


class Simulation(NamedTuple):
    """A scene that was made up, and the rain in mm that its gauges and grids saw."""

    scene: Scene
    truth: xr.DataArray


def _moving_showers(
    east: np.ndarray, north: np.ndarray, speed: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Each hour adds a field that then drifts with the wind and fades."""
    hours, kept = np.arange(steps), np.exp(-1 / _LIFETIME_HOURS)
    upwind = (east - speed * hours[:, None, None]).ravel()
    waves, showers = WaveField(np.column_stack([upwind, np.tile(north.ravel(), steps)])), np.zeros((steps, *east.shape))
    for born in hours:
        weights = (hours >= born) * kept ** np.abs(hours - born) * (np.sqrt(1 - kept**2) if born else 1)
        showers += weights[:, None, None] * waves.draw(_SHOWERS, rng).reshape(showers.shape)
    return showers


def simulate_storm(
    seed: int = 0, *, gauges: int = 80, cells: int = 100, steps: int = 1, speed: float | None = None
) -> Simulation:
    """Hourly showers over 100 km × 100 km, seen by gauges and by a radar, above a made-up terrain.

    The radar reads too little, by a factor that varies in space; it is blurred, noisy and 2 km off.
    Gauges have a small error and report in steps of 0.1 mm.

    Parameters
    ----------
    gauges, cells
        The number of gauges, and of cells along each side.
    steps
        The number of hours.
    speed
        In km/h: the showers drift east, and last some hours. By default each hour has new ones.

    Examples
    --------
    >>> storm, truth = hy.datasets.simulate_storm(gauges=20, cells=10, steps=2)
    >>> truth.shape
    (2, 10, 10)
    """
    rng = np.random.default_rng(seed)
    cell_km = 100 / cells
    axis = (np.arange(cells) + 0.5) * cell_km
    east, north = np.meshgrid(axis, axis)
    waves = WaveField(np.column_stack([east.ravel(), north.ravel()]))

    def field(correlation: Correlation) -> np.ndarray:
        return waves.draw(correlation, rng).reshape(cells, cells)

    terrain = 600 + 200 * field(Correlation(60, "matern52"))
    bias = 0.65 * np.exp(0.25 * field(Correlation(80, "matern32")))
    moving = None if speed is None else _moving_showers(east, north, speed, steps, rng)
    truth, radar = np.empty((2, steps, cells, cells))
    for step in range(steps):
        showers = (field(_SHOWERS) if moving is None else moving[step]) + 0.25 * field(Correlation(12))
        truth[step] = np.maximum(0.5 + 1.2 * (showers - showers.mean()), 0) ** 2
        seen = gaussian_filter(shift(truth[step], (1.5 / cell_km, 1.3 / cell_km), order=1, mode="nearest"), 1 / cell_km)
        radar[step] = np.round(seen * bias * np.exp(0.25 * field(Correlation(15))), 2)

    times = pd.date_range("2000-06-01T12:00", periods=steps, freq="h")
    coords = {"y": 5.5e6 + 1000 * axis, "x": 4.5e5 + 1000 * axis}
    attrs = {"crs": SIMULATED_CRS, "source": "simulated storm"}

    def series(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"time": times, **coords}, ("time", "y", "x"), "precip", attrs | {"units": "mm"})

    x, y = (rng.uniform(coords[name][0], coords[name][-1], gauges) for name in "xy")
    root = np.sqrt(sample_grid(series(truth), x, y))
    readings = np.round((root + 0.05 * (root > 0) * rng.standard_normal(root.shape)) ** 2, 1)
    table = xr.Dataset(
        {"precip": (("time", "station"), readings, {"units": "mm"})},
        {
            "time": times,
            "station": [f"S{i:03d}" for i in range(gauges)],
            "x": ("station", x),
            "y": ("station", y),
        },
        attrs,
    )
    dem = xr.DataArray(terrain, coords, ("y", "x"), "elevation", attrs | {"units": "m"})
    return Simulation(Scene(table, {"radar": series(radar)}, dem), series(truth))
