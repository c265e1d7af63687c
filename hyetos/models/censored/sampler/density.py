"""The density of a censored, power-transformed Gaussian field and its gradient, compiled.

At site i the transformed value is  z = trend + amplitude·(x + √nugget·ε),  where x is the Gaussian field with its
nugget, and the Student-t ε is a normal whose variance λ is random. A site is either censored (z lies below a
threshold) or known to within an interval. A source's `traits` change its z and the scale of its ε.

The density is of a *position*, chosen so that θ moves about as freely as under its marginal posterior:

- θ, sheared, since data pin down the nugget and the sd only relative to the field's variation between neighbours;
- log(ν − 2), with each λ held at its `scatter`, which is nearly a standard normal whatever ν;
- each x as a normal score, given the earlier sites and its own z;
- each censored z as the logit of its quantile, given the earlier sites (the GHK construction; Geweke 1991).
"""

import math

import numpy as np
from numba import njit

from hyetos.inference.adaptation import log_prior_of_tail
from hyetos.inference.normal_kernels import normal_cdf, normal_quantile
from hyetos.models.censored.sampler.problem import (
    AMPLITUDE,
    BROAD,
    BY_STANDARD,
    ERROR_SCALE,
    FACTOR,
    LOG_VALUE,
    NUGGET,
    POWER,
    RANGE,
    SMOOTH,
    STANDARD,
    STRETCH_A,
    STRETCH_B,
    Chain,
    Context,
    Problem,
    Work,
)
from hyetos.models.censored.sampler.trend import log_false_zeros, logistic, sd_index, set_drift, set_drift_gradient
from hyetos.spatial.small_algebra import decay
from hyetos.spatial.vecchia import regression_mean
from hyetos.spatial.vecchia_gradient import TERMS, set_regressions, terms_gradient

SCATTER, _ERROR, _TOTAL, _GAP, _BOUND, _LEVEL, _MASS, _WIDTH, BY_FIELD, _BY_MEAN, _BY_VARIANCE, _ROOT = range(12)
_LOGIT_SCALE = 1.7  # makes a uniform's logit nearly a standard normal
_SOFTNESS = 0.01
_FAR_TAIL, _CERTAIN, _STEP = -26.0, 6.0, 1e-6


@njit(cache=True, error_model="numpy")
def _shear(spacing: float, theta: np.ndarray) -> float:
    """The log of the field's semivariance at the sites' spacing, without its nugget."""
    lag = 3 * spacing * math.exp(-theta[RANGE])
    return math.log(1 + 1e-6 - decay(lag, logistic(theta[SMOOTH]), 0.0, logistic(theta[BROAD])))


@njit(cache=True, error_model="numpy")
def _covariance(spacing: float, position: np.ndarray) -> tuple[float, ...]:
    """The TERMS of the covariance, then the log nugget, and the log sd less its sheared value."""
    # The squared distance is dᵀ exp(−[[a, b], [b, −a]]) d, which keeps areas.
    a, b, shear = position[STRETCH_A], position[STRETCH_B], _shear(spacing, position)
    size, rate = math.sqrt(a * a + b * b) + 1e-4, 9 * math.exp(-2 * position[RANGE])
    odd = math.sinh(size) / size
    even, nugget = math.sqrt(1 + odd * odd * (a * a + b * b)), math.exp(position[NUGGET] + shear)
    return (
        rate * (even - odd * a), -2 * rate * odd * b, rate * (even + odd * a),
        logistic(position[SMOOTH]), logistic(position[BROAD]), nugget,
        position[NUGGET] + shear, -math.log(math.exp(shear) + nugget) / 2,
    )  # fmt: skip


@njit(cache=True, error_model="numpy")
def _log_tail(table: np.ndarray, tail: float, sites: int) -> float:
    """The prior of log(ν − 2), and the constant of the scatters' density."""
    half = 1 + math.exp(tail) / 2
    stirling = (half - 0.5) * math.log(half) - half - math.lgamma(half) if half < 500 else -0.9189385332 - 1 / 12 / half
    return log_prior_of_tail(tail, table) + sites * stirling


