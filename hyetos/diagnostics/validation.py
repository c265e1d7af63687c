"""Cross-validation on held-out stations."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.diagnostics.scores import detection, extremes, score_readings, summarise
from hyetos.display import html_summary
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.contracts import Model
from hyetos.fitting.estimate import derive_seed
from hyetos.fitting.fit import fit_scene
from hyetos.fitting.gaps import reporting_sources, sources_note
from hyetos.fitting.prediction import Prediction
from hyetos.inference.sampling import Sampling
from hyetos.progress import track
from hyetos.workers import Outcome, Pool


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """`predictions` has a row for each held-out reading, from which the scores are pooled."""

    model: Model
    predictions: pd.DataFrame

    @cached_property
    def scores(self) -> pd.Series:
        return summarise(self.predictions)

    @cached_property
    def extreme_scores(self) -> pd.Series:
        """The scores of the readings above the 85th percentile."""
        return summarise(extremes(self.predictions))

    @cached_property
    def fold_scores(self) -> pd.DataFrame:
        return self.predictions.groupby("fold").apply(summarise)

    def cover(self, level: float) -> float:
        """The share of the readings inside the central predictive interval of this probability."""
        if not isinstance(level, float) or not 0 < level < 1:
            raise InputError(f"level must be a probability, such as 0.95, not {level!r}.")
        return float(((self.predictions["pit"].dropna() - 0.5).abs() < level / 2).mean())

    def detection(self, thresholds: Any = None) -> pd.DataFrame:
        """The probability of detection, false alarm ratio and critical success index at thresholds in mm."""
        return detection(self.predictions, thresholds)

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame({"all": self.scores, "extremes": self.extreme_scores}).T

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.4g}".format)
        return f"Cross-validation of {self.model.constructor_call()}\n{table}"

    def _repr_html_(self) -> str:
        title = html_summary(f"Cross-validation of {self.model.constructor_call()}", ())
        return title + self._table().to_html(float_format="{:.4g}".format)


class HeldOut(NamedTuple):
    """One fold at one step: the stations' indices, their prediction, and a row of scores for each."""

    stations: np.ndarray
    prediction: Prediction
    rows: pd.DataFrame


@dataclass(frozen=True, eq=False)
class FoldJob:
    """One fit without the `held` stations, and its predictions for them at the `scored` steps of `scene`."""

    model: Model
    scene: Scene
    fold: int
    held: np.ndarray
    scored: np.ndarray
    sampling: Sampling
    members: int

    def run(self) -> pd.DataFrame:
        return pd.concat(part.rows for part in self.predictions())

    def predictions(self, joint: bool = False) -> Iterator[HeldOut]:
        scene, seed = self.scene, self.sampling.seed
        training = scene.take_stations(np.setdiff1d(np.arange(scene.gauges.sizes["station"]), self.held))
        fit = fit_scene(self.model, training, self.sampling, check=False)
        for step in self.scored:
            held = self.held[np.isfinite(scene.readings[step, self.held])]
            if held.size == 0:
                continue
            time, sites = None if scene.times is None else scene.times[step], scene.gauge_sites[held]
            prediction = fit.predict_step(sites, step, self.members, seed, joint)
            rng = np.random.default_rng(derive_seed(seed, time, f"pit {self.fold}"))
            known = training.gauge_sites.xy[np.isfinite(training.readings[step])]
            labels = {
                "fold": self.fold,
                **({} if time is None else {"time": time}),
                "station": scene.gauges["station"].values[held],
                "nearest_km": KDTree(known).query(sites.xy)[0],
            }
            scores = score_readings(scene.readings[step, held], prediction, rng)
            yield HeldOut(held, prediction, pd.DataFrame(labels).join(scores))


def check_members(members: int) -> None:
    if not isinstance(members, int | np.integer) or not 2 <= members <= limits.MAX_MEMBERS:
        raise InputError(f"members must be a whole number between 2 and {limits.MAX_MEMBERS:,}, not {members!r}.")


def fold_jobs(
    model: Model, scene: Scene, folds: list[np.ndarray], time: Any, sampling: Sampling, members: int
) -> list[FoldJob]:
    """The fits that cross-validation needs. Those with too few gauges left are skipped, with a warning."""
    model.check_scene(scene)
    if note := sources_note(model, scene):
        warnings.warn(note, DataWarning, stacklevel=3)
    check_members(members)
    steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
    parts = [(scene, steps)] if model.fits_series else [(scene.step(step), np.array([0])) for step in steps]
    jobs, skipped = [], 0
    for part, scored in parts:
        present, others = np.isfinite(part.readings), sum(map(len, reporting_sources(model, part)))
        for fold, held in enumerate(folds):
            if not present[np.ix_(scored, held)].any():
                continue
            if np.delete(present.any(axis=0), held).sum() + others < model.min_gauges:
                skipped += 1
            else:
                jobs.append(FoldJob(model, part, fold, held, scored, sampling, members))
    shortage = f"{type(model).__name__} needs a minimum of {model.min_gauges} gauges"
    if not jobs:
        raise InputError(f"No fold has both readings to score and enough gauges left: {shortage}. Use more folds.")
    if skipped:
        warnings.warn(f"{skipped} folds are not scored, since {shortage}.", DataWarning, stacklevel=3)
    return jobs


def run_folds(jobs: list[FoldJob], pool: Pool, title: str, progressbar: bool) -> pd.DataFrame:
    """The jobs' rows, in their order wherever they ran. The first failure is raised."""

    def prepare(index: int) -> FoldJob:
        return replace(jobs[index], scene=jobs[index].scene.portable())

    ended: Iterable[tuple[int, Outcome]] = pool.run(FoldJob.run, range(len(jobs)), prepare)
    tables = {index: outcome.result() for index, outcome in track(ended, title, progressbar, len(jobs))}
    return pd.concat([tables[index] for index in range(len(jobs))], ignore_index=True)
