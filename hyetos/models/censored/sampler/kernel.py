"""The sampler of a censored Gaussian field with Student-t errors: its state and its trace."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from hyetos.inference.sampling import Kernel, Spread, State, Stats, Trace
from hyetos.models.censored.priors import Parameter, named, theta_of
from hyetos.models.censored.sampler import moves
from hyetos.models.censored.sampler.density import refresh
from hyetos.models.censored.sampler.problem import (
    AMPLITUDE,
    ERROR_SCALE,
    FACTOR,
    FALSE_ZERO,
    NEVER,
    NUGGET,
    POWER,
    STANDARD,
    TREND,
    UNREAD,
    Chain,
    Problem,
    Work,
    allocate,
    alone,
)
from hyetos.models.censored.sampler.trend import sd_index
from hyetos.models.censored.sampler.tuning import (
    SETTLING_DRAWS,
    checkpoints,
    first_tuning,
    lengthened,
    refitted,
    with_short_range,
)
from hyetos.spatial.vecchia import given_the_rest

SUSPECT_BEYOND = 2.0


def first_chain(problem: Problem, rng: np.random.Generator) -> Chain:
    """A dispersed start, at which a large nugget and sd make any readings plausible."""
    size, wet = problem.upper.size, problem.uncensored
    theta = rng.normal(problem.prior_mean, 0.4 * problem.prior_sd)
    for k in (NUGGET, sd_index.py_func(problem)):
        theta[k] += min(problem.prior_sd[k], 1.0)
    values = np.append((problem.lower + problem.upper)[:wet] / 2, problem.upper[wet:])
    chain, work = Chain(theta, values, np.zeros(size), rng.normal([1.0]), np.zeros(size)), allocate(problem)
    refresh(problem, alone(size), chain, work, False)
    chain.field[:] = work.drift[STANDARD, :size]
    chain.field[wet:] = np.minimum(chain.field[wet:], 0.5) - rng.uniform(0.2, 1.0, size - wet)
    return chain


class CensoredKernel(Kernel):
    """`order` lists the sites of the problem by their index in the states; `parameters` make up θ.

    A state also holds `nu`, and each site's `field` and `error_variance`. A draw adds what these leave open: the
    `error`, the `amount` of the uncensored sites in mm, and the `dry_depth` of the others below the threshold.
    """

    stat_names = ("accepted", "leapfrogs")

    def __init__(self, problem: Problem, parameters: list[Parameter], order: np.ndarray, unit: float) -> None:
        self.problem, self._parameters, self._order, self._unit = problem, parameters, order, unit
        self._wet_order, self._dry_order = (np.argsort(part) for part in np.split(order, [problem.uncensored]))
        self._context = alone(order.size)
        self._tuning, self._history = first_tuning(problem), list[np.ndarray]()

    def unpack(self, state: State, rng: np.random.Generator) -> tuple[Chain, Work]:
        """A state as the compiled code holds it, with a draw of the errors, and all that follows from θ."""
        problem, size = self.problem, self._order.size
        field, variance = (np.asarray(state[name], float)[self._order] for name in ("field", "error_variance"))
        tail = np.log([float(state["nu"]) - 2])
        chain = Chain(theta_of(self._parameters, state), problem.upper.copy(), np.zeros(size), tail, field)
        work = allocate(problem)
        refresh(problem, self._context, chain, work, True)
        draw_errors(problem, chain, work, variance, rng)
        return chain, work

    def _details(self, rows: np.ndarray) -> Trace:
        by_site = np.argsort(self._order)
        return {
            "error": rows[..., moves.ERROR, by_site],
            "amount": rows[..., moves.VALUE, self._wet_order] * self._unit,
            "dry_depth": rows[..., moves.VALUE, self.problem.uncensored + self._dry_order],
            "suspect": (np.abs(rows[..., moves.SURPRISE, by_site]) > SUSPECT_BEYOND).astype(np.int8),
        }

    def details(self, state: State, rng: np.random.Generator) -> State:
        """What a draw adds to a state, for one that another sampler gave."""
        (chain, work), rows = self.unpack(state, rng), np.empty((moves.RECORDED, self._order.size))
        weights, sd = work.regressions[:2]
        left = given_the_rest(weights, self.problem.places.neighbours, sd, chain.field)[1]
        scale = state["nugget"] ** 0.5 * work.traits[ERROR_SCALE, : left.size]
        rows[moves.SURPRISE] = scale * chain.errors / np.hypot(left, scale)
        moves.record(self.problem, self._context, chain, work, rows, rng)
        return self._details(rows)

    def start(self, rng: np.random.Generator) -> State:
        self._tuning, self._history = first_tuning(self.problem), []
        chain, size = first_chain(self.problem, rng), self._order.size
        sites = {"field": chain.field[np.argsort(self._order)], "error_variance": np.ones(size)}
        return {**named(self._parameters, chain.theta), "nu": 2 + np.exp(chain.tail[0]), **sites}

    def _advance(
        self, chain: Chain, work: Work, count: int, tuning: bool, rng: np.random.Generator
    ) -> tuple[Trace, Trace]:
        thetas, rows = np.empty((count, chain.theta.size)), np.empty((count, moves.RECORDED, self._order.size))
        figures, visited = np.empty((count, 3)), np.empty((count, 2, chain.theta.size + 1))
        gain = 3 / np.sqrt(len(self._history) + count + 10) if tuning else 0.0
        problem = with_short_range(self.problem) if tuning and len(self._history) < SETTLING_DRAWS else self.problem
        moves.advance(
            problem, self._context, chain, work, self._tuning, gain, thetas, rows, figures, visited, True, rng
        )
        if tuning:
            self._history.extend(visited)
        field, variance = (rows[:, row, np.argsort(self._order)] for row in (moves.FIELD, moves.VARIANCE))
        values = named(self._parameters, thetas) | {"nu": figures[:, 0], "field": field, "error_variance": variance}
        return values | self._details(rows), dict(zip(self.stat_names, figures.T[1:], strict=True))

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        values, figures = self._advance(*self.unpack(state, rng), 1, tuning, rng)
        if tuning and len(self._history) in checkpoints(len(self._history)):
            self._tuning = refitted(self._tuning, [self._history])
        return {name: value[0] for name, value in values.items()}, {name: one[0] for name, one in figures.items()}

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        return self.run_chains([rng], tune, draws, map)[0]

    def run_chains(
        self, generators: Sequence[np.random.Generator], tune: int, draws: int, spread: Spread
    ) -> list[tuple[Trace, Trace]]:
        """The chains tune together: one alone sees too little of a wide posterior."""
        kernels = [copy.copy(self) for _ in generators]
        states = [kernel.unpack(kernel.start(rng), rng) for kernel, rng in zip(kernels, generators, strict=True)]
        histories = [kernel._history for kernel in kernels]

        def go_on(count: int, tuning: bool, index: int) -> tuple[Trace, Trace]:
            values, figures = kernels[index]._advance(*states[index], count, tuning, generators[index])
            return {name: value for name, value in values.items() if value.size}, figures

        for stop in [*checkpoints(tune - 10), tune] if tune else []:
            list(spread(partial(go_on, stop - len(histories[0]), True), range(len(kernels))))
            shared = (lengthened if stop == tune else refitted)(kernels[0]._tuning, histories)
            log_step = np.mean([kernel._tuning.log_step for kernel in kernels], axis=0)
            for kernel in kernels:
                kernel._tuning = shared._replace(log_step=log_step.copy())
        return list(spread(partial(go_on, draws, False), range(len(kernels))))


def draw_errors(problem: Problem, chain: Chain, work: Work, variance: np.ndarray, rng: np.random.Generator) -> None:
    """Set the chain's errors, false zeros and readings before rounding, given its field and the errors' variances."""
    wet, power, scale = problem.lower > 0, expit(chain.theta[POWER]), np.exp(chain.theta[NUGGET] / 2)
    trend, amplitude = work.drift[[TREND, AMPLITUDE], : variance.size].astype(float)
    log_factor, own_scale, log_odds = work.traits[[FACTOR, ERROR_SCALE, FALSE_ZERO], : variance.size].astype(float)
    mean, sd = trend + amplitude * chain.field, amplitude * scale * own_scale * np.sqrt(variance)
    bounds = (((np.array([problem.lower, problem.upper]) / np.exp(log_factor)) ** power - 1) / power - mean) / sd
    bounds[0, ~wet] = -np.inf
    may = np.flatnonzero(~wet & (log_odds > NEVER / 2))
    false = may[rng.random(may.size) < expit(log_odds[may] - log_ndtr(bounds[1, may]))]
    chain.values[may] = problem.upper[may]
    chain.values[false], bounds[1, false] = UNREAD, np.inf
    score = _truncated_normal(bounds[0], bounds[1], rng)
    chain.errors[:] = score * np.sqrt(variance)
    chain.values[wet] = (1 + power * (mean + sd * score)[wet]) ** (1 / power) * np.exp(log_factor[wet])


def _truncated_normal(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Intervals in the upper tail are mirrored, since the distribution function is precise only in the lower."""
    side, share = np.where(lower > 0, -1.0, 1.0), rng.random(lower.size)
    log_level = np.logaddexp(log_ndtr(side * lower) + np.log(share), log_ndtr(side * upper) + np.log1p(-share))
    return np.clip(side * ndtri_exp(log_level), lower, upper)
