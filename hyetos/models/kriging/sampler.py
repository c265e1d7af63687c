"""The collapsed sampler for a Gaussian process with a linear trend.

    z ~ N(Xβ, σ²(R(range) + nugget·I)),   β | σ² ~ N(m, σ²V) or flat,   σ² ~ InverseGamma(a, b)

β and σ² integrate out, which leaves two dimensions. All that the rest needs is log|R + nugget·I| and one small
Cholesky factor. Both are smooth in the logs of range and nugget, so they are tabulated at Chebyshev nodes (one
eigendecomposition a range) and interpolated. Independence Metropolis from a fine grid then gives nearly
independent draws, at a cost a draw that does not grow with the data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import eigh

from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.sampling import Kernel, State, Stats, Trace

# (range, nuggets, columns) -> log|K| and columnsᵀ K⁻¹ columns for each nugget, where K = R + nugget·I
type GramFunction = Callable[[float, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

NO_NUGGET = 1e-6
_NODES_PER_LOG_UNIT = 2.6
_PROPOSAL_CELLS = 96
_REACHES = (5, 8, 16, 32, 64)  # in prior sds


@dataclass(frozen=True, eq=False)
class ConjugatePrior:
    """`relative_sd` is √diag V; infinite entries are flat priors. Without `nugget` there is none."""

    mean: np.ndarray
    relative_sd: np.ndarray
    shape: float
    scale: float
    range_km: Bounded
    nugget: Bounded | None


def dense_gram(correlations: Callable[[float], np.ndarray]) -> GramFunction:
    def gram(range_km: float, nuggets: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eigenvalues, eigenvectors = eigh(correlations(range_km), driver="evd", check_finite=False)
        rotated, spectrum = eigenvectors.T @ columns, np.maximum(eigenvalues, 0) + nuggets[:, None]
        return np.log(spectrum).sum(axis=1), (rotated.T / spectrum[:, None, :]) @ rotated

    return gram


class CollapsedKernel(Kernel):
    """Updates `beta`, `sill`, `range_km` and `nugget` together."""

    stat_names = ("accepted",)

    def __init__(self, values: np.ndarray, design: np.ndarray, gram: GramFunction, prior: ConjugatePrior) -> None:
        self._prior, self._terms = prior, design.shape[1]
        self._shape = prior.shape + (values.size - np.isinf(prior.relative_sd).sum()) / 2
        nugget = prior.nugget or Bounded(NO_NUGGET, NO_NUGGET * (1 + 1e-9))
        self._priors = (prior.range_km, nugget)
        self._cells = np.array([_PROPOSAL_CELLS, _PROPOSAL_CELLS if prior.nugget else 1])
        centres = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in self._cells), indexing="ij"), -1)
        # A prior without bounds is tabulated further out until the posterior has no mass at the table's open edges.
        is_open = np.array([[p.lower == 0, p.upper == np.inf] for p in self._priors])
        for reach in _REACHES:
            self._low, self._high = np.transpose([p.log_bounds(reach) for p in self._priors])
            self._tabulate(np.column_stack([design, values - design @ prior.mean]), gram)
            log_mass = self._log_marginal(centres.reshape(-1, 2))
            mass = np.exp(log_mass - log_mass.max())
            edges = np.array([mass.reshape(self._cells).sum(axis)[[0, -1]] for axis in (1, 0)])
            if (edges[is_open] < 1e-4 * mass.sum()).all():
                break
        # A uniform share bounds the importance weights, so that no start is sticky.
        self._proposal = 0.995 * mass / mass.sum() + 0.005 / mass.size

    def _tabulate(self, columns: np.ndarray, gram: GramFunction) -> None:
        counts = np.ceil(_NODES_PER_LOG_UNIT * (self._high - self._low)).astype(int) + 4
        nodes = [chebyshev.chebpts1(count) for count in counts]
        ranges, nuggets = (
            np.exp(lo + (hi - lo) * (x + 1) / 2) for x, lo, hi in zip(nodes, self._low, self._high, strict=True)
        )
        log_det, grams = map(np.array, zip(*(gram(r, nuggets, columns) for r in ranges), strict=True))
        # The last diagonal entry of this factor is the root of twice σ²'s posterior scale.
        factor = np.linalg.cholesky(grams + np.diag([*self._prior.relative_sd**-2.0, 2 * self._prior.scale]))
        diagonal = np.arange(self._terms + 1)
        factor[..., diagonal, diagonal] = np.log(factor[..., diagonal, diagonal])
        log_diagonal = factor[..., diagonal, diagonal]
        evidence = -log_det / 2 - log_diagonal[..., :-1].sum(-1) - 2 * self._shape * log_diagonal[..., -1]
        first, second = (np.linalg.inv(chebyshev.chebvander(x, x.size - 1)) for x in nodes)
        self._evidence = np.einsum("ai,bj,ij->ab", first, second, evidence, optimize=True)
        self._factor = np.einsum("ai,bj,ijkl->abkl", first, second, factor, optimize=True)

    def _interpolate(self, table: np.ndarray, position: np.ndarray) -> np.ndarray:
        first, second = (chebyshev.chebvander(2 * position[:, k] - 1, table.shape[k] - 1) for k in (0, 1))
        return np.einsum("nb...,nb->n...", np.tensordot(first, table, 1), second)

    def _logs(self, position: np.ndarray) -> np.ndarray:
        return self._low + (self._high - self._low) * position

    def _log_marginal(self, position: np.ndarray) -> np.ndarray:
        """Log posterior of the logs of range and nugget, at positions in the unit square of their bounds."""
        logs = self._logs(position)
        log_prior = sum(prior.log_density_of_log(logs[:, k]) for k, prior in enumerate(self._priors))
        return self._interpolate(self._evidence, position) + log_prior

    def _conditional(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Given range and nugget: U and c with U(β − m) ~ N(c, σ²I), and the scale of σ²."""
        factor = self._interpolate(self._factor, position)
        diagonal = np.arange(self._terms + 1)
        factor[:, diagonal, diagonal] = np.exp(factor[:, diagonal, diagonal])
        return factor[:, :-1, :-1].transpose(0, 2, 1), factor[:, -1, :-1], factor[:, -1, -1] ** 2 / 2

    def _position(self, state: State) -> np.ndarray:
        logs = np.log([state["range_km"], state["nugget"] if self._prior.nugget else NO_NUGGET])
        return np.clip((logs - self._low) / (self._high - self._low), 0, 1 - 1e-12)[None]

    def log_density(self, state: State) -> float:
        """The joint log density that the kernel samples, up to a constant."""
        position, sill = self._position(state), state["sill"]
        upper, centre, scale = (part[0] for part in self._conditional(position))
        misfit = upper @ (state["beta"] - self._prior.mean) - centre
        log_beta = np.log(np.diag(upper)).sum() - self._terms / 2 * np.log(sill) - misfit @ misfit / (2 * sill)
        log_sill = self._shape * np.log(scale) - (self._shape + 1) * np.log(sill) - scale / sill
        return float(self._log_marginal(position)[0] - self._logs(position).sum() + log_sill + log_beta)

    def _propose(self, count: int, rng: np.random.Generator) -> np.ndarray:
        cell = np.unravel_index(rng.choice(self._proposal.size, count, p=self._proposal), tuple(self._cells))
        return (np.column_stack(cell) + rng.random((count, 2))) / self._cells

    def _chain(self, first: np.ndarray, count: int, rng: np.random.Generator) -> tuple[Trace, Trace]:
        candidates = np.concatenate([first, self._propose(count, rng)])
        cell = np.ravel_multi_index(tuple((candidates * self._cells).astype(int).T), tuple(self._cells))
        log_weight = (self._log_marginal(candidates) - np.log(self._proposal[cell])).tolist()
        visited, current = np.empty(count, int), 0
        for step, slack in enumerate(rng.exponential(size=count).tolist()):
            if log_weight[step + 1] + slack > log_weight[current]:
                current = step + 1
            visited[step] = current
        upper, centre, scale = self._conditional(candidates[visited])
        sill = scale / rng.gamma(self._shape, size=count)
        whitened = centre + np.sqrt(sill)[:, None] * rng.standard_normal(centre.shape)
        range_km, nugget = np.exp(self._logs(candidates[visited])).T
        beta = self._prior.mean + np.linalg.solve(upper, whitened[..., None])[..., 0]
        values = {
            "beta": beta,
            "sill": sill,
            "range_km": range_km,
            **({"nugget": nugget} if self._prior.nugget else {}),
        }
        return values, {"accepted": (visited == np.arange(1, count + 1)).astype(float)}

    def start(self, rng: np.random.Generator) -> State:
        return {name: values[0] for name, values in self._chain(rng.random((1, 2)), 1, rng)[0].items()}

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        values, stats = self._chain(self._position(state), 1, rng)
        return {name: value[0] for name, value in values.items()}, {"accepted": stats["accepted"][0]}

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        values, stats = self._chain(rng.random((1, 2)), tune + draws, rng)
        return {name: v[tune:] for name, v in values.items()}, {name: v[tune:] for name, v in stats.items()}
