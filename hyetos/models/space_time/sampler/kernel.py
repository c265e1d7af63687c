"""The space-time field's chains: all steps and what they share together, or steps given what was learnt."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hyetos.inference.sampling import Kernel, Spread, State, Stats, Trace, stack
from hyetos.models.censored.sampler import moves
from hyetos.models.censored.sampler.density import refresh
from hyetos.models.censored.sampler.kernel import draw_errors, first_chain
from hyetos.models.censored.sampler.problem import AMPLITUDE, ERROR_SCALE, NUGGET, TREND, Problem, allocate, alone
from hyetos.models.censored.sampler.trend import sd_index
from hyetos.models.censored.sampler.tuning import checkpoints, first_tuning, refitted
from hyetos.models.space_time.sampler import steps as compiled
from hyetos.models.space_time.sampler.pooled import Pooled, Scores
from hyetos.models.space_time.sampler.sources import SourceMoves, StepSources
from hyetos.models.space_time.sampler.steps import Shared, Step

_LEAPFROGS, _DURATION, _TARGET_ACCEPTANCE = 10, 6.0, 0.75
_AFTER_RETUNING = 6  # tuning draws, in which the following steps adapt their step size to the new factor
_SETTLING, _GROWING = 6, 16  # the first tuning draws, in which the steps find their place and then the patterns


class StepProblem(NamedTuple):
    """What the sampler keeps of a step: no grids."""

    problem: Problem
    order: np.ndarray
    slack: np.ndarray
    regressors: np.ndarray
    wetness: np.ndarray
    follows: bool
    sources: StepSources


class RecordChain:
    """One chain's steps, in compiled form, and its `pooled` state."""

    def __init__(self, problems: list[StepProblem], pooled: State, rng: np.random.Generator) -> None:
        self.pooled, self.rng, self.steps = pooled, rng, [_first_step(one, pooled, rng) for one in problems]
        count, size, parameters = len(problems), problems[0].order.size, problems[0].problem.prior_sd.size
        self.fields, self.thetas = np.zeros((count + 1, size)), np.empty((count, parameters))
        self._rows, self.figures = np.empty((count, moves.RECORDED, size)), np.empty((count, 3))
        self._stations = np.argsort([step.order for step in self.steps], axis=1)
        self._centres, self._widths, self._slack, self._regressors = (
            np.array([getattr(step, name) for step in self.steps])
            for name in ("centre", "width", "slack", "regressors")
        )
        self.visits: list[np.ndarray] = []
        self._at_range: Pooled | None = None
        self.log_step, self.accepted = np.log(0.2), 0.0
        self.information, self.gradients = np.zeros(()), list[np.ndarray]()
        self.sources = SourceMoves([one.sources for one in problems], self.steps)
        compiled.settle(self.listed, self.shared(), True)

    @cached_property
    def listed(self) -> Any:
        """The steps for compiled code. The list only borrows their arrays."""
        listed = compiled.list_of(self.steps[0])
        for step in self.steps[1:]:
            compiled.append(listed, step)
        return listed

    def __getstate__(self) -> dict[str, Any]:
        """PyMC pickles a step method for each process that it spawns. A copy makes its own list."""
        return {name: value for name, value in vars(self).items() if name != "listed"}

    def shared(self, pooled: State | None = None) -> Shared:
        one = pooled or self.pooled
        offset, scatter, pattern = (np.array(one[name], float, order="C") for name in ("offset", "scatter", "pattern"))
        return Shared(offset, scatter, float(one["persistence"]), pattern, self.fields)

    def adopt(self, learnt: State, before: np.ndarray | float) -> None:
        """Go on from another draw of the shared part, and of the field `before` the first step.

        Steps that stayed behind would take each such change as a jolt, spread too widely, and add rain.
        """
        compiled.hold_steps(self.listed, self.shared(), self.rng)
        self.pooled, self.fields[0] = learnt, before
        self.sources.hold(learnt)
        compiled.carry_steps(self.listed, self.shared())

    def move_steps(self, tuning: bool) -> State:
        """Returns the steps' draw."""
        visited, shared = np.empty((len(self.steps), 2, self.thetas.shape[1] + 1)), self.shared()
        gain = 2.5 / np.sqrt(len(self.visits) + 8) if tuning else 0.0
        if self.sources.move(shared, self.rng):
            compiled.settle(self.listed, shared, False)
        compiled.move_steps(self.listed, shared, gain, self.thetas, self._rows, self.figures, visited, self.rng)
        self.visits += [visited] * tuning
        follows = np.array([[step.follows] for step in self.steps]) * shared.persistence
        return {
            "theta": self.thetas.copy(),
            "nu": self.figures[:, 0].copy(),
            "field": self.fields[1:].astype(np.float32),
            "innovation": ((self.fields[1:] - follows * self.fields[:-1]) / np.sqrt(1 - follows**2)).astype(np.float32),
            "error_variance": np.take_along_axis(self._rows[:, moves.VARIANCE], self._stations, 1).astype(np.float32),
        } | self.sources.draw(self._rows, self.rng)

    def move_pooled(self, pooled: Pooled, factor: np.ndarray, gain: float) -> None:
        """A Hamiltonian trajectory, in which each step keeps its position and the scores of its θ."""
        rng, (mean, sd), point = self.rng, pooled.prior, pooled.point(self.pooled)
        kept = [(step.chain.theta.copy(), step.chain.errors.copy()) for step in self.steps]
        slopes = np.empty((len(self.steps), point.size - 4))
        compiled.hold_steps(self.listed, self.shared(), rng)

        def evaluate(at: np.ndarray, moved: bool) -> tuple[float, np.ndarray, np.ndarray]:
            state = pooled.state(at)
            value = compiled.held_density(self.listed, self.shared(state), moved, slopes)
            wanted = slopes.sum(axis=0, keepdims=True) if moved else slopes  # tuning needs each step's at the start
            rows = pooled.by_point(state, wanted) if np.isfinite(value) else np.zeros((1, at.size))
            return (
                value - (((at - mean) / sd) ** 2).sum() / 2,
                factor.T @ (rows.sum(axis=0) - (at - mean) / sd**2),
                rows,
            )

        value, gradient, rows = evaluate(point, False)
        if gain and np.isfinite(value):
            self.information = self.information + rows.T @ rows
            self.gradients.append(rows.sum(axis=0) - (point - mean) / sd**2)
        momentum, size = rng.standard_normal(point.size), np.exp(self.log_step) * rng.uniform(0.7, 1.2)
        energy, gained = momentum @ momentum / 2 - value, 0.0 if np.isfinite(value) else -np.inf
        for _ in range(min(int(_DURATION / size) + 1, _LEAPFROGS)):
            if gained > -100:
                point = point + size * factor @ (momentum + size / 2 * gradient)
                before, (value, gradient, _) = gradient, evaluate(point, True)
                momentum = momentum + size / 2 * (before + gradient)
                gained = value + energy - momentum @ momentum / 2
        self.accepted = float(np.exp(min(gained, 0))) if gained > -100 else 0.0
        self.log_step = min(self.log_step + gain * (self.accepted - _TARGET_ACCEPTANCE), 0.0)
        if rng.random() < self.accepted:
            self.pooled = pooled.state(point)
            compiled.keep_latent(self.listed, self.shared())
        else:
            for step, (theta, errors) in zip(self.steps, kept, strict=True):
                step.chain.theta[:], step.chain.errors[:] = theta, errors
            compiled.settle(self.listed, self.shared(), True)

    def move_levels(self, pooled: Pooled) -> None:
        """The patterns' levels trade against the steps' intercepts and sds, along ridges too narrow for the others."""
        sd, thetas = sd_index(self.steps[0].problem), np.array([step.chain.theta for step in self.steps])
        loadings, scores = thetas[:, sd + len(self.steps[0].problem.fixed_terms)], self._scores(thetas)
        for kind, (entry, weights) in enumerate([(sd + 1, loadings), (sd, np.ones(len(thetas)))]):
            slopes = weights / self._widths[:, entry]
            self.pooled, rise = pooled.with_level(self.pooled, kind, entry, scores, slopes, self.rng)
            for step, weight in zip(self.steps, weights, strict=True):
                step.chain.theta[entry] -= rise * weight

    def _scores(self, thetas: np.ndarray) -> Scores:
        return Scores((thetas - self._centres) / self._widths, self._slack, self._regressors)

    def sweep(self, pooled: Pooled, factor: np.ndarray, tuning: bool) -> tuple[State, Stats]:
        age = len(self.visits) if tuning else _GROWING
        pooled = self._at_range = (self._at_range or pooled).at(self.pooled["pattern_range_km"])
        if age >= _SETTLING:
            self.move_pooled(pooled, factor, tuning * 2.5 / np.sqrt(age + 8))
            self.move_levels(pooled)
        draw = self.move_steps(tuning)
        if age >= _SETTLING:
            # The patterns start flat, and sds that were drawn given those would keep them so.
            held = {"pattern_sd": self.pooled["pattern_sd"]} if age < _GROWING else {}
            self.pooled = pooled.given_values(self.pooled, self._scores(self.thetas), self.rng) | held
        if age >= _GROWING:
            self._at_range, self.pooled = pooled.with_range(self.pooled, self.rng)
        return self.pooled | self.sources.lasting | draw, {
            "accepted": self.figures[:, 1].mean(),
            "pooled_accepted": self.accepted,
            "pooled_step": np.exp(self.log_step),
        }

    def take(self, state: State) -> None:
        """Go to a state of the declaration, with a draw of the errors that it leaves open."""
        self.pooled = {name: state[name] for name in self.pooled}
        for step, theta, nu in zip(self.steps, state["theta"], state["nu"], strict=True):
            step.chain.theta[:], step.chain.tail[0] = theta, np.log(nu - 2)
            step.chain.values[:] = step.problem.upper
        self.sources.hold(state, learning=True)
        compiled.settle(self.listed, self.shared(), True)
        self.sources.take(state)
        earlier, rho = np.zeros(self.fields.shape[1]), self.pooled["persistence"]
        for step, innovation, variance in zip(self.steps, state["innovation"], state["error_variance"], strict=True):
            renewal, size = np.sqrt(1 - (step.follows * rho) ** 2), innovation.size
            earlier = step.follows * rho * earlier + renewal * innovation
            step.chain.field[:] = earlier[step.order] / renewal
            draw_errors(step.problem, step.chain, step.work, variance[step.order], self.rng)
            scale = np.exp(step.chain.theta[NUGGET] / 2) * step.work.traits[ERROR_SCALE, :size]
            standard = step.chain.field + scale * step.chain.errors
            step.latent[:] = step.work.drift[TREND, :size] + step.work.drift[AMPLITUDE, :size] * standard
        compiled.settle(self.listed, self.shared(), False)


