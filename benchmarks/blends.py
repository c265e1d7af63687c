"""Verdin's four blends on the Valparaiso pentads, and the recovery of a simulated bias field."""

import warnings

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks.protocol import load_scene, scored_times
from benchmarks.timing import timed
from hyetos.datasets.varying_bias import simulate_biased_series

BLENDS = (hy.CoKriging, hy.LocalPolynomial, hy.SeriesBlend, hy.VaryingBias)


def held_out():
    scene = load_scene("valparaiso").aggregate("pentad")
    times = scored_times("valparaiso", scene)
    models = {(grid, model.__name__): model(grid=grid) for grid in scene.grids for model in (hy.RawGrid, *BLENDS)}
    models["none", "OK"] = hy.OK()
    scores = {name: hy.cross_validate(model, scene, time=times).scores for name, model in models.items()}
    return pd.DataFrame(scores).T[["n", "rmse", "crps", "bias_percent", "cover90"]]


def recovery(seeds=3):
    rows = {}
    for seed in range(seeds):
        scene, _, bias = simulate_biased_series(seed)
        truth = np.log(bias.values.ravel())
        for model in (hy.SeriesBlend(), hy.VaryingBias()):
            seconds, fit = timed(lambda model=model, scene=scene: model.fit(scene, seed=1))
            found = np.log(fit.predict(time=scene.times[0])["bias_factor"].values.ravel())
            rows[type(model).__name__, seed] = {
                "correlation": np.corrcoef(found, truth)[0, 1],
                "rmse_of_log": np.sqrt(np.mean((found - truth) ** 2)),
                "true_sd_of_log": truth.std(),
                "fit_seconds": seconds,
                "smallest_ess": fit.estimate_at(0).convergence.ess_bulk_min,
            }
    return pd.DataFrame(rows).T.sort_index()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.DataWarning)
    for table in (held_out, recovery):
        print(table().round(3).to_string(), end="\n\n")
