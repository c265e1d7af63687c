"""A partially collapsed sampler for the model in `density`.

A sweep walks on the residuals' range and nugget with every sill integrated out, and then draws the
sills. Given those, the likelihood of the factors is one quadratic form, whatever the length of the series.
Linearising exp(u) makes u nearly Gaussian. In the coordinates that whiten this approximation, u follows its sd and
range as they walk, which avoids their funnel, and a few leapfrog steps give a nearly independent u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyetos.inference.sampling import Kernel, State, Stats
from hyetos.models.varying_bias.sampler.density import BiasProblem, StepPrecisions, inverse_root, invert

_RESIDUAL, _BIAS = ("range_km", "nugget"), ("bias_sd", "bias_range_km")
_WALKS = 3
_LEAPS = 4
_APPROACH = 15  # the first tuning sweeps, which climb towards the mode
_MEMORY = 40  # sweeps over which the point of linearisation is averaged


class _Walk:
    """Random-walk Metropolis in two dimensions, with the robust adaptation of Vihola (2012)."""

    def __init__(self) -> None:
        self._root, self._count = 0.5 * np.eye(2), 0

    def move[Kept](
        self, point: np.ndarray, target: Callable[[np.ndarray], tuple[float, Kept]], current: tuple[float, Kept],
        rng: np.random.Generator, tuning: bool,
    ) -> tuple[np.ndarray, Kept]:  # fmt: skip
        """`target` gives the log density and whatever was computed on the way, and `current` is its value now."""
        for noise, uniform in zip(rng.standard_normal((_WALKS, 2)), rng.random(_WALKS), strict=True):
            jump = self._root @ noise
            try:
                proposed = target(point + jump)
                chance = float(np.exp(min(proposed[0] - current[0], 0))) if np.isfinite(proposed[0]) else 0.0
            except np.linalg.LinAlgError:
                chance = 0.0
            if uniform < chance:
                point, current = point + jump, proposed
            if tuning:
                self._count += 1
                gain = min(1, 4 * self._count**-0.6) * (chance - 0.35) / (noise @ noise)
                self._root = np.linalg.cholesky(self._root @ self._root.T + gain * np.outer(jump, jump))
        return point, current[1]


class _Reference(NamedTuple):
    """The prior precision of u and the approximation u = mean + rootᵀ·white, for one sd and range."""

    precision: np.ndarray
    log_constant: float  # of the prior, with the Jacobian of the whitening
    mean: np.ndarray
    root: np.ndarray


class _Factors:
    """The conditional density of u given the sills, with its level integrated out."""

    def __init__(self, problem: BiasProblem, quadratic: np.ndarray, linear: np.ndarray, about: np.ndarray) -> None:
        self._problem, self._quadratic, self._linear = problem, quadratic, linear
        factor = np.exp(about)
        self._curvature = quadratic * np.outer(factor, factor)
        self._pull = self._curvature @ about + factor * (linear - quadratic @ factor)

    def reference(self, logs: np.ndarray) -> _Reference:
        precision, log_det = invert(self._problem.bias_covariance(*np.exp(logs)) + self._problem.level_sd**2)
        root = inverse_root(precision + self._curvature)
        constant = self._problem.log_prior(_BIAS, logs) - log_det / 2 + np.log(root.diagonal()).sum()
        pull = self._pull + self._problem.level_mean * precision.sum(axis=0)
        return _Reference(precision, constant, root @ pull @ root, root)

    def at(self, reference: _Reference, white: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density in whitened coordinates, and its gradient."""
        log_bias = reference.mean + white @ reference.root
        centred = log_bias - self._problem.level_mean
        factor, shrink = np.exp(log_bias), reference.precision @ centred
        slope = self._linear - self._quadratic @ factor
        value = reference.log_constant + (factor @ (self._linear + slope) - centred @ shrink) / 2
        return value, reference.root @ (factor * slope - shrink)


