"""The density of a censored, power-transformed Gaussian field, compiled.

At site i the transformed value is  z = trend + amplitude·(x + √nugget·ε),  where x is the Gaussian field
with its nugget and ε is Student-t. A site is either censored (z lies below a threshold) or known to within an
interval. The parameters θ are unconstrained, with independent normal priors, in the order of the constants below.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from hyetos.inference.normal_kernels import normal_cdf, normal_quantile
from hyetos.spatial.vecchia import regress, regression_mean

# From the dearest to change to the cheapest. Two shifts a grid follow POWER, and the rest follow the shifts.
RANGE, NUGGET, STRETCH_A, STRETCH_B, SMOOTH, BROAD, POWER = range(7)
SD, BETA = 0, 1  # counted from `cheap_start`; with grids, two growth coefficients end θ
LAYERS, GRID_TERMS = 4, 4
_FAR_TAIL = -35.0


class Problem(NamedTuple):
    """Sites are in the order of the chain of regressions, with the `uncensored` ones first."""

    xy: np.ndarray
    spacing: float
    neighbours: np.ndarray
    uncensored: int
    lower: np.ndarray  # the interval of each value, before the transform; a censored one has only `upper`
    upper: np.ndarray
    fixed_terms: np.ndarray  # (sites, terms): columns of the design that no parameter changes
    patches: np.ndarray  # (sites, grids, rows, columns, LAYERS): the grids around each site
    offsets: np.ndarray  # (sites, grids, 2): each site's fractional row and column in its patch
    prior_mean: np.ndarray
    prior_sd: np.ndarray


class Work(NamedTuple):
    """What follows from θ, and the field x that goes with it."""

    weights: np.ndarray
    sd: np.ndarray
    features: np.ndarray
    modifiers: np.ndarray
    trend: np.ndarray
    amplitude: np.ndarray
    field: np.ndarray


def allocate(problem: Problem) -> Work:
    sites, grids = problem.patches.shape[:2]
    features, modifiers = np.zeros((sites, grids * GRID_TERMS)), np.zeros((sites, 2))
    return Work(np.zeros(problem.neighbours.shape), np.ones(sites), features, modifiers, *np.zeros((3, sites)))


@njit(cache=True, error_model="numpy")
def logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@njit(cache=True, error_model="numpy")
def power_of(theta: np.ndarray) -> float:
    return logistic(theta[POWER])


@njit(cache=True, error_model="numpy")
def error_scale(theta: np.ndarray) -> float:
    return math.exp(theta[NUGGET] / 2)


@njit(cache=True, error_model="numpy")
def box_cox(value: float, power: float) -> float:
    return ((math.exp(power * math.log(value)) if value > 0 else 0.0) - 1) / power


@njit(cache=True, error_model="numpy")
def set_covariance(problem: Problem, theta: np.ndarray, work: Work) -> None:
    # The metric is the matrix exponential of −[[a, b], [b, −a]] / 2, which keeps areas.
    a, b = theta[STRETCH_A] / 2, theta[STRETCH_B] / 2
    size = math.sqrt(a * a + b * b) + 1e-300
    even, odd, decay = math.cosh(size), math.sinh(size) / size, 3 * math.exp(-theta[RANGE])
    x, y = np.empty(len(problem.xy)), np.empty(len(problem.xy))
    for i in range(x.size):
        east, north = problem.xy[i, 0] * decay, problem.xy[i, 1] * decay
        x[i], y[i] = (even - odd * a) * east - odd * b * north, (even + odd * a) * north - odd * b * east
    smooth, broad, nugget = logistic(theta[SMOOTH]), logistic(theta[BROAD]), math.exp(theta[NUGGET])
    regress(x, y, problem.neighbours, smooth, 0.0, broad, nugget, work.weights, work.sd)


@njit(cache=True, error_model="numpy")
def grid_features(fine: Any, middle: Any, coarse: Any, roughness: Any, power: Any) -> tuple[Any, ...]:
    """A grid's four terms of the trend and two of the log amplitude, from its LAYERS.

    The trend gets the transformed rain, its small-scale detail, its surroundings, and whether it is wet nearby.
    The amplitude gets wetness and roughness. The plain function serves arrays and tensors too.
    """
    exponent = 2 * power
    rain = middle**exponent
    detail, surroundings = (fine**exponent - rain) / power, (coarse**exponent - rain) / power
    wetness, unrest = middle / (middle + 1) - 0.4, roughness / (roughness + 0.2) - 0.4
    return (rain - 1) / power, detail, surroundings, middle / (middle + 0.3), wetness, unrest


@njit(cache=True, error_model="numpy")
def set_features(problem: Problem, theta: np.ndarray, work: Work) -> None:
    patches, offsets, features, modifiers = problem.patches, problem.offsets, work.features, work.modifiers
    sites, grids, side = patches.shape[:3]
    power, at, reach = power_of(theta), np.empty(LAYERS), side / 2 - 1 - 1e-9
    for i in range(sites):
        modifiers[i, 0] = modifiers[i, 1] = 0.0
        for grid in range(grids):
            row = offsets[i, grid, 0] + min(max(theta[POWER + 1 + 2 * grid], -reach), reach)
            column = offsets[i, grid, 1] + min(max(theta[POWER + 2 + 2 * grid], -reach), reach)
            r, c = int(row), int(column)
            v, u = row - r, column - c
            for k in range(LAYERS):
                below = (1 - u) * patches[i, grid, r, c, k] + u * patches[i, grid, r, c + 1, k]
                above = (1 - u) * patches[i, grid, r + 1, c, k] + u * patches[i, grid, r + 1, c + 1, k]
                at[k] = (1 - v) * below + v * above
            terms = grid_features(at[0], at[1], at[2], at[3], power)
            for k in range(GRID_TERMS):
                features[i, grid * GRID_TERMS + k] = terms[k]
            modifiers[i, 0] += terms[GRID_TERMS] / grids
            modifiers[i, 1] += terms[GRID_TERMS + 1] / grids


@njit(cache=True, error_model="numpy")
def cheap_start(problem: Problem) -> int:
    """The index of θ that SD and BETA count from."""
    return POWER + 1 + 2 * problem.patches.shape[1]


@njit(cache=True, fastmath=True, error_model="numpy")
def set_trend(problem: Problem, theta: np.ndarray, work: Work) -> None:
    start, fixed, features = cheap_start(problem), problem.fixed_terms, work.features
    for i in range(len(fixed)):
        total = 0.0
        for k in range(fixed.shape[1]):
            total += theta[start + BETA + k] * fixed[i, k]
        for k in range(features.shape[1]):
            total += theta[start + BETA + fixed.shape[1] + k] * features[i, k]
        work.trend[i] = total
        growth = theta[-2] * work.modifiers[i, 0] + theta[-1] * work.modifiers[i, 1] if features.size else 0.0
        work.amplitude[i] = math.exp(theta[start + SD] + growth)


@njit(cache=True, error_model="numpy")
def log_target(
    problem: Problem, theta: np.ndarray, work: Work, values: np.ndarray, errors: np.ndarray,
    quantiles: np.ndarray, from_quantiles: bool,
) -> float:  # fmt: skip
    """The log density of θ when each censored x is held at its quantile, given the sites before it.

    That is the GHK construction (Geweke 1991). It nearly integrates the censored values out, so θ moves about as
    freely as under its marginal posterior. The censored x follow from `quantiles`, or else set them.
    """
    power, scale = power_of(theta), error_scale(theta)
    weights, neighbours, field, sd = work.weights, problem.neighbours, work.field, work.sd
    total, product, threshold = 0.0, 1.0, box_cox(problem.upper[-1], power)
    for k in range(theta.size):
        total -= 0.5 * ((theta[k] - problem.prior_mean[k]) / problem.prior_sd[k]) ** 2
    for i in range(field.size):
        mean = regression_mean(weights, neighbours, field, i)
        if i < problem.uncensored:
            raised = math.exp(power * math.log(values[i]))
            field[i] = ((raised - 1) / power - work.trend[i]) / work.amplitude[i] - scale * errors[i]
            total -= 0.5 * ((field[i] - mean) / sd[i]) ** 2
            product *= raised / (values[i] * sd[i] * work.amplitude[i])
        else:
            bound = ((threshold - work.trend[i]) / work.amplitude[i] - scale * errors[i] - mean) / sd[i]
            if not bound > _FAR_TAIL:
                return -np.inf
            mass = normal_cdf(bound)
            if from_quantiles:
                field[i] = mean + sd[i] * min(normal_quantile(quantiles[i] * mass), bound)
            else:
                quantiles[i] = min(normal_cdf((field[i] - mean) / sd[i]) / mass, 1.0)
            product *= mass
        if not 1e-20 < product < 1e20:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)
