"""The sampler of a censored Gaussian field with Student-t errors: its state and its trace."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logit

from hyetos.inference.distributions import pc_prior
from hyetos.inference.sampling import Kernel, Spread, State, Stats, Trace
from hyetos.models.censored.sampler import density
from hyetos.models.censored.sampler.density import Problem, Work
from hyetos.models.censored.sampler.moves import Chain, Tables, advance
from hyetos.models.censored.sampler.tuning import (
    SETTLING_DRAWS,
    checkpoints,
    first_proposal,
    history_rows,
    mixes_slowly,
    refitted,
    with_short_range,
)

_TAIL_GRID = np.linspace(-14.0, 16.0, 3001)
FULL_SWEEPS = 4
SUSPECT_BEYOND = 2.0


class Parameter(NamedTuple):
    """A named block of θ. Its prior is normal on the scale of its `link`: "identity", "log" or "logit"."""

    name: str
    link: str
    mean: np.ndarray | float
    sd: np.ndarray | float

    def natural(self, free: np.ndarray) -> np.ndarray:
        return {"identity": np.asarray, "log": np.exp, "logit": expit}[self.link](free)

    def free(self, natural: np.ndarray) -> np.ndarray:
        return {"identity": np.asarray, "log": np.log, "logit": logit}[self.link](natural)


class CensoredKernel(Kernel):
    """`order` lists the sites of the problem by their index in the states; `parameters` make up θ.

    A state also holds `nu`, each site's `error`, the `amount` of the uncensored ones in units of `unit`,
    and the `dry_depth` of the censored ones below the threshold. Chains with under `FULL_SWEEPS` to a draw take more
    if they mix slowly while tuning.
    """

    stat_names = ("accepted",)

    def __init__(
        self, problem: Problem, parameters: list[Parameter], order: np.ndarray, unit: float, sweeps: int = 1
    ) -> None:
        self.problem, self._parameters, self._order, self._unit = problem, parameters, order, unit
        self._sweeps = sweeps
        self._wet_order, self._dry_order = (np.argsort(part) for part in np.split(order, [problem.uncensored]))
        rows, slots = np.nonzero(np.arange(problem.neighbours.shape[1]) < np.arange(order.size)[:, None])
        sites = problem.neighbours[rows, slots]
        by_site = np.argsort(sites, kind="stable")
        starts = np.searchsorted(sites[by_site], np.arange(order.size + 1))
        log_prior = pc_prior.log_density(2 + np.exp(_TAIL_GRID)) + _TAIL_GRID
        self._tables = Tables(starts, rows[by_site], slots[by_site], _TAIL_GRID, log_prior)

    def unpack(self, state: State) -> tuple[Chain, Work]:
        """A state as the compiled code holds it, with all that follows from θ."""
        problem, wet = self.problem, self.problem.uncensored
        theta = np.concatenate([np.ravel(p.free(np.asarray(state[p.name], float))) for p in self._parameters])
        values, depth = np.ones(self._order.size), np.empty(self._order.size - wet)
        values[self._wet_order] = np.asarray(state.get("amount", ())) / self._unit
        depth[self._dry_order] = state.get("dry_depth", ())
        chain = Chain(theta, values, np.asarray(state["error"], float)[self._order], np.log([float(state["nu"]) - 2]))
        work = density.allocate(problem)
        for update in (density.set_covariance, density.set_features, density.set_trend):
            update(problem, theta, work)
        power = density.power_of(theta)
        latent = (np.concatenate([values[:wet], problem.upper[wet:]]) ** power - 1) / power
        latent[wet:] -= depth
        work.field[:] = (latent - work.trend) / work.amplitude - density.error_scale(theta) * chain.errors
        return chain, work

    def _natural(self, thetas: np.ndarray) -> Trace:
        edges = np.cumsum([np.size(p.mean) for p in self._parameters])[:-1]
        return {
            p.name: p.natural(block).reshape(len(thetas), *np.shape(p.mean))
            for p, block in zip(self._parameters, np.split(thetas, edges, axis=1), strict=True)
        }

    def log_density(self, state: State) -> float:
        """The log density that the moves sample, up to a constant, in θ, ν, errors, amounts and depths."""
        chain, work = self.unpack(state)
        dry, quantiles = slice(self.problem.uncensored, None), np.empty(self._order.size)
        target = density.log_target(self.problem, chain.theta, work, chain.values, chain.errors, quantiles, False)
        # From quantiles to depths: each one's density under its truncated normal.
        mean = (work.weights * work.field[self.problem.neighbours]).sum(axis=1)
        score = ((work.field - mean) / work.sd)[dry]
        jacobian = stats.norm.logpdf(score) - stats.norm.logcdf(score) + np.log(quantiles[dry])
        jacobian -= np.log(work.sd * work.amplitude)[dry]
        tail = np.interp(chain.tail[0], _TAIL_GRID, self._tables.tail_log_prior) - chain.tail[0]
        return float(target + jacobian.sum() + tail + stats.t.logpdf(chain.errors, state["nu"]).sum())

    def start(self, rng: np.random.Generator) -> State:
        problem, wet = self.problem, self.problem.uncensored
        self._proposal, self._history = first_proposal(problem), list[np.ndarray]()
        theta = rng.normal(problem.prior_mean, 0.4 * problem.prior_sd)
        # A large nugget and sd make any readings plausible at first.
        theta[[density.NUGGET, density.cheap_start(problem) + density.SD]] += 1
        return {
            **{name: values[0] for name, values in self._natural(theta[None]).items()},
            "nu": 2 + rng.lognormal(1.0),
            "error": np.zeros(self._order.size),
            "amount": (problem.lower + problem.upper)[self._wet_order] / 2 * self._unit,
            "dry_depth": rng.uniform(0.2, 1.0, self._order.size - wet),
        }

    def _advance(
        self, chain: Chain, work: Work, count: int, tuning: bool, rng: np.random.Generator
    ) -> tuple[Work, Trace, Trace]:
        thetas, rows = np.empty((count, chain.theta.size)), np.empty((count, 3, self._order.size))
        figures, gain = np.empty((count, 3)), 0.7 / np.sqrt(len(self._history) + 10) if tuning else 0.0
        settling = tuning and len(self._history) < SETTLING_DRAWS
        problem = with_short_range(self.problem) if settling else self.problem
        work, _ = advance(
            problem, self._tables, chain, work, density.allocate(problem), self._proposal, gain,
            self._sweeps, thetas, rows, figures, rng,
        )  # fmt: skip
        if tuning:
            self._history.extend(history_rows(problem, thetas, figures[:, 2]))
        wet, by_site = self.problem.uncensored, np.argsort(self._order)
        values: Trace = self._natural(thetas) | {
            "nu": figures[:, 0],
            "error": rows[:, 1, by_site],
            "amount": rows[:, 0, self._wet_order] * self._unit,
            "dry_depth": rows[:, 0, wet + self._dry_order],
            "suspect": (np.abs(rows[:, 2, by_site]) > SUSPECT_BEYOND).astype(np.int8),
        }
        return work, values, {"accepted": figures[:, 1]}

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        _, values, figures = self._advance(*self.unpack(state), 1, tuning, rng)
        if tuning and len(self._history) in checkpoints(len(self._history)):
            self._proposal = refitted(self._proposal, [self._history])
        return {name: value[0] for name, value in values.items()}, {"accepted": figures["accepted"][0]}

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        return self.run_chains([rng], tune, draws, map)[0]

    def run_chains(
        self, generators: Sequence[np.random.Generator], tune: int, draws: int, spread: Spread
    ) -> list[tuple[Trace, Trace]]:
        """The chains learn their proposal together: one alone sees too little of a wide posterior."""
        kernels = [copy.copy(self) for _ in generators]
        states = [kernel.unpack(kernel.start(rng)) for kernel, rng in zip(kernels, generators, strict=True)]
        histories = [kernel._history for kernel in kernels]

        def go_on(count: int, tuning: bool, index: int) -> tuple[Trace, Trace]:
            chain, work = states[index]
            work, values, figures = kernels[index]._advance(chain, work, count, tuning, generators[index])
            states[index] = chain, work
            return {name: value for name, value in values.items() if value.size}, figures

        for stop in checkpoints(tune):
            list(spread(partial(go_on, stop - len(histories[0]), True), range(len(kernels))))
            for kernel in kernels:
                kernel._proposal = refitted(kernel._proposal, histories)
        if left := tune - len(histories[0]):
            list(spread(partial(go_on, left, True), range(len(kernels))))
        if self._sweeps < FULL_SWEEPS and mixes_slowly(histories):
            for kernel in kernels:
                kernel._sweeps = FULL_SWEEPS + 1
        return list(spread(partial(go_on, draws, False), range(len(kernels))))
