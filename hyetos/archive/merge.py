"""From a scene to a file of maps."""

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos import signals
from hyetos.archive.records import LearntRecord, runs_in_blocks
from hyetos.archive.run import Run
from hyetos.archive.schedules import Schedule, SeparateSteps, WholeSeries
from hyetos.archive.steps import StepWork
from hyetos.archive.stores import NetcdfStore, Store, ZarrStore, earlier_run, locked, skeleton
from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.targets import Target, choose_target
from hyetos.data.write.atomic import PathLike, atomic_path, check_writable, refuse_replacing, writing
from hyetos.errors import InputError, require
from hyetos.fitting.contracts import BayesianModel, Model, model_from
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit, provenance
from hyetos.fitting.labelling import PREDICTION_ATTRS, time_coords
from hyetos.fitting.prediction import checked_levels
from hyetos.inference.sampling import Sampling
from hyetos.products import export
from hyetos.products.cell_weights import CellWeights
from hyetos.products.exceedance import checked_thresholds
from hyetos.products.polygons import Polygons, read_catchments
from hyetos.products.totals import Grouping, warn_of_summing
from hyetos.workers import open_pool

_ZARR = ".zarr"


@dataclass(frozen=True)
class MergeSummary:
    """How many steps or totals this run `merged`, how many it `kept` from an earlier one, and why any `failed`."""

    path: Path
    seed: int
    merged: int
    kept: int
    failed: dict[pd.Timestamp, str]
    files: tuple[Path, ...] = ()
    unit: str = "step"

    def __str__(self) -> str:
        counts = [f"{self.merged:,} {self.unit}(s) merged"]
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
    model: Model | str | Fit,
    scene: Scene,
    out: PathLike,
    *,
    at: Any = None,
    resolution: float | None = None,
    time: Any = None,
    total: Any = None,
    members: int = 0,
    quantiles: Any = None,
    thresholds: Any = (),
    catchments: Any = None,
    report: PathLike | None = None,
    save_fit: PathLike | None = None,
    attrs: Mapping[str, str] | None = None,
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
    model
        A model or its name; or a fit of `SpaceTimeField`, which the scene's steps then follow, as in `Fit.extend`.
    out
        A netCDF file or a .zarr store; or .csv or .tif, as for `write`.
    at, resolution, time, members, quantiles
        As for `Fit.predict`.
    total
        A period, as for `accumulate`, whose totals are written in place of the steps.
    thresholds, catchments
        Add the outputs of `exceedance` and `catchment_totals`. Without `members`, 200 are drawn for these and
        for totals.
    report
        An HTML file for the report of the record and its wettest step; beside a .csv or .tif, of that step alone.
    save_fit
        A netCDF file for what `SpaceTimeField` has learnt: a fit of the last step, from which later ones can go on.
    attrs
        Text to keep among the output's attributes.
    workers, scheduler
        Spread the steps over this many local processes, or over the Dask scheduler at this address.
    resume
        Go on with a .zarr store, doing the steps that it lacks or that failed. Other inputs or settings are refused.
    sampling
        `draws`, `tune`, `chains`, `cores` and `sampler`, as for `fit`.

    Examples
    --------
    >>> result = hy.merge("idw", hours, "rain.nc")
    >>> hy.read_grid("rain.nc").shape
    (4, 20, 20)
    """
    taught, path = model if isinstance(model, Fit) else None, Path(out).expanduser()
    model = taught.model if taught else model_from(model)
    model.check_scene(scene)
    _check_extras(model, taught, save_fit, attrs or {}, sampling)
    is_store = export.check_suffix(path, (*export.NETCDF, _ZARR, *export.CSV, *export.GEOTIFF)) == _ZARR
    if resume and not is_store:
        raise InputError(f"Only a Zarr store can be resumed. End the name {path} with .zarr.")
    for file in filter(None, (report, save_fit, None if is_store and path.exists() else path)):
        check_writable(file)
    inputs = [*scene.files, *(taught.scene.files if taught else ())]
    carried = taught.carried_to(scene, seed) if taught else None
    scene = carried.scene if carried else scene
    target, polygons = choose_target(scene, at, resolution), None if catchments is None else read_catchments(catchments)
    steps, grouping = output_steps(scene, time, total)
    times = grouping.times
    files = export.files_for(path, times.indexes.get("time"))
    refuse_replacing([*files, report, save_fit], [*inputs, *target.files, *(polygons.files if polygons else ())])
    with _guarded(path, is_store):
        earlier = _earlier(path, resume) if is_store else None
        if seed is None and earlier:
            seed = earlier[0]["seed"]
        options = (
            replace(carried.sampling, progressbar=False) if carried else model.sampling_options(seed=seed, **sampling)
        )
        work = _plan(model, options, target, members, quantiles, thresholds, polygons, summed=total is not None)
        if path.suffix.lower() in export.GEOTIFF:
            export.check_geotiff(target.template)
        if path.suffix.lower() in export.CSV:
            export.check_csv_size(len(grouping) * len(target.sites) * work.fewest_maps)
        if work.summed:
            warn_of_summing(provenance(model, options), model.bayesian, grouping)
        run = Run(schedule := _schedule(work, scene, progressbar, carried), steps, grouping)
        record = run.record() if is_store else {}
        todo = run.remaining(path, record, *earlier) if earlier else list(range(len(grouping)))
        made = PREDICTION_ATTRS | dict(attrs or {}) | provenance(model, options)
        with open_pool(workers, scheduler) as pool:
            if not earlier:  # a store keeps the attributes of its first run
                made |= schedule.attrs() | ({"run": json.dumps(record)} if record else {})
            with _open_store(path, skeleton(target.template, times, made)) as store:
                failed = run.execute(pool, store, todo, report is not None)
    if save_fit is not None and isinstance(schedule, LearntRecord):
        schedule.last_fit().save(save_fit)
    if report is not None:
        from hyetos.diagnostics.report import report as write_report
        from hyetos.diagnostics.report import report_on_merge

        if len(steps) > 1 and (is_store or path.suffix.lower() in export.NETCDF):
            with open_pool(workers, scheduler) as pool:
                report_on_merge(report, path, scene, run.wettest_fit(), polygons, pool, progressbar)
        else:
            write_report(run.wettest_fit(), report, catchments=polygons)
    merged, kept = len(todo) - len(failed), len(grouping) - len(todo)
    return MergeSummary(path, options.seed, merged, kept, failed, tuple(files), "total" if work.summed else "step")


def _check_extras(
    model: Model, taught: Fit | None, save_fit: PathLike | None, attrs: Mapping[str, str], sampling: dict[str, Any]
) -> None:
    if (taught or save_fit is not None) and not runs_in_blocks(model):
        raise InputError(
            f"A merge with {type(model).__name__} can neither save a fit nor go on from one. Use 'space-time'."
        )
    if save_fit is not None:
        export.check_suffix(save_fit, export.NETCDF)
    if not isinstance(attrs, Mapping) or not all(isinstance(text, str) for text in (*attrs, *attrs.values())):
        raise InputError(f"attrs must map names to text, not {attrs!r}.")
    if taught:
        model.sampling_options(**sampling)
        own = json.loads(taught.provenance()["sampling"])
        if other := [key for key in own if sampling.get(key) not in (None, own[key])]:
            raise InputError(f"The fit has {other[0]}={own[other[0]]}, which later steps keep. Leave {other[0]} out.")


def _schedule(work: StepWork, scene: Scene, progressbar: bool, carried: Estimate | None) -> Schedule:
    if runs_in_blocks(work.model):
        return LearntRecord(work, scene, progressbar, carried)
    return (WholeSeries if work.model.fits_series else SeparateSteps)(work, scene, progressbar)


def output_steps(scene: Scene, time: Any, total: Any) -> tuple[np.ndarray, Grouping]:
    """The chosen steps, and how they make up the output's time axis."""
    steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
    times = time_coords(scene, steps)
    return steps, Grouping.by_step(times) if total is None else Grouping.by_period(times, total)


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
    summed: bool,
) -> StepWork:
    if not isinstance(members, Integral):
        raise InputError(f"members must be a whole number, not {members!r}.")
    amounts = checked_thresholds(thresholds)
    if amounts.size and not isinstance(model, BayesianModel):
        raise InputError(f"Thresholds need members, which {type(model).__name__} lacks. Choose a Bayesian model.")
    weights = None if polygons is None else CellWeights.of(polygons, target.template)
    work = StepWork(model, sampling, target, int(members), amounts, weights, checked_levels(quantiles), summed)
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