@njit(forceinline=True, error_model="numpy")
def scatter_of(variance: float, half: float) -> float:
    """λ^(−1/3) is nearly normal (Wilson and Hilferty 1931). The softness spares it a wall at zero."""
    root = variance ** (-1 / 3)
    return (root - _SOFTNESS / root - 1 + _SOFTNESS + 1 / (9 * half)) * 3 * math.sqrt(half)


@njit(forceinline=True, error_model="numpy")
def root_of(scatter: float, half: float) -> float:
    """λ^(−1/3), for half of ν."""
    base = 1 - _SOFTNESS - 1 / (9 * half) + scatter * (1 / (3 * math.sqrt(half)))
    return (base + math.sqrt(base * base + 4 * _SOFTNESS)) / 2


@njit(cache=True, error_model="numpy")
def sheared(problem: Problem, theta: np.ndarray, position: np.ndarray) -> None:
    for k in range(theta.size):
        position[k] = theta[k]
    position[NUGGET] -= _shear(problem.spacing, theta)
    position[sd_index(problem)] -= _covariance(problem.spacing, position)[TERMS + 1]


@njit(cache=True, nogil=True, error_model="numpy")
def refresh(problem: Problem, context: Context, chain: Chain, work: Work, covariance: bool) -> None:
    """Bring the work up to date with the chain; its regressions only if the `covariance` may have changed."""
    if covariance:
        position = np.empty(chain.theta.size)
        sheared(problem, chain.theta, position)
        set_regressions(problem.places, _covariance(problem.spacing, position), work.regressions)
    for i in range(chain.values.size):
        work.drift[LOG_VALUE, i] = math.log(chain.values[i])
    set_drift(problem, context.patterns, chain.theta, work)


@njit(cache=True, nogil=True, error_model="numpy")
def position_of(problem: Problem, context: Context, chain: Chain, work: Work) -> np.ndarray:
    """The inverse of what `log_density` does to the chain, given the scatters in the work."""
    size, wet, first = chain.field.size, problem.uncensored, chain.theta.size + 1
    position, fitted, field = np.empty(first + 2 * size - wet), work.regressions, chain.field
    sheared(problem, chain.theta, position)
    position[first - 1], nugget = chain.tail[0], math.exp(chain.theta[NUGGET])
    half = 1 + math.exp(chain.tail[0]) / 2
    for i in range(size):
        mean, variance = regression_mean(fitted.weights, problem.places.neighbours, field, i), fitted.sd[i] ** 2
        scale = np.float64(work.traits[ERROR_SCALE, i])
        error = nugget * scale * scale / root_of(work.sites[SCATTER, i], half) ** 3
        total, gap = variance + error, field[i] + math.sqrt(nugget) * scale * chain.errors[i] - mean
        position[first + i] = (field[i] - mean - variance / total * gap) / math.sqrt(variance * error / total)
        if i >= wet:
            bound = (work.drift[STANDARD, i] - context.carried[i] - mean) / math.sqrt(total)
            level = normal_cdf(gap / math.sqrt(total)) / max(normal_cdf(bound), 1e-300)
            level = min(max(level, 1e-15), 1 - 1e-12)
            position[first + size + i - wet] = math.log(level / (1 - level)) / _LOGIT_SCALE
    return position


