"""Multivariate adaptive regression splines (Friedman 1991, Denison et al. 1998): terms, prior and basis.

A surface is an intercept plus `count` terms, each a coefficient times a product of one or two hinges
[±(x − knot)]₊. Terms live in arrays of fixed capacity, whose first `count` rows are active.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba import njit

# The columns of a packed term. The last three take two each, one for each hinge.
ORDER, VARIABLE, SIGN, KNOT = 0, 1, 3, 5
TERM_WIDTH = 7


@dataclass(frozen=True, kw_only=True)
class MarsPrior:
    """count ~ Poisson(`mean_terms`) up to `max_terms`; a term has order 1 or 2 with equal odds, and each hinge a
    uniform variable, sign and knot, the last among the data's values. Coefficients are N(0, variance · scale),
    with scale ~ InverseGamma(*`scale`), and the intercept is N(0, variance · `intercept_variance`).
    """

    max_terms: int = 30
    mean_terms: float = 4.0
    scale: tuple[float, float] = (2.0, 4.0)
    intercept_variance: float = 100.0

    def count_probabilities(self) -> np.ndarray:
        log_weights = np.cumsum(np.log([1.0, *(self.mean_terms / np.arange(1, self.max_terms + 1))]))
        weights = np.exp(log_weights - log_weights.max())
        return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Predictors:
    """`ladder` holds each variable's values at the data in ascending order; a knot is a place on it."""

    ladder: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(np.ascontiguousarray(np.sort(np.asarray(values, float), axis=0).T))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """(variables, places) from (places, variables), on 0 to 1. Beyond the data, a surface is held level."""
        low, span = self.ladder[:, :1], np.ptp(self.ladder, axis=1, keepdims=True)
        return np.ascontiguousarray(np.clip((values.T - low) / np.where(span > 0, span, np.inf), 0, 1))

    @property
    def knots(self) -> np.ndarray:
        return self.scaled(self.ladder.T)


