"""The censored field's trend and amplitude at the gauges, and their derivatives, compiled."""

import math
from typing import Any

import numpy as np
from numba import njit

from hyetos.models.censored.sampler.problem import (
    AMPLITUDE,
    BY_LOG_AMPLITUDE,
    BY_STANDARD,
    BY_TREND,
    ERROR_SCALE,
    FACTOR,
    FALSE_ZERO,
    FLOOR,
    GRID_TERMS,
    LAYERS,
    LOG_VALUE,
    NEVER,
    POWER,
    RAISED,
    SHIFTS,
    STANDARD,
    TRAITS,
    TREND,
    UNREAD,
    Problem,
    Work,
)
from hyetos.spatial import lanes
from hyetos.spatial.lanes import WIDTH, load, store

_WET_HALF, _WETNESS_HALF, _UNREST_HALF = 0.3, 1.0, 0.2  # the layers' values at which these features reach a half
_LOG_UNREAD = math.log(UNREAD) - 1


@njit(forceinline=True, error_model="numpy")
def grid_features(fine: Any, middle: Any, coarse: Any, roughness: Any, power: Any) -> tuple[Any, ...]:
    """A grid's four terms of the trend and two of the log amplitude, from its LAYERS.

    The trend gets the transformed rain, its small-scale detail, its surroundings, and whether it is wet nearby.
    The amplitude gets wetness and roughness. The plain function serves arrays and tensors too.
    """
    exponent, inverse = 2 * power, 1 / power
    rain = middle**exponent
    detail, surroundings = (fine**exponent - rain) * inverse, (coarse**exponent - rain) * inverse
    wetness, unrest = middle / (middle + _WETNESS_HALF) - 0.4, roughness / (roughness + _UNREST_HALF) - 0.4
    return (rain - 1) * inverse, detail, surroundings, middle / (middle + _WET_HALF), wetness, unrest


@njit(forceinline=True, error_model="numpy")
def logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@njit(forceinline=True)
def sd_index(problem: Problem) -> int:
    return SHIFTS + 2 * problem.patches.shape[1]


@njit(forceinline=True, fastmath=True, error_model="numpy")
def _read_patches(patches: np.ndarray, offsets: np.ndarray, theta: np.ndarray, work: Work) -> None:
    reach, one, layers, last = patches.shape[2] / 2 - 1 - 1e-9, np.float32(1), work.layers, work.shifts
    for grid in range(patches.shape[1]):
        north, east = theta[SHIFTS + 2 * grid], theta[SHIFTS + 2 * grid + 1]
        if north == last[grid, 0] and east == last[grid, 1]:
            continue
        last[grid, 0], last[grid, 1] = north, east
        free_north, free_east = np.float32(abs(north) < reach), np.float32(abs(east) < reach)
        north, east = min(max(north, -reach), reach), min(max(east, -reach), reach)
        for i in range(len(patches)):
            row, column = offsets[i, grid, 0] + north, offsets[i, grid, 1] + east
            r, c, up, right = np.uintp(row), np.uintp(column), np.uintp(row + 1), np.uintp(column + 1)
            v, u = np.float32(row - r), np.float32(column - c)
            for k in range(LAYERS):
                a, b = patches[i, grid, r, c, k], patches[i, grid, r, right, k]
                d, e = patches[i, grid, up, c, k], patches[i, grid, up, right, k]
                below, above = (one - u) * a + u * b, (one - u) * d + u * e
                layers[grid, k, 0, i] = max((one - v) * below + v * above, np.float32(1e-12))
                layers[grid, k, 1, i] = (above - below) * free_north
                layers[grid, k, 2, i] = ((one - v) * (b - a) + v * (e - d)) * free_east


@njit(forceinline=True)
def _layers_at(layers: np.ndarray, grid: int, kind: int, i: int) -> Any:
    return (
        load(layers, (grid, 0, kind, i)),
        load(layers, (grid, 1, kind, i)),
        load(layers, (grid, 2, kind, i)),
        load(layers, (grid, 3, kind, i)),
    )


@njit(forceinline=True)
def _source_index(problem: Problem) -> int:
    return sd_index(problem) + 1 + len(problem.fixed_terms) + GRID_TERMS * problem.patches.shape[1]


