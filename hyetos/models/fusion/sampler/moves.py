"""The compiled sweep of the robust fusion sampler; `kernel` states the model. All but one step is O(cells)."""

from math import exp, expm1, lgamma, log, log1p, sqrt
from typing import NamedTuple

import numpy as np
from numba import njit

from hyetos.inference.adaptation import adapt, log_prior_of_tail, propose
from hyetos.inference.normal_kernels import normal_cdf, normal_quantile

NEIGHBOURS = 4
NORMAL, INDEPENDENT_T, JOINT_T = range(3)
# Positions in `Chain.scalars`. A tail is log(ν − 2), and the three variances are held as logs.
FIELD, ALPHA0, ALPHA1, INPUT_TAIL, SUPPORT, GAUGE, GAUGE_TAIL, GAUGE_WEIGHT = range(8)
_TRANSPORTS, _TAIL_STEPS, _SCALAR_STEPS = 2, 2, 3
# In units of the field's conditional variance: an error variance that the data hardly see, and an outlying square.
_FAINT, _FAR = 1.0, 9.0

_compiled = njit(cache=True, nogil=True, error_model="numpy")


class Problem(NamedTuple):
    """The lattice as (cells, 4) tables in which an absent neighbour has no weight, the data, and the priors."""

    neighbours: np.ndarray
    weights: np.ndarray
    rank: int
    input: np.ndarray
    input_t: bool
    cell: np.ndarray
    readings: np.ndarray
    dry: np.ndarray
    amplitude: np.ndarray
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    gauge_errors: int
    alpha_mean: np.ndarray
    alpha_sd: np.ndarray
    field_prior: tuple[float, float]
    support_prior: tuple[float, float]
    gauge_prior: tuple[float, float]
    input_tail_prior: np.ndarray
    gauge_tail_prior: np.ndarray


class Chain(NamedTuple):
    """What a sweep changes in place. `modes` is the correlated gauge error in its eigenvectors.

    `latent` is each reading or, for a dry gauge, a value below it.
    """

    scalars: np.ndarray
    field: np.ndarray
    log_variance: np.ndarray
    modes: np.ndarray
    latent: np.ndarray


class Walks(NamedTuple):
    """The proposal factors of the adaptive random walks."""

    lattice: np.ndarray
    input_tail: np.ndarray
    carried_tail: np.ndarray
    gauge_tail: np.ndarray
    gauge_variance: np.ndarray


@_compiled
def log_prior_of_log_variance(value: float, prior: tuple[float, float]) -> float:
    return -prior[0] * value - prior[1] * exp(-value)


@_compiled
def _roughness(p: Problem, field: np.ndarray) -> float:
    total = 0.0
    for i in range(field.size):
        for k in range(NEIGHBOURS):
            total += p.weights[i, k] * (field[i] - field[p.neighbours[i, k]]) ** 2
    return total / 2


@_compiled
def log_prior_of_lattice(p: Problem, c: Chain) -> float:
    """Of log τ², α, the field and the log variances."""
    scalars, field, log_variance = c.scalars, c.field, c.log_variance
    total = _roughness(p, field) * exp(-scalars[FIELD]) + p.rank * scalars[FIELD]
    for i in range(field.size):
        total += (log_variance[i] - scalars[ALPHA0] - scalars[ALPHA1] * field[i]) ** 2
    for k in range(2):
        total += ((scalars[ALPHA0 + k] - p.alpha_mean[k]) / p.alpha_sd[k]) ** 2
    return log_prior_of_log_variance(scalars[FIELD], p.field_prior) - total / 2


@_compiled
def log_student(squares: np.ndarray, log_variance: float, tail: float) -> float:
    """The log density of independent t errors, from their squares."""
    nu = 2 + exp(tail)
    scale, total = exp(-log_variance) / nu, 0.0
    for square in squares:
        total += log1p(square * scale)
    return squares.size * (_student_constant(nu) - log_variance / 2) - (nu + 1) / 2 * total


@_compiled
def _student_constant(nu: float) -> float:
    return lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(nu / 2) / 2 if nu < 1e5 else -0.25 / nu