class BiasKernel(Kernel):
    """Updates every variable of the model."""

    stat_names = ("acceptance_rate",)

    def __init__(self, problem: BiasProblem) -> None:
        self._problem = problem

    def start(self, rng: np.random.Generator) -> State:
        stations = len(self._problem.distances)
        self._walks, self._step_size, self._tuned = (_Walk(), _Walk()), 0.3, 0
        self._about = np.zeros(stations)
        state: State = {name: prior.dispersed(rng) for name, prior in self._problem.priors.items()}
        level = self._problem.level_mean + self._problem.level_sd * rng.uniform(-1, 1)
        return state | {"bias_level": level, "log_bias": np.full(stations, level), "sill": self._problem.sill_scale}

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        problem, log_bias = self._problem, state["log_bias"]
        if tuning:
            self._tuned += 1
            self._about = self._about + (log_bias - self._about) / np.clip((self._tuned - _APPROACH) / 2, 1, _MEMORY)
        residuals = problem.residuals(log_bias)

        def residual_target(logs: np.ndarray) -> tuple[float, StepPrecisions]:
            precisions = StepPrecisions(problem, *np.exp(logs))
            return problem.log_prior(_RESIDUAL, logs) + precisions.log_evidence(residuals), precisions

        with np.errstate(over="ignore", invalid="ignore"):
            logs = np.log([state[name] for name in _RESIDUAL])
            logs, precisions = self._walks[0].move(logs, residual_target, residual_target(logs), rng, tuning)
            sill = precisions.sill_scale(residuals) / rng.gamma(problem.sill_shape)
            factors = _Factors(problem, *precisions.factor_likelihood(sill), self._about)
            bias_logs, log_bias, chance = self._move_bias(factors, state, rng, tuning)
        moved = dict(zip((*_RESIDUAL, *_BIAS), np.exp([*logs, *bias_logs]), strict=True))
        level, level_variance = self._level(log_bias, moved)
        moved |= {"bias_level": rng.normal(level, np.sqrt(level_variance)), "log_bias": log_bias, "sill": sill}
        return moved, {"acceptance_rate": chance}

    def _move_bias(
        self, factors: _Factors, state: State, rng: np.random.Generator, tuning: bool
    ) -> tuple[np.ndarray, np.ndarray, float]:
        logs = np.log([state[name] for name in _BIAS])
        reference = factors.reference(logs)
        if tuning and self._tuned <= _APPROACH:
            # Far from the mode the approximation is useless, so damped Gauss-Newton steps lead there first.
            jump = reference.mean + rng.standard_normal(len(reference.root)) @ reference.root - state["log_bias"]
            return logs, state["log_bias"] + jump / max(1, 2 * np.abs(jump).max()), 1.0
        white = np.linalg.solve(reference.root.T, state["log_bias"] - reference.mean)

        def target(logs: np.ndarray) -> tuple[float, _Reference]:
            moved = factors.reference(logs)
            return factors.at(moved, white)[0], moved

        logs, reference = self._walks[1].move(logs, target, (factors.at(reference, white)[0], reference), rng, tuning)
        size, position, momentum = self._step_size * rng.uniform(0.7, 1.1), white, rng.standard_normal(white.size)
        value, gradient = factors.at(reference, position)
        before = value - momentum @ momentum / 2
        for _ in range(_LEAPS):
            momentum = momentum + size / 2 * gradient
            position = position + size * momentum
            value, gradient = factors.at(reference, position)
            momentum = momentum + size / 2 * gradient
        change = value - momentum @ momentum / 2 - before
        chance = float(np.exp(np.minimum(change, 0))) if np.isfinite(change) else 0.0
        if tuning:
            # Steps longer than this would carry a Gaussian past a quarter turn, where it is already independent.
            self._step_size = min(self._step_size * np.exp((chance - 0.8) / self._tuned**0.4), 1.8 / _LEAPS)
        return logs, reference.mean + (position if rng.random() < chance else white) @ reference.root, chance

    def _level(self, log_bias: np.ndarray, state: State) -> tuple[float, float]:
        """The conditional mean and variance of the level of u."""
        weights = invert(self._problem.bias_covariance(state["bias_sd"], state["bias_range_km"]))[0].sum(axis=0)
        variance = 1 / (weights.sum() + self._problem.level_sd**-2)
        return self._problem.level_mean + variance * (weights @ (log_bias - self._problem.level_mean)), variance

    def log_density(self, state: State) -> float:
        """The joint log density up to a constant, as the product of the pieces that a sweep uses."""
        problem, log_bias, sill = self._problem, state["log_bias"], state["sill"]
        logs, bias_logs = (np.log([state[name] for name in names]) for names in (_RESIDUAL, _BIAS))
        precisions, residuals = StepPrecisions(problem, *np.exp(logs)), problem.residuals(log_bias)
        scale, shape = precisions.sill_scale(residuals), problem.sill_shape
        total = problem.log_prior(_RESIDUAL, logs) + precisions.log_evidence(residuals) - logs.sum() - bias_logs.sum()
        total += np.sum(shape * np.log(scale) - (shape + 1) * np.log(sill) - scale / sill)
        precision, log_det = invert(problem.bias_covariance(*np.exp(bias_logs)) + problem.level_sd**2)
        centred = log_bias - problem.level_mean
        total += problem.log_prior(_BIAS, bias_logs) - (log_det + centred @ precision @ centred) / 2
        level, variance = self._level(log_bias, state)
        return float(total - ((state["bias_level"] - level) ** 2 / variance + np.log(variance)) / 2)
