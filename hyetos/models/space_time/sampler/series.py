"""Compiled moves of one site through all steps, given the other sites: its lasting effects, or the rain of its totals.

Given the others, a site's field x is a Gaussian Markov chain, and its latent value is  z = trend + a·x + n·ε.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from hyetos.models.censored.sampler.problem import UNREAD
from hyetos.spatial.vecchia import regression_mean

# The rows of a site: a, n and ε as above; its value as in `Chain.values`; and whether it is wet.
TREND, SLOPE, NOISE, ERROR, VALUE, WET = range(6)
# The rows of a step. CARRY is ρ, or zero; RENEWAL is √(1 − CARRY²).
CARRY, RENEWAL, POWER, NU, UNIT, KNEE, THRESHOLD = range(7)
# The rows of the sources' lasting effects.
EFFECTS = ("log factor", "log error", "floor")
_LOG_FACTOR, _LOG_ERROR, _FLOOR = range(3)
EFFECT_NU = 4.0
_PRECISION, _SHIFT, _INNOVATION = range(3)


class Fields(NamedTuple):
    """Each step's chain of regressions, in its own order; the `place` of each station in that; and x by station."""

    weights: np.ndarray
    sd: np.ndarray
    neighbours: np.ndarray
    users: np.ndarray
    first_use: np.ndarray
    place: np.ndarray
    x: np.ndarray  # (stations, the step before the first and then each step)


class Pieces(NamedTuple):
    """Totals, or parts of them, by station: the √mm, its sd, and the `steps` from each one's `first` on."""

    station: np.ndarray
    root: np.ndarray
    sd: np.ndarray
    first: np.ndarray
    steps: np.ndarray


@njit(cache=True, nogil=True, error_model="numpy")
def _residuals(fields: Fields, steps: np.ndarray) -> np.ndarray:
    residuals, innovation = np.empty(fields.sd.shape), np.empty(len(fields.x))
    for t in range(len(residuals)):
        weights, neighbours = fields.weights[t], fields.neighbours[t]
        for s in range(innovation.size):
            innovation[fields.place[t, s]] = (fields.x[s, t + 1] - steps[CARRY, t] * fields.x[s, t]) / steps[RENEWAL, t]
        for i in range(innovation.size):
            residuals[t, i] = innovation[i] - regression_mean(weights, neighbours, innovation, i)
    return residuals


@njit(cache=True, nogil=True, error_model="numpy")
def _take_out(fields: Fields, steps: np.ndarray, residuals: np.ndarray, station: int, law: np.ndarray) -> None:
    """The precision and mean of each  x(t) − CARRY·x(t − 1),  given the other stations, and its present value."""
    weights, sd, users, first_use, x = fields.weights, fields.sd, fields.users, fields.first_use, fields.x
    for t in range(len(residuals)):
        i, renewal = fields.place[t, station], steps[RENEWAL, t]
        precision = 1 / sd[t, i] ** 2
        pull = precision * residuals[t, i]
        for k in range(first_use[t, i], first_use[t, i + 1]):
            row = users[t, k, 0]
            weight = weights[t, row, users[t, k, 1]]
            scaled = weight / sd[t, row] ** 2
            precision, pull = precision + scaled * weight, pull - scaled * residuals[t, row]
        law[_INNOVATION, t] = x[station, t + 1] - steps[CARRY, t] * x[station, t]
        law[_PRECISION, t], law[_SHIFT, t] = precision / renewal**2, law[_INNOVATION, t] - renewal * pull / precision


@njit(cache=True, nogil=True, error_model="numpy")
def _put_back(fields: Fields, steps: np.ndarray, residuals: np.ndarray, station: int, law: np.ndarray) -> None:
    weights, users, first_use, x = fields.weights, fields.users, fields.first_use, fields.x
    for t in range(len(residuals)):
        i = fields.place[t, station]
        change = (x[station, t + 1] - steps[CARRY, t] * x[station, t] - law[_INNOVATION, t]) / steps[RENEWAL, t]
        residuals[t, i] += change
        for k in range(first_use[t, i], first_use[t, i + 1]):
            residuals[t, users[t, k, 0]] -= weights[t, users[t, k, 0], users[t, k, 1]] * change


@njit(forceinline=True, error_model="numpy")
def _given_other_steps(law: np.ndarray, steps: np.ndarray, x: np.ndarray, t: int) -> tuple[float, float]:
    """The mean and precision of x at step t."""
    precision = law[_PRECISION, t]
    pull = precision * (steps[CARRY, t] * x[t] + law[_SHIFT, t])
    if t + 2 < x.size:
        later = law[_PRECISION, t + 1] * steps[CARRY, t + 1]
        precision, pull = precision + later * steps[CARRY, t + 1], pull + later * (x[t + 2] - law[_SHIFT, t + 1])
    return pull / precision, precision


