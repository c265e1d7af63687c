"""Verdin's four blends on the Valparaiso pentads."""

import warnings

import pandas as pd

import hyetos as hy
from benchmarks.protocol import load_scene, scored_times

BLENDS = (hy.CoKriging, hy.LocalPolynomial, hy.SeriesBlend, hy.VaryingBias)


def held_out():
    scene = load_scene("valparaiso").aggregate("pentad")
    times = scored_times("valparaiso", scene)
    models = {(grid, model.__name__): model(grid=grid) for grid in scene.grids for model in (hy.RawGrid, *BLENDS)}
    models["none", "OK"] = hy.OK()
    scores = {name: hy.cross_validate(model, scene, time=times).scores for name, model in models.items()}
    return pd.DataFrame(scores).T[["n", "rmse", "crps", "bias_percent", "cover90"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.DataWarning)
    print(held_out().round(3).to_string())
