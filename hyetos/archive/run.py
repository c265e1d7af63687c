"""One run of a merge: what it depends on, what is left to do, and the way from its steps to the store."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hyetos.archive.schedules import Schedule
from hyetos.archive.stores import DONE, FAILED, Store
from hyetos.data import fingerprint
from hyetos.data.scene import wettest_step
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit, provenance
from hyetos.fitting.prediction import QUANTILES
from hyetos.products.totals import Grouping, RunningTotal
from hyetos.progress import track
from hyetos.workers import Outcome, Pool


class Run:
    """`steps` are the scene's steps to merge. An index counts along the output's time: a step, or else a total."""

    def __init__(self, schedule: Schedule, steps: np.ndarray, grouping: Grouping) -> None:
        self.schedule, self.work, self.scene = schedule, schedule.work, schedule.scene
        self.steps, self._grouping, self._progressbar = steps, grouping, schedule.sampling.progressbar
        self._failed_steps: list[int] = []

    def _steps_of(self, index: int) -> list[int]:
        return self.steps[self._grouping.steps(index)].tolist()

    def record(self) -> dict[str, Any]:
        """All that the maps depend on, apart from each step's own rain."""
        work, scene, sites = self.work, self.scene, self.work.target.sites
        made = provenance(work.model, work.sampling)
        record = {key.replace("hyetos_", "Hyetos "): value for key, value in made.items()}
        places = fingerprint.place_digest(sites.x, sites.y, sites.crs)
        labels = [work.target.template[dim].values for dim in work.target.dims]
        record |= fingerprint.fixed_inputs(scene) | {
            "members": work.members,
            "thresholds": work.thresholds.tolist(),
            "times": "" if scene.times is None else fingerprint.digest(scene.times[self.steps].as_unit("ns").values),
            "places": fingerprint.digest(places, *labels, () if sites.elevation is None else sites.elevation),
            "catchments": "",
        }
        if (spans := scene.intervals) is not None:
            record["intervals"] = fingerprint.digest(spans.left.values[self.steps], spans.right.values[self.steps])
        if not np.array_equal(work.levels, QUANTILES):
            record["quantiles"] = work.levels.tolist()
        if work.catchments is not None:
            shared = work.catchments.shared
            record["catchments"] = fingerprint.digest(work.catchments.names, shared.indices, shared.data.round(4))
        if work.summed:
            record["total"] = fingerprint.digest(*self._grouping.times.coords.values())
        if work.model.fits_series:
            steps = track(range(scene.step_count), "Checking", self._progressbar)
            record["series"] = fingerprint.digest([self._digest(step) for step in steps])
        return record | self.schedule.depends_on()

    def _digest(self, step: int) -> str:
        return fingerprint.step_digest(self.scene.step(step).portable())

    def _joined(self, digests: list[str]) -> str:
        return fingerprint.digest(digests) if self.work.summed and any(digests) else digests[0]

    def remaining(
        self, path: Path, record: dict[str, Any], stored: dict[str, Any], status: np.ndarray, digests: np.ndarray
    ) -> list[int]:
        remedy = "Resume it with the same inputs and settings, or write to a new store."
        # The first release's stores do not record their intervals.
        stored = {"intervals": record.get("intervals")} | stored
        if changed := [key for key in record | stored if record.get(key) != stored.get(key)]:
            raise InputError(f"{path} comes from a run that differs in its {', '.join(changed)}. {remedy}")
        done = [] if self.work.model.fits_series else np.flatnonzero(status == DONE).tolist()
        for index in track(done, "Checking", self._progressbar):
            if self._joined([self._digest(step) for step in self._steps_of(index)]) != digests[index]:
                when = "" if self.scene.times is None else f" at {self._time(index).isoformat()}"
                raise InputError(f"{path} comes from a run with other rain in its inputs{when}. {remedy}")
        return np.flatnonzero(status != DONE).tolist()

    def _time(self, index: int) -> pd.Timestamp:
        return self._grouping.times.indexes["time"][index]

    def execute(self, pool: Pool, store: Store, todo: list[int], report: bool) -> dict[pd.Timestamp, str]:
        """Do the steps, and return the reasons of those entries of the output that failed."""
        complete, first_error = self._grouping.windows.complete, None
        failed = {index: "The inputs lack some of this period's steps." for index in todo if not complete[index]}
        for index, reason in failed.items():
            store.mark(index, FAILED, reason)
        index_of = {step: index for index in todo if complete[index] for step in self._steps_of(index)}
        reported = self._wettest() if report else None
        outcomes = self.schedule.outcomes(pool, list(index_of), reported) if index_of else iter(())
        totals: dict[int, RunningTotal] = defaultdict(RunningTotal)
        for step, outcome in track(outcomes, "Merging", self._progressbar, len(index_of)):
            index = index_of[step]
            if outcome.error is not None:
                self._failed_steps.append(step)
                # An error holds its step's arrays, so only the first is kept.
                first_error = first_error or outcome.error
                # A total names its earliest failure, in whichever order its steps end.
                reason = self._reason(step, outcome)
                failed[index] = min(failed.get(index, reason), reason)
                store.mark(index, FAILED, failed[index])
                totals.pop(index, None)
            elif index not in failed:
                maps, steps = outcome.value.maps, self._steps_of(index)
                if self.work.summed:
                    totals[index].add(maps)
                    if totals[index].count < len(steps):
                        continue
                    maps = self.work.with_products(totals.pop(index).result())
                store.write(index, maps)
                store.mark(index, DONE, inputs=self._joined([self.schedule.digests.pop(one, "") for one in steps]))
        if first_error is not None and len(failed) == len(self._grouping):
            raise first_error
        return {self._time(index): reason for index, reason in failed.items()}

    def _reason(self, step: int, outcome: Outcome) -> str:
        if not self.work.summed:
            return outcome.reason
        return f"The step at {self.scene.gauges.indexes['time'][step].isoformat()} failed: {outcome.reason}"

    def _wettest(self) -> int:
        sound = np.setdiff1d(self.steps, self._failed_steps)
        return int(sound[0 if sound.size == 1 else wettest_step(self.scene.take_steps(sound))])

    def wettest_fit(self) -> Fit:
        """The fit of the wettest step that did not fail, made again if this run did not keep it."""
        return self.schedule.fit_around(self._wettest())
