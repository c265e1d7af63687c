"""The compiled work on all steps of a record, given what they share.

A step's state is its θ, ν, errors and latent values z, from which its field x follows. The censored field's code sees
the innovation w of  x = ρ·(the earlier x) + κ·w,  κ = √(1 − ρ²), with κ as part of the amplitude.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.typed import List

from hyetos.inference.borrowing import borrowed
from hyetos.models.censored.sampler.density import (
    BY_FIELD,
    SCATTER,
    log_density,
    position_of,
    refresh,
    set_gradient,
    sheared,
)
from hyetos.models.censored.sampler.hamiltonian import Tuning, draw_scatters
from hyetos.models.censored.sampler.moves import advance
from hyetos.models.censored.sampler.problem import (
    AMPLITUDE,
    BY_LOG_AMPLITUDE,
    BY_STANDARD,
    BY_TREND,
    ERROR_SCALE,
    NUGGET,
    POWER,
    STANDARD,
    TREND,
    Chain,
    Context,
    Problem,
    Work,
)
from hyetos.models.censored.sampler.trend import sd_index


class Step(NamedTuple):
    """`order` lists the sites by their station. `centre` and `width` are a lone step's prior of θ.

    `slack` is as in `StepDesign`.
    """

    problem: Problem
    context: Context
    chain: Chain
    work: Work
    tuning: Tuning
    order: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    slack: np.ndarray
    regressors: np.ndarray
    wetness: np.ndarray  # by station; empty without grids
    follows: bool  # the step before it
    latent: np.ndarray
    position: np.ndarray
    score: np.ndarray  # θ in sds of its pooled prior


class Shared(NamedTuple):
    """`fields` has a row for the step before the first, and then one for each step."""

    offset: np.ndarray
    scatter: np.ndarray
    persistence: float
    pattern: np.ndarray
    fields: np.ndarray


# Made in cached code, since the list's own methods would be compiled in every process. It owns no arrays.
@njit(cache=True)
def list_of(step: Step) -> Any:
    return List([borrowed(step)])


@njit(cache=True)
def append(steps: Any, step: Step) -> None:
    steps.append(borrowed(step))


@njit(forceinline=True)
def _renewal(step: Step, shared: Shared) -> float:
    return math.sqrt(1 - shared.persistence**2) if step.follows else 1.0


@njit(cache=True, nogil=True, error_model="numpy")
def set_pattern_terms(terms: np.ndarray, order: np.ndarray, wetness: np.ndarray, pattern: np.ndarray) -> None:
    level = pattern.mean()
    for i, station in enumerate(order):
        terms[-1, i] = pattern[station]
        if wetness.size:
            terms[-2, i] = wetness[station] * (pattern[station] - level)


@njit(cache=True, nogil=True, error_model="numpy")
def _set_context(step: Step, shared: Shared, t: int) -> None:
    problem, context, renewal = step.problem, step.context, _renewal(step, shared)
    for k in range(step.centre.size):
        problem.prior_mean[k] = step.centre[k]
        problem.prior_sd[k] = step.width[k] * math.sqrt(shared.scatter[k] ** 2 + step.slack[k] ** 2)
        for h in range(step.regressors.size):
            problem.prior_mean[k] += step.width[k] * step.regressors[h] * shared.offset[h, k]
    carry, log_renewal = step.follows * shared.persistence / renewal, math.log(renewal)
    set_pattern_terms(problem.fixed_terms, step.order, step.wetness, shared.pattern[0])
    for i, station in enumerate(step.order):
        context.patterns[1, i] = shared.pattern[1, station] + log_renewal
        context.carried[i], context.pull[i] = carry * shared.fields[t, station], 0.0


@njit(cache=True, nogil=True, error_model="numpy")
def _keep(step: Step, shared: Shared, t: int, latent: bool) -> None:
    """From the chain's innovations to the field and, if asked, the latent values."""
    chain, drift, renewal = step.chain, step.work.drift, _renewal(step, shared)
    scale, traits = math.exp(chain.theta[NUGGET] / 2), step.work.traits
    for i, station in enumerate(step.order):
        shared.fields[t + 1, station] = renewal * (step.context.carried[i] + chain.field[i])
        if latent:
            standard = step.context.carried[i] + chain.field[i] + scale * traits[ERROR_SCALE, i] * chain.errors[i]
            step.latent[i] = drift[TREND, i] + drift[AMPLITUDE, i] * standard


