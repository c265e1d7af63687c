"""The sampler for a field seen through a noisy map and through noisy points (Waken 2016, chapter 5).

    field ~ ICAR(τ²),   inputᵢ ~ t(fieldᵢ, σᵢ²),   log σᵢ² ~ N(α₀ + α₁ fieldᵢ, 1)
    readingⱼ = field[cellⱼ] + amplitudeⱼ × (correlated error + independent error)

The split of the input's roughness between τ² and α is weakly known, and plain Gibbs sampling crawls along it.
So those parameters move together with the field, in `fusion_moves`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import stats

from hyetos.inference.adaptation import log_prior_of_tail, tail_prior_table
from hyetos.inference.sampling import Kernel, State, Stats
from hyetos.models.fusion.sampler import moves
from hyetos.spatial.rook_lattice import Lattice

type GaugeErrors = Literal["normal", "independent", "joint"]

JITTER = 1e-6  # keeps the correlation of two gauges at one place invertible
_SWEEPS_PER_DRAW = 10
_VARIANCES = {"field_variance": moves.FIELD, "support_variance": moves.SUPPORT, "gauge_variance": moves.GAUGE}
_TAILS = {"input_nu": moves.INPUT_TAIL, "gauge_nu": moves.GAUGE_TAIL}
_PLAIN = {"alpha0": moves.ALPHA0, "alpha1": moves.ALPHA1, "gauge_weight": moves.GAUGE_WEIGHT}


@dataclass(frozen=True)
class FusionPrior:
    """(mean, sd) of the two normal α, and (shape, scale) of the three inverse-gamma variances."""

    alpha0: tuple[float, float]
    alpha1: tuple[float, float]
    field_variance: tuple[float, float]
    support_variance: tuple[float, float]
    gauge_variance: tuple[float, float]


@dataclass(frozen=True, eq=False)
class FusionProblem:
    """`correlation` is that of the correlated error among the readings."""

    lattice: Lattice
    input: np.ndarray
    input_t: bool
    cell: np.ndarray
    readings: np.ndarray
    amplitude: np.ndarray
    correlation: np.ndarray
    gauge_errors: GaugeErrors
    prior: FusionPrior

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation)
        return np.maximum(eigenvalues, 0) + JITTER, np.ascontiguousarray(eigenvectors)

    @property
    def scalar_names(self) -> list[str]:
        gauges = {"normal": [], "independent": ["gauge_nu"], "joint": ["gauge_nu", "gauge_weight"]}[self.gauge_errors]
        return [*_VARIANCES, "alpha0", "alpha1", *(["input_nu"] if self.input_t else []), *gauges]


class FusionKernel(Kernel):
    """Updates every variable of the model. `variance_score` and `error_score` are standard normal a priori."""

    stat_names = ("accepted",)

    def __init__(self, problem: FusionProblem) -> None:
        self._names, prior, adjacency = problem.scalar_names, problem.prior, problem.lattice.adjacency
        rows = np.repeat(np.arange(problem.lattice.size), np.diff(adjacency.indptr))
        slots = rows, np.arange(rows.size) - adjacency.indptr[rows]
        neighbours, weights = (np.zeros((problem.lattice.size, moves.NEIGHBOURS), kind) for kind in (np.uint32, float))
        neighbours[slots], weights[slots] = adjacency.indices, adjacency.data
        alpha_mean, alpha_sd = np.array([prior.alpha0, prior.alpha1], float).T.copy()
        variances = prior.field_variance, prior.support_variance, prior.gauge_variance
        field, support, gauge = ((float(shape), float(scale)) for shape, scale in variances)
        self._problem = moves.Problem(
            neighbours,
            weights,
            problem.lattice.rank,
            np.array(problem.input, float),
            problem.input_t,
            np.array(problem.cell, int),
            np.array(problem.readings, float),
            np.array(problem.amplitude, float),
            *problem.spectrum,
            {"normal": moves.NORMAL, "independent": moves.INDEPENDENT_T, "joint": moves.JOINT_T}[problem.gauge_errors],
            alpha_mean,
            alpha_sd,
            field,
            support,
            gauge,
            tail_prior_table(),
        )

    def _mode_sd(self, scalars: np.ndarray) -> np.ndarray:
        return np.sqrt(self._problem.eigenvalues * np.exp(scalars[moves.GAUGE]) / scalars[moves.GAUGE_WEIGHT])

    def _chain(self, state: State) -> moves.Chain:
        scalars = np.ones(8)
        for name in self._names:
            if name in _PLAIN:
                scalars[_PLAIN[name]] = state[name]
            else:
                scalars[(_VARIANCES | _TAILS)[name]] = np.log(state[name] - 2 * (name in _TAILS))
        field = np.array(state["field"], float)
        log_variance = state["alpha0"] + state["alpha1"] * field + state["variance_score"]
        return moves.Chain(scalars, field, log_variance, state["error_score"] * self._mode_sd(scalars))

    def _state(self, chain: moves.Chain) -> State:
        state: State = {}
        for name in self._names:
            if name in _PLAIN:
                state[name] = chain.scalars[_PLAIN[name]]
            else:
                state[name] = np.exp(chain.scalars[(_VARIANCES | _TAILS)[name]]) + 2 * (name in _TAILS)
        state["variance_score"] = chain.log_variance - state["alpha0"] - state["alpha1"] * chain.field
        return state | {"field": chain.field, "error_score": chain.modes / self._mode_sd(chain.scalars)}

    def start(self, rng: np.random.Generator) -> State:
        p, self._tuned = self._problem, 0
        slope_step = min(1 / (p.input.std() or 1), p.alpha_sd[1])
        steps = [0.1, 0.2, 0.2 * slope_step], [0.1, 0.5], [0.2, 0.7], [0.2, 0.5], [1.0]
        self._walks = moves.Walks(*(np.diag(step) for step in steps))
        squares = p.weights * (p.input[:, None] - p.input[p.neighbours]) ** 2
        field_variance = (p.field_prior[1] + squares.sum() / 4) / (p.field_prior[0] + p.rank / 2)
        # Errors start well below the input's roughness, and so with the storm in the field.
        variance = field_variance / (p.weights.mean() if p.rank else 1) / 30 * rng.lognormal()
        misfit = np.mean(((p.readings - p.input[p.cell]) / p.amplitude) ** 2) / 2 + p.support_prior[1] / 10
        state = {
            "field_variance": field_variance * rng.lognormal(0, 0.3),
            "support_variance": misfit * rng.lognormal(),
            "gauge_variance": misfit * rng.lognormal(),
            "alpha0": np.log(variance),
            "alpha1": 0.0,
            "input_nu": 2 + rng.lognormal(2),
            "gauge_nu": 2 + rng.lognormal(2),
            "gauge_weight": 1.0,
        }
        return {name: state[name] for name in self._names} | {
            "variance_score": rng.standard_normal(p.input.size),
            "field": rng.normal(p.input, np.sqrt(variance)),
            "error_score": rng.standard_normal(p.readings.size),
        }

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        self._tuned += tuning
        chain, rate = self._chain(state), (2 + self._tuned) ** -0.6 if tuning else 0.0
        accepted = moves.advance(self._problem, chain, self._walks, _SWEEPS_PER_DRAW, rate, rng)
        return self._state(chain), {"accepted": accepted}

    def log_density(self, state: State) -> float:
        """The joint log density that the kernel samples, up to a constant."""
        p, c = self._problem, self._chain(state)
        total = moves.log_prior_of_lattice(p, c)
        total += moves.log_prior_of_log_variance(c.scalars[moves.SUPPORT], p.support_prior)
        total += moves.log_prior_of_log_variance(c.scalars[moves.GAUGE], p.gauge_prior)
        total -= sum(c.scalars[index] for name, index in (_VARIANCES | _TAILS).items() if name in self._names)
        total += sum(log_prior_of_tail(c.scalars[i], p.tail_prior) for name, i in _TAILS.items() if name in self._names)
        if p.gauge_errors == moves.JOINT_T:
            total += stats.gamma.logpdf(state["gauge_weight"], state["gauge_nu"] / 2, scale=2 / state["gauge_nu"])
        normal, independent = 600.0, p.gauge_errors == moves.INDEPENDENT_T  # a tail so thin is the normal's
        squares = (p.input - c.field) ** 2 * np.exp(-c.log_variance)
        total += moves.log_student(squares, 0.0, c.scalars[moves.INPUT_TAIL] if p.input_t else normal)
        own = (p.readings - c.field[p.cell]) / p.amplitude - p.eigenvectors @ c.modes
        tail = c.scalars[moves.GAUGE_TAIL] if independent else normal
        total += moves.log_student(own**2, c.scalars[moves.SUPPORT], tail)
        return float(total - c.log_variance.sum() / 2 - np.sum(state["error_score"] ** 2) / 2)