@njit(forceinline=True, error_model="numpy")
def _log_t(value: float, nu: float) -> float:
    return -(nu + 1) / 2 * math.log1p(value * value / nu)


@njit(forceinline=True, error_model="numpy")
def _shares(site: np.ndarray, t: int, precision: float) -> tuple[float, float, float]:
    """How far x and ε go for a change of z, each as far as it is free; and the variance of z."""
    variance = site[SLOPE, t] ** 2 / precision + site[NOISE, t] ** 2
    return site[SLOPE, t] / precision / variance, site[NOISE, t] / variance, variance


@njit(forceinline=True, error_model="numpy")
def _rain(latent: float, steps: np.ndarray, t: int) -> float:
    """As `PowerLink.rain`."""
    base, knee = 1 + steps[POWER, t] * latent, steps[KNEE, t]
    rain = steps[UNIT, t] * base ** (1 / steps[POWER, t]) if base > 0 else 0.0
    return 0.0 if rain < steps[THRESHOLD, t] else rain if rain < knee else knee * (1 + math.log(rain / knee))


@njit(forceinline=True, error_model="numpy")
def _latent(rain: float, steps: np.ndarray, t: int) -> tuple[float, float]:
    """As `PowerLink.latent`, and its derivative."""
    power, below = steps[POWER, t], min(rain, steps[KNEE, t])
    raised = math.exp(power * (math.log(below / steps[UNIT, t]) + rain / below - 1))
    return (raised - 1) / power, raised / below


