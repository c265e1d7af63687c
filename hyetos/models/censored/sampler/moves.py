"""The compiled moves of the censored field's sampler."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from hyetos.inference.normal_kernels import normal_cdf, normal_quantile
from hyetos.models.censored.sampler.density import (
    BROAD,
    NUGGET,
    POWER,
    RANGE,
    SD,
    SMOOTH,
    Problem,
    Work,
    box_cox,
    cheap_start,
    error_scale,
    log_target,
    logistic,
    power_of,
    set_covariance,
    set_features,
    set_trend,
)
from hyetos.spatial.small_algebra import decay
from hyetos.spatial.vecchia import regression_mean

COVARIANCE, FEATURES, TREND, ERROR_SIZE, SHIFT = range(5)
_SCHEDULE = (0, 2, 1, 2, 0, 2, 4, 2, 1, 3, 2, 2)
_ORDINARY_ERROR = 1.5
_PROPOSAL_DOF = 6.0
_TARGET_ACCEPTANCE = 0.25


class Chain(NamedTuple):
    """The state. `values` are the uncensored ones before rounding; `tail` holds log(ν − 2)."""

    theta: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    tail: np.ndarray


class Proposal(NamedTuple):
    """A normal approximation of θ's posterior, its `ridge` along the errors' size, and each move's log step size."""

    centre: np.ndarray
    factor: np.ndarray
    ridge: np.ndarray
    log_steps: np.ndarray


class Tables(NamedTuple):
    """The regressions that each site is a neighbour in, and the log prior of log(ν − 2) on a grid."""

    starts: np.ndarray
    rows: np.ndarray
    slots: np.ndarray
    tail_grid: np.ndarray
    tail_log_prior: np.ndarray


@njit(cache=True, error_model="numpy")
def _log_local_sd(work: Work) -> float:
    """The field's typical sd given its neighbours.

    Data pin down the product of this and θ's sd, so proposals add it to the log sd: a shear that straightens
    the curved ridge between sd, range and smoothness, and has a unit Jacobian.
    """
    total = 0.0
    for sd in work.sd:
        total += math.log(sd)
    return total / work.sd.size


@njit(cache=True, error_model="numpy")
def log_semivariance(problem: Problem, theta: np.ndarray) -> float:
    """The field's semivariance at the sites' spacing, without its nugget.

    Data pin down the nugget's ratio to this, so proposals shear the log nugget by it in the same way.
    """
    lag = 3 * problem.spacing * math.exp(-theta[RANGE])
    return math.log(1 + 1e-6 - decay(lag, logistic(theta[SMOOTH]), 0.0, logistic(theta[BROAD])))


