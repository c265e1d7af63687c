"""The moves of what the steps share: given their scores, and given their values (Yu and Meng 2011)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit, logit

from hyetos.inference.sampling import State
from hyetos.models.censored.priors import Parameter
from hyetos.models.space_time.priors import pattern_correlation

_LARGEST_LOGIT = 6.0
_RANGE_STEP, _SD_WITH_RANGE = 0.6, 0.5  # in logs; a pattern tells its slope better than its sd or its range


class Scores(NamedTuple):
    """Each step's θ and its `slack`, in sds of a lone step's prior, and its regressors."""

    values: np.ndarray
    slack: np.ndarray
    regressors: np.ndarray


def _spectrum(xy: np.ndarray, range_km: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(pattern_correlation(range_km).between(xy, xy))
    return np.maximum(values, 0), vectors


@dataclass(frozen=True, eq=False)
class Pooled:
    """The shared part as one vector of independent normals.

    It holds the offsets, the log scatters, the logit of the persistence, the patterns' log sds, and the patterns'
    scores. The patterns' range is not in it: `spectrum` and `vectors` are those of their correlation at `range_km`.
    The scores count along the same `axes` at every range, so that one tuning serves.
    """

    parameters: list[Parameter]
    range_prior: Parameter
    xy: np.ndarray
    range_km: float
    spectrum: np.ndarray
    vectors: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, parameters: list[Parameter], xy: np.ndarray) -> Self:
        """The last parameter is the range."""
        spectrum, vectors = _spectrum(xy, range_km := float(np.exp(parameters[-1].mean)))
        return cls(parameters[:-1], parameters[-1], xy, range_km, spectrum, vectors, vectors)

    def at(self, range_km: float) -> Self:
        if range_km == self.range_km:
            return self
        spectrum, vectors = _spectrum(self.xy, range_km)
        return replace(self, range_km=float(range_km), spectrum=spectrum, vectors=vectors)

    @cached_property
    def _to_axes(self) -> np.ndarray:
        return self.vectors.T @ self.axes

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        means, sds = ([np.ravel(getattr(p, part)) for p in self.parameters] for part in ("mean", "sd"))
        return np.concatenate([*means, np.zeros(2 * self.spectrum.size)]), np.concatenate(
            [*sds, np.ones(2 * self.spectrum.size)]
        )

    def _pattern_sds(self, sds: np.ndarray) -> np.ndarray:
        return np.sqrt(sds[:, :1] ** 2 * self.spectrum + sds[:, 1:] ** 2)

    def state(self, point: np.ndarray) -> State:
        offset, count = self.parameters[0].mean, self.parameters[1].mean.size
        last = offset.size + count
        sds = np.exp(point[last + 1 : last + 5]).reshape(2, 2)
        return {
            "offset": point[: offset.size].reshape(offset.shape).copy(),
            "scatter": np.exp(point[offset.size : last]),
            "persistence": float(expit(min(point[last], _LARGEST_LOGIT))),
            "pattern_sd": sds,
            "pattern_range_km": self.range_km,
            "pattern": (point[last + 5 :].reshape(2, -1) @ self._to_axes.T * self._pattern_sds(sds)) @ self.vectors.T,
        }

    def point(self, state: State) -> np.ndarray:
        scores = state["pattern"] @ self.vectors / self._pattern_sds(state["pattern_sd"]) @ self._to_axes
        parts = (
            state["offset"],
            np.log(state["scatter"]),
            logit(state["persistence"]),
            np.log(state["pattern_sd"]),
            scores,
        )
        return np.concatenate([np.ravel(part) for part in parts])

    def by_point(self, state: State, slopes: np.ndarray) -> np.ndarray:
        """Rows of derivatives by the vector, from those of `held_density`."""
        size, sds = self.spectrum.size, state["pattern_sd"]
        along, widths = slopes[:, -2 * size :].reshape(-1, 2, size) @ self.vectors, self._pattern_sds(sds)
        by_log_width = along * (state["pattern"] @ self.vectors)
        local = (by_log_width * (sds[:, 1:] / widths) ** 2).sum(axis=2)
        by_sds = np.stack([by_log_width.sum(axis=2) - local, local], axis=-1).reshape(-1, 4)
        return np.hstack([slopes[:, : -2 * size], by_sds, (along * widths @ self._to_axes).reshape(len(slopes), -1)])

    def given_values(self, state: State, steps: Scores, rng: np.random.Generator) -> State:
        """New offsets, scatters and pattern sds, given the patterns and each step's θ."""
        offset, scatter, _, pattern_sd = self.parameters
        scores, slack, regressors = steps
        weight = 1 / (state["scatter"] ** 2 + slack**2)
        of_prior = offset.sd.T[..., None] ** -2 * np.eye(len(offset.sd))
        precision = regressors.T * weight.T[:, None] @ regressors + of_prior
        pull = (regressors.T @ (scores * weight) + offset.mean / offset.sd**2).T[..., None]
        pull += np.linalg.cholesky(precision) @ rng.standard_normal(pull.shape)
        offsets = np.linalg.solve(precision, pull)[..., 0].T
        squares, along = (scores - regressors @ offsets) ** 2, state["pattern"] @ self.vectors

        def of_scatters(free: np.ndarray) -> np.ndarray:
            variance, prior = np.exp(2 * free) + slack**2, ((free - scatter.mean) / scatter.sd) ** 2
            return -((np.log(variance) + squares / variance).sum(axis=0) + prior) / 2

        def of_pattern_sds(free: np.ndarray) -> np.ndarray:
            widths, prior = self._pattern_sds(np.exp(free)), ((free - pattern_sd.mean) / pattern_sd.sd) ** 2
            return (
                -(np.log(widths) + (along / widths) ** 2 / 2).sum(axis=1, keepdims=True)
                - prior.sum(1, keepdims=True) / 2
            )

        sizes = 2 / np.sqrt(2 * len(scores) + scatter.sd**-2), 2.5 / np.sqrt(self.spectrum.size + pattern_sd.sd**-2)
        moved = {
            name: np.exp(walk(np.log(state[name]), density, step, rng))
            for name, density, step in zip(("scatter", "pattern_sd"), (of_scatters, of_pattern_sds), sizes, strict=True)
        }
        return state | moved | {"offset": np.ascontiguousarray(offsets)}

    def with_range(self, state: State, rng: np.random.Generator) -> tuple[Self, State]:
        """A random-walk step of the patterns' range and smooth sds, given the patterns."""

        def density(one: Pooled, sds: np.ndarray) -> float:
            widths = one._pattern_sds(sds)
            free = (self.range_prior, np.log(one.range_km)), (self.parameters[3], np.log(sds))
            scores = [state["pattern"] @ one.vectors / widths, *((at - prior.mean) / prior.sd for prior, at in free)]
            return -np.log(widths).sum() - sum(np.sum(part**2) for part in scores) / 2

        rise = _RANGE_STEP * rng.standard_normal()
        other, sds = self.at(self.range_km * np.exp(rise)), state["pattern_sd"] * np.exp([_SD_WITH_RANGE * rise, 0])
        if density(other, sds) - density(self, state["pattern_sd"]) > np.log(rng.random()):
            return other, state | {"pattern_sd": sds, "pattern_range_km": other.range_km}
        return self, state

    def with_level(
        self, state: State, kind: int, entry: int, steps: Scores, slopes: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, float]:
        """Raise a pattern everywhere, while an `entry` of each step's θ falls as far, so that no reading notices.

        `slopes` are how far that entry's scores fall for each unit. The offset falls by their mean.
        """
        prior, offset, pattern = self.parameters[0], state["offset"].copy(), state["pattern"].copy()
        widths = self._pattern_sds(state["pattern_sd"])[kind]
        scatter = np.hypot(state["scatter"][entry], steps.slack[:, entry])
        # Independent standard normals, each a linear function of the rise.
        now = (
            pattern[kind] @ self.vectors / widths,
            (steps.values[:, entry] - steps.regressors @ offset[:, entry]) / scatter,
            [(offset - prior.mean)[0, entry] / prior.sd[0, entry]],
        )
        change = np.concatenate(
            [
                self.vectors.sum(axis=0) / widths,
                (slopes.mean() - slopes) / scatter,
                [-slopes.mean() / prior.sd[0, entry]],
            ]
        )
        rise = rng.normal(-(np.concatenate(now) @ change) / (change @ change), (change @ change) ** -0.5)
        pattern[kind] += rise
        offset[0, entry] -= rise * slopes.mean()
        return state | {"offset": offset, "pattern": pattern}, rise

    def factor(self, information: np.ndarray, gradients: np.ndarray, steps: int) -> np.ndarray:
        """A root of the vector's covariance, from the mean outer product of the steps' slopes.

        Where the field persists those slopes cancel in part, so the whole `gradients` set the patterns' scale.
        """
        trust, prior = 1 / (1 + len(information) / (steps * len(gradients))), self.prior[1] ** -2
        last = slice(-2 * self.spectrum.size, None)
        seen, summed = (each[last].reshape(2, -1) for each in ((gradients**2).mean(axis=0), np.diag(information)))
        ratio = np.clip(np.maximum(seen.sum(axis=1) - self.spectrum.size, 0) / summed.sum(axis=1), 0.03, 1)
        scale = np.ones(len(information))
        # Of the patterns' sds, and then of their scores.
        scale[last.start - 4 :] = np.sqrt(np.append(ratio.repeat(2), ratio.repeat(self.spectrum.size)))
        information = information * np.outer(scale, scale)
        precision = information + np.diag(0.3 * (1 - trust) * np.diag(information) + prior)
        return solve_triangular(cholesky(precision), np.eye(len(precision)))


def walk(
    free: np.ndarray, density: Callable[[np.ndarray], np.ndarray], step: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Independent random walks side by side."""
    current = density(free)
    for move, threshold in zip(
        step * rng.standard_normal((8, *free.shape)), np.log(rng.random((8, *current.shape))), strict=True
    ):
        candidate = density(free + move)
        accept = candidate - current > threshold
        free, current = np.where(accept, free + move, free), np.where(accept, candidate, current)
    return free