@_compiled
def _student_precisions(squares: np.ndarray, tail: float, rng: np.random.Generator) -> np.ndarray:
    """The gamma mixing variables of t errors, given their standardised squares."""
    nu, precisions = 2 + exp(tail), np.empty(squares.size)
    for i in range(squares.size):
        precisions[i] = 2 * rng.standard_gamma((nu + 1) / 2) / (nu + squares[i])
    return precisions


@_compiled
def _pull(neighbours: np.ndarray, weights: np.ndarray, i: int, field: np.ndarray) -> tuple[float, float]:
    """The weight of a cell's neighbours, and their weighted sum."""
    weight = total = 0.0
    for k in range(NEIGHBOURS):
        weight += weights[i, k]
        total += weights[i, k] * field[neighbours[i, k]]
    return weight, total


@_compiled
def _update_cells(p: Problem, c: Chain, noise: np.ndarray, gauges: np.ndarray, rng: np.random.Generator) -> None:
    """Each cell's variances with its rain integrated out, so that it can turn outlier in one step; then its rain.

    `noise` is the precision of the input. `gauges` holds the precision and the linear term that they add.
    """
    stiffness, alpha0, alpha1 = exp(-c.scalars[FIELD]), c.scalars[ALPHA0], c.scalars[ALPHA1]
    nu, memory = 2 + exp(c.scalars[INPUT_TAIL]), 0.9 * rng.random()
    for i in range(c.field.size):
        weight, total = _pull(p.neighbours, p.weights, i, c.field)
        precision, linear = weight * stiffness + gauges[0, i], total * stiffness + gauges[1, i]
        spread, level = 1 / (precision + alpha1**2), c.log_variance[i]
        gap = p.input[i] - (linear + alpha1 * (level - alpha0)) * spread
        variance = 1 / noise[i]

        # This proposal is reversible under the log variance's prior, so only the input's likelihood decides.
        centre = alpha0 + alpha1 * linear / precision
        step = (memory - 1) * (level - centre)
        step += sqrt((1 - memory**2) / (precision * spread)) * rng.standard_normal()
        new_gap, new_variance = gap - alpha1 * step * spread, variance * exp(step)
        if _log_normal_ratio(new_gap, spread + new_variance, gap, spread + variance) > -rng.standard_exponential():
            level, gap, variance = level + step, new_gap, new_variance

        if p.input_t:
            scale = exp(level)
            step = log(8 + gap**2 / scale) * rng.standard_normal()
            new_variance = variance * exp(step)
            gain = _log_normal_ratio(gap, spread + new_variance, gap, spread + variance)
            if gain - nu / 2 * (step + scale / new_variance - scale / variance) > -rng.standard_exponential():
                variance = new_variance

        share = variance / (spread + variance)
        c.field[i] = p.input[i] - share * gap + sqrt(share * spread) * rng.standard_normal()
        c.log_variance[i], noise[i] = level, 1 / variance


@_compiled
def _log_normal_ratio(new_gap: float, new_variance: float, gap: float, variance: float) -> float:
    return (log(variance / new_variance) + gap**2 / variance - new_gap**2 / new_variance) / 2


@_compiled
def _transport(
    p: Problem, c: Chain, noise: np.ndarray, gauges: np.ndarray, step: np.ndarray, rng: np.random.Generator
) -> float:
    """Shift log τ² and α by `step`, and carry each cell to the same quantile of its new conditional.

    This nearly integrates the field out. A scan in the opposite order undoes it, so the order is drawn at random.
    Returns the log acceptance ratio.
    """
    scalars, field, log_variance, new_noise = c.scalars.copy(), c.field.copy(), c.log_variance.copy(), noise.copy()
    centre = p.input.mean()
    scalars[FIELD] += step[0]
    scalars[ALPHA0] += step[1] - step[2] * centre
    scalars[ALPHA1] += step[2]
    stiffness, new_stiffness = exp(-c.scalars[FIELD]), exp(-scalars[FIELD])
    forward, gain, stretch = rng.random() < 0.5, 0.0, 1.0
    for position in range(field.size):
        i = position if forward else field.size - 1 - position
        shift = step[1] + step[2] * (p.input[i] - centre)
        log_variance[i] += shift
        new_noise[i] *= exp(-shift)
        weight, total = _pull(p.neighbours, p.weights, i, field)
        pull, gauge_pull = total - weight * p.input[i], gauges[1, i] - gauges[0, i] * p.input[i]
        old = 1 / (weight * stiffness + gauges[0, i] + noise[i])
        new = 1 / (weight * new_stiffness + gauges[0, i] + new_noise[i])
        ratio, before = sqrt(new / old), field[i] - p.input[i]
        after = (pull * new_stiffness + gauge_pull) * new + ratio * (before - (pull * stiffness + gauge_pull) * old)
        field[i] = p.input[i] + after
        gain += ((noise[i] + gauges[0, i]) * before**2 - (new_noise[i] + gauges[0, i]) * after**2 - shift) / 2
        gain += gauge_pull * (after - before)
        stretch *= ratio
        if not 1e-100 < stretch < 1e100:
            gain, stretch = gain + log(stretch), 1.0
    gain, accepted = _settle(p, c, Chain(scalars, field, log_variance, c.modes, c.latent), gain + log(stretch), rng)
    if accepted:
        _copy(new_noise, noise)
    return gain