@njit(cache=True, nogil=True, error_model="numpy")
def _move_piece(
    site: np.ndarray, x: np.ndarray, law: np.ndarray, steps: np.ndarray, own: np.ndarray, root: float, sd: float,
    rain: np.ndarray, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Each step gets two draws from its prior. The total judges the first; another wet step makes up for the second."""
    total = 0.0
    for t in own:
        rain[t] = _rain(site[TREND, t] + site[SLOPE, t] * x[t + 1] + site[NOISE, t] * site[ERROR, t], steps, t)
        total += rain[t]
    for turn in range(2 * own.size):
        t = own[turn // 2]
        mean, precision = _given_other_steps(law, steps, x, t)
        field, error = mean + rng.standard_normal() / math.sqrt(precision), rng.standard_t(steps[NU, t])
        new, others = _rain(site[TREND, t] + site[SLOPE, t] * field + site[NOISE, t] * error, steps, t), total - rain[t]
        if new == rain[t] or turn % 2 == 0:
            misfit, before = math.sqrt(max(others + new, 0.0)) - root, math.sqrt(max(total, 0.0)) - root
            if new == rain[t] or rng.random() < math.exp((before**2 - misfit**2) / (2 * sd * sd)):
                x[t + 1], site[ERROR, t], rain[t], total = field, error, new, others + new
            continue
        u, pick = -1, rng.random() * others
        for other in own:
            if other != t and rain[other] > 0 and pick >= 0:
                u, pick = other, pick - rain[other]
        left = rain[u] + rain[t] - new
        if u < 0 or not steps[THRESHOLD, u] < left < 20 * steps[KNEE, u]:
            continue
        (old_latent, old_slope), (latent, slope) = _latent(rain[u], steps, u), _latent(left, steps, u)
        kept, kept_u, x[t + 1] = x[t + 1], x[u + 1], field
        mean_u, precision_u = _given_other_steps(law, steps, x, u)
        by_field, by_error, _ = _shares(site, u, precision_u)
        x[u + 1], error_u = kept_u + by_field * (latent - old_latent), site[ERROR, u] + by_error * (latent - old_latent)
        log_odds = ((kept_u - mean_u) ** 2 - (x[u + 1] - mean_u) ** 2) * precision_u / 2
        log_odds += ((kept - mean) ** 2 - (kept - _given_other_steps(law, steps, x, t)[0]) ** 2) * precision / 2
        log_odds += _log_t(error_u, steps[NU, u]) - _log_t(site[ERROR, u], steps[NU, u])
        if rng.random() < math.exp(log_odds) * slope / old_slope * (left / (total - new)) / (rain[u] / others):
            site[ERROR, t], site[ERROR, u], rain[t], rain[u] = error, error_u, new, left
        else:
            x[t + 1], x[u + 1] = kept, kept_u


@njit(cache=True, nogil=True, error_model="numpy")
def move_totals(
    fields: Fields, steps: np.ndarray, sites: np.ndarray, pieces: Pieces, passes: int, rng: np.random.Generator
) -> None:
    """`sites` is (stations, rows, steps)."""
    residuals, count = _residuals(fields, steps), pieces.station.size
    law, rain = np.empty((3, steps.shape[1])), np.empty(steps.shape[1])
    for turn in range(passes * count):
        k = turn % count
        station, own = pieces.station[k], pieces.steps[pieces.first[k] : pieces.first[k + 1]]
        if k == 0 or station != pieces.station[k - 1]:
            _take_out(fields, steps, residuals, station, law)
        _move_piece(sites[station], fields.x[station], law, steps, own, pieces.root[k], pieces.sd[k], rain, rng)
        if k == count - 1 or station != pieces.station[k + 1]:
            _put_back(fields, steps, residuals, station, law)


@njit(cache=True, nogil=True, error_model="numpy")
def _move_scale(
    site: np.ndarray, x: np.ndarray, law: np.ndarray, steps: np.ndarray, effect: float, sd: float, floor: bool,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """The latent value of each reading, or of its bound, follows the factor or the `floor`.

    VALUE has the factor taken out, and TREND the floor.
    """
    count, information = steps.shape[1], sd**-2
    moved, errors = x.copy(), site[ERROR].copy()
    for t in range(count):
        if site[WET, t]:
            raised = 1.0 if floor else (site[VALUE, t] * math.exp(effect)) ** steps[POWER, t]
            information += raised**2 / _shares(site, t, law[_PRECISION, t])[2]
    change = 2 * rng.standard_normal() / math.sqrt(information)
    log_odds = _log_t((effect + change) / sd, EFFECT_NU) - _log_t(effect / sd, EFFECT_NU)
    for t in range(count):
        if site[VALUE, t] < UNREAD:
            power, (by_field, by_error, _) = steps[POWER, t], _shares(site, t, law[_PRECISION, t])
            rise = change if floor else site[VALUE, t] ** power * math.expm1(-power * change) / power
            moved[t + 1] += by_field * rise
            errors[t] += by_error * rise
            log_odds += _log_t(errors[t], steps[NU, t]) - _log_t(site[ERROR, t], steps[NU, t])
            log_odds -= 0.0 if floor else site[WET, t] * power * change
        before = x[t + 1] - steps[CARRY, t] * x[t] - law[_SHIFT, t]
        after = moved[t + 1] - steps[CARRY, t] * moved[t] - law[_SHIFT, t]
        log_odds += (before**2 - after**2) * law[_PRECISION, t] / 2
    if not rng.random() < math.exp(log_odds):
        return effect
    for t in range(count):
        x[t + 1], site[ERROR, t] = moved[t + 1], errors[t]
        if floor:
            site[TREND, t] -= change
        elif site[VALUE, t] < UNREAD:
            site[VALUE, t] *= math.exp(-change)
    return effect + change


@njit(cache=True, nogil=True, error_model="numpy")
def _move_error(site: np.ndarray, steps: np.ndarray, effect: float, sd: float, rng: np.random.Generator) -> float:
    """Where there is a reading n·ε stays, and elsewhere ε."""
    information = sd**-2
    for t in range(steps.shape[1]):
        information += 1.3 * (site[VALUE, t] < UNREAD)
    change = 2 * rng.standard_normal() / math.sqrt(information)
    log_odds = _log_t((effect + change) / sd, EFFECT_NU) - _log_t(effect / sd, EFFECT_NU)
    shrink = math.exp(-change)
    for t in range(steps.shape[1]):
        if site[VALUE, t] < UNREAD:
            log_odds += _log_t(site[ERROR, t] * shrink, steps[NU, t]) - _log_t(site[ERROR, t], steps[NU, t]) - change
    if not rng.random() < math.exp(log_odds):
        return effect
    for t in range(steps.shape[1]):
        site[NOISE, t] /= shrink
        site[ERROR, t] *= shrink if site[VALUE, t] < UNREAD else 1.0
    return effect + change


@njit(cache=True, nogil=True, error_model="numpy")
def move_effects(
    fields: Fields, steps: np.ndarray, sites: np.ndarray, effects: np.ndarray, sds: np.ndarray, rng: np.random.Generator
) -> None:
    """`effects` and their prior `sds` are (EFFECTS, the last stations)."""
    residuals, law = _residuals(fields, steps), np.empty((3, steps.shape[1]))
    for k in range(effects.shape[1]):
        station = len(sites) - effects.shape[1] + k
        _take_out(fields, steps, residuals, station, law)
        site, x, own, sd = sites[station], fields.x[station], effects[:, k], sds[:, k]
        for _ in range(3):
            for row in (_LOG_FACTOR, _FLOOR):
                own[row] = _move_scale(site, x, law, steps, own[row], sd[row], row == _FLOOR, rng)
            own[_LOG_ERROR] = _move_error(site, steps, own[_LOG_ERROR], sd[_LOG_ERROR], rng)
        _put_back(fields, steps, residuals, station, law)