@njit(cache=True, nogil=True, error_model="numpy")
def _set_traits(problem: Problem, theta: np.ndarray, traits: np.ndarray) -> None:
    start = _source_index(problem)
    for i in range(0, problem.traits.shape[1], WIDTH):
        for trait in range(TRAITS):
            store(traits, (trait, i), load(problem.traits, (trait, i)))
        for k, trait in enumerate(problem.source_traits):
            store(traits, (trait, i), load(traits, (trait, i)) + theta[start + k] * load(problem.source_terms, (k, i)))
        store(traits, (ERROR_SCALE, i), lanes.exp(lanes.clip(load(traits, (ERROR_SCALE, i)), -15, 15)))


@njit(cache=True, nogil=True, error_model="numpy")
def log_false_zeros(problem: Problem, work: Work) -> float:
    """The log probability that just these readings are false zeros. It sets its derivatives too."""
    total = 0.0
    for i in range(0, problem.traits.shape[1], WIDTH):
        log_odds = load(work.traits, (FALSE_ZERO, i))
        odds, is_false = lanes.exp(log_odds), lanes.where_less(load(work.drift, (LOG_VALUE, i)), _LOG_UNREAD, 0, 1)
        total += lanes.total(lanes.where_less(log_odds, NEVER / 2, 0, is_false * log_odds - lanes.log(1 + odds)))
        store(work.by_traits, (FALSE_ZERO, i), lanes.where_less(log_odds, NEVER / 2, 0, is_false - odds / (1 + odds)))
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def set_drift(problem: Problem, patterns: np.ndarray, theta: np.ndarray, work: Work) -> None:
    """The trend, the amplitude, and the STANDARD value (z − trend) / amplitude of each LOG_VALUE."""
    fixed, layers, drift, start = problem.fixed_terms, work.layers, work.drift, sd_index(problem)
    power, grids = logistic(theta[POWER]), len(layers)
    _read_patches(problem.patches, problem.offsets, theta, work)
    _set_traits(problem, theta, work.traits)
    for i in range(0, drift.shape[1], WIDTH):
        trend, log_amplitude = load(patterns, (0, i)), load(patterns, (1, i)) + theta[start]
        for k in range(len(fixed)):
            trend += theta[start + 1 + k] * load(fixed, (k, i))
        for grid in range(grids):
            fine, middle, coarse, roughness = _layers_at(layers, grid, 0, i)
            terms, k = grid_features(fine, middle, coarse, roughness, power), start + 1 + len(fixed) + GRID_TERMS * grid
            trend += theta[k] * terms[0] + theta[k + 1] * terms[1] + theta[k + 2] * terms[2] + theta[k + 3] * terms[3]
            log_amplitude += theta[-2] / grids * terms[4] + theta[-1] / grids * terms[5]
        trend -= load(work.traits, (FLOOR, i))
        log_value = load(drift, (LOG_VALUE, i)) - load(work.traits, (FACTOR, i))
        amplitude, raised = lanes.exp(log_amplitude), lanes.exp(power * log_value)
        store(drift, (TREND, i), trend)
        store(drift, (AMPLITUDE, i), amplitude)
        store(drift, (RAISED, i), raised)
        store(drift, (STANDARD, i), ((raised - 1) * (1 / power) - trend) / amplitude)