@njit(cache=True, nogil=True, error_model="numpy")
def log_density(
    problem: Problem, context: Context, position: np.ndarray, chain: Chain, work: Work, covariance: bool
) -> float:
    """Put the chain at a position, and return that position's log density up to a constant."""
    theta, field, sites, drift, fitted = chain.theta, chain.field, work.sites, work.drift, work.regressions
    size, wet, first, terms = field.size, problem.uncensored, theta.size + 1, _covariance(problem.spacing, position)
    result = _log_tail(problem.tail_prior, position[first - 1], size)
    for k in range(theta.size):
        theta[k] = position[k]
    theta[NUGGET], chain.tail[0] = terms[TERMS], position[first - 1]
    theta[sd_index(problem)] += terms[TERMS + 1]
    for k in range(theta.size):
        result -= 0.5 * ((theta[k] - problem.prior_mean[k]) / problem.prior_sd[k]) ** 2
    if not result > -1e12:
        return -np.inf
    if covariance:
        set_regressions(problem.places, terms, fitted)
    set_drift(problem, context.patterns, theta, work)
    half, power, nugget = 1 + math.exp(chain.tail[0]) / 2, logistic(theta[POWER]), terms[TERMS - 1]
    per_error, product, roots = nugget**-0.5, 1.0, 1.0
    weights, neighbours, carried, errors = fitted.weights, problem.places.neighbours, context.carried, chain.errors
    traits, lower = work.traits, problem.lower
    # What does not wait for the earlier sites comes first, so that the processor can overlap it.
    for i in range(size):
        root, variance = root_of(sites[SCATTER, i], half), fitted.sd[i] ** 2
        error = nugget * np.float64(traits[ERROR_SCALE, i]) ** 2 / root**3
        sites[_ROOT, i], sites[_ERROR, i], sites[_TOTAL, i] = root, error, math.sqrt(variance + error)
        sites[_WIDTH, i] = math.sqrt(variance * error / (variance + error))
        result -= half * (root**3 - 1) + position[first + i] ** 2 / 2
        roots, product = roots * root, product * root / (root * root + _SOFTNESS)
        if i % 16 == 15 or i == size - 1:
            result, roots, product = result + 3 * half * math.log(roots) + math.log(product), 1.0, 1.0
        if i >= wet:
            sites[_LEVEL, i] = logistic(_LOGIT_SCALE * position[first + size + i - wet])
    for i in range(size):
        mean, per_total = regression_mean(weights, neighbours, field, i), 1 / sites[_TOTAL, i]
        score = bound = (drift[STANDARD, i] - carried[i] - mean) * per_total
        if lower[i] > 0:
            result += (power - 1) * drift[LOG_VALUE, i] - power * traits[FACTOR, i] - score * score / 2
            product *= per_total / drift[AMPLITUDE, i]
        elif bound > _FAR_TAIL:
            level, mass = sites[_LEVEL, i], 1.0 if bound > _CERTAIN else normal_cdf(bound)
            score, sites[_MASS, i], sites[_BOUND, i] = min(normal_quantile(level * mass), bound), mass, bound
            product *= mass * level * (1 - level)
        else:
            return -np.inf
        gap, sites[_GAP, i] = score * sites[_TOTAL, i], score
        change = (fitted.sd[i] * per_total) ** 2 * gap + sites[_WIDTH, i] * position[first + i]
        field[i], errors[i] = mean + change, (gap - change) * per_error / traits[ERROR_SCALE, i]
        if not 1e-60 < product < 1e60:
            result, product = result + math.log(product), 1.0
    result += _pull_of_context(context, field, sites[BY_FIELD]) + math.log(product) + log_false_zeros(problem, work)
    return result if result < np.inf else -np.inf


