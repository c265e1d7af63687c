"""Unconditional Gaussian fields at any set of places, as sums of random waves."""

from functools import cached_property

import numpy as np
from numba import njit

from hyetos.spatial.covariance import Correlation
from hyetos.spatial.histories import History

_WAVES = 1024
_DIRECT_UP_TO, _IN_CACHE = 3000, 32  # places
_NODES_PER_PLACE = 4


class WaveField:
    """Draws zero-mean, unit-variance fields at fixed places.

    Wavenumbers are stratified on a log scale and weighted by the spectrum, so every scale gets its share
    of waves and the covariance is exact on average. For many places the waves are summed on a lattice, as one
    matrix product, and interpolated; independent noise restores the variance that interpolation removes.
    """

    def __init__(self, xy: np.ndarray) -> None:
        self._corner = xy.min(axis=0)
        self._xy = xy - self._corner
        spans = np.maximum(self._xy.max(axis=0), 1e-6)
        self._extent = float(np.hypot(*spans))
        self._spacing = max(float(np.sqrt(spans.prod() / len(xy))), spans.max() / len(xy) / _NODES_PER_PLACE)

    @cached_property
    def _axes(self) -> list[np.ndarray]:
        return [np.arange(int(span / self._spacing) + 2) * self._spacing for span in self._xy.max(axis=0)]

    def draw(self, correlation: Correlation, rng: np.random.Generator, history: History | None = None) -> np.ndarray:
        wavenumber, amplitude, phase = history.waves(correlation) if history else self._waves(correlation, rng)
        if history:
            phase = (phase + wavenumber @ self._corner) % (2 * np.pi)
        if len(self._xy) <= _DIRECT_UP_TO:
            parts = np.split(self._xy, range(_IN_CACHE, len(self._xy), _IN_CACHE))
            return np.concatenate([np.cos((xy @ wavenumber.T + phase).astype(np.float32)) @ amplitude for xy in parts])
        east = (np.outer(self._axes[0], wavenumber[:, 0]) + phase).astype(np.float32)
        north = np.outer(self._axes[1], wavenumber[:, 1]).astype(np.float32)
        lattice = (np.cos(east) * amplitude) @ np.cos(north).T - (np.sin(east) * amplitude) @ np.sin(north).T
        offsets = self._spacing * np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
        near = correlation.between(np.zeros((1, 2)), offsets)[0]
        return _interpolate(lattice, self._xy / self._spacing, near, rng.standard_normal(len(self._xy)))

    def _waves(self, correlation: Correlation, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        metric = correlation.metric
        scale = np.sqrt(abs(np.linalg.det(metric)))
        shortest = min(self._spacing, self._extent / 100)
        edges = np.geomspace(0.02, max(10 / (scale * shortest), 30.0), _WAVES - 1)
        mass = -np.diff(np.concatenate([[1.0], correlation.spectral_tail(edges), [0.0]]))
        # The strata are narrow, so the spectrum is flat within one; the last has the exponential's 1/k tail.
        lower, share = np.concatenate([[0.0], edges]), rng.random(_WAVES)
        radius = np.append(lower[:-1] + share[:-1] * np.diff(lower), lower[-1] / (1 - share[-1]))
        golden_turn = np.pi * (np.sqrt(5) - 1) / 2
        angle = rng.uniform(0, 2 * np.pi) + golden_turn * np.arange(_WAVES)
        wavenumber = (radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])) @ metric.T
        amplitude = np.sqrt(np.maximum(mass, 0)) * rng.rayleigh(size=_WAVES)
        return wavenumber, amplitude.astype(np.float32), rng.uniform(0, 2 * np.pi, _WAVES)


@njit(cache=True, nogil=True)
def _interpolate(lattice: np.ndarray, position: np.ndarray, near: np.ndarray, noise: np.ndarray) -> np.ndarray:
    values = np.empty(len(position))
    for place in range(len(position)):
        i, j = int(position[place, 0]), int(position[place, 1])
        u, v = position[place, 0] - i, position[place, 1] - j
        a, b, c, d = (1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v
        kept = a * a + b * b + c * c + d * d
        kept += 2 * (near[0] * (a * b + c * d) + near[1] * (a * c + b * d) + near[2] * a * d + near[3] * b * c)
        smooth = a * lattice[i, j] + b * lattice[i + 1, j] + c * lattice[i, j + 1] + d * lattice[i + 1, j + 1]
        values[place] = smooth + np.sqrt(max(1 - kept, 0.0)) * noise[place]
    return values
