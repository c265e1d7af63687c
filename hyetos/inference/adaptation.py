"""Compiled parts of random walks: robust adaptive Metropolis (Vihola 2012), and the PC prior as a table."""

from functools import cache
from math import exp, sqrt

import numpy as np
from numba import njit

from hyetos.inference.distributions import pc_prior

_TARGET_ACCEPTANCE = 0.3
# log(ν − 2) runs between these, which leaves out under 1e-9 of the prior. Interpolation errs by under 1e-6.
_LOWEST_TAIL, _HIGHEST_TAIL, _TAIL_SPACING = -20.0, 25.0, 0.002


@njit(cache=True, nogil=True)
def propose(factor: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal direction, and the step that the factor makes of it."""
    direction, step = np.empty(len(factor)), np.zeros(len(factor))
    for column in range(len(factor)):
        direction[column] = rng.standard_normal()
        for row in range(len(factor)):
            step[row] += factor[row, column] * direction[column]
    return direction, step


@njit(cache=True, nogil=True)
def adapt(factor: np.ndarray, direction: np.ndarray, log_ratio: float, rate: float) -> float:
    """Stretch or shrink the factor along the direction just tried. Returns that try's acceptance probability."""
    acceptance = 1.0 if log_ratio >= 0 else exp(log_ratio) if log_ratio < 0 else 0.0
    length = 0.0
    for value in direction:
        length += value**2
    change = (sqrt(1 + rate * (acceptance - _TARGET_ACCEPTANCE)) - 1) / length
    for row in range(len(factor)):
        step = 0.0
        for column in range(len(factor)):
            step += factor[row, column] * direction[column]
        for column in range(len(factor)):
            factor[row, column] += change * step * direction[column]
    return acceptance


@cache
def tail_prior_table(upper: float, alpha: float) -> np.ndarray:
    """The PC prior's log density of log(ν − 2), for `log_prior_of_tail`."""
    tails = np.arange(_LOWEST_TAIL, _HIGHEST_TAIL, _TAIL_SPACING)
    return pc_prior.log_density(2 + np.exp(tails), upper, alpha) + tails


@njit(cache=True, nogil=True)
def log_prior_of_tail(tail: float, table: np.ndarray) -> float:
    position = (tail - _LOWEST_TAIL) / _TAIL_SPACING
    if not 0 <= position < table.size - 1:
        return -np.inf
    below = int(position)
    return table[below] + (position - below) * (table[below + 1] - table[below])
