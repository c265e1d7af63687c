"""The sampler of a Gaussian process whose trend depends on a hidden field of directions.

    values ~ N(Xβ + gain·strength·cos(aspect − W), σ²(R(range) + nugget·I)),   gain > 0

A sweep turns W with β integrated out, and then moves range and nugget with β, gain and σ² integrated out, as in
`collapsed`. That module's table cannot serve, since the design changes with W. The gain is left free in sign:
(−gain, W + π) is as probable as (gain, W), so a negative draw is folded back, which is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from hyetos.inference.adaptation import adapt, propose
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.distributions.circular_moves import NOTHING_DRY, Blocks, sweep_field
from hyetos.inference.sampling import Kernel, State, Stats
from hyetos.spatial.covariance import Correlation

_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 24  # of the field, to one update of the rest
_SWEEPS_ALONE = 10  # cheap beside the NUTS transition that they alternate with
_T_FREEDOM = 4
_WIDENING = 1.6  # of the fitted variance, since a few tuning draws understate it
_FEWEST_TO_FIT = 40  # tuning draws from which an independence proposal is made


@dataclass(frozen=True, eq=False)
class DirectionProblem:
    """`values` holds the censoring limit where `dry`. `tilt` is strength·exp(i·aspect); `coupling` is γ·weights.

    Given σ², β is normal about `beta_mean` and the gain half-normal; their `relative_sd`, the gain's last, is in
    units of σ. σ² is InverseGamma(sill_shape, sill_scale).
    """

    places: np.ndarray
    values: np.ndarray
    dry: np.ndarray
    design: np.ndarray
    tilt: np.ndarray
    coupling: csr_array
    beta_mean: np.ndarray
    relative_sd: np.ndarray
    sill_shape: float
    sill_scale: float
    range_km: Bounded
    nugget: Bounded

    def latent(self, state: State) -> np.ndarray:
        values = self.values.copy()
        values[self.dry] -= state.get("dry_depth", 0.0)
        return values

    def residual(self, state: State) -> np.ndarray:
        trend = self.design @ state["beta"] + state["windward_gain"] * exposure(self.tilt, state["direction"])
        return self.latent(state) - trend


def exposure(tilt: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """strength·cos(aspect − W): positive on a slope that faces the moisture."""
    return tilt.real * np.cos(direction) + tilt.imag * np.sin(direction)


def covariance_ratio(places: np.ndarray, range_km: float, nugget: float) -> np.ndarray:
    """R(range) + nugget·I."""
    ratio = Correlation(float(range_km)).between(places, places)
    ratio.ravel()[:: len(places) + 1] += nugget
    return ratio


class _Covariance:
    """The Cholesky factor at the logs of range and nugget, for places in block order."""

    def __init__(self, places: np.ndarray, logs: np.ndarray) -> None:
        self.logs = logs
        self.factor = lapack.dpotrf(covariance_ratio(places, *np.exp(logs)).T, lower=True, overwrite_a=True)[0]

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        return blas.dtrsm(1.0, self.factor, columns, lower=True)

    @cached_property
    def precision(self) -> np.ndarray:
        inverse = lapack.dtrtri(self.factor, lower=True)[0]
        return inverse.T @ inverse


class _Collapsed(NamedTuple):
    """The log posterior of range and nugget given W, and the small factor of the conjugate rest."""

    covariance: _Covariance
    log_marginal: float
    factor: np.ndarray


class FieldKernel(Kernel):
    """Updates `direction` alone, given all else."""

    def __init__(self, problem: DirectionProblem) -> None:
        self._problem, self._blocks = problem, Blocks.of(problem.places, problem.coupling)
        self._order, self._rank = self._blocks.order, np.argsort(self._blocks.order)
        self._places, self._tilt = problem.places[self._order], problem.tilt[self._order]
        self._last: _Covariance | None = None

    def start(self, rng: np.random.Generator) -> State:
        # A constant field has no vortex, which a stiff one would be slow to lose.
        self._last = None
        return {"direction": np.full(self._order.size, rng.uniform(-np.pi, np.pi))}

    def _covariance(self, state: State) -> _Covariance:
        logs = np.log([state["range_km"], state["nugget"]])
        if self._last is None or np.abs(self._last.logs - logs).max() > 1e-12:
            self._last = _Covariance(self._places, logs)
        return self._last

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        precision, heading = self._covariance(state).precision, np.exp(1j * state["direction"][self._order])
        weighted = precision @ self._problem.residual(state)[self._order]
        gain, sill = float(state["windward_gain"]), float(state["sill"])
        sweep_field(
            self._blocks, heading, self._tilt, precision, weighted, gain, sill, *NOTHING_DRY, _SWEEPS_ALONE, rng
        )
        return {"direction": np.angle(heading)[self._rank]}, {}


class DirectionKernel(FieldKernel):
    """Updates `direction`, `beta`, `windward_gain`, `sill`, `range_km`, `nugget` and any `dry_depth`."""

    stat_names = ("accepted",)

    def __init__(self, problem: DirectionProblem) -> None:
        super().__init__(problem)
        self._design, self._dry = problem.design[self._order], self._rank[problem.dry]
        self._offsets = (problem.values - problem.design @ problem.beta_mean)[self._order]
        self._priors = (problem.range_km, problem.nugget)
        self._low, self._high = np.transpose([prior.log_bounds() for prior in self._priors])
        self._shape = problem.sill_shape + problem.values.size / 2
        self._prior_gram = np.diag([*problem.relative_sd**-2.0, 2 * problem.sill_scale])

    def start(self, rng: np.random.Generator) -> State:
        self._walk, self._tuned = np.diag([0.6, 0.6]), list[np.ndarray]()
        self._sweeps = float(_FEWEST_SWEEPS)
        self._fitted: tuple[np.ndarray, np.ndarray] | None = None
        direction = super().start(rng)["direction"]
        logs = rng.uniform(*np.transpose([prior.log_bounds(reach=2) for prior in self._priors]))
        depth = np.full(self._dry.size, np.sqrt(self._problem.sill_scale))
        columns = self._columns(direction, depth)
        return self._draw_rest(self._collapse(_Covariance(self._places, logs), columns), direction, depth, rng)

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        covariance = self._covariance(state)
        direction, depth = self._move_field(state, covariance, rng)
        columns = self._columns(direction, depth)
        current = self._collapse(covariance, columns)
        fitted = not tuning and len(self._tuned) >= _FEWEST_TO_FIT
        # An occasional walk leaves a tail that the fitted proposal misses.
        for independent in (True, True, rng.random() < 0.7) if fitted else (False, False):
            current = self._jump(current, columns, rng) if independent else self._step(current, columns, rng, tuning)
        if tuning:
            self._tuned.append(current.covariance.logs)
            self._sweeps += 0.05 * (self._sweeps_wanted(state, covariance) - self._sweeps)
        self._last = current.covariance
        return self._draw_rest(current, direction, depth, rng), {"accepted": float(self._last is not covariance)}

    def log_density(self, state: State) -> float:
        """The joint log density that the kernel samples, up to a constant."""
        covariance, sill, angle = self._covariance(state), state["sill"], state["direction"]
        columns = self._columns(angle[self._order], state.get("dry_depth", np.zeros(0)))
        _, log_marginal, factor = self._collapse(covariance, columns)
        slopes = np.append(state["beta"] - self._problem.beta_mean, state["windward_gain"])
        misfit, scale = factor[:-1, :-1].T @ slopes - factor[-1, :-1], factor[-1, -1] ** 2 / 2
        log_slopes = np.log(np.diag(factor)[:-1]).sum() - slopes.size / 2 * np.log(sill) - misfit @ misfit / (2 * sill)
        log_sill = self._shape * np.log(scale) - (self._shape + 1) * np.log(sill) - scale / sill
        log_field = (np.exp(-1j * angle) @ (self._problem.coupling @ np.exp(1j * angle))).real / 2
        return float(log_marginal - covariance.logs.sum() + log_sill + log_slopes + log_field)

    def _sweeps_wanted(self, state: State, covariance: _Covariance) -> float:
        """The field takes smaller steps, so more of them, the better the gauges pin it or the more are dry."""
        pinning = np.mean(np.abs(self._tilt) ** 2 * covariance.precision.diagonal()) / state["sill"]
        wanted = 2 + 0.4 * state["windward_gain"] * np.sqrt(pinning) + 10 * self._dry.size / self._order.size
        return float(np.clip(wanted, _FEWEST_SWEEPS, _MOST_SWEEPS))

    def _columns(self, direction: np.ndarray, depth: np.ndarray) -> np.ndarray:
        columns = np.vstack([self._design.T, exposure(self._tilt, direction), self._offsets]).T
        columns[self._dry, -1] -= depth
        return columns

    def _move_field(self, state: State, covariance: _Covariance, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """W in block order, and the dry depths. With β integrated out, the precision loses the design's span."""
        spanned = covariance.precision @ self._design
        terms = self._design.shape[1]
        gram = self._design.T @ spanned + self._prior_gram[:terms, :terms]
        precision = covariance.precision - spanned @ np.linalg.solve(gram, spanned.T)
        direction, depth = state["direction"][self._order], np.array(state.get("dry_depth", np.zeros(0)))
        heading, gain, sill = np.exp(1j * direction), float(state["windward_gain"]), float(state["sill"])
        weighted = precision @ (self._columns(direction, depth)[:, -2:] @ [-gain, 1])
        sweeps = round(self._sweeps)
        sweep_field(self._blocks, heading, self._tilt, precision, weighted, gain, sill, self._dry, depth, sweeps, rng)
        return np.angle(heading), depth

    def _collapse(self, covariance: _Covariance, columns: np.ndarray) -> _Collapsed:
        whitened = covariance.whiten(columns)
        factor = lapack.dpotrf(whitened.T @ whitened + self._prior_gram, lower=True)[0]
        logs = np.log(factor.diagonal())
        evidence = -np.log(covariance.factor.diagonal()).sum() - logs[:-1].sum() - 2 * self._shape * logs[-1]
        log_prior = sum(p.log_density_of_log(log) for p, log in zip(self._priors, covariance.logs, strict=True))
        return _Collapsed(covariance, evidence + log_prior, factor)

    def _trial(self, current: _Collapsed, logs: np.ndarray, columns: np.ndarray) -> tuple[_Collapsed, float]:
        if (logs < self._low).any() or (logs > self._high).any():
            return current, -np.inf
        trial = self._collapse(_Covariance(self._places, logs), columns)
        return trial, trial.log_marginal - current.log_marginal

    def _step(self, current: _Collapsed, columns: np.ndarray, rng: np.random.Generator, tuning: bool) -> _Collapsed:
        normal, step = propose(self._walk, rng)
        trial, log_ratio = self._trial(current, current.covariance.logs + step, columns)
        if tuning:
            adapt(self._walk, normal, log_ratio, min(1.0, 3 * (1 + len(self._tuned)) ** -0.6))
        return trial if log_ratio + rng.standard_exponential() > 0 else current

    def _jump(self, current: _Collapsed, columns: np.ndarray, rng: np.random.Generator) -> _Collapsed:
        """Independence Metropolis from a Student t that is fitted once, to the later tuning draws."""
        if self._fitted is None:
            seen = np.array(self._tuned[len(self._tuned) // 4 :])
            self._fitted = seen.mean(axis=0), np.linalg.cholesky(_WIDENING * np.cov(seen.T) + 1e-3 * np.eye(2))
        centre, spread = self._fitted
        new = rng.standard_normal(2) * np.sqrt(_T_FREEDOM / rng.chisquare(_T_FREEDOM))
        old = np.linalg.solve(spread, current.covariance.logs - centre)
        trial, log_ratio = self._trial(current, centre + spread @ new, columns)
        hastings = (_T_FREEDOM / 2 + 1) * np.log((_T_FREEDOM + new @ new) / (_T_FREEDOM + old @ old))
        return trial if log_ratio + hastings + rng.standard_exponential() > 0 else current

    def _draw_rest(
        self, given: _Collapsed, direction: np.ndarray, depth: np.ndarray, rng: np.random.Generator
    ) -> State:
        factor = given.factor
        sill = factor[-1, -1] ** 2 / 2 / rng.gamma(self._shape)
        whitened = factor[-1, :-1] + np.sqrt(sill) * rng.standard_normal(len(factor) - 1)
        slopes = lapack.dtrtrs(factor[:-1, :-1], whitened, lower=True, trans=1)[0]
        if slopes[-1] < 0:
            direction = direction - np.copysign(np.pi, direction)
        range_km, nugget = np.exp(given.covariance.logs)
        return {
            "beta": self._problem.beta_mean + slopes[:-1],
            "windward_gain": abs(slopes[-1]),
            "sill": sill,
            "range_km": range_km,
            "nugget": nugget,
            "direction": direction[self._rank],
            **({"dry_depth": depth} if depth.size else {}),
        }
