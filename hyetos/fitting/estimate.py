"""One run of a model's estimator: a time step, or the whole of a series."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.fading import blend
from hyetos.fitting.gaps import (
    check_gauge_count,
    covered,
    describe_step,
    sparse_layers,
    split_by_gaps,
    with_own_sources,
)
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.convergence import GOOD_ESS, LONGER_RUNS, Convergence, check_convergence
from hyetos.inference.sampling import Groups, Sampling, single_threaded, spread_indices

if TYPE_CHECKING:
    from hyetos.fitting.contracts import BayesianModel, Model

_FALLBACK_DRAWS = 200  # a map mixes no more


def derive_seed(seed: int, time: pd.Timestamp | None, purpose: str) -> int:
    """A step's seed follows from the run's seed and its time, not from its place in the run."""
    stamp = 0 if time is None else time.value % 2**64
    return int(np.random.SeedSequence([seed, stamp, zlib.crc32(purpose.encode())]).generate_state(1)[0])


@dataclass(eq=False)
class Estimate:
    """`dropped` names the layers that this run does without. A `dry` estimate has no groups."""

    model: "Model"
    scene: Scene
    sampling: Sampling
    groups: Groups
    dropped: tuple[str, ...] = ()
    dry: bool = False
    _fallbacks: dict[tuple[str, ...], Self] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(cls, model: "Model", scene: Scene, sampling: Sampling) -> Self:
        check_gauge_count(model, scene)
        if model.bayesian and all(with_own_sources(model, scene).step(i).is_dry() for i in range(scene.step_count)):
            return cls(model, scene, sampling, {}, dry=True)
        dropped = sparse_layers(model, scene)
        if dropped:
            warnings.warn(
                f"{', '.join(dropped)}: too few gauges have a value there{describe_step(scene)}, so it is not used.",
                DataWarning,
                stacklevel=2,
            )
        return cls.run(model, scene, sampling, dropped)

    @classmethod
    def run(cls, model: "Model", scene: Scene, sampling: Sampling, dropped: tuple[str, ...]) -> Self:
        estimate = cls(model, scene, sampling, {}, dropped)
        estimate._sample(estimate.seeded)
        return estimate

    @property
    def seeded(self) -> Sampling:
        """The sampling as the model's hooks get it."""
        times = self.scene.times
        return replace(self.sampling, seed=derive_seed(self.sampling.seed, None if times is None else times[0], "fit"))

    def _estimate(self, sampling: Sampling) -> Groups:
        return self.model.estimate(self.seen, sampling)

    def _sample(self, first: Sampling) -> None:
        """With draws="auto", run again for longer until the standard is met. Lengths that cannot do are skipped."""
        multiple = 1
        while True:
            sampling = replace(first, draws=multiple * first.draws, tune=min(multiple, 4) * first.tune)
            with single_threaded():
                self.groups = self._estimate(sampling)
            if not first.auto or multiple == LONGER_RUNS[-1] or self.convergence.meets_standard:
                return
            needed = multiple * np.clip(GOOD_ESS / self.convergence.ess_bulk_min, 2, 4)
            multiple = next((longer for longer in LONGER_RUNS if longer >= needed), LONGER_RUNS[-1])
            del self.convergence

    @cached_property
    def seen(self) -> Scene:
        """The scene as the model's hooks get it."""
        return self.model.usable_gauges(covered(self.model, self.scene, self.dropped))

    @cached_property
    def predictor(self) -> Any:
        return self.model.predictor(self.seen)

    @cached_property
    def convergence(self) -> Convergence:
        if self.dry or not self.model.bayesian:
            return Convergence()
        return check_convergence(
            cast("BayesianModel", self.model).monitored(self.groups["posterior"]), self.groups.get("sample_stats")
        )

    def without(self, dropped: tuple[str, ...]) -> Self:
        if dropped == self.dropped:
            return self
        if dropped not in self._fallbacks:
            # Further chains would serve the convergence check, which only the main run gets.
            draws = self.groups["posterior"].sizes["draw"] if self.sampling.auto else self.sampling.draws
            draws = min(draws, _FALLBACK_DRAWS) if self.model.fades_into_gaps else draws
            sampling = replace(self.sampling, chains=1, draws=draws, auto=False)
            self._fallbacks[dropped] = self.run(self.model, self.scene, sampling, dropped)
        return self._fallbacks[dropped]

    def predict(self, sites: Sites, request: Request) -> Prediction:
        if self.dry:
            return Prediction.dry(len(sites), request.members, request.levels)
        parts, fade = [], self.model.fades_into_gaps and self.predictor is self.model
        request = replace(request, all_sites=len(sites)) if fade else request
        for dropped, index, weight in split_by_gaps(self.model, self.scene, self.dropped, sites, fade):
            estimate, some = self.without(dropped), sites if index.size == len(sites) else sites[index]
            with single_threaded():
                parts.append(
                    (index, weight, estimate.predictor.predict_sites(estimate.seen, estimate.groups, some, request))
                )
        if len(parts) == 1:
            return parts[0][2]
        if fade:
            return blend(parts, len(sites), request)
        return Prediction.assemble([(index, part) for index, _, part in parts], len(sites))

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        return self._at_readings(lambda run: run.predictor.log_likelihood(run.seen, run.groups))

    @cached_property
    def replicates(self) -> np.ndarray:
        time = None if self.scene.times is None else self.scene.times[0]
        rng = np.random.default_rng(derive_seed(self.sampling.seed, time, "replicate"))
        return self._at_readings(lambda run: run.predictor.replicate(run.seen, run.groups, rng))

    def _at_readings(self, compute: Callable[[Self], np.ndarray]) -> np.ndarray:
        """(chain, draw, reading). Gauges in a gap go to the run that predicts there, so all models have the same."""
        station, sizes = np.nonzero(np.isfinite(self.scene.readings))[1], self.groups["posterior"].sizes
        result = np.full((sizes["chain"], sizes["draw"], station.size), np.nan)
        names = self.scene.gauges["station"].values[station]
        for dropped, index, _ in split_by_gaps(self.model, self.scene, self.dropped, self.scene.gauge_sites[station]):
            estimate = self.without(dropped)
            with single_threaded():
                values = compute(estimate)
            values = values[:, spread_indices(values.shape[1], sizes["draw"])]
            scored = np.flatnonzero(np.isin(names, estimate.seen.gauges["station"].values))
            index = np.intersect1d(index, scored)
            result[..., index] = values[..., np.searchsorted(scored, index)]
        return result

    @cached_property
    def prior_names(self) -> list[str]:
        """The parameters of the `log_prior` group."""
        model = cast("BayesianModel", self.model)
        names = list(model.default_priors())
        if model.is_extended:
            from hyetos.fitting.declared import prior_names

            names += [name for name in prior_names(model.declaration(self.seen)) if name not in model.unmonitored]
        return [name for name in dict.fromkeys(names) if name in self.groups["posterior"]]

    @cached_property
    def log_prior(self) -> dict[str, np.ndarray]:
        from hyetos.fitting.declared import log_prior

        values = log_prior(cast("BayesianModel", self.model).declaration(self.seen), self.groups, self.prior_names)
        return dict(zip(self.prior_names, values, strict=True))
