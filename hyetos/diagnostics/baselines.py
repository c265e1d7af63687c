"""How much better a model predicts held-out gauges than each raw grid does, and than the gauges alone."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.diagnostics.paired import clustered_mean
from hyetos.diagnostics.validation import fold_jobs
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.contracts import Model
from hyetos.models.classical.idw import IDW
from hyetos.models.classical.kriging import OK
from hyetos.models.classical.raw_grid import RawGrid

GAUGES_ALONE = "the gauges alone"


def baseline_means(scene: Scene, folds: list[np.ndarray], time: Any, rows: pd.DataFrame) -> pd.DataFrame:
    """What each baseline predicts for the held-out `rows`, from the same folds.

    The gauges alone are ordinary kriging or inverse distance, whichever does better, so as not to flatter the model.
    """
    keys = [key for key in ("time", "station") if key in rows]

    def means(models: dict[str, Model]) -> pd.DataFrame:
        found = pd.DataFrame(index=rows.index)
        for label, model in models.items():
            with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
                jobs = fold_jobs(model, scene, folds, time, model.fold_sampling(seed=0), 2)
                own = pd.concat(job.run() for job in jobs)
                found[label] = rows[keys].merge(own, "left", keys)["mean"].to_numpy()
        return found.dropna(axis=1, how="all")

    grids = means({f"the raw {name}": RawGrid(grid=name) for name in scene.grids})
    alone = means({f"{GAUGES_ALONE} (ordinary kriging)": OK(), f"{GAUGES_ALONE} (inverse distance)": IDW()})
    errors = (alone.dropna().sub(rows["observed"], axis=0) ** 2).mean()
    return grids.join(alone[errors.nsmallest(1).index])


def gains(rows: pd.DataFrame, baselines: pd.DataFrame) -> pd.DataFrame:
    """For each baseline, on the readings that both predict: the model's RMSE, the baseline's, and the `gain`.

    That is 1 - their ratio. Its 95% interval, `low` to `high`, comes from the delta method on the ratio's log.
    """
    found = {}
    for label, means in baselines.items():
        shared = rows[means.notna()]
        own, other = ((values - shared["observed"]) ** 2 for values in (shared["mean"], means.dropna()))
        ratio = margin = np.nan
        if other.mean() > 0:
            ratio = np.sqrt(own.mean() / other.mean())
        if ratio > 0:
            margin = clustered_mean((own / own.mean() - other / other.mean()) / 2, shared).margin
        found[label] = {
            "n": len(shared),
            "rmse": np.sqrt(own.mean()),
            "baseline_rmse": np.sqrt(other.mean()),
            "gain": 1 - ratio,
            "low": 1 - ratio * np.exp(margin),
            "high": 1 - ratio * np.exp(-margin),
        }
    return pd.DataFrame.from_dict(found, orient="index")
