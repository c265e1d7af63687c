"""From a scene to a file of maps."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos import signals
from hyetos.archive.steps import StepInput, StepWork
from hyetos.archive.stores import DONE, FAILED, NetcdfStore, Store, ZarrStore, earlier_run, locked, skeleton
from hyetos.data import fingerprint, limits
from hyetos.data.scene import Scene, wettest_step
from hyetos.data.targets import Target, choose_target
from hyetos.data.write.atomic import PathLike, atomic_path, check_writable, refuse_replacing, writing
from hyetos.errors import InputError, require
from hyetos.fitting.contracts import BayesianModel, Model, model_from
from hyetos.fitting.fit import Fit, fit_scene, provenance
from hyetos.fitting.labelling import PREDICTION_ATTRS, time_coords
from hyetos.fitting.prediction import QUANTILES, checked_levels
from hyetos.inference.sampling import Sampling
from hyetos.products import export
from hyetos.products.cell_weights import CellWeights
from hyetos.products.exceedance import checked_thresholds
from hyetos.products.polygons import Polygons, read_catchments
from hyetos.progress import track
from hyetos.workers import Pool, open_pool

_ZARR = ".zarr"


@dataclass(frozen=True)
class MergeSummary:
    """How many steps this run `merged`, how many it `kept` from an earlier one, and why each `failed` one did."""

    path: Path
    seed: int
    merged: int
    kept: int
    failed: dict[pd.Timestamp, str]
    files: tuple[Path, ...] = ()

    def __str__(self) -> str:
        counts = [f"{self.merged:,} step(s) merged"]
        counts += [f"{n:,} {what}" for n, what in ((self.kept, "kept"), (len(self.failed), "failed")) if n]
        reasons = [f"  {time.isoformat()}: {reason}" for time, reason in sorted(self.failed.items())]
        more = ["  The output's variable 'failure' has the other reasons."] * (len(reasons) > 10)
        return "\n".join(
            [
                f"Wrote {export.name_files(self.files or [self.path])}: {', '.join(counts)}; seed {self.seed}.",
                *reasons[:10],
                *more,
            ]
        )


def merge(
    model: Model | str,
    scene: Scene,
    out: PathLike,
    *,
    at: Any = None,
    resolution: float | None = None,
    time: Any = None,
    members: int = 0,
    quantiles: Any = None,
    thresholds: Any = (),
    catchments: Any = None,
    report: PathLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    progressbar: bool = False,
    **sampling: Any,
) -> MergeSummary:
    """Fit and predict step by step, writing each step as it ends. The maps equal those of `fit.predict`.

    A step that fails is recorded, and the rest go on; if all fail, the first one's error is raised.

    Parameters
    ----------
    out
        A netCDF file or a .zarr store; or .csv or .tif, as for `write`.
    at, resolution, time, members, quantiles
        As for `Fit.predict`.
    thresholds, catchments
        Add the outputs of `exceedance` and `catchment_totals`. Without `members`, 200 are drawn for them.
    report
        An HTML file for the diagnostics report of the wettest step.
    workers, scheduler
        Spread the steps over this many local processes, or over the Dask scheduler at this address.
    resume
        Go on with a .zarr store, doing the steps that it lacks or that failed. Other inputs or settings are refused.
    sampling
        `draws`, `tune`, `chains`, `cores` and `sampler`, as for `fit`.
    """
    model, path = model_from(model), Path(out).expanduser()
    model.check_scene(scene)
    is_store = export.check_suffix(path, (*export.NETCDF, _ZARR, *export.CSV, *export.GEOTIFF)) == _ZARR
    if resume and not is_store:
        raise InputError(f"Only a Zarr store can be resumed. End the name {path} with .zarr.")
    for file in filter(None, (report, None if is_store and path.exists() else path)):
        check_writable(file)
    target, polygons = choose_target(scene, at, resolution), None if catchments is None else read_catchments(catchments)
    steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
    times = time_coords(scene, steps)
    files = export.files_for(path, times.indexes.get("time"))
    refuse_replacing([*files, report], [*scene.files, *target.files, *(polygons.files if polygons else ())])
    with _guarded(path, is_store):
        earlier = _earlier(path, resume) if is_store else None
        if seed is None and earlier:
            seed = earlier[0]["seed"]
        work = _plan(
            model, model.sampling_options(seed=seed, **sampling), target, members, quantiles, thresholds, polygons
        )
        if path.suffix.lower() in export.GEOTIFF:
            export.check_geotiff(target.template)
        if path.suffix.lower() in export.CSV:
            export.check_csv_size(steps.size * len(target.sites) * work.fewest_maps)
        run = _Run(work, scene, steps, progressbar)
        record = run.record() if is_store else {}
        todo = run.remaining(path, record, *earlier) if earlier else list(range(steps.size))
        attrs = PREDICTION_ATTRS | provenance(model, work.sampling) | ({"run": json.dumps(record)} if record else {})
        with open_pool(workers, scheduler) as pool, _open_store(path, skeleton(target.template, times, attrs)) as store:
            failed = run.execute(pool, store, todo, keep_fit=report is not None)
    if report is not None:
        from hyetos.diagnostics.report import report as write_report

        write_report(run.wettest_fit(), report)
    return MergeSummary(path, work.sampling.seed, len(todo) - len(failed), steps.size - len(todo), failed, tuple(files))


@contextmanager
def _guarded(path: Path, is_store: bool) -> Iterator[None]:
    """Lock a store, and add to whatever cuts the run short how to go on."""
    try:
        with signals.stopping(), writing(path), locked(path) if is_store else nullcontext():
            yield
    except (KeyboardInterrupt, signals.Stopped, OSError) as error:
        if not is_store:
            error.add_note(f"{path} is as it was. A run that writes to a .zarr store can go on with --resume.")
        elif path.exists():
            error.add_note(f"The finished steps are in {path}. To go on, run the same command with --resume.")
        else:
            error.add_note("No step was finished, so there is nothing to --resume. Run the same command again.")
        raise


def _earlier(path: Path, resume: bool) -> tuple[dict[str, Any], np.ndarray, np.ndarray] | None:
    require("zarr", "archive", "Writing Zarr")
    if path.exists() and not resume:
        raise InputError(f"{path} exists. Go on with it (--resume), remove it, or choose another name.")
    return earlier_run(path) if path.exists() else None


def _plan(
    model: Model,
    sampling: Sampling,
    target: Target,
    members: int,
    quantiles: Any,
    thresholds: Any,
    polygons: Polygons | None,
) -> StepWork:
    if not isinstance(members, Integral):
        raise InputError(f"members must be a whole number, not {members!r}.")
    amounts = checked_thresholds(thresholds)
    if amounts.size and not isinstance(model, BayesianModel):
        raise InputError(f"Thresholds need members, which {type(model).__name__} lacks. Choose a Bayesian model.")
    weights = None if polygons is None else CellWeights.of(polygons, target.template)
    work = StepWork(model, sampling, target, int(members), amounts, weights, checked_levels(quantiles))
    limits.check_result(len(target.sites), 1, work.members_drawn)
    return work


class _StagedTable(NetcdfStore):
    """Only a finished step shows how many outputs the model has, and so the table's exact size."""

    def write(self, index: int, step: xr.Dataset) -> None:
        maps = step.drop_dims("catchment", errors="ignore").data_vars.values()
        export.check_csv_size(self._frame["status"].size * sum(values.size for values in maps))
        super().write(index, step)