def _first_step(one: StepProblem, pooled: State, rng: np.random.Generator) -> Step:
    lone, size = one.problem, one.order.size
    changing = "prior_mean", "prior_sd", "fixed_terms", "lower", "upper", "traits"
    problem = lone._replace(**{name: getattr(lone, name).copy() for name in changing})
    problem.prior_mean[:] += lone.prior_sd * (one.regressors @ pooled["offset"])
    problem.prior_sd[:] *= np.hypot(pooled["scatter"], one.slack)
    chain, work, context = first_chain(problem, rng), allocate(problem), alone(size)
    refresh(problem, context, chain, work, False)
    latent = work.drift[TREND, :size] + work.drift[AMPLITUDE, :size] * chain.field
    position = np.zeros(chain.theta.size + 1 + 2 * size - problem.uncensored)
    return Step(
        problem, context, chain, work, first_tuning(lone)._replace(most_steps=12), one.order, lone.prior_mean,
        lone.prior_sd, one.slack, one.regressors, one.wetness, one.follows, latent, position, np.zeros(one.slack.size),
    )  # fmt: skip


def _retune_steps(chains: Sequence[RecordChain]) -> None:
    visits = [np.array(chain.visits) for chain in chains]
    for t, steps in enumerate(zip(*(chain.steps for chain in chains), strict=True)):
        factor = refitted(steps[0].tuning, [list(history[:, t]) for history in visits]).factor
        log_step = np.mean([step.tuning.log_step for step in steps])
        for step in steps:
            step.tuning.factor[:], step.tuning.log_step[:] = factor, log_step


