"""Held-out gauges through a whole record, at a cost that does not grow with its length."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hyetos.diagnostics.baselines import baseline_means
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.held_out import FOLDS, MEMBERS
from hyetos.diagnostics.record import Record
from hyetos.diagnostics.validation import fold_jobs, run_folds
from hyetos.errors import InputError
from hyetos.fitting.contracts import Model
from hyetos.workers import Pool

_SPANS, _READINGS_A_SPAN, _MOST_STEPS_A_SPAN = 12, 100, 3
_WHOLE_SERIES = 100  # steps; a longer series is refitted on the checked steps and their neighbours


def spans_of(steps: int) -> list[np.ndarray]:
    return np.array_split(np.arange(steps), min(steps, _SPANS))


def weighted_steps(weights: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` steps, at even shares of the running sum. So a step's chance is in proportion to its weight."""
    running = np.cumsum(weights)
    shares = (np.arange(count if running[-1] > 0 else 0) + 0.5) / count
    return np.unique(np.searchsorted(running, shares * running[-1]))


@dataclass(frozen=True, eq=False)
class RecordCheck:
    """`rows` are the held-out readings that seem sound, each with its `span` of the record. `baselines` match."""

    rows: pd.DataFrame
    baselines: pd.DataFrame
    folds: int
    fitted_steps: int

    @classmethod
    def of(cls, record: Record, model: Model, pool: Pool) -> Self:
        scene, seed = record.scene, int(record.output.attrs.get("seed", 0))
        assert scene is not None
        stations, times = scene.gauges.sizes["station"], scene.gauges.indexes["time"]
        folds = make_folds(scene, min(FOLDS, stations), 1, seed)
        folds = folds[: -(-_READINGS_A_SPAN // folds[-1].size)]
        count = min(-(-_READINGS_A_SPAN // sum(map(len, folds))), _MOST_STEPS_A_SPAN)
        # A grid's rain counts too, or its false alarms would go unseen. The root keeps one storm from taking all.
        sources = (scene.readings, *(grid.at_gauges for grid in record.grids.values()))
        weights, spans = np.sqrt(sum(np.nansum(values, axis=1) for values in sources)), spans_of(scene.step_count)
        steps = np.concatenate([span[weighted_steps(weights[span], count)] for span in spans])
        if not steps.size:
            raise InputError("No input shows any rain at the gauges.")
        if model.fits_series and scene.step_count > _WHOLE_SERIES:
            scene = scene.take_steps(np.unique(np.clip(steps[:, None] + [-1, 0, 1], 0, scene.step_count - 1)))
        jobs = fold_jobs(model, scene, folds, times[steps], model.fold_sampling(seed=seed), MEMBERS)
        rows = run_folds(jobs, pool, "Checking held-out gauges", record.progressbar).dropna(subset="mean")
        gauge = scene.gauges.indexes["station"].get_indexer(rows["station"])
        rows = rows[~record.faulty[times.get_indexer(rows["time"]), gauge]]
        if rows.empty:
            raise InputError("The model predicts nothing at the gauges.")
        rows = rows.assign(span=times[[span[0] for span in spans]].searchsorted(rows["time"], "right") - 1)
        return cls(rows, baseline_means(scene, folds, times[steps], rows), len(folds), scene.step_count)