@_compiled
def _update_conjugates(p: Problem, c: Chain, rng: np.random.Generator) -> None:
    shape, scale = p.field_prior
    c.scalars[FIELD] = log((scale + _roughness(p, c.field) / 2) / rng.standard_gamma(shape + p.rank / 2))
    count, cross, square = p.alpha_sd[0] ** -2, 0.0, p.alpha_sd[1] ** -2
    first, second = count * p.alpha_mean[0], square * p.alpha_mean[1]
    for i in range(c.field.size):
        count, cross, square = count + 1, cross + c.field[i], square + c.field[i] ** 2
        first, second = first + c.log_variance[i], second + c.log_variance[i] * c.field[i]
    precision = square - cross**2 / count
    c.scalars[ALPHA1] = (second - cross * first / count) / precision + rng.standard_normal() / sqrt(precision)
    c.scalars[ALPHA0] = (first - cross * c.scalars[ALPHA1]) / count + rng.standard_normal() / sqrt(count)


@_compiled
def _carry_tail(p: Problem, c: Chain, gauges: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> float:
    """Shift α₀ and log(ν − 2) by `step`, and carry the errors that the data hardly see to the same quantile.

    Those errors would otherwise pin ν. (ν − ½) log(1 + t²/ν) is nearly χ² for any ν (Wallace 1959), so it is kept.
    Returns the log acceptance ratio.
    """
    scalars, field, log_variance, shift = c.scalars.copy(), c.field.copy(), c.log_variance + step[0], step[0]
    scalars[ALPHA0] += shift
    scalars[INPUT_TAIL] += step[1]
    nu, new_nu = 2 + exp(c.scalars[INPUT_TAIL]), 2 + exp(scalars[INPUT_TAIL])
    power, stiffness, growth = (nu - 0.5) / (new_nu - 0.5), exp(-scalars[FIELD]), exp(shift)
    constant, midway = log(power * new_nu / nu) + shift, sqrt(growth)
    gain = field.size * (_student_constant(new_nu) - _student_constant(nu) - shift / 2)
    for i in range(field.size):
        before, variance = field[i] - p.input[i], exp(c.log_variance[i])
        old = log1p(before**2 / (variance * nu))
        # The reverse move must choose the same cells.
        weight, total = _pull(p.neighbours, p.weights, i, p.input)
        faint = variance * midway * weight * stiffness < _FAINT
        if before != 0 and faint and (total - weight * p.input[i]) ** 2 * stiffness < _FAR * weight:
            new = old * power
            ratio = sqrt(variance * growth * new_nu * expm1(new) / before**2)
            field[i] = p.input[i] + ratio * before
            gain += constant + new - old - log(ratio)
            gain += (field[i] - c.field[i]) * (gauges[1, i] - gauges[0, i] * (field[i] + c.field[i]) / 2)
        else:
            new = log1p(before**2 / (variance * growth * new_nu))
        gain += ((nu + 1) * old - (new_nu + 1) * new) / 2
    gain += log_prior_of_tail(scalars[INPUT_TAIL], p.input_tail_prior)
    gain -= log_prior_of_tail(c.scalars[INPUT_TAIL], p.input_tail_prior)
    return _settle(p, c, Chain(scalars, field, log_variance, c.modes, c.latent), gain, rng)[0]


@_compiled
def _settle(p: Problem, c: Chain, new: Chain, gain: float, rng: np.random.Generator) -> tuple[float, bool]:
    """Add the lattice's prior to a move's log ratio, and accept or reject the move."""
    gain += log_prior_of_lattice(p, new) - log_prior_of_lattice(p, c)
    accepted = gain > -rng.standard_exponential()
    if accepted:
        _copy(new.scalars, c.scalars)
        _copy(new.field, c.field)
        _copy(new.log_variance, c.log_variance)
    return gain, accepted


@_compiled
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.size):  # a slice assignment takes seconds to compile
        target[i] = source[i]