@njit(cache=True, nogil=True, error_model="numpy")
def _settle(step: Step, shared: Shared, t: int, covariance: bool) -> None:
    _set_context(step, shared, t)
    chain, drift = step.chain, step.work.drift
    refresh(step.problem, step.context, chain, step.work, covariance)
    scale, traits = math.exp(chain.theta[NUGGET] / 2), step.work.traits
    for i in range(chain.field.size):
        standard = drift[STANDARD, i] + 0.0
        if step.problem.lower[i] == 0:
            standard = min((step.latent[i] - drift[TREND, i]) / drift[AMPLITUDE, i], standard - 1e-7)
        chain.field[i] = standard - step.context.carried[i] - scale * traits[ERROR_SCALE, i] * chain.errors[i]
    _keep(step, shared, t, False)


@njit(cache=True, nogil=True, error_model="numpy")
def settle(steps: Any, shared: Shared, covariance: bool) -> None:
    """Bring all that follows from the state up to date; the regressions only if the `covariance` may have changed."""
    for t, step in enumerate(steps):
        _settle(step, shared, t, covariance)


@njit(cache=True, nogil=True, error_model="numpy")
def keep_latent(steps: Any, shared: Shared) -> None:
    for t, step in enumerate(steps):
        _keep(step, shared, t, True)


@njit(forceinline=True, fastmath=True, error_model="numpy")
def _hear_from_next(step: Step, later: Step, shared: Shared, t: int, precision: np.ndarray) -> None:
    """The later step's density of its innovations, as a Gaussian factor on this one's."""
    fitted, neighbours, pull = later.work.regressions, later.problem.places.neighbours, step.context.pull
    slope = shared.persistence * _renewal(step, shared) / _renewal(later, shared)
    size, count = neighbours.shape
    own, site, rest = np.empty(size, np.uintp), np.empty(size, np.uintp), np.empty(size)
    near, contrast = np.empty(count + 1, np.uintp), np.empty(count + 1)
    for i in range(size):
        own[step.order[i]] = i
    for i in range(size):
        site[i] = own[later.order[i]]
        carried = slope * step.context.carried[site[i]]
        rest[site[i]] = shared.fields[t + 2, later.order[i]] / _renewal(later, shared) - carried
    precision[:] = 0.0
    for i in range(size):
        used, inverse = min(i, count) + 1, 1 / fitted.sd[i]
        near[0], contrast[0], residual = site[i], inverse, rest[site[i]] * inverse
        for j in range(1, used):
            near[j], contrast[j] = site[neighbours[i, j - 1]], -fitted.weights[i, j - 1] * inverse
            residual += contrast[j] * rest[near[j]]
        for j in range(used):
            pull[near[j]] += slope * contrast[j] * residual
            for k in range(used):
                precision[near[j], near[k]] += slope * slope * contrast[j] * contrast[k]


@njit(cache=True, nogil=True, error_model="numpy")
def move_steps(
    steps: Any, shared: Shared, gain: float, thetas: np.ndarray, rows: np.ndarray, stats: np.ndarray,
    visited: np.ndarray, rng: np.random.Generator,
) -> None:  # fmt: skip
    """One draw of each step in turn, given the others. The outputs are those of `advance`, with a row a step."""
    precision, shared = np.empty((shared.fields.shape[1], shared.fields.shape[1])), borrowed(shared)
    for t, step in enumerate(steps):
        _settle(step, shared, t, False)
        context, here = step.context, slice(t, t + 1)
        if t + 1 < len(steps) and steps[t + 1].follows:
            _hear_from_next(step, steps[t + 1], shared, t, precision)
            context = Context(context.patterns, context.carried, precision, context.pull)
        advance(
            step.problem, context, step.chain, step.work, step.tuning, gain, thetas[here], rows[here], stats[here],
            visited[here], False, rng,
        )  # fmt: skip
        _keep(step, shared, t, True)


@njit(cache=True, nogil=True, error_model="numpy")
def hold_steps(steps: Any, shared: Shared, rng: np.random.Generator) -> None:
    """Take each step's position and scores, which stay while the shared part moves."""
    for t, step in enumerate(steps):
        _settle(step, shared, t, False)
        draw_scatters(step.chain, step.work.sites[SCATTER], rng)
        for k, value in enumerate(position_of(step.problem, step.context, step.chain, step.work)):
            step.position[k] = value
        for k in range(step.score.size):
            step.score[k] = (step.chain.theta[k] - step.problem.prior_mean[k]) / step.problem.prior_sd[k]


