"""The moves of the censored field's sites and of ν, and the loop over all moves."""

import math

import numpy as np
from numba import njit

from hyetos.inference.adaptation import log_prior_of_tail
from hyetos.inference.borrowing import borrowed
from hyetos.inference.normal_kernels import normal_cdf, normal_quantile
from hyetos.models.censored.sampler.density import refresh
from hyetos.models.censored.sampler.hamiltonian import Tuning, move_parameters
from hyetos.models.censored.sampler.problem import (
    AMPLITUDE,
    ERROR_SCALE,
    FACTOR,
    FALSE_ZERO,
    NEVER,
    NUGGET,
    POWER,
    STANDARD,
    TREND,
    UNREAD,
    Chain,
    Context,
    Problem,
    Work,
)
from hyetos.models.censored.sampler.trend import logistic
from hyetos.spatial.vecchia import regression_mean

FIELD, ERROR, VARIANCE, VALUE, SURPRISE, RECORDED = range(6)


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
    problem: Problem, context: Context, chain: Chain, work: Work, surprise: np.ndarray, rng: np.random.Generator
) -> None:
    """Update each site's error and field value together, so that a reading can switch to being an outlier.

    `surprise` gets each error in units of the sd that the other sites leave.
    """
    power, usual, nu = logistic(chain.theta[POWER]), math.exp(chain.theta[NUGGET] / 2), 2 + math.exp(chain.tail[0])
    field, weights, errors, users = chain.field, work.regressions.weights, chain.errors, problem.users
    constant, precisions, residuals = _log_t_constant(nu), np.empty(field.size), np.empty(field.size)
    for i in range(field.size):
        precisions[i] = work.regressions.sd[i] ** -2
        residuals[i] = field[i] - regression_mean(weights, problem.places.neighbours, field, i)
    for i in range(field.size):
        precision, pull = precisions[i], precisions[i] * residuals[i] - context.pull[i]
        for k in range(problem.first_use[i], problem.first_use[i + 1]):
            row, weight = users[k, 0], weights[users[k, 0], users[k, 1]]
            precision += weight * weight * precisions[row]
            pull -= weight * residuals[row] * precisions[row]
        if context.precision.size:
            precision += context.precision[i, i]
            for j in range(field.size):
                pull += context.precision[i, j] * field[j]
        mean, sd, amplitude = field[i] - pull / precision, precision**-0.5, work.drift[AMPLITUDE, i]
        origin = context.carried[i] + (work.drift[TREND, i] + 1 / power) / amplitude
        scale, divisor, false_odds, wet = usual, power * amplitude, 0.0, problem.lower[i] > 0
        if problem.traits.size:
            scale, divisor = usual * work.traits[ERROR_SCALE, i], divisor * math.exp(power * work.traits[FACTOR, i])
            if not wet and work.traits[FALSE_ZERO, i] > NEVER / 2:
                false_odds = math.exp(work.traits[FALSE_ZERO, i])
                work.drift[STANDARD, i] = problem.upper[i] ** power / divisor - origin + context.carried[i]
        # Half of the proposals blame the gauge for all that its neighbours do not explain.
        if wet:
            room = ((problem.lower[i] + problem.upper[i]) / 2) ** power / divisor - origin - mean
        else:
            room = work.drift[STANDARD, i] - context.carried[i] - mean
        centre, width = (room if wet else min(room, 0.0)) / scale, 0.7 * sd / scale
        error = rng.standard_t(nu) if rng.random() < 0.5 else centre + width * math.tan(math.pi * (rng.random() - 0.5))
        odds = _prior_share(error, nu, constant, centre, width) / _prior_share(errors[i], nu, constant, centre, width)
        if wet:
            value = problem.lower[i] + rng.random() * (problem.upper[i] - problem.lower[i])
            new = value**power / divisor - origin - scale * error
            log_odds = ((field[i] - mean) ** 2 - (new - mean) ** 2) * precision / 2
            if rng.random() < odds * math.exp(log_odds + (power - 1) * math.log(value / chain.values[i])):
                errors[i], chain.values[i] = error, value
            else:
                new = field[i]
        else:
            mass, other = normal_cdf((room - scale * errors[i]) / sd), normal_cdf((room - scale * error) / sd)
            if rng.random() * (mass + false_odds) < odds * (other + false_odds):
                errors[i], mass = error, other
            if false_odds > 0 and rng.random() * (mass + false_odds) < false_odds:
                new, chain.values[i] = mean + sd * rng.standard_normal(), UNREAD
            else:
                new = min(mean + sd * normal_quantile(rng.random() * mass), mean + room - scale * errors[i])
                chain.values[i] = problem.upper[i]
        change, field[i] = new - field[i], new
        residuals[i] += change
        for k in range(problem.first_use[i], problem.first_use[i + 1]):
            residuals[users[k, 0]] -= weights[users[k, 0], users[k, 1]] * change
        surprise[i] = scale * errors[i] / math.sqrt(sd * sd + scale * scale)


