"""Data drawn from the robust fusion model, in the setting of Waken (2016, §5.3)."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from hyetos.data.scene import Scene
from hyetos.datasets.storm import SIMULATED_CRS, Simulation
from hyetos.errors import InputError
from hyetos.spatial.covariance import correlation
from hyetos.spatial.rook_lattice import Lattice

CELL_KM = 12.0
MEAN_RAIN_MM = 15.0
PARAMETERS = {
    "field_variance": 9.0,
    "alpha0": -1.5,
    "alpha1": 0.1,
    "support_variance": 1.5,
    "gauge_variance": 2.0,
    "input_nu": 5.0,
    "gauge_nu": 4.0,
}


def simulate_fusion(
    seed: int = 0,
    *,
    errors: str = "NT",
    joint: bool = True,
    cells: int = 726,
    gauges: int = 168,
    outliers: float = 0.0,
) -> Simulation:
    """A disc of 12 km cells, seen by a "radar" and by gauges, with the model's `PARAMETERS`.

    `errors` is as in `RobustFusion`; the gauges' t errors are one `joint` draw, or independent. A share of
    `outliers` among the radar's cells reads 20 to 40 mm too much, as clutter does.

    Parameters
    ----------
    cells, gauges
        The number of cells in the disc, and of gauges.

    Examples
    --------
    >>> disc, truth = hy.datasets.simulate_fusion(gauges=40, outliers=0.02)
    >>> list(disc.grids)
    ['radar']
    """
    if errors not in ("NN", "NT", "TN", "TT"):
        raise InputError(f"errors must be NN, NT, TN or TT, not {errors!r}.")
    rng, true = np.random.default_rng(seed), PARAMETERS
    side = 2 * int(np.sqrt(cells / np.pi)) + 2
    axis = (np.arange(side) - (side - 1) / 2) * CELL_KM
    east, north = np.meshgrid(axis, axis)
    mask = (np.hypot(east, north).argsort(axis=None, kind="stable").argsort() < cells).reshape(side, side)

    def noise(size: int, nu: float | None) -> np.ndarray:
        return rng.standard_normal(size) if nu is None else rng.standard_t(nu, size)

    rain = MEAN_RAIN_MM + np.sqrt(true["field_variance"]) * Lattice.of_mask(mask).draw(rng)[0]
    variance = rng.lognormal(true["alpha0"] + true["alpha1"] * rain)
    radar = rain + np.sqrt(variance) * noise(cells, true["input_nu"] if errors[1] == "T" else None)
    radar += rng.uniform(20, 40, cells) * (rng.random(cells) < outliers)

    cell, nu = rng.integers(cells, size=gauges), true["gauge_nu"] if errors[0] == "T" else None
    xy = np.column_stack([east[mask], north[mask]])[cell] + CELL_KM * rng.uniform(-0.49, 0.49, (gauges, 2))
    distances = cdist(xy, xy)
    shared = np.linalg.cholesky(correlation(distances, 0.6 * distances.max())) @ rng.standard_normal(gauges)
    shared *= np.sqrt(true["gauge_variance"] / (rng.gamma(nu / 2, 2 / nu) if nu and joint else 1))
    readings = rain[cell] + shared + np.sqrt(true["support_variance"]) * noise(gauges, None if joint else nu)

    attrs = {"crs": SIMULATED_CRS, "source": "simulated fusion", "units": "mm"}

    def grid(values: np.ndarray) -> xr.DataArray:
        filled = np.full(mask.shape, np.nan)
        filled[mask] = np.maximum(values, 0)
        return xr.DataArray(filled, {"y": 5.5e6 + 1000 * axis, "x": 5e5 + 1000 * axis}, ("y", "x"), "precip", attrs)

    places = {"x": ("station", 5e5 + 1000 * xy[:, 0]), "y": ("station", 5.5e6 + 1000 * xy[:, 1])}
    table = xr.Dataset(
        {"precip": ("station", np.maximum(readings, 0).round(2), {"units": "mm"})},
        {"station": [f"S{i:04d}" for i in range(gauges)], **places},
        attrs,
    )
    return Simulation(Scene(table, {"radar": grid(radar)}), grid(rain))
