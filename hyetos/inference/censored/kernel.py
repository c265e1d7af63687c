"""The sampler of a censored Gaussian field with Student-t errors: its state, its tuning and its trace."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logit

from hyetos.inference import pc_prior
from hyetos.inference.censored import density
from hyetos.inference.censored.density import Problem, Work
from hyetos.inference.censored.moves import Chain, Proposal, Tables, advance, log_error_size, log_semivariance
from hyetos.inference.sampling import Kernel, State, Stats, Trace

_TAIL_GRID = np.linspace(-14.0, 16.0, 3001)
_FIRST_WINDOW = 10
_SETTLING_DRAWS = 20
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
    and the `dry_depth` of the censored ones below the threshold. A chain with under `FULL_SWEEPS` to a draw takes more
    if it mixes slowly while tuning.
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
        ridge, log_steps = np.eye(problem.prior_sd.size)[density.NUGGET], np.full(4, np.log(0.3))
        self._proposal = Proposal(problem.prior_mean.copy(), np.diag(problem.prior_sd), ridge, log_steps)
        self._proposal.centre[density.NUGGET] -= log_semivariance(problem, problem.prior_mean)
        self._history: list[np.ndarray] = []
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

    def _adapt(self, thetas: np.ndarray, error_sizes: list[float]) -> None:
        """Refit the proposal to the later part of the tuning draws, whenever they have grown by a third."""
        self._history.extend(np.column_stack([thetas, error_sizes]))
        if len(self._history) not in _checkpoints(len(self._history)):
            return
        recent = np.array(self._history[len(self._history) // 3 :])
        covariance, weight = np.cov(recent.T), len(recent) / (len(recent) + 40)
        ridge, covariance = covariance[-1, :-1] / np.sqrt(covariance[-1, -1] + 1e-12), covariance[:-1, :-1]
        ridge = weight * ridge + (1 - weight) * self._proposal.ridge
        floor = (self._proposal.factor**2).sum(axis=1) * 2 / len(recent)
        covariance = weight * covariance + np.diag((1 - weight) * np.diag(covariance) + floor)
        centre = recent.mean(axis=0)[:-1]
        self._proposal = Proposal(centre, np.linalg.cholesky(covariance), ridge, self._proposal.log_steps)

    def _advance(
        self, chain: Chain, work: Work, count: int, tuning: bool, rng: np.random.Generator
    ) -> tuple[Work, Trace, Trace]:
        thetas, rows = np.empty((count, chain.theta.size)), np.empty((count, 3, self._order.size))
        figures, gain = np.empty((count, 3)), 0.7 / np.sqrt(len(self._history) + 10) if tuning else 0.0
        settling = tuning and len(self._history) < _SETTLING_DRAWS
        problem = _with_short_range(self.problem) if settling else self.problem
        work, _ = advance(
            problem, self._tables, chain, work, density.allocate(problem), self._proposal, gain,
            self._sweeps, thetas, rows, figures, rng,
        )  # fmt: skip
        if tuning:
            sheared = thetas.copy()
            sheared[:, density.cheap_start(self.problem) + density.SD] += figures[:, 2]
            sheared[:, density.NUGGET] -= [log_semivariance(self.problem, theta) for theta in thetas]
            self._adapt(sheared, [log_error_size(self.problem, theta) for theta in thetas])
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
        return {name: value[0] for name, value in values.items()}, {"accepted": figures["accepted"][0]}

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        chain, work = self.unpack(self.start(rng))
        for count in np.diff(np.unique([0, *_checkpoints(tune), tune])):
            work, _, _ = self._advance(chain, work, count, True, rng)
        if self._sweeps < FULL_SWEEPS and _mixes_slowly(self._history):
            self._sweeps = FULL_SWEEPS + 1
        _, values, figures = self._advance(chain, work, draws, False, rng)
        return {name: value for name, value in values.items() if value.size}, figures


def _with_short_range(problem: Problem) -> Problem:
    """The problem of the first tuning draws, in which the trend settles.

    With a long range, an off-centre field times its amplitude can stand in for the trend, and traps the chain.
    """
    mean, sd = problem.prior_mean.copy(), problem.prior_sd.copy()
    mean[density.RANGE], sd[density.RANGE] = min(mean[density.RANGE], np.log(5 * problem.spacing)), 0.3
    return problem._replace(prior_mean=mean, prior_sd=sd)


def _mixes_slowly(history: list[np.ndarray]) -> bool:
    """Whether some parameter's later tuning draws have a lag-one autocorrelation above 0.8."""
    if len(history) < 200:
        return False
    recent = np.array(history[len(history) // 2 :])
    return bool(((np.diff(recent, axis=0) ** 2).mean(axis=0) < 2 * (1 - 0.8) * recent.var(axis=0)).any())


def _checkpoints(limit: int) -> list[int]:
    found, count = [], _FIRST_WINDOW
    while count <= limit:
        found.append(count)
        count += max(count // 3, _FIRST_WINDOW)
    return found
