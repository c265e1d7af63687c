"""CensoredField with broken gauges on nrw, and the cover of its catchment totals on simulated storms.

python -m benchmarks.censored [broken] [catchments]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks.protocol import load_scene, scored_times
from hyetos.diagnostics.scores import summarise

BROKEN_SHARE, MATTERS_MM = 0.05, 1.0
MODEL, SHORT = hy.CensoredField(), {"chains": 1, "draws": 200, "tune": 150}


def broken(draws=3):
    """Each draw breaks other gauges for the whole series: in turn, one is stuck at zero and one reads tenfold."""
    scene = load_scene("nrw")
    scene = scene.sel(time=scored_times("nrw", scene))
    clean, true, rows = hy.cross_validate(MODEL, scene).predictions, scene.gauges["precip"], {}
    for seed in range(draws):
        bad = np.random.default_rng(seed).choice(true.shape[1], round(BROKEN_SHARE * true.shape[1]), replace=False)
        factor = np.ones(true.shape[1])
        factor[bad] = np.resize([0, 10] if seed % 2 else [10, 0], bad.size)
        spoilt = hy.Scene(scene.gauges.copy(data={"precip": true.values * factor}), scene.grids)
        before, after = (
            summarise(table[~table["station"].isin(true["station"].values[bad])])["crps"]
            for table in (clean, hy.cross_validate(MODEL, spoilt).predictions)
        )
        suspect = MODEL.fit(spoilt, seed=1, **SHORT).idata["posterior"]["suspect"].mean(["chain", "draw"])
        flagged = suspect.reindex_like(true).transpose(*true.dims).values > 0.5
        error = np.abs(true.values * (factor - 1))
        rows[seed] = {
            "CRPS worse, %": 100 * (after / before - 1),
            **{f"off by {mm:g} mm": (error >= mm).sum() for mm in (MATTERS_MM, 3)},
            **{f"flagged of {mm:g} mm": flagged[error >= mm].sum() for mm in (MATTERS_MM, 3)},
            "sound flagged, %": 100 * flagged[error == 0].mean(),
        }
    print(pd.DataFrame(rows).T.round(2).to_string())


def catchments(storms=40, cells=48):
    """Squares of several sizes, as in `catchment_totals`; a dry square counts by its randomised rank."""
    rng, inside = np.random.default_rng(0), {side: [] for side in (4, 12, 24, 48)}
    for seed in range(storms):
        scene, truth = hy.datasets.simulate_storm(seed, cells=cells)
        members = MODEL.fit(scene, seed=1, **SHORT).predict(members=200)["precip"]
        for side, found in inside.items():
            drawn, true = (values.coarsen(x=side, y=side).mean().values[0] for values in (members, truth))
            rank = (drawn < true).sum(axis=0) + rng.random(true.shape) * ((drawn == true).sum(axis=0) + 1)
            found += list(np.column_stack([true.ravel(), np.abs(rank.ravel() / 201 - 0.5) < 0.45]))
    for side, found in inside.items():
        true, covered = np.transpose(found)
        wet = true > 0.1
        print(f"{100 * side / cells:.0f} km: {covered[wet].mean():.3f} of {wet.sum()} wet, {covered.mean():.3f} of all")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (broken, catchments)}
    for wanted in sys.argv[1:] or parts:
        parts[wanted]()