@njit(cache=True, error_model="numpy")
def _propose(
    theta: np.ndarray, proposal: Proposal, first: int, last: int, step: float,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """An autoregressive step in whitened coordinates first to last, reversible for a Student-t (Grumitt et al. 2024).

    The factor is triangular, so cheaper parameters follow along and dearer ones stay. Returns the Hastings term.
    """
    white, before = np.empty(last), 0.0
    for i in range(last):
        total = theta[i] - proposal.centre[i]
        for j in range(i):
            total -= proposal.factor[i, j] * white[j]
        white[i] = total / proposal.factor[i, i]
        before += white[i] ** 2 if i >= first else 0.0
    shape = (last - first + _PROPOSAL_DOF) / 2
    spread, after = math.sqrt((_PROPOSAL_DOF + before) / 2 / rng.standard_gamma(shape)), 0.0
    for j in range(first, last):
        new = math.sqrt(1 - step * step) * white[j] + step * spread * rng.standard_normal()
        after += new * new
        for i in range(j, theta.size):
            theta[i] += proposal.factor[i, j] * (new - white[j])
    return shape * math.log((_PROPOSAL_DOF + after) / (_PROPOSAL_DOF + before))


@njit(cache=True, error_model="numpy")
def log_error_size(problem: Problem, theta: np.ndarray) -> float:
    return theta[cheap_start(problem) + SD] + theta[NUGGET] / 2


@njit(cache=True, error_model="numpy")
def _hold_large_errors(errors: np.ndarray, nu: float, log_growth: float) -> float:
    """Shrink each error's excess over an ordinary one as their scale grows, since the readings pin it down.

    Returns the change of the errors' log density, with the Jacobian.
    """
    change, shrink = 0.0, math.exp(-log_growth)
    for i in range(errors.size):
        if abs(errors[i]) > _ORDINARY_ERROR:
            new = _ORDINARY_ERROR + (abs(errors[i]) - _ORDINARY_ERROR) * shrink
            change -= (nu + 1) / 2 * math.log((nu + new * new) / (nu + errors[i] ** 2)) + log_growth
            errors[i] = math.copysign(new, errors[i])
    return change


@njit(cache=True, nogil=True, error_model="numpy")
def move_parameters(
    problem: Problem, chain: Chain, work: Work, spare: Work, proposal: Proposal, gain: float,
    rng: np.random.Generator,
) -> tuple[Work, Work, float]:  # fmt: skip
    """Metropolis moves of θ with the errors and the censored sites' quantiles held. `gain` adapts the steps."""
    theta, quantiles, cheap = chain.theta, np.full(work.sd.size, 0.5), cheap_start(problem)
    current = log_target(problem, theta, work, chain.values, chain.errors, quantiles, False)
    grids, accepted, local = problem.patches.shape[1], 0.0, _log_local_sd(work)
    for kind in _SCHEDULE:
        moved, log_ratio = theta.copy(), 0.0
        # Far out in a tail the fitted steps are all refused, so some are much shorter.
        cautious = kind < ERROR_SIZE and rng.random() < 0.2
        if kind != SHIFT:
            first, last = (
                (0, POWER) if kind == COVARIANCE else (POWER, cheap) if kind == FEATURES else (cheap, theta.size)
            )
            moved[cheap + SD] += local
            moved[NUGGET] -= log_semivariance(problem, theta)
            step = math.exp(proposal.log_steps[kind])
            if kind == ERROR_SIZE:
                moved += proposal.ridge * (3 * step * (1 + 0.3 * rng.standard_normal()) * np.sign(rng.random() - 0.5))
            else:
                log_ratio = _propose(moved, proposal, first, last, step / 4 if cautious else step, rng)
            moved[NUGGET] += log_semivariance(problem, moved)
        elif grids:
            # A shift's posterior is rough and may have several modes, so it also takes steps of every size.
            first, size = POWER + 1 + 2 * int(rng.random() * grids), math.exp(0.5 - 2.5 * rng.random())
            for k in range(first, first + 2):
                moved[k] += size * problem.prior_sd[k] * rng.standard_normal()
        else:
            continue
        recorrelated = kind in (COVARIANCE, ERROR_SIZE)
        fresh, stale = (spare, work) if recorrelated else (work, spare)
        shifted, unshifted = (work, spare) if kind == TREND else (spare, work)
        trial = Work(
            fresh.weights, fresh.sd, shifted.features, shifted.modifiers, spare.trend, spare.amplitude, spare.field
        )
        if recorrelated:
            set_covariance(problem, moved, trial)
        trial_local = _log_local_sd(trial) if recorrelated else local
        if kind != SHIFT:
            moved[cheap + SD] -= trial_local
        if kind != TREND:
            set_features(problem, moved, trial)
        set_trend(problem, moved, trial)
        errors = chain.errors
        if kind == ERROR_SIZE:
            errors = errors.copy()
            log_growth = log_error_size(problem, moved) - log_error_size(problem, theta)
            log_ratio = _hold_large_errors(errors[: problem.uncensored], 2 + math.exp(chain.tail[0]), log_growth)
        candidate = log_target(problem, moved, trial, chain.values, errors, quantiles, True)
        accept = candidate - current + log_ratio > math.log(rng.random())
        if accept:
            spare = Work(
                stale.weights, stale.sd, unshifted.features, unshifted.modifiers, work.trend, work.amplitude, work.field
            )
            work, current, local, accepted = trial, candidate, trial_local, accepted + 1
            for k in range(theta.size):
                theta[k] = moved[k]
            if kind == ERROR_SIZE:
                for i in range(problem.uncensored):
                    chain.errors[i] = errors[i]
        if kind != SHIFT and not cautious:
            proposal.log_steps[kind] = min(proposal.log_steps[kind] + gain * (accept - _TARGET_ACCEPTANCE), 0.0)
    return work, spare, accepted / len(_SCHEDULE)


@njit(cache=True, error_model="numpy")
def _log_t_constant(nu: float) -> float:
    return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)


@njit(cache=True, error_model="numpy")
def _prior_share(error: float, nu: float, constant: float, centre: float, width: float) -> float:
    """The t density of an error over its proposal density, an even mixture of that t and a Cauchy."""
    density = math.exp(constant - (nu + 1) / 2 * math.log1p(error * error / nu))
    return density / (density + width / (math.pi * (width * width + (error - centre) ** 2)))