@njit(forceinline=True, fastmath=True)
def _pull_of_context(context: Context, field: np.ndarray, by_field: np.ndarray) -> float:
    total, precision = 0.0, context.precision
    for i in range(field.size):
        resisted = 0.0
        for j in range(len(precision)):
            resisted += precision[i, j] * field[j]
        by_field[i] = context.pull[i] - resisted
        total += (context.pull[i] - resisted / 2) * field[i]
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def set_gradient(problem: Problem, position: np.ndarray, chain: Chain, work: Work, gradient: np.ndarray) -> None:
    """The gradient at the position that `log_density` saw last. It can be asked for once."""
    theta, sites, fitted, neighbours = chain.theta, work.sites, work.regressions, problem.places.neighbours
    size, wet, first, tail = chain.field.size, problem.uncensored, theta.size + 1, chain.tail[0]
    half, by_field, weights = 1 + math.exp(tail) / 2, sites[BY_FIELD], fitted.weights
    by_log_nugget, by_half, roots = 0.0, 0.0, 1.0
    for i in range(size - 1, -1, -1):
        variance, per_total, score, pull = fitted.sd[i] ** 2, 1 / sites[_TOTAL, i], sites[_GAP, i], by_field[i]
        own, per_variance = position[first + i] * sites[_WIDTH, i] * pull / 2, per_total * per_total
        gradient[first + i], by_score = sites[_WIDTH, i] * pull - position[first + i], variance * per_total * pull
        # By the log of the total variance, at a fixed bound.
        by_total = -by_score * score / 2 - own
        if problem.lower[i] > 0:
            by_bound, bound = by_score - score, score
            if i >= wet:  # its quantile stands for nothing now
                gradient[first + size + i - wet] = 0.0
            by_total -= 0.5
        else:
            level, mass, bound = sites[_LEVEL, i], sites[_MASS, i], sites[_BOUND, i]
            by_quantile = by_score * 2.5066282746 * math.exp(score * score / 2)
            by_bound = 0.0 if bound > _CERTAIN else math.exp(-bound * bound / 2) * (1 / mass + by_quantile * level)
            by_bound *= 0.3989422804
            by_logit = 1 - 2 * level + by_quantile * mass * level * (1 - level)
            gradient[first + size + i - wet] = _LOGIT_SCALE * by_logit
        by_total = (by_total - by_bound * bound / 2) * per_variance
        work.drift[BY_STANDARD, i], by_mean = by_bound * per_total, pull - by_bound * per_total
        sites[_BY_MEAN, i], sites[_BY_VARIANCE, i] = by_mean, by_total + (by_score * score + own) / variance
        for j in range(min(i, neighbours.shape[1])):
            by_field[np.uintp(neighbours[i, j])] += by_mean * weights[i, j]
        by_error, root = by_total * sites[_ERROR, i] + own, sites[_ROOT, i]
        work.by_traits[ERROR_SCALE, i] = 2 * by_error
        by_log_nugget, per_base = by_log_nugget + by_error, root / (root * root + _SOFTNESS)
        by_base = per_base * (3 * half * (1 - root**3) - 3 * by_error - (root - _SOFTNESS / root) * per_base)
        by_half += 1 - root**3 + by_base * (1 / (9 * half * half) - sites[SCATTER, i] * (1 / 6 * half**-1.5))
        roots *= root
        if i % 16 == 0:
            by_half, roots = by_half + 3 * math.log(roots), 1.0
    rise = _log_tail(problem.tail_prior, tail + 1e-3, size) - _log_tail(problem.tail_prior, tail - 1e-3, size)
    gradient[first - 1] = by_half * (half - 1) + rise / 2e-3
    gradient[:POWER] = 0.0
    set_drift_gradient(problem, theta, work, gradient)
    for k in range(theta.size):
        gradient[k] -= (theta[k] - problem.prior_mean[k]) / problem.prior_sd[k] ** 2
    terms = _covariance(problem.spacing, position)
    by_terms = terms_gradient(problem.places, terms, fitted, chain.field, sites[_BY_MEAN], sites[_BY_VARIANCE])
    by_log_nugget, gradient[NUGGET], by_sd = by_log_nugget + gradient[NUGGET], 0.0, gradient[sd_index(problem)]
    for k in range(POWER):
        kept = position[k]
        position[k] = kept + _STEP
        moved, position[k] = _covariance(problem.spacing, position), kept
        rise = by_log_nugget * (moved[TERMS] - terms[TERMS]) + by_sd * (moved[TERMS + 1] - terms[TERMS + 1])
        for term in range(TERMS):
            rise += by_terms[term] * (moved[term] - terms[term])
        gradient[k] += rise / _STEP
