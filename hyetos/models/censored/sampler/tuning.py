"""How the censored field's proposals are learnt. A history is a chain's sheared θ, with the log error size last."""

from collections.abc import Sequence

import numpy as np

from hyetos.models.censored.sampler import density
from hyetos.models.censored.sampler.density import Problem
from hyetos.models.censored.sampler.moves import Proposal, log_error_size, log_semivariance

type History = list[np.ndarray]

SETTLING_DRAWS = 20
_FIRST_WINDOW = 10


def with_short_range(problem: Problem) -> Problem:
    """The problem of the first tuning draws, in which the trend settles.

    With a long range, an off-centre field times its amplitude can stand in for the trend, and traps the chain.
    """
    mean, sd = problem.prior_mean.copy(), problem.prior_sd.copy()
    mean[density.RANGE], sd[density.RANGE] = min(mean[density.RANGE], np.log(5 * problem.spacing)), 0.3
    return problem._replace(prior_mean=mean, prior_sd=sd)


def first_proposal(problem: Problem) -> Proposal:
    centre, ridge = problem.prior_mean.copy(), np.eye(problem.prior_sd.size)[density.NUGGET]
    centre[density.NUGGET] -= log_semivariance(problem, problem.prior_mean)
    return Proposal(centre, np.diag(problem.prior_sd), ridge, np.full(4, np.log(0.3)))


def history_rows(problem: Problem, thetas: np.ndarray, log_local_sds: np.ndarray) -> np.ndarray:
    rows = np.column_stack([thetas, [log_error_size(problem, theta) for theta in thetas]])
    rows[:, density.cheap_start(problem) + density.SD] += log_local_sds
    rows[:, density.NUGGET] -= [log_semivariance(problem, theta) for theta in thetas]
    return rows


def checkpoints(limit: int) -> list[int]:
    """The counts of tuning draws at which the proposal is refitted: whenever they have grown by a third."""
    found, count = [], _FIRST_WINDOW
    while count <= limit:
        found.append(count)
        count += max(count // 3, _FIRST_WINDOW)
    return found


def refitted(proposal: Proposal, histories: Sequence[History]) -> Proposal:
    """The proposal that suits the later draws of all the chains."""
    recent = np.concatenate([history[len(history) // 3 :] for history in histories])
    covariance, weight = np.cov(recent.T), len(recent) / (len(recent) + 40)
    ridge, covariance = covariance[-1, :-1] / np.sqrt(covariance[-1, -1] + 1e-12), covariance[:-1, :-1]
    ridge = weight * ridge + (1 - weight) * proposal.ridge
    floor = (proposal.factor**2).sum(axis=1) * 2 / len(recent)
    covariance = weight * covariance + np.diag((1 - weight) * np.diag(covariance) + floor)
    return Proposal(recent.mean(axis=0)[:-1], np.linalg.cholesky(covariance), ridge, proposal.log_steps)


def mixes_slowly(histories: Sequence[History]) -> bool:
    """Whether some parameter's later draws have a lag-one autocorrelation above 0.8, in enough draws to tell."""
    recent = np.array([history[len(history) // 2 :] for history in histories])
    if recent.shape[1] < 100:
        return False
    return bool(((np.diff(recent, axis=1) ** 2).mean(axis=(0, 1)) < 2 * (1 - 0.8) * recent.var(axis=(0, 1))).any())
