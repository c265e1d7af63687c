"""What a merged record adds up to, read a few steps at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.time.intervals import carried
from hyetos.diagnostics.canvas import Canvas, thinned
from hyetos.diagnostics.outputs import blocks, step_edges
from hyetos.errors import InputError
from hyetos.inference.convergence import Convergence
from hyetos.models.space_time.health import screen, spells
from hyetos.models.space_time.spells import HEALTH, gauge_health
from hyetos.products.polygons import Polygons
from hyetos.progress import track

FULL_ENOUGH = 0.9  # the share of the steps that a place needs for a total
_DONE, _FAILED = 1, 2


class RunningMap:
    """A sum of maps that may have gaps."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sum, self._count, self._steps = np.zeros(shape), np.zeros(shape, np.int32), 0

    def add(self, steps: np.ndarray) -> None:
        known = np.isfinite(steps)
        self._sum += steps.sum(axis=0, where=known, dtype=float)
        self._count += known.sum(axis=0)
        self._steps += len(steps)

    def total(self) -> np.ndarray:
        return np.where(self._count >= max(FULL_ENOUGH * self._steps, 1), self._sum, np.nan)


class Totals(NamedTuple):
    """Each place's total, and each step's mean over the places."""

    by_place: np.ndarray
    by_step: np.ndarray


class GridTotals(NamedTuple):
    """A raw grid's total at the map's places, and its (steps, stations) values at the gauges."""

    by_place: np.ndarray
    at_gauges: np.ndarray


@dataclass(frozen=True, eq=False)
class Record:
    """A lazily opened output, and the scene that it was `given` as made from, if any."""

    output: xr.Dataset
    given: Scene | None = None
    catchments: Polygons | None = None
    progressbar: bool = False

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return self.output.indexes["time"]

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        return step_edges(self.output)

    @cached_property
    def _status(self) -> np.ndarray:
        """Only `merge` writes one."""
        return self.output["status"].values if "status" in self.output else np.full(self.times.size, _DONE)

    @property
    def done(self) -> np.ndarray:
        return self._status == _DONE

    @property
    def failed(self) -> np.ndarray:
        return self._status == _FAILED

    def reasons(self, steps: np.ndarray) -> list[str]:
        return [str(self.output["failure"].isel(time=step).values) for step in steps]

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """A row for each step that was sampled, with its `problems` and whether it `meets_standard`."""
        names = ["rhat_max", "ess_bulk_min", "divergences"]
        values = {name: self.output[name].values if name in self.output else np.nan for name in names}
        table = pd.DataFrame(values, self.times)[self.done].dropna(subset="ess_bulk_min")
        figures = [Convergence(*row) for row in table.to_numpy()]
        return table.assign(
            problems=pd.Series(["; ".join(one.problems()) for one in figures], table.index, object),
            meets_standard=np.array([one.meets_standard for one in figures], bool),
        )

    @cached_property
    def canvas(self) -> Canvas:
        return Canvas(self.given, thinned(self.output), self.catchments)

    @cached_property
    def totals(self) -> Totals:
        """Of a large grid, over the cells that a figure shows."""
        series = thinned(self.output)["precip_mean"]
        total, by_step = RunningMap((len(self.canvas.sites),)), np.full(self.times.size, np.nan)
        area = np.cos(np.radians(self.canvas.sites.y)) if "lat" in series.dims else np.ones(len(self.canvas.sites))
        for steps, block in blocks(series):
            maps = block.reshape(len(block), -1)
            total.add(maps[self.done[steps]])
            known = np.isfinite(maps) @ area
            by_step[steps] = np.nan_to_num(maps) @ area / np.where(self.done[steps] & (known > 0), known, np.nan)
        return Totals(total.total(), by_step)

    @cached_property
    def scene(self) -> Scene | None:
        """The given scene at the steps that went into finished maps, which may be totals of them."""
        if (scene := self.given) is None:
            return None
        kept = np.zeros(scene.step_count, bool)
        if (own := carried(self.output)) and (theirs := scene.intervals) is not None:
            within = np.searchsorted(own.start, theirs.left.values, "right") - 1
            kept = (within >= 0) & (theirs.right.values <= own.end[within]) & self.done[within]
        elif scene.times is not None:
            kept = scene.times.isin(self.times[self.done])
        if not kept.any():
            raise InputError("The scene has none of the record's finished steps. Give the scene that was merged.")
        return scene if kept.all() else scene.take_steps(np.flatnonzero(kept))

    @cached_property
    def grids(self) -> dict[str, GridTotals]:
        if (scene := self.scene) is None:
            return {}
        found, gauges = {}, scene.gauge_sites
        for name in scene.grids:
            like = scene.step(0).field(name)
            total, at_gauges = RunningMap(like.shape), np.empty(scene.readings.shape, np.float32)
            for step in track(range(scene.step_count), "Summing a grid", self.progressbar):
                field = scene.step(step).field(name)
                total.add(field.values[None])
                at_gauges[step] = gauges.sample(field)
            found[name] = GridTotals(self.canvas.sites.sample(like.copy(data=total.total())), at_gauges)
        return found

    @property
    def leaves_out_faults(self) -> bool:
        return HEALTH in self.output.attrs

    @cached_property
    def spells(self) -> pd.DataFrame | None:
        """The gauges' faults as the model found them, or else as its screen finds them in the scene."""
        if self.leaves_out_faults:
            return gauge_health(self.output)
        if (scene := self.scene) is None:
            return None
        return spells(scene.gauges.indexes["time"], scene.gauges["station"].values, screen(scene), scene.readings)

    @cached_property
    def faulty(self) -> np.ndarray:
        """(steps, stations): the scene's readings that lie in a spell."""
        assert self.scene is not None and self.spells is not None
        times, stations = self.scene.gauges.indexes["time"], self.scene.gauges["station"].values.astype(str)
        faulty = np.zeros(self.scene.readings.shape, bool)
        for spell in self.spells.itertuples():
            faulty[times.slice_indexer(spell.start, spell.end), stations == spell.station] = True
        return faulty

    def pairs(self, grid: str) -> np.ndarray:
        """(2, steps, stations): the gauges and the grid there. Zero where either is missing or the gauge is faulty."""
        assert self.scene is not None
        both = np.array([self.scene.readings, self.grids[grid].at_gauges], np.float32)
        return np.where(np.isfinite(both).all(axis=0) & ~self.faulty, both, 0)
