"""The sampling driver: runs a kernel directly, or a PyMC model, and returns ArviZ groups."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the thread controller looks for it)
import xarray as xr
from threadpoolctl import ThreadpoolController

from hyetos.progress import can_draw

type State = dict[str, Any]
type Stats = dict[str, float]
type Trace = dict[str, np.ndarray]
type Groups = dict[str, xr.Dataset]
type Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, or a pool's


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How to sample, in PyMC's words."""

    seed: int
    draws: int = 500
    tune: int = 500
    chains: int = 4
    cores: int = 1
    sampler: str = ""
    progressbar: bool = False
    auto: bool = False  # `draws` is the first length to try

    def generators(self) -> list[np.random.Generator]:
        """One stream a chain, so that the result does not depend on `cores`."""
        return np.random.default_rng(self.seed).spawn(self.chains)


class Kernel(ABC):
    """A Markov kernel on named, untransformed values; the names are those of the PyMC declaration."""

    stat_names: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """Reset any adaptation, and return a dispersed first state."""

    @abstractmethod
    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        """One transition. It must not change `state`, which other step methods may have moved."""

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        """A whole chain: its values and statistics, with draws along the first axis."""
        state = self.start(rng)
        for _ in range(tune):
            state, _ = self.sweep(state, rng, True)
        states, stats = [], []
        for _ in range(draws):
            state, stat = self.sweep(state, rng, False)
            states.append(state)
            stats.append(stat)
        return stack(states), stack(stats)

    def run_chains(
        self, generators: Sequence[np.random.Generator], tune: int, draws: int, spread: Spread
    ) -> list[tuple[Trace, Trace]]:
        """A chain for each generator, on shallow copies of the kernel."""
        return list(spread(lambda rng: copy.copy(self).run(rng, tune, draws), generators))


def stack(rows: Sequence[Mapping[str, Any]]) -> Trace:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@cache
def _thread_controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS to one thread: its rounding, and so a seeded chain, varies with the thread count."""
    with _thread_controller().limit(limits=1):
        yield


def sample_kernel(
    kernel: Kernel, sampling: Sampling, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> Groups:
    """Drive a kernel without compiling a PyMC model. With several cores, chains run on threads."""
    with ThreadPoolExecutor(sampling.cores) as pool:
        spread: Spread = map if sampling.cores == 1 else pool.map
        chains = kernel.run_chains(sampling.generators(), sampling.tune, sampling.draws, spread)
    values, stats = (stack(part) for part in zip(*chains, strict=True))
    return {"posterior": as_draws(values, dims, coords), "sample_stats": as_draws(stats, {}, {})}


def as_draws(values: Trace, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]) -> xr.Dataset:
    """Label (chain, draw, ...) arrays as ArviZ expects."""
    draws = xr.Dataset({name: (("chain", "draw", *dims.get(name, ())), v) for name, v in values.items()})
    return draws.assign_coords(
        {dim: np.asarray(coords[str(dim)]) if dim in coords else np.arange(n) for dim, n in draws.sizes.items()}
    )


def sample_model(model: Any, sampling: Sampling, **options: Any) -> Groups:
    """Run `pm.sample` on a PyMC model: nutpie, unless `options` holds a `step`."""
    import pymc as pm

    tree = pm.sample(
        draws=sampling.draws,
        tune=sampling.tune,
        chains=sampling.chains,
        cores=sampling.cores,
        random_seed=sampling.seed,
        progressbar=sampling.progressbar and can_draw(),
        compute_convergence_checks=False,
        model=model,
        **options,
    )
    posterior, stats = (tree[name].to_dataset().drop_attrs() for name in ("posterior", "sample_stats"))
    unconstrained = [name for name in posterior.data_vars if str(name).endswith("__")]
    unsaveable = [name for name, stat in stats.data_vars.items() if stat.dtype == object]
    return {"posterior": posterior.drop_vars(unconstrained), "sample_stats": stats.drop_vars(unsaveable)}


def flat_draws(posterior: xr.Dataset) -> Trace:
    """The posterior as plain arrays, with all chains along the first axis."""
    arrays = {str(name): posterior.variables[name].values for name in posterior.data_vars}
    return {name: one.reshape(one.shape[0] * one.shape[1], *one.shape[2:]) for name, one in arrays.items()}


def states_of(posterior: xr.Dataset) -> list[State]:
    """The posterior as a state for each draw, chain after chain."""
    draws = flat_draws(posterior)
    return [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]


def spread_indices(total: int, count: int) -> np.ndarray:
    """`count` draws spread evenly over all chains; they repeat only if there are too few."""
    return ((np.arange(count) + 0.5) * total / max(count, 1)).astype(int)
