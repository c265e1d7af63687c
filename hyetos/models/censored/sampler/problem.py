"""The arrays that the censored field's compiled code works on. Sites are in the order of the chain of regressions."""

from typing import NamedTuple

import numpy as np

from hyetos.spatial.lanes import padded
from hyetos.spatial.vecchia_gradient import Places, Regressions, empty_regressions

# θ begins with these. Two shifts a grid follow, then the log sd, the trend's slopes, the parameters of the sources and,
# with grids, the two growths.
RANGE, NUGGET, STRETCH_A, STRETCH_B, SMOOTH, BROAD, POWER, SHIFTS = range(8)
LAYERS, GRID_TERMS = 4, 4
UNREAD = 1e12  # the upper bound of a site without a reading
# How a source differs from a gauge: what it takes off the latent value, the logs of a factor on its rain and of one
# on its error, and the log odds that it reads zero whatever falls.
FLOOR, FACTOR, ERROR_SCALE, FALSE_ZERO, TRAITS = range(5)
NEVER = -100.0  # the log odds of a site that has no false zeros


class Problem(NamedTuple):
    """θ is unconstrained, with independent normal priors. A site is censored if its `lower` bound is zero.

    The first `uncensored` sites never are. A larger model may change the bounds of the others between moves.
    """

    places: Places
    spacing: float
    uncensored: int
    lower: np.ndarray  # the interval of each value, before the transform; a censored one has only `upper`
    upper: np.ndarray
    fixed_terms: np.ndarray  # (terms, padded sites): columns of the design that no parameter changes
    patches: np.ndarray  # (sites, grids, rows, columns, LAYERS): the grids around each site
    offsets: np.ndarray  # (sites, grids, 2): each site's fractional row and column in its patch
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    tail_prior: np.ndarray  # a table for `log_prior_of_tail`
    users: np.ndarray  # (uses, 2): the site and slot of each use as a neighbour, sorted by the site that is used
    first_use: np.ndarray
    traits: np.ndarray  # (TRAITS, padded sites), or no sites if all are gauges: what the `source_terms` add to
    source_terms: np.ndarray  # (parameters, padded sites)
    source_traits: np.ndarray  # the trait that each of them adds to


class Context(NamedTuple):
    """What a larger model tells one step. A step alone has zeros, and no `precision`."""

    patterns: np.ndarray  # (2, padded sites): added to the trend and to the log amplitude
    carried: np.ndarray  # added to the field
    precision: np.ndarray  # with `pull`, a Gaussian factor on the field: exp(pull·x − x·precision·x / 2)
    pull: np.ndarray


class Chain(NamedTuple):
    """The state. `values` are the readings before rounding, or the censored ones' bounds: UNREAD for a false zero.

    `tail` holds log(ν − 2).
    """

    theta: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    tail: np.ndarray
    field: np.ndarray


class Work(NamedTuple):
    """What follows from θ, and room for the derivatives."""

    regressions: Regressions
    layers: np.ndarray  # (grids, LAYERS, value and its slopes by row and by column, padded sites)
    shifts: np.ndarray  # at which the layers were read
    drift: np.ndarray  # (DRIFT_ROWS, padded sites)
    sites: np.ndarray  # (SITE_ROWS, sites)
    traits: np.ndarray  # (TRAITS, padded sites), but ERROR_SCALE is the factor itself
    by_traits: np.ndarray


TREND, AMPLITUDE, LOG_VALUE, RAISED, STANDARD, BY_STANDARD, BY_TREND, BY_LOG_AMPLITUDE, DRIFT_ROWS = range(9)
SITE_ROWS = 12


def alone(sites: int) -> Context:
    return Context(np.zeros((2, padded(sites)), np.float32), np.zeros(sites), np.zeros((0, 0)), np.zeros(sites))


def allocate(problem: Problem) -> Work:
    sites, grids = problem.patches.shape[:2]
    layers, drift = np.ones((grids, LAYERS, 3, padded(sites)), np.float32), np.zeros((DRIFT_ROWS, padded(sites)))
    traits, by_traits = np.zeros((2, TRAITS, padded(sites)), np.float32)
    traits[ERROR_SCALE], traits[FALSE_ZERO] = 1, NEVER
    rows = drift.astype(np.float32), np.zeros((SITE_ROWS, sites))
    return Work(empty_regressions(problem.places), layers, np.full((grids, 2), 1e30), *rows, traits, by_traits)


def uses_of(neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Problem.users` and `Problem.first_use`."""
    uses = np.argwhere(np.arange(neighbours.shape[1]) < np.arange(len(neighbours))[:, None])
    used = neighbours[uses[:, 0], uses[:, 1]]
    by_site = np.argsort(used, kind="stable")
    return np.ascontiguousarray(uses[by_site]), np.searchsorted(used[by_site], np.arange(len(neighbours) + 1))
