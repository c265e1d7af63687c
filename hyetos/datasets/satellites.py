"""Two satellite swaths over tropical South America, in the setting of Chakraborty et al. (2013, §5.2)."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import ndtr

from hyetos.data.scene import Scene
from hyetos.data.sites import LONLAT
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.spectral import WaveField

# The paper's estimates (Table 3). It gives no variances and no range, so those are ours.
PARAMETERS = {"additive_bias": 0.332, "multiplicative_bias": 1.09, "coupling": 1.392}
_NOISE_SD = {"tmi": 0.35, "amsu": 0.5}
_FIELD_SD, _RANGE_KM = 0.9, 900.0
_WET_SHARE = 0.17
_COVER = {"tmi": 5653 / 9600, "amsu": 3668 / 9600}
_KM_PER_DEGREE = 111.2


class SwathSimulation(NamedTuple):
    """A scene that was made up; its `potential_rain`, `prob_wet` and `expected_rain`; and the true parameters."""

    scene: Scene
    truth: xr.Dataset
    parameters: dict[str, float]


def simulate_swaths(seed: int = 0, *, rows: int = 80, columns: int = 120) -> SwathSimulation:
    """70°W to 40°W and 20°S to 0°, by default in 9,600 cells of 0.25°, without gauges.

    The reference, "tmi", sees 59% of the cells, and "amsu" 38%; 21% are seen by both, and 17% of readings are wet.
    The latent field is a full Gaussian process on a smooth trend, neither of which the merger represents exactly.

    Parameters
    ----------
    rows, columns
        The size of the grid.

    Examples
    --------
    >>> swaths, truth, parameters = hy.datasets.simulate_swaths(rows=10, columns=15)
    >>> list(swaths.grids)
    ['tmi', 'amsu']
    """
    rng = np.random.default_rng(seed)
    u, v = np.meshgrid((np.arange(columns) + 0.5) / columns, (np.arange(rows) + 0.5) / rows)
    coords = {"y": -20 + 20 * v[:, 0], "x": -70 + 30 * u[0]}
    km = _KM_PER_DEGREE * np.column_stack([30 * np.cos(np.radians(10)) * u.ravel(), 20 * v.ravel()])
    trend = 1.6 * np.exp(-(((u - 0.35) / 0.3) ** 2) - ((v - 0.55) / 0.35) ** 2) - 1.2 * np.maximum(u - 0.6, 0) - 0.8
    log_rain = trend + _FIELD_SD * WaveField(km).draw(Correlation(_RANGE_KM), rng).reshape(u.shape)

    across = {"tmi": np.abs(v - 0.5 - 0.35 * (u - 0.5)), "amsu": np.abs(u - 0.42 + 0.25 * (v - 0.5))}
    seen = {name: distance <= np.quantile(distance, _COVER[name]) for name, distance in across.items()}
    link = PARAMETERS["coupling"] * log_rain + 1.5 * np.maximum(v - 0.4, 0) - 2 * np.maximum(0.25 - u, 0)
    observed = np.concatenate([link[mask] for mask in seen.values()])
    prob_wet = ndtr(link + brentq(lambda shift: ndtr(observed + shift).mean() - _WET_SHARE, -20, 20))

    attrs, grids = {"crs": LONLAT, "source": "simulated swaths", "units": "mm"}, {}
    biased = PARAMETERS["additive_bias"] + PARAMETERS["multiplicative_bias"] * log_rain
    for name, centre in (("tmi", log_rain), ("amsu", biased)):
        readings = np.exp(rng.normal(centre, _NOISE_SD[name])) * (rng.random(u.shape) < prob_wet)
        grids[name] = xr.DataArray(np.where(seen[name], readings, np.nan), coords, ("y", "x"), "precip", attrs)
    maps = {"potential_rain": np.exp(log_rain), "prob_wet": prob_wet, "expected_rain": prob_wet * np.exp(log_rain)}
    truth = xr.Dataset({name: (("y", "x"), values) for name, values in maps.items()}, coords, attrs)
    return SwathSimulation(Scene(None, grids), truth, dict(PARAMETERS))