@dataclass(eq=False)
class Spline:
    """One state of a surface."""

    count: int
    terms: np.ndarray
    coefficients: np.ndarray
    intercept: float
    scale: float

    @classmethod
    def from_state(cls, name: str, state: Mapping[str, Any]) -> Self:
        intercept = float(state[f"{name}_intercept"])
        if f"{name}_count" not in state:
            return cls(0, np.empty((0, TERM_WIDTH), np.int64), np.empty(0), intercept, 1.0)
        terms = np.column_stack([state[f"{name}_{part}"] for part in ("order", "variable", "sign", "knot")])
        coefficients, scale = np.array(state[f"{name}_coefficient"], float), float(state[f"{name}_scale"])
        return cls(int(state[f"{name}_count"]), terms.astype(np.int64), coefficients, intercept, scale)

    @classmethod
    def from_prior(cls, prior: MarsPrior, knots: np.ndarray, variance: float, rng: np.random.Generator) -> Self:
        terms = np.empty((prior.max_terms, TERM_WIDTH), np.int64)
        for term in terms:
            draw_term(term, knots, rng)
        scale = prior.scale[1] / rng.gamma(prior.scale[0])
        count = int(rng.choice(prior.max_terms + 1, p=prior.count_probabilities()))
        coefficients = rng.normal(0, np.sqrt(variance * scale), prior.max_terms)
        return cls(count, terms, coefficients, rng.normal(0, np.sqrt(variance * prior.intercept_variance)), scale)

    def to_state(self, name: str) -> dict[str, Any]:
        if not len(self.terms):
            return {f"{name}_intercept": self.intercept}
        return {
            f"{name}_count": self.count,
            f"{name}_active": (np.arange(len(self.terms)) < self.count).astype(np.int8),
            f"{name}_order": self.terms[:, ORDER].astype(np.int8),
            f"{name}_variable": self.terms[:, VARIABLE:SIGN].astype(np.int16),
            f"{name}_sign": self.terms[:, SIGN:KNOT].astype(np.int8),
            f"{name}_knot": self.terms[:, KNOT:].astype(np.int32),
            f"{name}_coefficient": self.coefficients,
            f"{name}_intercept": self.intercept,
            f"{name}_scale": self.scale,
        }

    @property
    def weights(self) -> np.ndarray:
        """The intercept and the active coefficients."""
        return np.concatenate([[self.intercept], self.coefficients[: self.count]])

    @weights.setter
    def weights(self, values: np.ndarray) -> None:
        self.intercept, self.coefficients[: self.count] = float(values[0]), values[1:]

    def precisions(self, prior: MarsPrior) -> np.ndarray:
        """The prior precisions of `weights`, at unit variance."""
        return np.array([1 / prior.intercept_variance] + [1 / self.scale] * self.count)

    def basis(self, scaled: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """(1 + count, places) in single precision: what `weights` multiply."""
        return _basis(self.terms[: self.count], scaled, knots)

    def __call__(self, scaled: np.ndarray, knots: np.ndarray) -> np.ndarray:
        return _surface(self.terms[: self.count], self.weights, scaled, knots)


def spline_dims(name: str) -> dict[str, list[str]]:
    """The dimensions of a surface's arrays in a trace."""
    by_term = {f"{name}_{part}": [f"{name}_term"] for part in ("active", "order", "coefficient")}
    return by_term | {f"{name}_{part}": [f"{name}_term", "hinge"] for part in ("variable", "sign", "knot")}


@njit(cache=True, nogil=True)
def draw_hinge(term: np.ndarray, hinge: int, knots: np.ndarray, rng: np.random.Generator) -> None:
    term[VARIABLE + hinge] = int(rng.random() * knots.shape[0])
    term[SIGN + hinge] = int(rng.random() * 2)
    term[KNOT + hinge] = int(rng.random() * knots.shape[1])


@njit(cache=True, nogil=True)
def draw_term(term: np.ndarray, knots: np.ndarray, rng: np.random.Generator) -> None:
    term[ORDER] = 1 + int(rng.random() * 2)
    for hinge in range(2):
        draw_hinge(term, hinge, knots, rng)


@njit(cache=True, nogil=True, inline="always")
def _hinge(term: np.ndarray, hinge: int, scaled: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A sign of 1 makes the hinge [x − knot]₊, and 0 makes it [knot − x]₊."""
    variable = term[VARIABLE + hinge]
    return scaled[variable], knots[variable, term[KNOT + hinge]], 2.0 * term[SIGN + hinge] - 1


@njit(cache=True, nogil=True, fastmath=True)
def multiply_by_term(column: np.ndarray, term: np.ndarray, scaled: np.ndarray, knots: np.ndarray) -> None:
    for hinge in range(term[ORDER]):
        values, knot, sign = _hinge(term, hinge, scaled, knots)
        for i in range(column.size):
            column[i] *= max(sign * (values[i] - knot), 0.0)


@njit(cache=True, nogil=True)
def _basis(terms: np.ndarray, scaled: np.ndarray, knots: np.ndarray) -> np.ndarray:
    basis = np.ones((1 + len(terms), scaled.shape[1]), np.float32)
    for index in range(len(terms)):
        multiply_by_term(basis[1 + index], terms[index], scaled, knots)
    return basis


@njit(cache=True, nogil=True, fastmath=True)
def _surface(terms: np.ndarray, weights: np.ndarray, scaled: np.ndarray, knots: np.ndarray) -> np.ndarray:
    surface = np.full(scaled.shape[1], weights[0])
    for index in range(len(terms)):
        first, first_knot, first_sign = _hinge(terms[index], 0, scaled, knots)
        second, second_knot, second_sign = _hinge(terms[index], 1, scaled, knots)
        weight, least = weights[1 + index], 0.0
        if terms[index, ORDER] == 1:
            second_sign, least = 0.0, 1.0
        for i in range(surface.size):
            hinge = max(first_sign * (first[i] - first_knot), 0.0)
            surface[i] += weight * hinge * max(second_sign * (second[i] - second_knot), least)
    return surface
