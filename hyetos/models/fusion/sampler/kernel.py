"""The sampler for a field seen through a noisy map and through noisy points (Waken 2016, chapter 5).

    field ~ ICAR(τ²),   inputᵢ ~ t(fieldᵢ, σᵢ²),   log σᵢ² ~ N(α₀ + α₁ fieldᵢ, 1)
    readingⱼ = field[cellⱼ] + amplitudeⱼ × (correlated error + independent error),   or less where the gauge is dry

The split of the input's roughness between τ² and α is weakly known, and plain Gibbs sampling crawls along it.
So those parameters move together with the field, in `moves`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr, stdtrit

from hyetos.inference.adaptation import tail_prior_table
from hyetos.inference.priors import Prior
from hyetos.inference.sampling import Kernel, State, Stats
from hyetos.models.fusion.sampler import moves
from hyetos.spatial.rook_lattice import Lattice

type GaugeErrors = Literal["normal", "independent", "joint"]

JITTER = 1e-6  # keeps the correlation of two gauges at one place invertible
_SWEEPS_PER_DRAW = 10
_VARIANCES = {"field_variance": moves.FIELD, "support_variance": moves.SUPPORT, "gauge_variance": moves.GAUGE}
_TAILS = {"input_nu": moves.INPUT_TAIL, "gauge_nu": moves.GAUGE_TAIL}
_PLAIN = {"alpha0": moves.ALPHA0, "alpha1": moves.ALPHA1, "gauge_weight": moves.GAUGE_WEIGHT}


@dataclass(frozen=True, eq=False)
class FusionProblem:
    """`correlation` is that of the correlated error among the readings. A `dry` one is an upper bound."""

    lattice: Lattice
    input: np.ndarray
    input_t: bool
    cell: np.ndarray
    readings: np.ndarray
    dry: np.ndarray
    amplitude: np.ndarray
    correlation: np.ndarray
    gauge_errors: GaugeErrors
    priors: dict[str, Prior]

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        eigenvalues, eigenvectors = np.linalg.eigh(self.correlation)
        return np.maximum(eigenvalues, 0) + JITTER, np.ascontiguousarray(eigenvectors)

    @cached_property
    def error_root(self) -> np.ndarray:
        """Turns `error_score` into the correlated error at unit variance."""
        return self.spectrum[1] * np.sqrt(self.spectrum[0])

    @property
    def misfit(self) -> np.ndarray:
        """The least errors that the gauges can have if the field is the input."""
        errors = (self.readings - self.input[self.cell]) / self.amplitude
        return np.where(self.dry, np.minimum(errors, 0), errors)

    def latent_readings(self, expected: np.ndarray, sd: Any, nu: Any, rng: np.random.Generator) -> np.ndarray:
        """The readings, with a draw below each dry one. The independent error has the scale `sd`, and ν or None."""
        latent = np.array(np.broadcast_to(self.readings, expected.shape), float)
        mean, scale = expected[..., self.dry], sd * self.amplitude[self.dry]
        bound, chance = (self.readings[self.dry] - mean) / scale, 1 - rng.random(mean.shape)
        score = ndtri_exp(np.log(chance) + log_ndtr(bound)) if nu is None else stdtrit(nu, chance * stdtr(nu, bound))
        latent[..., self.dry] = mean + scale * np.minimum(score, bound)
        return latent

    @property
    def scalar_names(self) -> list[str]:
        gauges = {"normal": [], "independent": ["gauge_nu"], "joint": ["gauge_nu", "gauge_weight"]}[self.gauge_errors]
        return [*_VARIANCES, "alpha0", "alpha1", *(["input_nu"] if self.input_t else []), *gauges]

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed first state. Errors start well below the input's roughness, so the storm is in the field."""
        lattice = self.lattice
        roughness = lattice.weights @ np.diff(self.input[lattice.edges]).ravel() ** 2
        field_variance = (2 + roughness) / (4 + lattice.rank)
        variance = field_variance / lattice.weights.mean() / 30 * rng.lognormal()
        misfit = np.mean(self.misfit**2) / 2 + 1e-3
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
        return {name: state[name] for name in self.scalar_names} | {
            "variance_score": rng.standard_normal(self.input.size),
            "field": rng.normal(self.input, np.sqrt(variance)),
            "error_score": rng.standard_normal(self.readings.size),
        }


class FusionKernel(Kernel):
    """Updates every variable of the model. `variance_score` and `error_score` are standard normal a priori."""

    stat_names = ("accepted",)

    def __init__(self, problem: FusionProblem) -> None:
        self._names, priors, adjacency = problem.scalar_names, problem.priors, problem.lattice.adjacency
        self._given = problem
        rows = np.repeat(np.arange(problem.lattice.size), np.diff(adjacency.indptr))
        slots = rows, np.arange(rows.size) - adjacency.indptr[rows]
        neighbours, weights = (np.zeros((problem.lattice.size, moves.NEIGHBOURS), kind) for kind in (np.uint32, float))
        neighbours[slots], weights[slots] = adjacency.indices, adjacency.data
        alpha_mean, alpha_sd = np.array([[priors[f"alpha{k}"][part] for k in "01"] for part in ("mu", "sigma")], float)
        variances = [(float(priors[name]["alpha"]), float(priors[name]["beta"])) for name in _VARIANCES]
        tails = [tail_prior_table(**priors[name].arguments) if name in priors else np.zeros(0) for name in _TAILS]
        self._problem = moves.Problem(
            neighbours,
            weights,
            problem.lattice.rank,
            np.array(problem.input, float),
            problem.input_t,
            np.array(problem.cell, int),
            np.array(problem.readings, float),
            np.flatnonzero(problem.dry),
            np.array(problem.amplitude, float),
            *problem.spectrum,
            {"normal": moves.NORMAL, "independent": moves.INDEPENDENT_T, "joint": moves.JOINT_T}[problem.gauge_errors],
            alpha_mean,
            alpha_sd,
            variances[0],
            variances[1],
            variances[2],
            tails[0],
            tails[1],
        )

    def _mode_sd(self, scalars: np.ndarray) -> np.ndarray:
        return np.sqrt(self._problem.eigenvalues * np.exp(scalars[moves.GAUGE]) / scalars[moves.GAUGE_WEIGHT])

    def _chain(self, state: State, rng: np.random.Generator) -> moves.Chain:
        scalars = np.ones(8)
        for name in self._names:
            if name in _PLAIN:
                scalars[_PLAIN[name]] = state[name]
            else:
                scalars[(_VARIANCES | _TAILS)[name]] = np.log(state[name] - 2 * (name in _TAILS))
        field = np.array(state["field"], float)
        log_variance = state["alpha0"] + state["alpha1"] * field + state["variance_score"]
        p, modes = self._problem, state["error_score"] * self._mode_sd(scalars)
        expected = field[p.cell] + p.amplitude * (p.eigenvectors @ modes)
        nu = state["gauge_nu"] if p.gauge_errors == moves.INDEPENDENT_T else None
        latent = self._given.latent_readings(expected, np.sqrt(state["support_variance"]), nu, rng)
        return moves.Chain(scalars, field, log_variance, modes, latent)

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
        return self._given.start(rng)

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        self._tuned += tuning
        chain, rate = self._chain(state, rng), (2 + self._tuned) ** -0.6 if tuning else 0.0
        accepted = moves.advance(self._problem, chain, self._walks, _SWEEPS_PER_DRAW, rate, rng)
        return self._state(chain), {"accepted": accepted}