@contextmanager
def _open_store(path: Path, frame: xr.Dataset) -> Iterator[Store]:
    suffix = path.suffix.lower()
    if suffix == _ZARR:
        yield ZarrStore(path, frame)
    elif suffix in export.NETCDF:
        with atomic_path(path) as scratch:
            yield NetcdfStore(scratch, frame)
    else:
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            yield (store := (_StagedTable if suffix in export.CSV else NetcdfStore)(Path(folder) / "maps.nc", frame))
            with xr.open_dataset(store.path, engine="h5netcdf") as maps:
                export.write(maps.drop_dims("catchment", errors="ignore"), path)


class _Run:
    """`steps` are the scene's steps to merge. An index counts among them, and so along the output's time."""

    def __init__(self, work: StepWork, scene: Scene, steps: np.ndarray, progressbar: bool) -> None:
        self.work, self.scene, self.steps, self._progressbar = work, scene, steps, progressbar
        self._wettest = 0 if steps.size == 1 else wettest_step(scene.take_steps(steps))
        self._fit: Fit | None = None
        self._failed: dict[int, str] = {}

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
        if work.model.fits_series:
            record["series"] = fingerprint.digest([self._digest(step) for step in range(scene.step_count)])
        return record

    def _digest(self, step: int) -> str:
        return fingerprint.step_digest(self.scene.step(step).portable())

    def remaining(
        self, path: Path, record: dict[str, Any], stored: dict[str, Any], status: np.ndarray, digests: np.ndarray
    ) -> list[int]:
        remedy = "Resume it with the same inputs and settings, or write to a new store."
        # The first release's stores do not record their intervals.
        stored = {"intervals": record.get("intervals")} | stored
        if changed := [key for key in record | stored if record.get(key) != stored.get(key)]:
            raise InputError(f"{path} comes from a run that differs in its {', '.join(changed)}. {remedy}")
        done = () if self.work.model.fits_series else np.flatnonzero(status == DONE)
        for index in track(done, "Checking", self._progressbar):
            if self._digest(self.steps[index]) != digests[index]:
                when = "" if self.scene.times is None else f" at {self.scene.times[self.steps[index]].isoformat()}"
                raise InputError(f"{path} comes from a run with other rain in its inputs{when}. {remedy}")
        return np.flatnonzero(status != DONE).tolist()

    def execute(self, pool: Pool, store: Store, todo: list[int], keep_fit: bool) -> dict[pd.Timestamp, str]:
        """Do the steps, and return the reasons of those that failed."""
        digests, failed = {}, self._failed
        first_error = None
        if self.work.model.fits_series and todo:
            # One fit serves all steps, and it stays here with the files that it reads.
            self._fit, pool = self._fitted(self.scene), Pool()

        def prepare(index: int) -> StepInput:
            if self.work.model.fits_series and self._fit is not None:
                return StepInput(self._fit, self.steps[index])
            step = self.scene.step(self.steps[index]).portable()
            digests[index] = fingerprint.step_digest(step)
            return StepInput(step, keep_fit=keep_fit and index == self._wettest)

        for index, outcome in track(pool.run(self.work, todo, prepare), "Merging", self._progressbar, len(todo)):
            inputs = digests.pop(index, "")
            if outcome.error is None:
                store.write(index, outcome.value.maps)
                store.mark(index, DONE, inputs=inputs)
                self._fit = outcome.value.fit or self._fit
            else:
                store.mark(index, FAILED, outcome.reason)
                failed[index] = outcome.reason
                # An error holds its step's arrays, so only the first is kept.
                first_error = first_error or outcome.error
        if first_error is not None and len(failed) == self.steps.size:
            raise first_error
        return {self.scene.gauges.indexes["time"][self.steps[index]]: reason for index, reason in failed.items()}

    def _fitted(self, scene: Scene) -> Fit:
        return fit_scene(self.work.model, scene, replace(self.work.sampling, progressbar=self._progressbar))

    def wettest_fit(self) -> Fit:
        """The fit of the wettest step that did not fail, made again if this run did not keep it."""
        if self._fit is not None:
            return self._fit
        if self.work.model.fits_series or self.scene.times is None:
            return self._fitted(self.scene)
        sound = self.scene.take_steps(np.delete(self.steps, list(self._failed)))
        return self._fitted(sound.step(wettest_step(sound)))
