"""Between rain in mm and the censored field's latent value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from hyetos.spatial import lanes
from hyetos.spatial.lanes import WIDTH, load, store

_FLOOR = 1e-3  # powers of zero are slow, and have no gradient


@dataclass(frozen=True)
class PowerLink:
    """rain = unit·(1 + power·z)^(1 / power), up to the `knee`; above it rain grows as the log of that.

    The knee lies well above all that was measured, where a power would extrapolate to any amount.
    `xp` is NumPy, or `pytensor.tensor`.
    """

    unit: float
    knee: float
    wet_threshold: float

    def latent(self, rain: Any, power: Any, xp: Any = np) -> Any:
        log_rain = xp.log(xp.minimum(rain, self.knee) / self.unit) + xp.maximum(rain / self.knee - 1, 0)
        return xp.expm1(power * log_rain) / power

    def rain(self, latent: Any, power: Any, xp: Any = np) -> Any:
        base = 1 + power * latent
        excess = xp.log(xp.maximum(base, _FLOOR)) / power + np.log(self.unit / self.knee)
        rain = self.knee * (xp.exp(xp.minimum(excess, 0)) + xp.maximum(excess, 0))
        return rain * ((base > _FLOOR) & (rain >= self.wet_threshold))

    def amounts(self, latent: np.ndarray, power: float, rounding: np.random.Generator | None = None) -> np.ndarray:
        """`rain`, fast. `rounding` is added as noise, since a gauge that is not in the fit may have another step."""
        flat = np.zeros(lanes.padded(latent.size), np.float32)
        flat[: latent.size] = latent.ravel()
        _turn_to_rain(flat, float(power), self.unit, self.knee, self.wet_threshold)
        rain = flat[: latent.size].reshape(latent.shape)
        if rounding is None:
            return rain
        noise = self.wet_threshold * (2 * rounding.random(rain.shape, np.float32) - 1)
        return np.maximum(rain + noise, self.wet_threshold) * (rain > 0)


@njit(cache=True, nogil=True, error_model="numpy")
def _turn_to_rain(values: np.ndarray, power: float, unit: float, knee: float, wet_threshold: float) -> None:
    inverse, offset = 1 / power, np.log(unit / knee)
    for i in range(0, values.size, WIDTH):
        base = 1 + power * load(values, (i,))
        excess = lanes.log(lanes.clip(base, _FLOOR, 1e30)) * inverse + offset
        rain = knee * lanes.where_less(excess, 0, lanes.exp(excess), 1 + excess)
        store(values, (i,), lanes.where_less(rain, wet_threshold, 0, lanes.where_less(_FLOOR, base, rain, 0)))