@njit(cache=True, error_model="numpy")
def _log_errors(table: np.ndarray, errors: np.ndarray, tail: float) -> float:
    """Log prior of log(ν − 2), plus the log density of the errors."""
    nu, total, product = 2 + math.exp(tail), 0.0, 1.0
    for error in errors:
        product *= 1 + error * error / nu
        if product > 1e100:
            total, product = total + math.log(product), 1.0
    log_kernel = -(nu + 1) / 2 * (total + math.log(product))
    return log_prior_of_tail(tail, table) + errors.size * _log_t_constant(nu) + log_kernel


@njit(cache=True, nogil=True, error_model="numpy")
def move_tail(problem: Problem, chain: Chain, rng: np.random.Generator) -> None:
    """Random walks on log(ν − 2), with steps of every size, since its spread depends so much on the data."""
    current = _log_errors(problem.tail_prior, chain.errors, chain.tail[0])
    for _ in range(4):
        tail = chain.tail[0] + math.exp(1 - 2.5 * rng.random()) * rng.standard_normal()
        candidate = _log_errors(problem.tail_prior, chain.errors, tail)
        if candidate - current > math.log(rng.random()):
            chain.tail[0], current = tail, candidate


@njit(cache=True, nogil=True, error_model="numpy")
def record(
    problem: Problem, context: Context, chain: Chain, work: Work, rows: np.ndarray, rng: np.random.Generator
) -> None:
    """A site's VALUE is its reading before rounding, or its depth below the threshold. VARIANCE is its error's.

    A false zero that hides rain is an infinite SURPRISE.
    """
    scale, nu = math.exp(chain.theta[NUGGET] / 2), 2 + math.exp(chain.tail[0])
    for i in range(chain.field.size):
        depth = work.drift[STANDARD, i] - context.carried[i] - chain.field[i]
        depth -= scale * work.traits[ERROR_SCALE, i] * chain.errors[i]
        if chain.values[i] == UNREAD and depth < 0:
            rows[SURPRISE, i] = np.inf
        rows[VALUE, i] = chain.values[i] if problem.lower[i] > 0 else max(depth * work.drift[AMPLITUDE, i], 1e-12)
        rows[FIELD, i], rows[ERROR, i] = chain.field[i], chain.errors[i]
        rows[VARIANCE, i] = (nu + chain.errors[i] ** 2) / 2 / rng.standard_gamma((nu + 1) / 2)


@njit(cache=True, nogil=True, error_model="numpy")
def advance(
    problem: Problem, context: Context, chain: Chain, work: Work, tuning: Tuning, gain: float, thetas: np.ndarray,
    rows: np.ndarray, stats: np.ndarray, visited: np.ndarray, stale: bool, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Make a draw for each of `thetas`. `rows` get what is RECORDED of the sites; `stats` ν, acceptance and steps.

    `stale` says that the work may not be that of the chain.
    """
    problem, context, chain, work, tuning = borrowed((problem, context, chain, work, tuning))
    for draw in range(len(thetas)):
        if stale or draw > 0:
            refresh(problem, context, chain, work, draw == 0)
        stats[draw, 1], stats[draw, 2] = move_parameters(
            problem, context, chain, work, tuning, gain, visited[draw], rng
        )
        move_sites(problem, context, chain, work, rows[draw, SURPRISE], rng)
        move_tail(problem, chain, rng)
        record(problem, context, chain, work, rows[draw], rng)
        for k in range(chain.theta.size):
            thetas[draw, k] = chain.theta[k]
        stats[draw, 0] = 2 + math.exp(chain.tail[0])
