"""Birth, death and change of MARS terms, with the coefficients and the variance integrated out.

    response ~ N(Bν + Uw, σ² diag(1 / weights)),   ν ~ N(0, σ² Λ⁻¹),   w ~ N(0, σ² I),   σ² ~ InverseGamma(a, b)

B holds the fixed columns and the terms, and U is an optional low-rank field. With K = diag(1 / weights) + UUᵀ,
A = BᵀK⁻¹B + Λ and S = rᵀK⁻¹r − rᵀK⁻¹B A⁻¹ BᵀK⁻¹r, the marginal likelihood of the terms is proportional to
|Λ|^½ |A|^−½ (b + S/2)^−(a + n/2), or to |Λ|^½ |A|^−½ exp(−S/2) where σ² is known to be 1.

The three moves are proposed equally often, and a birth draws its term from the prior. So a birth from k terms is
accepted with the ratio of marginal likelihoods times λ/(k + 1), and a change, which is symmetric, with that ratio.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numba import njit
from scipy.linalg import cholesky, solve_triangular

from hyetos.inference.distributions.mars import (
    KNOT,
    ORDER,
    SIGN,
    MarsPrior,
    Spline,
    draw_hinge,
    draw_term,
    multiply_by_term,
)
from hyetos.spatial.small_algebra import factorise

MOVES = ("birth", "death", "change")
_BIRTH, _DEATH, _CHANGE = range(3)
KNOWN_VARIANCE = (0.0, 0.0)
_BLOCK = 2048  # places whose columns fit in the cache together

type Linear = tuple[tuple[np.ndarray, float], ...]  # further columns, each with the prior variance of its slope


class Errors(NamedTuple):
    """K: the square roots of the weights, U, and the inverse Cholesky factor of I + Uᵀ diag(weights) U."""

    root_weights: np.ndarray
    basis: np.ndarray
    whiten: np.ndarray

    @classmethod
    def independent(cls, weights: np.ndarray) -> Self:
        return cls(np.sqrt(weights), np.empty((weights.size, 0), np.float32), np.empty((0, 0)))

    @classmethod
    def low_rank(cls, weights: np.ndarray, basis: np.ndarray) -> Self:
        weighted, identity = basis * np.sqrt(weights)[:, None], np.eye(basis.shape[1])
        whiten = solve_triangular(cholesky(identity + weighted.T @ weighted, lower=True), identity, lower=True)
        return cls(np.sqrt(weights), basis, np.ascontiguousarray(whiten))

    def half_log_determinant(self) -> float:
        return -float(np.log(self.root_weights).sum() + np.log(self.whiten.diagonal()).sum())

    def squared_norm(self, values: np.ndarray) -> float:
        """valuesᵀ K⁻¹ values, to single precision: short sums keep the rounding from growing with the places."""
        weighted = values * self.root_weights
        single, blocks = (weighted * self.root_weights).astype(np.float32), range(0, values.size, _BLOCK)
        sums = [single[start : start + _BLOCK] @ self.basis[start : start + _BLOCK] for start in blocks]
        projected = self.whiten @ np.sum(sums, axis=0, dtype=float)
        return float(weighted @ weighted - projected @ projected)


class Jump(NamedTuple):
    """A draw of all that was integrated out, and the share of each move that was accepted (NaN if none was tried)."""

    spline: Spline
    slopes: np.ndarray
    field: np.ndarray
    variance: float
    acceptance: np.ndarray


class Workspace:
    """A chain's columns and their products. While the errors and terms stay, only the response's must be renewed.

    The rows are the response, the fixed columns, the terms, and a spare one for the proposal.
    """

    def __init__(self) -> None:
        self.columns = self.projected = self.gram = np.empty((0, 0))
        self.precision = np.empty(0)
        self.errors: Errors | None = None
        self.terms = b""

    def reserve(self, rows: int, errors: Errors) -> None:
        if not self.columns.size:
            self.columns, self.gram = np.empty((rows, errors.root_weights.size)), np.zeros((rows, rows))
            self.projected = np.zeros((rows, len(errors.whiten)))

    def squared_residual(self, weights: np.ndarray) -> float:
        """(response − B weights)ᵀ K⁻¹ (response − B weights), without a pass over the places."""
        signed = np.concatenate([[-1.0], weights])
        return float(signed @ self.gram[: signed.size, : signed.size] @ signed)


@dataclass(frozen=True, eq=False)
class Jumper:
    """Updates a surface over the `scaled` predictors. `variance` is (a, b), or `KNOWN_VARIANCE`."""

    scaled: np.ndarray
    knots: np.ndarray
    prior: MarsPrior
    variance: tuple[float, float]
    moves: int

    def prepare(
        self, spline: Spline, response: np.ndarray, errors: Errors, work: Workspace, linear: Linear = ()
    ) -> None:
        """Fill the workspace for `move`."""
        first, terms = 2 + len(linear), spline.terms[: spline.count]
        work.reserve(first + self.prior.max_terms + 1, errors)
        known = work.errors is errors and work.terms == terms.tobytes()
        work.errors, work.terms = errors, terms.tobytes()
        work.precision = np.full(len(work.columns), 1 / spline.scale)
        fixed: list[tuple[Any, float]] = [(response, np.inf), (1.0, self.prior.intercept_variance), *linear]
        for row, (values, spread) in enumerate(fixed):
            np.multiply(values, errors.root_weights, out=work.columns[row])
            work.precision[row] = 1 / spread
        stale = first + len(terms) if not known else first if linear else 1
        _renew(terms, first, stale, work.columns, work.projected, work.gram, self.scaled, self.knots, errors)

    def __call__(self, spline: Spline, response: np.ndarray, errors: Errors, rng: np.random.Generator) -> Jump:
        work = Workspace()
        self.prepare(spline, response, errors, work)
        return self.move(spline, work, rng)

    def move(self, spline: Spline, work: Workspace, rng: np.random.Generator) -> Jump:
        prior, (shape, rate) = self.prior, self.variance
        terms, moves = spline.terms.copy(), self.moves if prior.max_terms else 0
        count, weights, field, variance, acceptance = _jump(
            terms, spline.count, work.columns, work.projected, work.gram, work.precision, self.scaled, self.knots,
            work.errors, float(prior.mean_terms), float(shape), float(rate), moves, rng,
        )  # fmt: skip
        fixed = weights.size - count
        work.terms, active = terms[:count].tobytes(), weights[fixed:]
        scale = (prior.scale[1] + active @ active / (2 * variance)) / rng.gamma(prior.scale[0] + count / 2)
        idle = rng.normal(0, np.sqrt(variance * scale), prior.max_terms - count)
        moved = Spline(count, terms, np.concatenate([active, idle]), weights[0], scale)
        return Jump(moved, weights[1:fixed], field, variance, acceptance)


@njit(cache=True, nogil=True, fastmath=True)
def _project(columns: np.ndarray, errors: Errors) -> np.ndarray:
    """Rows z such that aᵀK⁻¹b = a·b − z_a·z_b for weighted columns. Hinges are mostly zero, which is skipped."""
    root_weights, basis, whiten = errors
    rank = basis.shape[1]
    sums = np.zeros((len(columns), rank))
    if rank == 0:
        return sums
    whole = len(basis) // 4 * 4
    # Four places at a time, which saves three in four loads and stores of the sums.
    for i in range(0, whole, 4):
        first, second, third, fourth = basis[i], basis[i + 1], basis[i + 2], basis[i + 3]
        for row in range(len(columns)):
            a, b = columns[row, i] * root_weights[i], columns[row, i + 1] * root_weights[i + 1]
            c, d = columns[row, i + 2] * root_weights[i + 2], columns[row, i + 3] * root_weights[i + 3]
            if a != 0 or b != 0 or c != 0 or d != 0:
                for j in range(rank):
                    sums[row, j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for i in range(whole, len(basis)):
        for row in range(len(columns)):
            for j in range(rank):
                sums[row, j] += columns[row, i] * root_weights[i] * basis[i, j]
    return np.dot(sums, whiten.T)


@njit(cache=True, nogil=True, fastmath=True)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@njit(cache=True, nogil=True)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # Slice assignment is slower in Numba, and takes seconds to compile.
    for i in range(source.size):
        target[i] = source[i]


@njit(cache=True, nogil=True, error_model="numpy")
def log_evidence(
    gram: np.ndarray, precision: np.ndarray, rows: np.ndarray, shape: float, rate: float
) -> tuple[float, np.ndarray]:
    """The log marginal likelihood of the columns `rows`, up to a constant; the last of them is the response.

    `shape` is a + n/2 and `rate` is b, or 0 for a known variance. The Cholesky factor ends in √S.
    """
    size = rows.size
    chosen, ridge, factor = np.empty((size, size)), np.empty(size), np.empty((size, size))
    for i in range(size):
        ridge[i] = precision[rows[i]]
        for j in range(size):
            chosen[i, j] = gram[rows[i], rows[j]]
    factorise(chosen, ridge, factor)
    total, half_misfit = 0.0, factor[-1, -1] ** 2 / 2
    for i in range(size - 1):
        total += np.log(np.sqrt(ridge[i]) / factor[i, i])
    return total - (shape * np.log(rate + half_misfit) if rate > 0 else half_misfit), factor


@njit(cache=True, nogil=True)
def _rows(size: int, without: int, spare: int) -> np.ndarray:
    """Rows 1 to size − 1 but for one, then the spare one if it is given, then the response."""
    rows, used = np.zeros(size + 1, np.int64), 0
    for row in range(1, size):
        if row != without:
            rows[used] = row
            used += 1
    if spare > 0:
        rows[used] = spare
        used += 1
    return rows[: used + 1]


@njit(cache=True, nogil=True)
def _change(term: np.ndarray, knots: np.ndarray, rng: np.random.Generator) -> bool:
    """Shift a knot, flip a sign, redraw a hinge or switch the order. False if the knot left the data."""
    kind, hinge = rng.random(), int(rng.random() * term[ORDER])
    if kind < 0.55:
        distance = 1 + int(knots.shape[1] * 0.3 * 0.01 ** rng.random())
        term[KNOT + hinge] += distance if rng.random() < 0.5 else -distance
        return 0 <= term[KNOT + hinge] < knots.shape[1]
    if kind < 0.7:
        term[SIGN + hinge] = 1 - term[SIGN + hinge]
    else:
        if kind >= 0.85:
            term[ORDER], hinge = 3 - term[ORDER], np.int64(1)  # type: ignore[assignment]
        draw_hinge(term, hinge, knots, rng)
    return True


@njit(cache=True, nogil=True)
def _move_row(source: int, target: int, columns: np.ndarray, projected: np.ndarray, gram: np.ndarray) -> None:
    _copy(columns[source], columns[target])
    _copy(projected[source], projected[target])
    own = gram[source, source]
    for row in range(len(gram)):
        gram[target, row] = gram[row, target] = gram[source, row]
    gram[target, target] = own


@njit(cache=True, nogil=True)
def _renew(
    terms: np.ndarray,
    first: int,
    stale: int,
    columns: np.ndarray,
    projected: np.ndarray,
    gram: np.ndarray,
    scaled: np.ndarray,
    knots: np.ndarray,
    errors: Errors,
) -> None:
    """The products of the leading `stale` rows with all that are in use. The terms start at the row `first`."""
    used = first + len(terms)
    for row in range(first, stale):
        _copy(errors.root_weights, columns[row])
        multiply_by_term(columns[row], terms[row - first], scaled, knots)
    _copy(_project(columns[:stale], errors).ravel(), projected.ravel())
    products = np.zeros((stale, used))
    for start in range(0, columns.shape[1], _BLOCK):
        for i in range(stale):
            for j in range(i, used):
                products[i, j] += _dot(columns[i][start : start + _BLOCK], columns[j][start : start + _BLOCK])
    for i in range(stale):
        for j in range(i, used):
            gram[i, j] = gram[j, i] = products[i, j] - _dot(projected[i], projected[j])


@njit(cache=True, nogil=True, error_model="numpy")
def _jump(
    terms: np.ndarray,
    count: int,
    columns: np.ndarray,
    projected: np.ndarray,
    gram: np.ndarray,
    precision: np.ndarray,
    scaled: np.ndarray,
    knots: np.ndarray,
    errors: Errors,
    mean_terms: float,
    shape: float,
    rate: float,
    moves: int,
    rng: np.random.Generator,
) -> tuple[int, np.ndarray, np.ndarray, float, np.ndarray]:
    spare, nothing = len(columns) - 1, np.int64(-1)
    first = spare - len(terms)
    shape += columns.shape[1] / 2
    current = log_evidence(gram, precision, _rows(first + count, nothing, nothing), shape, rate)[0]

    tried, accepted, term = np.zeros(3), np.zeros(3), np.empty(terms.shape[1], np.int64)
    for _ in range(moves):
        move, size = int(rng.random() * 3), first + count
        if count == (len(terms) if move == _BIRTH else 0):
            continue
        tried[move] += 1
        slot = int(rng.random() * (count + (move == _BIRTH)))
        if move == _BIRTH:
            draw_term(term, knots, rng)
            rows, prior_odds = _rows(size, nothing, spare), mean_terms / (count + 1)
        elif move == _DEATH:
            rows, prior_odds = _rows(size, first + slot, nothing), count / mean_terms
        else:
            _copy(terms[slot], term)
            if not _change(term, knots, rng):
                continue
            rows, prior_odds = _rows(size, first + slot, spare), 1.0
        if move != _DEATH:
            _copy(errors.root_weights, columns[spare])
            multiply_by_term(columns[spare], term, scaled, knots)
            _copy(_project(columns[spare:], errors)[0], projected[spare])
            for row in rows:
                product = _dot(columns[row], columns[spare]) - _dot(projected[row], projected[spare])
                gram[row, spare] = gram[spare, row] = product
        proposed = log_evidence(gram, precision, rows, shape, rate)[0]
        if not np.log(rng.random() / prior_odds) < proposed - current:
            continue
        current = proposed
        accepted[move] += 1
        if move == _DEATH:
            count -= 1
            _move_row(size - 1, first + slot, columns, projected, gram)
            _copy(terms[count], terms[slot])
            continue
        if move == _BIRTH:
            # The slot's term goes to the end, which is just what a death undoes.
            if slot < count:
                _move_row(first + slot, size, columns, projected, gram)
                _copy(terms[slot], terms[count])
            count += 1
        _move_row(spare, first + slot, columns, projected, gram)
        _copy(term, terms[slot])
    for index in range(count, len(terms)):
        draw_term(terms[index], knots, rng)
    for move in range(3):
        accepted[move] /= tried[move]
    factor = log_evidence(gram, precision, _rows(first + count, nothing, nothing), shape, rate)[1]
    variance = (rate + factor[-1, -1] ** 2 / 2) / rng.standard_gamma(shape) if rate > 0 else 1.0
    weights, field = _draw_weights(factor, projected, errors.whiten, np.sqrt(variance), rng)
    return count, weights, field, variance, accepted


@njit(cache=True, nogil=True, error_model="numpy")
def _draw_weights(
    factor: np.ndarray, projected: np.ndarray, whiten: np.ndarray, sd: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """ν given the terms and the variance, then w given ν."""
    weights, field = np.empty(len(factor) - 1), np.zeros(len(whiten))
    for i in range(weights.size - 1, -1, -1):
        total = factor[-1, i] + sd * rng.standard_normal()
        for j in range(i + 1, weights.size):
            total -= factor[j, i] * weights[j]
        weights[i] = total / factor[i, i]
    for i in range(field.size):
        total = projected[0, i] + sd * rng.standard_normal()
        for j in range(weights.size):
            total -= weights[j] * projected[1 + j, i]
        for j in range(i + 1):
            field[j] += whiten[i, j] * total
    return weights, field
