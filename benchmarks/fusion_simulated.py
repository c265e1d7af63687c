"""RobustFusion against a known truth: outlying cells, and the cover of its members' areal means.

python -m benchmarks.fusion_simulated
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import hyetos as hy
from hyetos.datasets.fusion import simulate_fusion
from hyetos.datasets.storm import simulate_storm

SHORT = {"seed": 1, "draws": 100, "tune": 30, "chains": 1}
CELLS = 48


def rmse(rain, truth):
    return float(np.sqrt(np.nanmean((rain["precip_mean"].values - truth.values) ** 2)))


def with_outliers(model, world, /, **sampling):
    """The RMSE of the input, NN and NT, where 3% of the input's cells read far too much."""
    scene, truth = simulate_fusion(world, errors="NN", outliers=0.03)
    models = {"input": model.input} | {errors: replace(model, errors=errors) for errors in ("NN", "NT")}
    return {label: rmse(one.fit(scene, **SHORT | sampling).predict(), truth) for label, one in models.items()}


def on_a_storm(model, seed):
    """RMSEs, and the 90% cover of the members' means over squares in which the input has rain."""
    scene, truth = simulate_storm(seed, gauges=60, cells=CELLS)
    rain, given = model.fit(scene, **SHORT).predict(members=60), model.input.fit(scene).predict()
    row = {"input rmse": rmse(given, truth), "fused rmse": rmse(rain, truth)}
    for side in (1, 4, 12, CELLS):
        members, true, wet = (
            values.coarsen(x=side, y=side).mean().values[0] for values in (rain["precip"], truth, given["precip_mean"])
        )
        lower, upper = np.quantile(members, [0.05, 0.95], axis=0, method="weibull")
        row[f"cover {100 * side / CELLS:.0f} km"] = ((lower <= true) & (true <= upper))[wet > 0.1].mean()
    return row


def show(rows):
    means = {label: pd.DataFrame(runs).mean() for label, runs in rows.items()}
    print(pd.DataFrame(means).T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    forms = {"published": hy.RobustFusion.published(input="raw"), "local": hy.RobustFusion(input="raw")}
    show({label: [with_outliers(model, seed) for seed in range(3)] for label, model in forms.items()})
    inputs = {name: hy.RobustFusion(input=name, cell_km=8) for name in ("ridw", "raw")}
    show({label: [on_a_storm(model, seed) for seed in range(10)] for label, model in inputs.items()})
