"""ArviZ's importance-sampled leave-one-out against a refit without each gauge, for the models' defaults.

    python -m benchmarks.leave_one_out [MODEL]...

Each side is repeated with other seeds, whose spread is its Monte Carlo error. Readings that Pareto k flags under any
seed are counted, and left out of both sums.
"""

import sys
import warnings

import arviz as az
import numpy as np

import hyetos as hy
from hyetos.diagnostics.leave_one_out import refitted_log_probability
from hyetos.fitting.contracts import model_from
from hyetos.fitting.registry import MODELS, model_class

GAUGES, SEEDS = 30, 3


def measure(name):
    if name == "varying-bias":
        scene = hy.datasets.simulate_biased_series(gauges=GAUGES // 3, cells=12, steps=3).scene
    else:
        scene = hy.datasets.simulate_storm(3, gauges=GAUGES, cells=16).scene
    fits = [model_from(name).fit(scene, seed=seed) for seed in range(SEEDS)]
    results = [az.loo(fit.idata, pointwise=True) for fit in fits]
    good = np.all([result.pareto_k.values <= result.good_k for result in results], axis=0)
    sampled = np.array([result.elpd_i.values[good] for result in results])
    exact = np.array([[refitted_log_probability(fit, i) for i in np.flatnonzero(good)] for fit in fits])
    # Readings' errors are taken as independent, which estimates the sum's from more than three numbers.
    error = np.sqrt((sampled.var(axis=0, ddof=1) + exact.var(axis=0, ddof=1)).sum())
    gaps = (sampled - exact).mean(axis=0)
    return (
        f"{name}: {(~good).sum()} of {good.size} flagged; az.loo {sampled.sum(axis=1).mean():.1f}, refits "
        f"{exact.sum(axis=1).mean():.1f}, Monte Carlo sd of one run {error:.2f}; "
        f"largest gap {gaps[abs(gaps).argmax()]:.2f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or [name for name in MODELS if model_class(name).bayesian]:
        print(measure(name), flush=True)
