"""A record of any length: what lasts is learnt once, then blocks of steps follow it, and each step is mapped."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hyetos.archive.schedules import Schedule
from hyetos.archive.steps import StepInput, StepWork
from hyetos.data import fingerprint
from hyetos.data.scene import Scene
from hyetos.data.sources import TOTALS
from hyetos.data.time.intervals import END, START, intervals_of
from hyetos.errors import InputError
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.inference.sampling import Groups, Sampling, single_threaded
from hyetos.models.space_time.spells import HEALTH, health_attrs
from hyetos.workers import Outcome, Pool

_BYTES_READ_AHEAD, _BYTES_IN_FLIGHT = 2**27, 2**30
_UNREADABLE = (InputError, OSError)


def runs_in_blocks(model: Any) -> bool:
    """A subclass with its own declaration is compared with the built-in one on the whole record."""
    return hasattr(model, "follow") and not model.is_extended


class _Learning(Estimate):
    def _estimate(self, sampling: Sampling) -> Groups:
        model: Any = self.model
        return model.learn(self.seen, sampling)


class _Forgiving(Scene):
    """To the other steps, a grid that cannot be used is a gap. Its own step fails."""

    def field(self, name: str) -> xr.DataArray:
        self.require_one_step()
        try:
            return super().field(name)
        except _UNREADABLE:
            grid = self.grids[name].isel(time=0, missing_dims="ignore")
            return grid.copy(data=np.full(grid.shape, np.nan))


def _in_memory(grid: xr.DataArray) -> xr.DataArray:
    try:
        return grid.compute()
    except _UNREADABLE:
        if grid.sizes.get("time", 1) == 1:
            return grid.copy(data=np.full(grid.shape, np.nan, np.float32))
        return grid.copy(data=np.concatenate([_in_memory(grid.isel(time=[step])) for step in range(len(grid))]))


def _between(scene: Scene, first: int, stop: int) -> Scene:
    """Consecutive steps, with only the longer totals that reach into them."""
    window = scene if stop - first == scene.step_count else scene.take_steps(np.arange(first, stop))
    if (totals := window.totals) is None or (steps := intervals_of(window.gauges)) is None:
        return window
    inside = (totals[END].values > steps.start[0]) & (totals[START].values < steps.end[-1])
    return window.replace(sources=window.sources | {TOTALS: totals.isel(total=inside)})


class _Block(NamedTuple):
    """The `steps` of a block count in a `window` of the scene, which starts at its step `first`."""

    window: Scene
    first: int
    steps: np.ndarray
    groups: Groups


def _follow(model: Any, sampling: Sampling, block: _Block) -> Groups:
    seen = Estimate(model, block.window, sampling, block.groups).seen
    with single_threaded():
        return model.follow(seen, block.groups, sampling, block.steps)


class LearntRecord(Schedule):
    """Only the blocks in flight are in memory. `carried` is what an earlier record has taught, if any."""

    def __init__(self, work: StepWork, scene: Scene, progressbar: bool, carried: Estimate | None = None) -> None:
        from hyetos.models.space_time import extension, learning

        super().__init__(work, scene, progressbar)
        self._model: Any = work.model
        self._carried, self._extension, self._margin = carried, extension, learning.MARGIN
        self._record = _Forgiving.__new__(_Forgiving).replace(**vars(scene))

    @cached_property
    def _learnt(self) -> Estimate:
        return self._carried or fit_scene(self._model, self._record, self.sampling, kind=_Learning).estimates[0]

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """None are left where the record is dry, or so short that its steps were learnt with the rest."""
        return [] if self._learnt.dry else self._model.blocks(self._record, self._learnt.groups)

    @property
    def _follow(self) -> Any:
        return partial(_follow, self._model, self.work.sampling if self._carried else self._learnt.seeded)

    def attrs(self) -> dict[str, str]:
        return {HEALTH: "[]"} | health_attrs(self._learnt.groups)

    def depends_on(self) -> dict[str, str]:
        groups = self._carried.groups.values() if self._carried else ()
        parts = [group[name].values for group in groups for name in sorted(map(str, group.data_vars))]
        return {"fit": fingerprint.digest(*parts)} if parts else {}

    def _bytes(self, steps: int) -> int:
        return sum(grid.nbytes for grid in self.scene.grids.values()) * steps // self.scene.step_count

    def _block(self, source: _Block, steps: np.ndarray, margin: int, in_memory: bool = False) -> _Block:
        """Some of the steps of a larger one."""
        first, stop = max(steps[0] - margin, 0), min(steps[-1] + margin + 1, source.window.step_count)
        window = _between(source.window, first, stop)
        # Each step is read for its neighbours too, so a small window is read just once.
        if in_memory or self._bytes(stop - first) <= _BYTES_READ_AHEAD:
            window = window.replace(grids={name: _in_memory(grid) for name, grid in window.grids.items()})
        groups = source.groups and self._extension.part_of(source.groups, window)
        return _Block(window, source.first + first, steps - first, groups)

    @cached_property
    def _whole(self) -> _Block:
        return _Block(self._record, 0, np.arange(self.scene.step_count), self._learnt.groups)

    def _fit(self, window: Scene, groups: Groups) -> Fit:
        estimate = Estimate(self._model, window, self.work.sampling, groups, dry=self._learnt.dry)
        estimate.convergence = self._learnt.convergence
        return Fit(self._model, window, self.work.sampling, [estimate])

    def _followed(self, pool: Pool, wanted: np.ndarray) -> Iterator[tuple[int, _Block | Exception]]:
        """Each wanted step, with its block and that block's draws. Blocks are begun only as steps are taken."""
        begun: dict[int, _Block] = {}

        def prepare(number: int) -> _Block:
            begun[number] = self._block(self._whole, self._blocks[number], self._margin, not pool.is_local)
            return begun[number]

        numbers = [number for number, steps in enumerate(self._blocks) if wanted[steps].any()]
        most = 1 + _BYTES_IN_FLIGHT // (1 + self._bytes(self._blocks[0].size + 2 * self._margin))
        for number, outcome in pool.run(self._follow, numbers, prepare, most):
            found = outcome.error or begun[number]._replace(groups=outcome.value)
            begun.pop(number, None)
            yield from ((int(step), found) for step in self._blocks[number] if wanted[step])

    def outcomes(self, pool: Pool, steps: list[int], reported: int | None) -> Iterator[tuple[int, Outcome]]:
        def prepare(job: tuple[int, _Block | Exception]) -> StepInput:
            step, block = job
            if isinstance(block, Exception):
                raise block
            for name in self.scene.grids:
                self.scene.step(step).field(name)  # raises what the other steps forgive
            near = self._block(block, np.array([step - block.first]), 1, not pool.is_local)
            return StepInput(self._fit(near.window, near.groups), int(near.steps[0]))

        jobs: Iterator[tuple[int, _Block | Exception]] = ((step, self._whole) for step in steps)
        if self._blocks:
            jobs = self._followed(pool, np.isin(self._whole.steps, steps))
        return ((step, outcome) for (step, _), outcome in pool.run(self.work, jobs, prepare))

    def fit_around(self, step: int) -> Fit:
        """Of a long record, a block's worth of steps, with all that lasts."""
        if not self._blocks:
            return self._fit(self._record, self._learnt.groups)
        length = self._blocks[0].size
        stop = min(max(step + length // 2, length), self.scene.step_count)
        block = self._block(self._whole, np.arange(stop - length, stop), 0)
        groups = self._learnt.groups | self._follow(block)
        return self._fit(block.window, groups | {"record": groups["record"].assign_attrs(self.attrs())})

    def last_fit(self) -> Fit:
        """The last step, with the draws that its maps have, and with all that later steps need."""
        groups, last = self._learnt.groups, _between(self._record, self.scene.step_count - 1, self.scene.step_count)
        if self._blocks:
            followed = self._follow(self._block(self._whole, self._blocks[-1], self._margin))
            groups = groups | {"posterior": followed["posterior"]}
        return self._fit(
            last, groups and self._extension.last_step(self._model.record(self._learnt.seen, groups), groups)
        )