@_compiled
def _update_input_errors(p: Problem, c: Chain, walk: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """ν and α₀ with the t's mixing variables integrated out. Returns the input's precisions, with those redrawn."""
    noise, squares = np.empty((2, c.field.size))
    for i in range(noise.size):
        noise[i] = exp(-c.log_variance[i])
        squares[i] = (p.input[i] - c.field[i]) ** 2 * noise[i]
    if not p.input_t:
        return noise
    shift, current = 0.0, -np.inf
    for attempt in range(_TAIL_STEPS + 1):
        direction, step = propose(walk, rng)
        new_shift, tail = shift + step[0] * (attempt > 0), c.scalars[INPUT_TAIL] + step[1] * (attempt > 0)
        value = log_student(squares, new_shift, tail) + log_prior_of_tail(tail, p.input_tail_prior)
        value -= ((c.scalars[ALPHA0] + new_shift - p.alpha_mean[0]) / p.alpha_sd[0]) ** 2 / 2
        adapt(walk, direction, value - current, rate * (attempt > 0))
        if value - current > -rng.standard_exponential():
            shift, c.scalars[INPUT_TAIL], current = new_shift, tail, value
    c.scalars[ALPHA0] += shift
    mixing = _student_precisions(squares * exp(-shift), c.scalars[INPUT_TAIL], rng)
    for i in range(noise.size):
        c.log_variance[i] += shift
        noise[i] *= mixing[i] * exp(-shift)
    return noise


@_compiled
def _update_support(
    p: Problem, c: Chain, squares: np.ndarray, walk: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """The variance and ν of the gauges' independent errors. Returns those errors' precisions."""
    if p.gauge_errors != INDEPENDENT_T:
        shape, scale = p.support_prior
        c.scalars[SUPPORT] = log((scale + squares.sum() / 2) / rng.standard_gamma(shape + squares.size / 2))
        return np.full(squares.size, exp(-c.scalars[SUPPORT]))
    current = -np.inf
    for attempt in range(_SCALAR_STEPS + 1):
        direction, step = propose(walk, rng)
        level, tail = c.scalars[SUPPORT] + step[0] * (attempt > 0), c.scalars[GAUGE_TAIL] + step[1] * (attempt > 0)
        value = log_student(squares, level, tail) + log_prior_of_tail(tail, p.gauge_tail_prior)
        value += log_prior_of_log_variance(level, p.support_prior)
        adapt(walk, direction, value - current, rate * (attempt > 0))
        if value - current > -rng.standard_exponential():
            c.scalars[SUPPORT], c.scalars[GAUGE_TAIL], current = level, tail, value
    precision = exp(-c.scalars[SUPPORT])
    return precision * _student_precisions(squares * precision, c.scalars[GAUGE_TAIL], rng)


@_compiled
def _update_joint_tail(p: Problem, scalars: np.ndarray, rng: np.random.Generator) -> None:
    """ν and the mixing variable of one multivariate t, at a fixed variance, which is all that the data see."""
    tail = scalars[GAUGE_TAIL] + 2 * rng.standard_normal()
    half = 1 + exp(tail) / 2
    weight = rng.standard_gamma(half) / half
    level = scalars[GAUGE] + log(weight / scalars[GAUGE_WEIGHT])
    gain = log_prior_of_tail(tail, p.gauge_tail_prior) - log_prior_of_tail(scalars[GAUGE_TAIL], p.gauge_tail_prior)
    gain += log_prior_of_log_variance(level, p.gauge_prior) - log_prior_of_log_variance(scalars[GAUGE], p.gauge_prior)
    if gain > -rng.standard_exponential():
        scalars[GAUGE], scalars[GAUGE_TAIL], scalars[GAUGE_WEIGHT] = level, tail, weight


@_compiled
def _update_correlated(
    p: Problem, c: Chain, values: np.ndarray, white: float, walk: np.ndarray, rate: float, rng: np.random.Generator
) -> None:
    """The correlated error's variance with that error integrated out, then the error. `values` add white noise."""
    rotated, current = values @ p.eigenvectors, -np.inf
    for attempt in range(_SCALAR_STEPS + 1):
        direction, step = propose(walk, rng)
        level = c.scalars[GAUGE] + step[0] * (attempt > 0)
        value, variance = log_prior_of_log_variance(level, p.gauge_prior), exp(level) / c.scalars[GAUGE_WEIGHT]
        for k in range(rotated.size):
            total = variance * p.eigenvalues[k] + white
            value -= (log(total) + rotated[k] ** 2 / total) / 2
        adapt(walk, direction, value - current, rate * (attempt > 0))
        if value - current > -rng.standard_exponential():
            c.scalars[GAUGE], current = level, value
    if p.gauge_errors == JOINT_T:
        _update_joint_tail(p, c.scalars, rng)
    variance = exp(c.scalars[GAUGE]) / c.scalars[GAUGE_WEIGHT]
    for k in range(rotated.size):
        share = 1 / (1 + white / (variance * p.eigenvalues[k]))
        c.modes[k] = share * rotated[k] + sqrt(share * white) * rng.standard_normal()


@_compiled
def _update_gauges(
    p: Problem, c: Chain, error: np.ndarray, walks: Walks, rate: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the new correlated error, and the precision and linear term that the gauges add to each cell."""
    own = np.empty(error.size)
    for j in range(own.size):
        own[j] = (c.latent[j] - c.field[p.cell[j]]) / p.amplitude[j] - error[j]
    precision = _update_support(p, c, own * own, walks.gauge_tail, rate, rng)
    for j in p.dry:
        mean, root = c.field[p.cell[j]] + p.amplitude[j] * error[j], sqrt(precision[j])
        bound = (p.readings[j] - mean) / p.amplitude[j] * root
        own[j] = min(normal_quantile(rng.random() * normal_cdf(bound)), bound) / root
        c.latent[j] = mean + p.amplitude[j] * own[j]
    # Unequal noise is split into a white part, which the eigenvectors diagonalise, and a rest that is held fixed.
    white, values = 1 / precision.max(), np.empty(own.size)
    for j in range(own.size):
        share = min(white * precision[j], 1.0)
        values[j] = error[j] + share * own[j] + sqrt(white * (1 - share)) * rng.standard_normal()
    _update_correlated(p, c, values, white, walks.gauge_variance, rate, rng)
    error, gauges = p.eigenvectors @ c.modes, np.zeros((2, c.field.size))
    for j in range(own.size):
        weight = precision[j] / p.amplitude[j] ** 2
        gauges[0, p.cell[j]] += weight
        gauges[1, p.cell[j]] += weight * (c.latent[j] - p.amplitude[j] * error[j])
    return error, gauges


@_compiled
def advance(p: Problem, c: Chain, walks: Walks, sweeps: int, rate: float, rng: np.random.Generator) -> float:
    """Run some sweeps, adapting the walks at `rate`. Returns the mean acceptance probability of the transports."""
    error, accepted = p.eigenvectors @ c.modes, 0.0
    for _ in range(sweeps):
        error, gauges = _update_gauges(p, c, error, walks, rate, rng)
        for _ in range(_TAIL_STEPS * p.input_t):
            direction, step = propose(walks.carried_tail, rng)
            adapt(walks.carried_tail, direction, _carry_tail(p, c, gauges, step, rng), rate)
        noise = _update_input_errors(p, c, walks.input_tail, rate, rng)
        _update_cells(p, c, noise, gauges, rng)
        for _ in range(_TRANSPORTS):
            direction, step = propose(walks.lattice, rng)
            accepted += adapt(walks.lattice, direction, _transport(p, c, noise, gauges, step, rng), rate)
        _update_conjugates(p, c, rng)
    return accepted / (sweeps * _TRANSPORTS)