class RecordKernel(Kernel):
    """All steps and what they share."""

    stat_names = ("accepted", "pooled_accepted", "pooled_step")

    def __init__(self, problems: list[StepProblem], pooled: Pooled) -> None:
        self._problems, self._pooled = problems, pooled
        self._factor = np.diag(pooled.prior[1]) / np.sqrt(1 + len(problems))

    def _first_chain(self, rng: np.random.Generator) -> RecordChain:
        mean, sd = self._pooled.prior
        return RecordChain(self._problems, self._pooled.state(rng.normal(mean, 0.2 * sd)), rng)

    def _retune(self, chains: Sequence[RecordChain]) -> None:
        _retune_steps(chains)
        if gradients := [gradient for chain in chains for gradient in chain.gradients]:
            information = sum((chain.information for chain in chains), np.zeros(())) / len(gradients)
            self._factor = self._pooled.factor(information, np.array(gradients), len(self._problems))
            log_step = np.mean([chain.log_step for chain in chains])
            for chain in chains:
                chain.information, chain.gradients, chain.log_step = np.zeros(()), [], log_step

    def start(self, rng: np.random.Generator) -> State:
        self._chain = self._first_chain(rng)
        return self._chain.sweep(self._pooled, self._factor, True)[0]

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        self._chain.rng = rng
        self._chain.take(state)
        if tuning and len(self._chain.visits) in checkpoints(len(self._chain.visits)):
            self._retune([self._chain])
        return self._chain.sweep(self._pooled, self._factor, tuning)

    def run_chains(
        self, generators: Sequence[np.random.Generator], tune: int, draws: int, spread: Spread
    ) -> list[tuple[Trace, Trace]]:
        chains = [self._first_chain(rng) for rng in generators]

        def tune_to(stop: int, chain: RecordChain) -> None:
            while len(chain.visits) < stop:
                chain.sweep(self._pooled, self._factor, True)

        def sample(chain: RecordChain) -> tuple[Trace, Trace]:
            sweeps = (chain.sweep(self._pooled, self._factor, False) for _ in range(draws))
            states, stats = zip(*sweeps, strict=True)
            return stack(states), stack(stats)

        for stop in checkpoints(tune - 8):
            list(spread(partial(tune_to, stop), chains))
            self._retune(chains)
        list(spread(partial(tune_to, tune), chains))
        return list(spread(sample, chains))


def follow(
    problems: list[StepProblem], learnt: list[State], before: np.ndarray | None, tune: int, rng: np.random.Generator
) -> Trace:
    """A draw of the steps for each draw of the shared part, which they do not change.

    One chain passes through those draws in their order. `before` has a row for each: the field in the earlier step.
    """
    chain, draws = RecordChain(problems, learnt[0], rng), []
    for sweep in range(-tune, len(learnt)):
        chain.adopt(learnt[sweep % len(learnt)], 0.0 if before is None else before[sweep % len(learnt)])
        draws.append(chain.move_steps(sweep < 0))
        if sweep == -_AFTER_RETUNING - 1:
            _retune_steps([chain])
    return stack(draws[tune:])
