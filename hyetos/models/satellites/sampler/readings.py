"""The data and the priors."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numba import njit

from hyetos.inference.distributions.mars import MarsPrior

BIAS_TERMS = ("level", "slope", "offset", "gain")
LEVEL, SLOPE, OFFSET, GAIN, NOISE = range(5)
UNBIASED = np.array([0.0, 1.0, 0.0, 1.0])


class Readings(NamedTuple):
    """Readings in the order of their sites; site i has those from `starts[i]` to `starts[i + 1]`.

    `wet_ones` numbers the wet readings, so that a loop over them has no branch to mispredict.
    """

    site: np.ndarray
    sensor: np.ndarray
    wet: np.ndarray
    log_amount: np.ndarray
    starts: np.ndarray
    wet_ones: np.ndarray

    @classmethod
    def of(cls, site: np.ndarray, sensor: np.ndarray, log_amount: np.ndarray) -> Self:
        """A dry reading has a log amount of NaN. Every site must have a reading."""
        # Numba checks a signed index for being negative, at every use.
        order = np.argsort(site, kind="stable")
        site, wet = site[order].astype(np.uint32), np.isfinite(log_amount[order])
        starts = np.searchsorted(site, np.arange(site[-1] + 2))
        amounts = np.where(wet, log_amount[order], 0.0)
        return cls(site, sensor[order].astype(np.uint32), wet, amounts, starts, np.flatnonzero(wet).astype(np.uint32))


@dataclass(frozen=True, eq=False, kw_only=True)
class HurdlePrior:
    """Normals are (mean, sd), and inverse gammas (shape, scale).

    The bias has a row for each sensor but the reference, and two columns, or four if occurrence has a bias too.
    `noise` has a row for each sensor, or one that all share.
    """

    amount: MarsPrior
    occurrence: MarsPrior
    sill: tuple[float, float]
    coupling: tuple[float, float]
    bias_mean: np.ndarray
    bias_sd: np.ndarray
    noise: np.ndarray


@njit(cache=True, nogil=True)
def sensor_table(bias: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A row for each sensor: level, slope, offset, gain and noise variance."""
    table = np.empty((len(bias) + 1, 5))
    for sensor in range(len(table)):
        for term in range(4):
            table[sensor, term] = bias[sensor - 1, term] if sensor and term < bias.shape[1] else UNBIASED[term]
        table[sensor, NOISE] = noise[sensor % noise.size]
    return table
