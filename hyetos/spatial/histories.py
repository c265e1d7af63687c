"""Gaussian noise that persists in time, and can be drawn for any one step without the others.

Each wave keeps its wavenumber, and its phase advances at a rate of its own. With Cauchy rates, the correlation
after k steps is ρᵏ.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from hyetos.spatial.covariance import Correlation

_WAVES, _DECADES = 1024, 5.5
_FEW_PLACES, _TONES = 5000, 8


class History(NamedTuple):
    """One member at one `time`, counted in steps. `extent` is in km, and the same for all steps."""

    seed: int
    time: float
    persistence: float
    extent: float
    member: int = 0

    def generator(self, stream: int) -> np.random.Generator:
        """The same at every time."""
        return np.random.default_rng([self.seed, self.member, stream])

    @property
    def _rate(self) -> float:
        return -math.log(max(self.persistence, 1e-9))

    def waves(self, correlation: Correlation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Wavenumbers, amplitudes, and phases at the plane's origin. Only the amplitudes follow the correlation."""
        rng, width = self.generator(0), _DECADES * np.log(10) / _WAVES
        radius = 0.03 / self.extent * np.exp((np.arange(_WAVES) + rng.random(_WAVES)) * width)
        angle = rng.uniform(0, 2 * np.pi) + np.pi * (np.sqrt(5) - 1) / 2 * np.arange(_WAVES)
        wavenumber, metric = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), correlation.metric
        scaled = np.linalg.norm(wavenumber @ np.linalg.inv(metric).T, axis=1)
        above, below = correlation.spectral_tail(scaled * np.exp([[-width / 2], [width / 2]]))
        mass = (above - below) * (radius / scaled) ** 2 / abs(np.linalg.det(metric))
        mass[0], mass[-1] = mass[0] + 1 - above[:8].mean(), mass[-1] + below[-8:].mean()
        amplitude = np.sqrt(mass / mass.sum()) * rng.rayleigh(size=_WAVES)
        phase = rng.uniform(0, 2 * np.pi, _WAVES) + self._rate * rng.standard_cauchy(_WAVES) * self.time
        return wavenumber, amplitude.astype(np.float32), phase % (2 * np.pi)

    def white(self, xy: np.ndarray, stream: int) -> np.ndarray:
        """Standard normals that are independent between places, and tied to them."""
        key, tones = self.generator(stream).integers(2**62), _TONES if len(xy) <= _FEW_PLACES else 1
        return _tones(np.round(xy * 1e3).astype(np.int64), np.uint64(key), tones, self._rate * self.time)


@njit(forceinline=True)
def _mixed(state: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@njit(cache=True, nogil=True)
def _tones(places: np.ndarray, key: np.uint64, tones: int, elapsed: float) -> np.ndarray:
    values, bits = np.zeros(len(places)), np.uint64(2**21 - 1)
    for i in range(len(places)):
        state = _mixed(_mixed(key + np.uint64(places[i, 0])) + np.uint64(places[i, 1]))
        for _ in range(tones):
            state = _mixed(state + key)
            size, start = ((state & bits) + 0.5) / 2**21, (state >> np.uint64(21) & bits) / 2**21
            speed = math.tan(math.pi * (((state >> np.uint64(42) & bits) + 0.5) / 2**21 - 0.5))
            turns = start + speed * elapsed / (2 * math.pi)
            values[i] += math.sqrt(-2 * math.log(size) / tones) * math.cos(2 * math.pi * (turns - math.floor(turns)))
    return values
