"""The moves of the censored field's parameters: Hamiltonian trajectories, and jumps of the grids' shifts."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from hyetos.models.censored.sampler.density import SCATTER, log_density, position_of, root_of, scatter_of, set_gradient
from hyetos.models.censored.sampler.problem import SHIFTS, Chain, Context, Problem, Work

_TARGET_ACCEPTANCE = 0.75
_DIVERGED = 200.0


class Tuning(NamedTuple):
    """`factor` is a square root of the covariance of θ and log(ν − 2), sheared. `log_step` holds one number."""

    factor: np.ndarray
    log_step: np.ndarray
    duration: float
    most_steps: int


@njit(cache=True, nogil=True, error_model="numpy")
def draw_scatters(chain: Chain, scatters: np.ndarray, rng: np.random.Generator) -> None:
    half = 1 + math.exp(chain.tail[0]) / 2
    for i in range(scatters.size):
        variance = (half + chain.errors[i] ** 2 / 2) / rng.standard_gamma(half + 0.5)
        scatters[i] = scatter_of(variance, half)


@njit(forceinline=True, fastmath=True)
def _scaled(factor: np.ndarray, widths: np.ndarray, values: np.ndarray, size: float, total: np.ndarray) -> None:
    """Add `size` × the values, scaled by the factor and, beyond it, by the widths."""
    for i in range(len(factor)):
        part = 0.0
        for j in range(len(factor)):
            part += factor[i, j] * values[j]
        total[i] += size * part
    for i in range(len(factor), values.size):
        total[i] += size * widths[i] * values[i]


@njit(cache=True, nogil=True, error_model="numpy")
def move_parameters(
    problem: Problem, context: Context, chain: Chain, work: Work, tuning: Tuning, gain: float, visited: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, int]:  # fmt: skip
    """Returns the chance of acceptance and the steps taken. `gain` adapts the step size.

    `visited` gets the part of the starting position that the factor scales, and the gradient by it.
    """
    draw_scatters(chain, work.sites[SCATTER], rng)
    position = position_of(problem, context, chain, work)
    moved, fresh = position.copy(), True
    kept = chain.theta.copy(), chain.errors.copy(), chain.field.copy()
    current = log_density(problem, context, position, chain, work, False)
    if current == -np.inf:
        # Too far in a tail to be written as a position. The moves of the sites bring the chain back.
        for i in range(chain.field.size):
            chain.errors[i], chain.field[i] = kept[1][i], kept[2][i]
        visited[:] = np.nan
        return 0.0, 0
    # A shift's posterior is rough and may have several modes, so it also takes steps of every size.
    for jump in range(2 * problem.patches.shape[1]):
        first, size = SHIFTS + jump // 2 * 2, math.exp(0.5 - 2 * rng.random())
        for k in range(first, first + 2):
            moved[k] += size * problem.prior_sd[k] * rng.standard_normal()
        candidate = log_density(problem, context, moved, chain, work, False)
        fresh = candidate - current > math.log(rng.random())
        current = candidate if fresh else current
        for k in range(first, first + 2):
            moved[k] = position[k] = moved[k] if fresh else position[k]
    if not fresh:
        log_density(problem, context, position, chain, work, False)

    factor, shared, gradient = tuning.factor, len(tuning.factor), np.empty(position.size)
    set_gradient(problem, position, chain, work, gradient)
    momentum, widths, energy = np.empty(position.size), np.ones(position.size), -current
    for k in range(position.size):
        momentum[k] = rng.standard_normal()
        energy += momentum[k] ** 2 / 2
        if k < shared:
            visited[0, k], visited[1, k] = position[k], gradient[k]
        elif k < shared + chain.field.size:
            # The later sites, not its own reading, pin down the field at an outlier.
            widths[k] = 1 / math.sqrt(1 + 0.3 / root_of(work.sites[SCATTER, k - shared], 1.5) ** 3)
    # Where the posterior narrows every usual step is refused, so some are much shorter.
    cautious, step = rng.random() < 0.1, math.exp(tuning.log_step[0]) * (0.7 + 0.5 * rng.random())
    count = min(int(tuning.duration * (0.6 + 0.8 * rng.random()) / step) + 1, tuning.most_steps)
    step, loss, taken = step / 3 if cautious else step, 0.0, 0
    while taken < count and loss < _DIVERGED:
        _scaled(factor, widths, gradient, step / 2, momentum)
        _scaled(factor, widths, momentum, step, moved)
        loss, taken = -log_density(problem, context, moved, chain, work, True) - energy, taken + 1
        if loss < np.inf:
            set_gradient(problem, moved, chain, work, gradient)
            _scaled(factor, widths, gradient, step / 2, momentum)
            for value in momentum:
                loss += value * value / 2
    chance = math.exp(min(-loss, 0.0)) if loss < _DIVERGED else 0.0
    if not rng.random() < chance:
        log_density(problem, context, position, chain, work, True)
    if not cautious:
        tuning.log_step[0] = min(tuning.log_step[0] + gain * (chance - _TARGET_ACCEPTANCE), 0.0)
    return chance, taken
