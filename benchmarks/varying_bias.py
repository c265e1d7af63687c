"""The recovery of a simulated bias field, by `VaryingBias` and by its classical form."""

import warnings

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks.timing import timed
from hyetos.datasets.varying_bias import simulate_biased_series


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
    print(recovery().round(3).to_string())
