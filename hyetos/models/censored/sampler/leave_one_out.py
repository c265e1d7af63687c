"""Each site's distribution given the others, with its own Student-t error integrated out."""

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtr

from hyetos.inference.intervals import normal_interval_logp
from hyetos.models.censored.sampler import density
from hyetos.models.censored.sampler.density import Problem, Work
from hyetos.models.censored.sampler.moves import Chain
from hyetos.spatial.vecchia import given_the_rest

# A t is a normal with a gamma precision. The trapezoid rule on that precision's normal score converges fast.
_SCORES = np.linspace(-7.0, 4.2, 15)
_LOG_WEIGHTS = -(_SCORES**2) / 2 - logsumexp(-(_SCORES**2) / 2)


def interval_logp(problem: Problem, chain: Chain, work: Work) -> np.ndarray:
    """log P(each value falls in its interval | θ, ν and the field at the other sites)."""
    field_mean, field_sd = given_the_rest(work.weights, problem.neighbours, work.sd, work.field)
    power, half_nu = density.power_of(chain.theta), 1 + np.exp(chain.tail[0]) / 2
    lower, upper = ((bound**power - 1) / power for bound in (problem.lower, problem.upper))
    lower[problem.uncensored :] = -np.inf
    error_variance = density.error_scale(chain.theta) ** 2 * half_nu / gammaincinv(half_nu, ndtr(_SCORES))
    mean = work.trend + work.amplitude * field_mean
    sd = work.amplitude * np.sqrt(field_sd**2 + error_variance[:, None])
    return np.logaddexp.reduce(normal_interval_logp(lower, upper, mean, sd) + _LOG_WEIGHTS[:, None], axis=0)


def surprise(problem: Problem, chain: Chain, work: Work) -> np.ndarray:
    """Each site's error, in units of the sd that the other sites leave."""
    scale = density.error_scale(chain.theta)
    _, field_sd = given_the_rest(work.weights, problem.neighbours, work.sd, work.field)
    return scale * chain.errors / np.hypot(field_sd, scale)
