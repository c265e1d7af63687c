"""A simulated series whose satellite has a lasting spatial bias, the setting of Verdin (2013, chapter 4)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import sample_grid
from hyetos.datasets.storm import SIMULATED_CRS
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.spectral import WaveField


class BiasedSeries(NamedTuple):
    """A scene that was made up, its rain in mm, and the factor that its satellite should be multiplied by."""

    scene: Scene
    truth: xr.DataArray
    bias_factor: xr.DataArray


def simulate_biased_series(seed: int = 0, *, gauges: int = 60, cells: int = 40, steps: int = 36) -> BiasedSeries:
    """Monthly totals over 400 km × 400 km: the satellite times a smooth factor, plus an error on the root scale.

    The factor has a median of 1.2 and a log sd of 0.35. Gauges have a small error, and 5% of readings are missing.

    Parameters
    ----------
    gauges, cells
        The number of gauges, and of cells along each side.
    steps
        The number of months.

    Examples
    --------
    >>> months, truth, factor = hy.datasets.simulate_biased_series(gauges=20, cells=10, steps=12)
    >>> truth.shape
    (12, 10, 10)
    """
    rng = np.random.default_rng(seed)
    axis = (np.arange(cells) + 0.5) * 400 / cells
    waves = WaveField(np.column_stack([part.ravel() for part in np.meshgrid(axis, axis)]))

    def fields(correlation: Correlation, count: int) -> np.ndarray:
        return np.array([waves.draw(correlation, rng).reshape(cells, cells) for _ in range(count)], float)

    factor = 1.2 * np.exp(0.35 * fields(Correlation(220, "matern32"), 1)[0])
    wetness = 9 + 3 * np.sin(2 * np.pi * np.arange(steps) / 12)[:, None, None]
    satellite = np.maximum(wetness + 2 * fields(Correlation(150, "matern32"), steps), 0) ** 2
    truth = np.maximum(np.sqrt(factor * satellite) + 0.1 * wetness * fields(Correlation(120), steps), 0) ** 2

    times = pd.date_range("2000-01-01", periods=steps, freq="MS")
    coords = {"y": 5.3e6 + 1000 * axis, "x": 3e5 + 1000 * axis}
    attrs = {"crs": SIMULATED_CRS, "source": "simulated series"}

    def series(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"time": times, **coords}, ("time", "y", "x"), "precip", attrs | {"units": "mm"})

    x, y = (rng.uniform(coords[name][0], coords[name][-1], gauges) for name in "xy")
    root = np.sqrt(sample_grid(series(truth), x, y))
    readings = np.round((root * (1 + 0.03 * rng.standard_normal(root.shape))) ** 2, 1)
    readings[rng.random(readings.shape) < 0.05] = np.nan
    stations = {"station": [f"S{i:03d}" for i in range(gauges)], "x": ("station", x), "y": ("station", y)}
    table = xr.Dataset({"precip": (("time", "station"), readings, {"units": "mm"})}, {"time": times, **stations}, attrs)
    bias = xr.DataArray(factor, coords, ("y", "x"), "bias_factor", attrs)
    return BiasedSeries(Scene(table, {"satellite": series(satellite)}), series(truth), bias)
