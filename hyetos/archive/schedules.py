"""How a model's steps become jobs: each fitted alone, or all from one fit of the series."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from hyetos.archive.steps import StepInput, StepWork
from hyetos.data import fingerprint
from hyetos.data.scene import Scene
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.models.space_time.spells import health_attrs
from hyetos.workers import Outcome, Pool


class Schedule(ABC):
    """`digests` holds those of the inputs of steps in flight, where a step depends on no others."""

    def __init__(self, work: StepWork, scene: Scene, progressbar: bool) -> None:
        self.work, self.scene = work, scene
        self.sampling = replace(work.sampling, progressbar=progressbar)
        self.digests: dict[int, str] = {}

    @abstractmethod
    def outcomes(self, pool: Pool, steps: list[int], reported: int | None) -> Iterator[tuple[int, Outcome]]:
        """Each step's `StepOutput`, in any order. The fit of the `reported` step will be asked for."""

    @abstractmethod
    def fit_around(self, step: int) -> Fit:
        """A fit that holds the step."""

    def attrs(self) -> dict[str, str]:
        """What the output says of the whole record."""
        return {}

    def depends_on(self) -> dict[str, str]:
        """Digests of whatever the maps depend on besides the scene and the work."""
        return {}


class SeparateSteps(Schedule):
    _kept: tuple[int, Fit] | None = None

    def outcomes(self, pool: Pool, steps: list[int], reported: int | None) -> Iterator[tuple[int, Outcome]]:
        def prepare(step: int) -> StepInput:
            scene = self.scene.step(step).portable()
            self.digests[step] = fingerprint.step_digest(scene)
            return StepInput(scene, keep_fit=step == reported)

        for step, outcome in pool.run(self.work, steps, prepare):
            if outcome.error is None and outcome.value.fit:
                self._kept = step, outcome.value.fit
            yield step, outcome

    def fit_around(self, step: int) -> Fit:
        if self._kept and self._kept[0] == step:
            return self._kept[1]
        return fit_scene(self.work.model, self.scene.step(step), self.sampling)


class WholeSeries(Schedule):
    """One fit serves all steps, and it stays here with the files that it reads."""

    @cached_property
    def fit(self) -> Fit:
        return fit_scene(self.work.model, self.scene, self.sampling)

    def outcomes(self, pool: Pool, steps: list[int], reported: int | None) -> Iterator[tuple[int, Outcome]]:
        fit = self.fit
        return Pool().run(self.work, steps, lambda step: StepInput(fit, step))

    def fit_around(self, step: int) -> Fit:
        return self.fit

    def attrs(self) -> dict[str, str]:
        return health_attrs(self.fit.estimates[0].groups)
