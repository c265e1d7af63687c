"""How the censored field's trajectories are tuned. A history holds each draw's position and gradient."""

from collections.abc import Sequence

import numpy as np

from hyetos.models.censored.sampler.hamiltonian import Tuning
from hyetos.models.censored.sampler.problem import RANGE, Problem

type History = list[np.ndarray]

SETTLING_DRAWS = 12
_FIRST_WINDOW = 6
_DURATION = 1.9  # between a quarter and a third of a standard normal's period


def with_short_range(problem: Problem) -> Problem:
    """The problem of the first tuning draws, in which the trend settles.

    With a long range, an off-centre field times its amplitude can stand in for the trend, and traps the chain.
    """
    mean, sd = problem.prior_mean.copy(), problem.prior_sd.copy()
    mean[RANGE], sd[RANGE] = min(mean[RANGE], np.log(5 * problem.spacing)), min(sd[RANGE], 0.3)
    return problem._replace(prior_mean=mean, prior_sd=sd)


def first_tuning(problem: Problem) -> Tuning:
    widths = np.append(problem.prior_sd, 1.0) / np.sqrt(1 + problem.uncensored / 4)
    return Tuning(np.diag(widths), np.log([0.2]), _DURATION, 10)


def checkpoints(limit: int) -> list[int]:
    """The counts of tuning draws at which the factor is refitted: whenever they have grown by half."""
    found, count = [], _FIRST_WINDOW
    while count <= limit:
        found.append(count)
        count += max(count // 2, _FIRST_WINDOW)
    return found


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14) ** exponent) @ vectors.T


def refitted(tuning: Tuning, histories: Sequence[History]) -> Tuning:
    """The tuning that suits the later draws of all the chains.

    For a normal posterior, the geometric mean of the draws' covariance and the inverse of the gradients' is exact
    from as few draws as there are dimensions. This goes halfway from that to the draws', which suits slow ridges.
    """
    recent = np.concatenate([history[len(history) // 3 :] for history in histories])
    recent = recent[np.isfinite(recent).all(axis=(1, 2))]
    if len(recent) < 4:
        return tuning
    old, size = tuning.factor, len(tuning.factor)
    weight = len(recent) / (len(recent) + size / 2)
    positions, gradients = np.linalg.solve(old, recent[:, 0].T), old @ recent[:, 1].T
    # Where the grid turns dry, a shift's gradient has no bound.
    limit = 8 * np.median(np.abs(gradients), axis=1, keepdims=True) + 1e-9
    spread, steepness = np.cov(positions), np.cov(np.clip(gradients, -limit, limit))
    spread, steepness = (weight * each + np.diag((1 - weight) * np.diag(each) + 1e-3) for each in (spread, steepness))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.75) @ inverse_root
    factor = _power(old @ covariance @ old, 0.5)
    return tuning._replace(factor=factor, most_steps=12 if len(histories[0]) < 30 else 30)


def lengthened(tuning: Tuning, histories: Sequence[History]) -> Tuning:
    """Up to twice the duration, if the slowest parameter turns by under a radian from draw to draw."""
    recent = np.array([history[len(history) // 3 :] for history in histories])
    if recent.ndim < 4 or recent.shape[0] * recent.shape[1] < 200 or not np.isfinite(recent).all():
        return tuning
    turn = np.min(np.diff(recent[:, :, 0], axis=1).std(axis=(0, 1)) / (recent[:, :, 0].std(axis=(0, 1)) + 1e-300))
    return tuning._replace(duration=_DURATION / float(np.clip(turn, 0.5, 1)))