@njit(cache=True, nogil=True, error_model="numpy")
def carry_steps(steps: Any, shared: Shared) -> None:
    """Take the held steps to about the same place in their posterior given another shared part.

    An entry of θ goes with its prior as far as the readings leave it free, which the tuning tells.
    """
    for t, step in enumerate(steps):
        _set_context(step, shared, t)
        problem, theta, factor = step.problem, step.chain.theta, step.tuning.factor
        for k in range(theta.size):
            variance = 0.0
            for entry in factor[k]:
                variance += entry * entry
            free = min(variance / problem.prior_sd[k] ** 2, 1.0)
            theta[k] += free * (problem.prior_mean[k] + problem.prior_sd[k] * step.score[k] - theta[k])
        sheared(problem, theta, step.position)
        if log_density(problem, step.context, step.position, step.chain, step.work, True) > -np.inf:
            _keep(step, shared, t, True)
        else:
            _settle(step, shared, t, True)


@njit(cache=True, nogil=True, error_model="numpy")
def held_density(steps: Any, shared: Shared, covariance: bool, slopes: np.ndarray) -> float:
    """Move the held steps with the shared part, and return their log density.

    `slopes` gets each step's derivatives by the offsets, the log scatters, the logit of ρ and the patterns.
    """
    shared = borrowed(shared)
    total, size, rho = 0.0, shared.fields.shape[1], shared.persistence
    for t, step in enumerate(steps):
        _set_context(step, shared, t)
        for k in range(step.score.size):
            step.chain.theta[k] = step.problem.prior_mean[k] + step.problem.prior_sd[k] * step.score[k]
        sheared(step.problem, step.chain.theta, step.position)
        total += log_density(step.problem, step.context, step.position, step.chain, step.work, covariance)
        if total == -np.inf:
            return total
        _keep(step, shared, t, False)
    by_field, count = np.zeros(size), shared.scatter.size
    first, nudged = shared.offset.size + count, np.empty(count)
    for t in range(len(steps) - 1, -1, -1):
        step = steps[t]
        problem, theta, drift, renewal = step.problem, step.chain.theta, step.work.drift, _renewal(step, shared)
        gradient, sd = np.empty(step.position.size), sd_index(problem)
        for i, station in enumerate(step.order):
            step.work.sites[BY_FIELD, i] = renewal * by_field[station]
        set_gradient(problem, step.position, step.chain, step.work, gradient)
        for k in range(count):
            slope = gradient[k]
            if k < POWER:
                # Through the shear.
                theta[k] += 1e-6
                sheared(problem, theta, nudged)
                theta[k] -= 1e-6
                slope += gradient[sd] * (nudged[sd] - step.position[sd]) / 1e-6
                slope += gradient[NUGGET] * (nudged[NUGGET] - step.position[NUGGET]) / 1e-6 * (k != NUGGET)
            slope += step.score[k] / problem.prior_sd[k]
            pooled_part = (step.width[k] * shared.scatter[k]) ** 2 / problem.prior_sd[k]
            slopes[t, shared.offset.size + k] = slope * pooled_part * step.score[k]
            for h in range(step.regressors.size):
                slopes[t, h * count + k] = slope * step.width[k] * step.regressors[h]
        by_rho, loading = 0.0, theta[sd + len(problem.fixed_terms)]
        for i, station in enumerate(step.order):
            slopes[t, first + 1 + station] = loading * drift[BY_TREND, i]
            slopes[t, first + 1 + size + station] = drift[BY_LOG_AMPLITUDE, i]
            by_carried = renewal * by_field[station] - drift[BY_STANDARD, i]
            by_log_renewal = drift[BY_LOG_AMPLITUDE, i] + by_field[station] * shared.fields[t + 1, station]
            by_rho += by_carried * shared.fields[t, station] / renewal**3 - by_log_renewal * rho / renewal**2
            by_field[station] = step.follows * by_carried * rho / renewal
        if step.wetness.size:
            loading, by_level = theta[sd + len(problem.fixed_terms) - 1], 0.0
            for i, station in enumerate(step.order):
                slope = loading * step.wetness[station] * drift[BY_TREND, i]
                slopes[t, first + 1 + station] += slope
                by_level += slope
            for station in range(size):
                slopes[t, first + 1 + station] -= by_level / size
        slopes[t, first] = step.follows * by_rho * rho * (1 - rho)
    return total
