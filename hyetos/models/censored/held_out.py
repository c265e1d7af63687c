"""Each reading's distribution given the field at the other gauges, with its own Student-t error integrated out."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaincinv, logsumexp, ndtr

from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Trace
from hyetos.models.censored.design import Design
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.predict import with_field
from hyetos.models.censored.priors import theta_of
from hyetos.models.censored.sampler.density import refresh
from hyetos.models.censored.sampler.problem import AMPLITUDE, TREND, Chain, allocate, alone
from hyetos.spatial.vecchia import given_the_rest

# A t is a normal with a gamma precision. The trapezoid rule on that precision's normal score converges fast.
_SCORES = np.linspace(-7.0, 4.2, 15)
_LOG_WEIGHTS = -(_SCORES**2) / 2 - logsumexp(-(_SCORES**2) / 2)


class HeldOut(NamedTuple):
    """(draws, gauges) of the latent value: a normal field, plus `error_scale` × a t. Others are (draws, 1)."""

    link: PowerLink
    mean: np.ndarray
    sd: np.ndarray
    error_scale: np.ndarray
    power: np.ndarray
    nu: np.ndarray

    @classmethod
    def of(cls, design: Design, draws: Trace) -> Self:
        problem, size, count = design.problem, design.order.size, draws["sd"].size
        work, context, rows = allocate(problem), alone(size), np.empty((3, count, size))
        for index in range(count):
            state = with_field(design, {name: values[index] for name, values in draws.items()})
            field = np.asarray(state["field"], float)[design.order]
            chain = Chain(theta_of(design.parameters, state), problem.upper, np.zeros(size), np.zeros(1), field)
            refresh(problem, context, chain, work, True)
            mean, sd = given_the_rest(work.regressions.weights, problem.places.neighbours, work.regressions.sd, field)
            trend, amplitude = work.drift[[TREND, AMPLITUDE], :size]
            scale = state["nugget"] ** 0.5 * state.get("gauge_error", 1.0)
            rows[:, index, design.order] = trend + amplitude * mean, amplitude * sd, amplitude * scale
        rows = rows[..., : len(design.gauges)]
        return cls(design.link, rows[0], rows[1], rows[2], draws["power"][:, None], draws["nu"][:, None])

    def log_probability(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Of the intervals in mm, whose lower bounds are 0 where they are dry."""
        low = np.where(lower > 0, self.link.latent(np.maximum(lower, 1e-9), self.power), -np.inf)
        high, total = self.link.latent(upper, self.power), np.full(self.mean.shape, -np.inf)
        for score, log_weight in zip(_SCORES, _LOG_WEIGHTS, strict=True):
            variance = self.error_scale**2 * (self.nu / 2 / gammaincinv(self.nu / 2, ndtr(score)))
            total = np.logaddexp(
                total, normal_interval_logp(low, high, self.mean, np.sqrt(self.sd**2 + variance)) + log_weight
            )
        return total

    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        latent = rng.normal(self.mean, self.sd) + self.error_scale * rng.standard_t(self.nu, self.mean.shape)
        step = 2 * self.link.wet_threshold
        return np.round(self.link.rain(latent, self.power) / step) * step
