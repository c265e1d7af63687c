"""The censored field over a whole record: what lasts is learnt once, and shared by the steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.drift import check_elevation
from hyetos.fitting.estimate import derive_seed
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Neighbours
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.censored.held_out import HeldOut
from hyetos.models.censored.model import CensoredField
from hyetos.models.space_time import extension, learning
from hyetos.models.space_time.design import Record, StepDesign, facts_of
from hyetos.models.space_time.held_out import held_out
from hyetos.models.space_time.network import labels_of
from hyetos.models.space_time.predict import predict
from hyetos.models.space_time.priors import OF_SOURCES, POOLED, PRIORS, lasting
from hyetos.models.space_time.spells import health_note


@dataclass(frozen=True, kw_only=True, repr=False)
class SpaceTimeField(BayesianModel):
    """`CensoredField` for a whole record, with members that are whole histories.

        z(s, t) = trend(s, t) + loading(s, t)·a(s) + amplitude(s, t)·exp(b(s))·x(s, t)
        x(s, t) = ρ·x(s, t − 1) + √(1 − ρ²)·innovation(s, t)
        θ(t) ~ Normal(a lone step's prior mean + its sd·offset(kind of rain, season),  about its sd·scatter)

    θ holds all of a step's parameters. `pattern` is a and b, two lasting Gaussian processes; `persistence` is ρ.
    The trend also regresses on the grids of the steps before and after. Faulty spells of gauges are left out.

    Personal stations and links are read as in `CensoredField`, and each has a lasting factor, error scale and
    floor, `source_effect`. A total reads the sum of its station's `total_rain` over its steps.

    Parameters
    ----------
    elevation
        False leaves terrain out. Otherwise it is the DEM's or, without one, the heights in the gauge table.
    neighbours
        As for `CensoredField`.
    priors
        Distributions by name, which replace the default priors.

    Examples
    --------
    >>> histories = hy.SpaceTimeField().fit(hours, seed=1).predict(members=20)
    >>> storm = hy.accumulate(histories, "all")
    """

    elevation: bool | None = None
    neighbours: Neighbours | None = 12
    priors: Priors | None = None

    fits_series = whole_histories = True
    max_gauges = 2000
    sources = ("personal", "links", "totals")
    samplers = ("pooled", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"chains": 2, "draws": 32, "tune": 36}
    auto_defaults: ClassVar[dict[str, int]] = {"chains": 4, "draws": 100, "tune": 60}
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {name: (prior.kind,) for name, prior in PRIORS.items()}

    def default_priors(self) -> dict[str, Prior]:
        return PRIORS

    def kernel_takes(self, name: str, prior: Prior) -> bool:
        return prior.kind in self.kernel_priors.get(name, ())

    @property
    def lone(self) -> CensoredField:
        """The model of a step by itself."""
        tail = Priors({"nu": self.priors_for_kernel({})["nu"]}) if "nu" in self.given_priors else None
        terrain = False if self.elevation is False else None
        return CensoredField(elevation=terrain, neighbours=self.neighbours, priors=tail)

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        check_elevation(scene, self.elevation)
        self.lone.check_scene(scene)
        limits.check_gauges(labels_of(scene).size, self.max_gauges, f"{type(self).__name__}, with its other sources")

    def calibrated_grids(self, scene: Scene) -> tuple[str, ...]:
        return tuple(scene.grids)

    def monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        return lasting(posterior).drop_vars(["pattern", "source_effect"], errors="ignore")

    def record(self, scene: Scene, groups: Groups | None = None) -> Record:
        facts = groups["record"] if groups else facts_of(scene, self.lone.optional_layers(scene), self.min_gauges)
        return Record(self, self.lone, scene, facts)

    def _all_steps(self, scene: Scene) -> tuple[Record, list[StepDesign], np.ndarray]:
        """The exact designs, and which of the scene's readings they hold."""
        record = replace(self, neighbours=None).record(scene)
        designs, held = list(learning.designs_of(record, range(scene.step_count))), np.zeros(scene.readings.shape, bool)
        if not designs:
            raise InputError("No step has rain, so there is nothing to declare. Choose other steps.")
        for design in designs:
            held[record.stamps.get_loc(design.stamp), record.stations] = design.read[: record.stations.size]
        return record, designs, held[np.isfinite(scene.readings)]

    def declare(self, data: Places) -> Any:
        from hyetos.models.space_time.declaration import declare

        if data.precip is None:
            raise InputError(
                f"{type(self).__name__} changes how rain depends on the parameters of SpaceTimeField, whose maps "
                "cannot follow that. Add only priors, potentials and observations to it, or write a hy.PyMCModel."
            )
        self.check_exact_size(data.scene)
        record, designs, declared = self._all_steps(data.scene)
        return declare(record, designs, data, declared)

    def declared_readings(self, scene: Scene) -> np.ndarray:
        return self._all_steps(scene)[2]

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        record, designs, _ = self._all_steps(scene)
        names = (*POOLED, *OF_SOURCES, "total_score", "theta", "nu", "innovation", "error_variance")
        moved = [model[name] for name in names if name in model.named_vars]
        return KernelStep(moved, learning.kernel_of(record, learning.problems_of(record, designs)[0]), model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return self.complete(scene, self.learn(scene, sampling), sampling)

    def learn(self, scene: Scene, sampling: Sampling) -> Groups:
        """What lasts. The posterior holds the steps too if the record is short, and then `blocks` is empty."""
        record = self.record(scene)
        if sampling.sampler == "nuts":
            groups = self.sample_declaration(scene, sampling, target_accept=0.9) | {"record": record.facts}
        else:
            groups = learning.learn(record, sampling)
        if "time" in groups["posterior"].dims:
            groups["posterior"] = learning.with_links(record, groups["posterior"])
        return groups

    def blocks(self, scene: Scene, learnt: Groups) -> list[np.ndarray]:
        """The steps that have yet to `follow`."""
        return [] if "time" in learnt["posterior"].dims else learning.blocks_of(learnt["record"])

    def follow(self, window: Scene, learnt: Groups, sampling: Sampling, steps: np.ndarray) -> Groups:
        """The groups that predict one block. `steps` count in the `window`, which reaches `MARGIN` steps beyond."""
        draws = learning.followed(self.record(window, learnt), learnt["posterior"], sampling.seed, steps)
        return learnt | {"posterior": learnt["posterior"].merge(draws, join="exact", compat="override")}

    def complete(self, scene: Scene, learnt: Groups, sampling: Sampling) -> Groups:
        """The groups with all steps."""
        record, posterior = self.record(scene, learnt), learnt["posterior"]
        parts = [learning.followed(record, posterior, sampling.seed, steps) for steps in self.blocks(scene, learnt)]
        if parts := [part for part in parts if part.sizes.get("time")]:
            posterior = posterior.merge(xr.concat(parts, "time", coords="minimal"), join="exact", compat="override")
        return learnt | {"posterior": posterior}

    def carry_over(self, scene: Scene, groups: Groups, later: Scene, seed: int) -> tuple[Scene, Groups]:
        """The later scene as it is fitted, and what its steps follow, as from `learn`."""
        rng = np.random.default_rng(derive_seed(seed, None, "carry over"))
        return extension.carried_over(self.record(scene, groups), groups, later, rng)

    def fit_note(self, groups: Groups) -> str:
        return health_note(groups)

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(_kept_record(self, scene, groups), groups["posterior"], sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        def score(held: HeldOut, readings: np.ndarray) -> np.ndarray:
            half, amounts = held.link.wet_threshold, np.nan_to_num(readings)
            lower = np.where(amounts < half, 0, np.maximum(amounts - half, half))
            return held.log_probability(lower, np.where(amounts < half, half, amounts + half))

        return self._at_readings(scene, groups, score)

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        return self._at_readings(scene, groups, lambda held, _: held.replicate(rng))

    def _at_readings(
        self, scene: Scene, groups: Groups, compute: Callable[[HeldOut, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Zero at a dry step, which is predicted with certainty, and NaN where the record's fit does not reach."""
        record, posterior = self.record(scene, groups), groups["posterior"]
        values = np.full((posterior["persistence"].size, *scene.readings.shape), np.nan)
        values[:, [record.is_dry(step) for step in range(scene.step_count)]] = 0
        for step, held in held_out(record, posterior) if "time" in posterior.dims else ():
            values[:, step, record.stations] = compute(held, scene.readings[step, record.stations])
        return values[:, np.isfinite(scene.readings)].reshape(*posterior["persistence"].shape, -1)


_latest_record: list[Record] = []


def _kept_record(model: SpaceTimeField, scene: Scene, groups: Groups) -> Record:
    """Consecutive steps share their record, and with it their neighbours' smoothed grids."""
    for record in _latest_record:
        if record.model is model and record.given is scene and record.facts is groups["record"]:
            return record
    _latest_record[:] = [record := model.record(scene, groups)]
    return record
