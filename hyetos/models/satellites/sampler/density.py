"""The posterior of all continuous parameters, with the probit latents integrated out, and a Hamiltonian move on it.

Given the amounts at its site, y is normal. Its standard score under that normal is held fixed while the parameters
move, so y follows them wherever the amounts do not pin it down. A position is, in order: the knots' field, the
weights of μ_y, those of μ_π, β, log σ², the biases and the log noise variances.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import log_ndtr

from hyetos.models.satellites.sampler.readings import GAIN, LEVEL, NOISE, OFFSET, SLOPE, Readings, sensor_table

_REACH, _PER_UNIT = 8.0, 32
_CHUNK = 512  # sites whose bases stay in the cache between their two products


def _cubic_pieces() -> np.ndarray:
    x = np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 2) / _PER_UNIT
    value = log_ndtr(x)
    slope = np.exp(-x * x / 2 - value) / np.sqrt(2 * np.pi) / _PER_UNIT
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_PIECES = _cubic_pieces()


@njit(cache=True, nogil=True, inline="always", error_model="numpy")
def log_probit(x: float) -> tuple[float, float]:
    """log Φ(x) to 1e-7, and its derivative, from a table: several times faster than erfc and log."""
    if not x > -_REACH:
        t = 1 / (x * x)
        series = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t * (1 - 9 * t))))
        return np.log(series / -x) - x * x / 2 - 0.9189385332046727, -x / series
    place = (min(x, _REACH) + _REACH) * _PER_UNIT
    row = np.uint64(place)
    t, a, b, c = place - row, _PIECES[row, 1], _PIECES[row, 2], _PIECES[row, 3]
    return _PIECES[row, 0] + t * (a + t * (b + t * c)), (a + t * (2 * b + 3 * t * c)) * _PER_UNIT


class Target(NamedTuple):
    """What stays fixed during a move.

    `mean` and `precision` are the normal priors of a position's entries, those of the field and μ_y at σ² = 1.
    `variances` holds the inverse-gamma priors of σ² and then of the noise.
    """

    basis: np.ndarray
    root_correction: np.ndarray
    amount_basis: np.ndarray
    occurrence_basis: np.ndarray
    mean: np.ndarray
    precision: np.ndarray
    variances: np.ndarray
    sensors: int
    bias_terms: int


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")
def log_density(
    position: np.ndarray, target: Target, readings: Readings, scores: np.ndarray, values: np.ndarray, anchor: bool
) -> tuple[float, np.ndarray]:
    """The log density and its gradient. It sets `values` from `scores` or, to `anchor` a move, the reverse."""
    site, sensor, wet, log_amount, starts, wet_ones = readings
    rank, sites = target.basis.shape[1], values.size
    scaled = rank + len(target.amount_basis)
    at_coupling = scaled + len(target.occurrence_basis)
    at_bias = at_coupling + 2
    at_noise = at_bias + (target.sensors - 1) * target.bias_terms
    coupling, sill = position[at_coupling], np.exp(position[at_coupling + 1])
    noise, single = np.empty(position.size - at_noise), np.empty(at_coupling, np.float32)
    for k in range(noise.size):
        noise[k] = np.exp(position[at_noise + k])
    for k in range(single.size):
        single[k] = position[k]
    table = sensor_table(position[at_bias:at_noise].reshape(target.sensors - 1, target.bias_terms), noise)

    gradient, by_sensor, wet_count = np.zeros(position.size), np.zeros(table.shape), np.zeros(len(table))
    total, by_coupling, by_sill, root_sill, done = 0.0, 0.0, 0.0, np.sqrt(sill), 0
    work, weights = np.empty((6, _CHUNK)), np.empty(len(table))
    for k in range(len(table)):
        weights[k] = 1 / table[k, NOISE]
    shrink, pull, centre, sd, link, by_link = work[0], work[1], work[2], work[3], work[4], work[5]
    for first in range(0, sites, _CHUNK):
        block, here = target.basis[first : first + _CHUNK], np.uint64(first)
        size, roots, y, score = len(block), target.root_correction[first:], values[first:], scores[first:]
        # Each of these two is overwritten with the derivative by it.
        means, occurrences = np.dot(block, single[:rank]), np.zeros(size, np.float32)
        _add_terms(means, single[rank:scaled], target.amount_basis, first)
        _add_terms(occurrences, single[scaled:], target.occurrence_basis, first)
        begun = done
        while done < wet_ones.size and site[wet_ones[done]] < first + size:
            done += 1

        # y given the amounts is N(centre, sd²). The loops over sites have no branches, so they vectorise.
        for i in range(size):
            shrink[i], pull[i], by_link[i] = 1.0, 0.0, 0.0
        for j in wet_ones[begun:done]:
            at, row = site[j] - here, sensor[j]
            slope, widening = table[row, SLOPE], shrink[at]
            shrink[at] += sill * roots[at] ** 2 * weights[row] * slope * slope
            total += np.log(widening / shrink[at]) / 2
            pull[at] += weights[row] * slope * (log_amount[j] - table[row, LEVEL] - slope * means[at])
        for i in range(size):
            shrink[i] = 1 / shrink[i]
            sd[i] = root_sill * roots[i] * np.sqrt(shrink[i])
        for i in range(size):
            pull[i] *= shrink[i]
            shift = sill * roots[i] ** 2 * pull[i]
            centre[i] = means[i] + shift
            total -= shift * pull[i] / 2
        for i in range(size if anchor else 0):
            score[i] = (y[i] - centre[i]) / sd[i]
        for i in range(size):
            y[i] = centre[i] + sd[i] * score[i]
            link[i] = occurrences[i] + coupling * y[i]

        for j in range(np.uint64(starts[first]), np.uint64(starts[first + size])):
            at, row, side = site[j] - here, sensor[j], 2.0 * wet[j] - 1
            term, derivative = log_probit(side * (table[row, OFFSET] + table[row, GAIN] * link[at]))
            total += term
            by_sensor[row, OFFSET] += side * derivative
            by_sensor[row, GAIN] += side * derivative * link[at]
            by_link[at] += side * derivative * table[row, GAIN]
        for j in wet_ones[begun:done]:
            at, row = site[j] - here, sensor[j]
            slope, weight, spread = table[row, SLOPE], weights[row], sd[at] ** 2
            error, drag = log_amount[j] - table[row, LEVEL] - slope * centre[at], coupling * by_link[at] * spread
            total -= weight * error * error / 2
            wet_count[row] += 1
            by_sensor[row, LEVEL] += weight * (error - drag * slope)
            by_sensor[row, SLOPE] += weight * (error * centre[at] - slope * spread + drag * (error - slope * y[at]))
            expected, deviation = (error * error + slope * slope * spread) / 2, y[at] - centre[at]
            by_sensor[row, NOISE] += weight * (expected - drag * slope * (error - slope * deviation / 2)) - 0.5
        for i in range(size):
            by_mean = coupling * by_link[i] * shrink[i]
            by_coupling += by_link[i] * y[i]
            by_sill += (
                (centre[i] - means[i]) * (pull[i] + 2 * by_mean) + by_mean * sd[i] * score[i] + shrink[i] - 1
            ) / 2
            means[i], occurrences[i] = pull[i] + by_mean, by_link[i]
        _add(gradient, np.dot(means, block))
        _add_products(gradient[rank:], means, target.amount_basis, first)
        _add_products(gradient[scaled:], occurrences, target.occurrence_basis, first)
    gradient[at_coupling], gradient[at_coupling + 1] = by_coupling, by_sill
    for one in range(len(table)):
        total += wet_count[one] * np.log(weights[one]) / 2
        gradient[at_noise + one % noise.size] += by_sensor[one, NOISE]
        for k in range(target.bias_terms if one else 0):
            gradient[at_bias + (one - 1) * target.bias_terms + k] = by_sensor[one, k]
    return total + _log_prior(position, target, scaled, at_coupling + 1, at_noise, gradient), gradient


@njit(cache=True, nogil=True, inline="always")
def _add(total: np.ndarray, part: np.ndarray) -> None:
    for k in range(part.size):
        total[k] += part[k]


@njit(cache=True, nogil=True, fastmath=True)
def _add_terms(chunk: np.ndarray, weights: np.ndarray, basis: np.ndarray, first: int) -> None:
    for k in range(len(basis)):
        row, weight = basis[k][first:], weights[k]
        for i in range(chunk.size):
            chunk[i] += weight * row[i]


@njit(cache=True, nogil=True, fastmath=True)
def _add_products(totals: np.ndarray, chunk: np.ndarray, basis: np.ndarray, first: int) -> None:
    for k in range(len(basis)):
        row, total = basis[k][first:], np.float32(0)
        for i in range(chunk.size):
            total += chunk[i] * row[i]
        totals[k] += total


@njit(cache=True, nogil=True, error_model="numpy")
def _log_prior(
    position: np.ndarray, target: Target, scaled: int, at_sill: int, at_noise: int, gradient: np.ndarray
) -> float:
    """The log prior; its gradient is added to `gradient`. The first `scaled` entries have a variance ∝ σ²."""
    total, inverse_sill = 0.0, np.exp(-position[at_sill])
    for k in range(position.size):
        distance = position[k] - target.mean[k]
        force = target.precision[k] * distance * (inverse_sill if k < scaled else 1.0)
        total -= force * distance / 2
        gradient[k] -= force
        if k < scaled:
            total -= position[at_sill] / 2
            gradient[at_sill] += (force * distance - 1) / 2
    for row in range(len(target.variances)):
        k = at_noise + row - 1 if row else at_sill
        shape, pressure = target.variances[row, 0], target.variances[row, 1] * np.exp(-position[k])
        total -= shape * position[k] + pressure
        gradient[k] += pressure - shape
    return total


@njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def leapfrog(
    position: np.ndarray,
    momentum: np.ndarray,
    values: np.ndarray,
    target: Target,
    readings: Readings,
    factor: np.ndarray,
    step: float,
    steps: int,
) -> float:
    """Move the first three in place, and return the log acceptance ratio.

    The mass matrix is factor @ factor.T, and `momentum` is whitened by it.
    """
    scores, work, change = np.empty(values.size), np.empty(position.size), 0.0
    for leap in range(steps + 1):
        density, force = log_density(position, target, readings, scores, values, leap == 0)
        if not np.isfinite(density):
            return -np.inf
        kick = step if 0 < leap < steps else step / 2
        for i in range(position.size):
            total = force[i]
            for j in range(i):
                total -= factor[i, j] * force[j]
            force[i] = total / factor[i, i]
            change += momentum[i] ** 2 / 2 if leap == 0 else 0.0
            momentum[i] += kick * force[i]
            work[i] = momentum[i]
        if leap == 0:
            change -= density
        if leap == steps:
            break
        for i in range(position.size - 1, -1, -1):
            velocity = work[i] / factor[i, i]
            position[i] += step * velocity
            for j in range(i):
                work[j] -= factor[i, j] * velocity
    for i in range(position.size):
        change -= momentum[i] ** 2 / 2
    return change + density
