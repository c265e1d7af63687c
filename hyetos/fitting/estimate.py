"""One run of a model's estimator: a time step, or the whole of a series."""

import warnings
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning
from hyetos.fitting.gaps import check_gauge_count, covered, describe_step, sparse_layers, split_by_gaps
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.convergence import Convergence, check_convergence
from hyetos.inference.sampling import Groups, Sampling, single_threaded

if TYPE_CHECKING:
    from hyetos.fitting.contracts import BayesianModel, Model


def derive_seed(seed: int, time: pd.Timestamp | None, purpose: str) -> int:
    """A step's seed follows from the run's seed and its time, not from its place in the run."""
    stamp = 0 if time is None else time.value % 2**64
    return int(np.random.SeedSequence([seed, stamp, zlib.crc32(purpose.encode())]).generate_state(1)[0])


def readings_group(scene: Scene) -> xr.Dataset:
    """The readings that are not missing: along `station`, or along `reading` if there are several steps."""
    present = np.isfinite(scene.readings)
    step, station = np.nonzero(present)
    names = scene.gauges["station"].values[station]
    if scene.times is None or scene.times.size == 1:
        return xr.Dataset({"precip": ("station", scene.readings[present])}, {"station": names})
    coords = {"station": ("reading", names), "time": ("reading", scene.times.values[step])}
    return xr.Dataset({"precip": ("reading", scene.readings[present])}, coords)


def dithered(log_likelihood: np.ndarray) -> np.ndarray:
    """ArviZ refuses a reading whose likelihood is the same in every draw, as that of a surely dry gauge is."""
    return log_likelihood - 1e-9 * np.random.default_rng(0).random((*log_likelihood.shape[:2], 1))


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
        if model.bayesian and all(scene.step(i).is_dry() for i in range(scene.step_count)):
            return cls(model, scene, sampling, {}, dry=True)
        dropped = sparse_layers(model, scene)
        if dropped:
            warnings.warn(
                f"{', '.join(dropped)}: too few gauges have a value there{describe_step(scene)}, so it is not used.",
                DataWarning,
                stacklevel=2,
            )
        return cls._run(model, scene, sampling, dropped)

    @classmethod
    def _run(cls, model: "Model", scene: Scene, sampling: Sampling, dropped: tuple[str, ...]) -> Self:
        estimate = cls(model, scene, sampling, {}, dropped)
        seed = derive_seed(sampling.seed, None if scene.times is None else scene.times[0], "fit")
        with single_threaded():
            estimate.groups = model.estimate(estimate.seen, replace(sampling, seed=seed))
        return estimate

    @cached_property
    def seen(self) -> Scene:
        """The scene as the model's hooks get it."""
        return covered(self.model, self.scene, self.dropped)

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
            self._fallbacks[dropped] = self._run(self.model, self.scene, replace(self.sampling, chains=1), dropped)
        return self._fallbacks[dropped]

    def predict(self, sites: Sites, request: Request) -> Prediction:
        if self.dry:
            return Prediction.dry(len(sites), request.members)
        parts = []
        for dropped, index in split_by_gaps(self.model, self.scene, self.dropped, sites):
            estimate = self.without(dropped)
            whole = index.size == len(sites)
            with single_threaded():
                part = self.model.predict_sites(
                    estimate.seen, estimate.groups, sites if whole else sites[index], request
                )
            if whole:
                return part
            parts.append((index, part))
        return Prediction.assemble(parts, len(sites))

    @cached_property
    def tree(self) -> Groups:
        """The groups with the readings and, for a Bayesian model, their pointwise log-likelihood."""
        observed, station = readings_group(self.scene), np.nonzero(np.isfinite(self.scene.readings))[1]
        groups = {**self.groups, "observed_data": observed}
        if self.model.bayesian and not self.dry and station.size:
            draws = {axis: self.groups["posterior"][axis].values for axis in ("chain", "draw")}
            pointwise = (("chain", "draw", *observed.dims), dithered(self.log_likelihood(station)))
            groups["log_likelihood"] = xr.Dataset({"precip": pointwise}, {**observed.coords, **draws})
        return groups

    def log_likelihood(self, station: np.ndarray) -> np.ndarray:
        """Gauges in a gap are scored by the run that predicts there, so all models score the same gauges."""
        model, sizes = cast("BayesianModel", self.model), self.groups["posterior"].sizes
        result = np.empty((sizes["chain"], sizes["draw"], station.size))
        names = self.scene.gauges["station"].values[station]
        for dropped, index in split_by_gaps(model, self.scene, self.dropped, self.scene.gauge_sites[station]):
            estimate = self.without(dropped)
            with single_threaded():
                values = model.log_likelihood(estimate.seen, estimate.groups)
            scored = np.flatnonzero(np.isin(names, estimate.seen.gauges["station"].values))
            result[..., index] = values[..., np.searchsorted(scored, index)]
        return result