@njit(cache=True, nogil=True, error_model="numpy")
def set_drift_gradient(problem: Problem, theta: np.ndarray, work: Work, gradient: np.ndarray) -> None:
    """From the derivatives BY_STANDARD, those by θ from POWER on, with the readings' Jacobians."""
    fixed, layers, drift, start = problem.fixed_terms, work.layers, work.drift, sd_index(problem)
    power, grids, size, zero = logistic(theta[POWER]), len(layers), drift.shape[1], lanes.full(0)
    by_power = by_sd = by_wetness = by_unrest = zero
    for i in range(size):
        drift[BY_LOG_AMPLITUDE, i] = i < problem.lower.size and problem.lower[i] > 0
    for i in range(0, size, WIDTH):
        wet, by_standard = load(drift, (BY_LOG_AMPLITUDE, i)), load(drift, (BY_STANDARD, i))
        by_latent, raised = by_standard / load(drift, (AMPLITUDE, i)), load(drift, (RAISED, i))
        log_value, by_amplitude = load(drift, (LOG_VALUE, i)), 0 - wet - by_standard * load(drift, (STANDARD, i))
        log_value -= load(work.traits, (FACTOR, i))
        store(work.by_traits, (FLOOR, i), by_latent)
        store(work.by_traits, (FACTOR, i), 0 - by_latent * raised - wet * power)
        by_power += by_latent * (raised * log_value - (raised - 1) * (1 / power)) * (1 / power) + wet * log_value
        by_sd += by_amplitude
        store(drift, (BY_TREND, i), 0 - by_latent)
        store(drift, (BY_LOG_AMPLITUDE, i), by_amplitude)
    for k in range(len(fixed)):
        total = zero
        for i in range(0, size, WIDTH):
            total += load(drift, (BY_TREND, i)) * load(fixed, (k, i))
        gradient[start + 1 + k] = lanes.total(total)
    for k, trait in enumerate(problem.source_traits):
        total = zero
        for i in range(0, size, WIDTH):
            total += load(work.by_traits, (trait, i)) * load(problem.source_terms, (k, i))
        gradient[_source_index(problem) + k] = lanes.total(total)
    for grid in range(grids):
        k = start + 1 + len(fixed) + GRID_TERMS * grid
        by_rain = by_detail = by_surroundings = by_wet = by_north = by_east = zero
        for i in range(0, size, WIDTH):
            by_trend, by_amplitude = load(drift, (BY_TREND, i)), load(drift, (BY_LOG_AMPLITUDE, i)) * (1 / grids)
            fine, middle, coarse, roughness = _layers_at(layers, grid, 0, i)
            terms = grid_features(fine, middle, coarse, roughness, power)
            by_rain += by_trend * terms[0]
            by_detail += by_trend * terms[1]
            by_surroundings += by_trend * terms[2]
            by_wet += by_trend * terms[3]
            by_wetness += by_amplitude * terms[4]
            by_unrest += by_amplitude * terms[5]
            # The derivatives of the trend by the logs of the three smoothed layers.
            a = 2 * theta[k + 1] * fine ** (2 * power)
            b = 2 * (theta[k] - theta[k + 1] - theta[k + 2]) * middle ** (2 * power)
            c = 2 * theta[k + 2] * coarse ** (2 * power)
            raised = theta[k] * terms[0] + theta[k + 1] * terms[1] + theta[k + 2] * terms[2]
            logs = a * lanes.log(fine) + b * lanes.log(middle) + c * lanes.log(coarse)
            by_power += by_trend * (logs - raised) * (1 / power)
            by_fine, by_coarse = by_trend * a / fine, by_trend * c / coarse
            by_middle = by_trend * (b / middle + theta[k + 3] * _saturation_slope(middle, _WET_HALF))
            by_middle += by_amplitude * theta[-2] * _saturation_slope(middle, _WETNESS_HALF)
            by_roughness = by_amplitude * theta[-1] * _saturation_slope(roughness, _UNREST_HALF)
            north, east = _layers_at(layers, grid, 1, i), _layers_at(layers, grid, 2, i)
            by_north += by_fine * north[0] + by_middle * north[1] + by_coarse * north[2] + by_roughness * north[3]
            by_east += by_fine * east[0] + by_middle * east[1] + by_coarse * east[2] + by_roughness * east[3]
        gradient[k], gradient[k + 1] = lanes.total(by_rain), lanes.total(by_detail)
        gradient[k + 2], gradient[k + 3] = lanes.total(by_surroundings), lanes.total(by_wet)
        gradient[SHIFTS + 2 * grid], gradient[SHIFTS + 2 * grid + 1] = lanes.total(by_north), lanes.total(by_east)
    if grids:
        gradient[theta.size - 2], gradient[theta.size - 1] = lanes.total(by_wetness), lanes.total(by_unrest)
    gradient[POWER], gradient[start] = lanes.total(by_power) * power * (1 - power), lanes.total(by_sd)


@njit(forceinline=True)
def _saturation_slope(value: Any, half: float) -> Any:
    return half / ((value + half) * (value + half))