@njit(cache=True, nogil=True, error_model="numpy")
def move_sites(
    problem: Problem, tables: Tables, chain: Chain, work: Work, surprise: np.ndarray, rng: np.random.Generator
) -> None:
    """Update each site's error and field value together, so that a reading can switch to being an outlier.

    `surprise` gets each error in units of the sd that the other sites leave.
    """
    power, scale = power_of(chain.theta), error_scale(chain.theta)
    nu = 2 + math.exp(chain.tail[0])
    constant, threshold = _log_t_constant(nu), box_cox(problem.upper[-1], power)
    field, weights, errors = work.field, work.weights, chain.errors
    precisions, residuals = np.empty(field.size), np.empty(field.size)
    for i in range(field.size):
        precisions[i] = work.sd[i] ** -2
        residuals[i] = field[i] - regression_mean(weights, problem.neighbours, field, i)
    for i in range(field.size):
        precision, pull = precisions[i], precisions[i] * residuals[i]
        for k in range(tables.starts[i], tables.starts[i + 1]):
            row, weight = tables.rows[k], weights[tables.rows[k], tables.slots[k]]
            precision += weight * weight * precisions[row]
            pull -= weight * residuals[row] * precisions[row]
        mean, sd = field[i] - pull / precision, precision**-0.5
        trend, amplitude = work.trend[i], work.amplitude[i]
        # Half of the proposals blame the gauge for all that its neighbours do not explain.
        room = (threshold - trend) / amplitude - mean
        if i < problem.uncensored:
            centre = ((box_cox((problem.lower[i] + problem.upper[i]) / 2, power) - trend) / amplitude - mean) / scale
        else:
            centre = min(room, 0.0) / scale
        width = 0.7 * sd / scale
        error = rng.standard_t(nu) if rng.random() < 0.5 else centre + width * math.tan(math.pi * (rng.random() - 0.5))
        odds = _prior_share(error, nu, constant, centre, width) / _prior_share(errors[i], nu, constant, centre, width)
        if i < problem.uncensored:
            value = problem.lower[i] + rng.random() * (problem.upper[i] - problem.lower[i])
            new = (box_cox(value, power) - trend) / amplitude - scale * error
            log_odds = ((field[i] - mean) ** 2 - (new - mean) ** 2) * precision / 2
            if rng.random() < odds * math.exp(log_odds + (power - 1) * math.log(value / chain.values[i])):
                errors[i], chain.values[i] = error, value
            else:
                new = field[i]
        else:
            mass, other = normal_cdf((room - scale * errors[i]) / sd), normal_cdf((room - scale * error) / sd)
            if rng.random() * mass < odds * other:
                errors[i], mass = error, other
            new = min(mean + sd * normal_quantile(rng.random() * mass), mean + room - scale * errors[i])
        change, field[i] = new - field[i], new
        residuals[i] += change
        for k in range(tables.starts[i], tables.starts[i + 1]):
            residuals[tables.rows[k]] -= weights[tables.rows[k], tables.slots[k]] * change
        surprise[i] = scale * errors[i] / math.sqrt(sd * sd + scale * scale)


@njit(cache=True, error_model="numpy")
def _log_errors(tables: Tables, errors: np.ndarray, tail: float) -> float:
    """Log prior of log(ν − 2), plus the log density of the errors."""
    position = (tail - tables.tail_grid[0]) / (tables.tail_grid[1] - tables.tail_grid[0])
    if not 0 <= position < tables.tail_grid.size - 1:
        return -np.inf
    node, nu = int(position), 2 + math.exp(tail)
    below, above = tables.tail_log_prior[node], tables.tail_log_prior[node + 1]
    total, product = 0.0, 1.0
    for error in errors:
        product *= 1 + error * error / nu
        if product > 1e100:
            total, product = total + math.log(product), 1.0
    log_kernel = -(nu + 1) / 2 * (total + math.log(product))
    return below + (position - node) * (above - below) + errors.size * _log_t_constant(nu) + log_kernel


@njit(cache=True, nogil=True, error_model="numpy")
def move_tail(tables: Tables, chain: Chain, rng: np.random.Generator) -> None:
    """Random walks on log(ν − 2), with steps of every size, since its spread depends so much on the data."""
    current = _log_errors(tables, chain.errors, chain.tail[0])
    for _ in range(4):
        tail = chain.tail[0] + math.exp(1 - 2.5 * rng.random()) * rng.standard_normal()
        candidate = _log_errors(tables, chain.errors, tail)
        if candidate - current > math.log(rng.random()):
            chain.tail[0], current = tail, candidate


@njit(cache=True, nogil=True, error_model="numpy")
def advance(
    problem: Problem, tables: Tables, chain: Chain, work: Work, spare: Work, proposal: Proposal, gain: float,
    sweeps: int, thetas: np.ndarray, rows: np.ndarray, stats: np.ndarray, rng: np.random.Generator,
) -> tuple[Work, Work]:  # fmt: skip
    """Every `sweeps` sweeps, record θ; each site's value or depth, error and surprise; ν, acceptance and local sd."""
    for draw in range(len(thetas)):
        for _ in range(sweeps):
            work, spare, stats[draw, 1] = move_parameters(problem, chain, work, spare, proposal, gain, rng)
            for _ in range(2):
                move_sites(problem, tables, chain, work, rows[draw, 2], rng)
                move_tail(tables, chain, rng)
        scale = error_scale(chain.theta)
        threshold = box_cox(problem.upper[-1], power_of(chain.theta))
        for i in range(work.sd.size):
            depth = threshold - work.trend[i] - work.amplitude[i] * (work.field[i] + scale * chain.errors[i])
            rows[draw, 0, i] = chain.values[i] if i < problem.uncensored else max(depth, 1e-12)
            rows[draw, 1, i] = chain.errors[i]
        for k in range(chain.theta.size):
            thetas[draw, k] = chain.theta[k]
        stats[draw, 0], stats[draw, 2] = 2 + math.exp(chain.tail[0]), _log_local_sd(work)
    return work, spare
