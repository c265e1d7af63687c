from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hyetos.inference.distributions.bounded import Bounded
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, NUGGET_FLOOR, BiasProblem
from hyetos.models.varying_bias.sampler.kernel import BiasKernel
from tests.ranks import assert_uniform

STATIONS, STEPS, RUNS, KEPT, THIN = 10, 6, 250, 19, 10
PRIORS = {"range_km": (40, 1.0), "nugget": (0.15, 1.5), "bias_sd": (0.15, 0.8), "bias_range_km": (60, 1.0)}


def simulate(problem, rng):
    def field(range_km, diagonal):
        among = np.exp(-3 * problem.distances / range_km) + diagonal * np.eye(STATIONS)
        return np.linalg.cholesky(among) @ rng.standard_normal(STATIONS)

    truth = {name: rng.lognormal(np.log(median), sd) for name, (median, sd) in PRIORS.items()}
    while truth["bias_sd"] > problem.priors["bias_sd"].upper:
        truth["bias_sd"] = rng.lognormal(np.log(PRIORS["bias_sd"][0]), PRIORS["bias_sd"][1])
    truth["bias_level"] = rng.normal(problem.level_mean, problem.level_sd)
    truth["log_bias"] = truth["bias_level"] + truth["bias_sd"] * field(truth["bias_range_km"], BIAS_JITTER)
    truth["sill"] = problem.sill_scale / rng.gamma(problem.sill_prior_shape, size=STEPS)
    errors = [np.sqrt(sill) * field(truth["range_km"], truth["nugget"] + NUGGET_FLOOR) for sill in truth["sill"]]
    return truth, (np.exp(truth["log_bias"]) * problem.predictor + errors) * problem.present


@pytest.mark.slow
def test_ranks_are_uniform():
    rng = np.random.default_rng(0)
    places, present = rng.uniform(0, 100, (STATIONS, 2)), rng.random((STEPS, STATIONS)) > 0.15
    predictor = rng.gamma(3, size=present.shape) * present
    priors = {name: Bounded(0, 0.35 if name == "bias_sd" else np.inf, *pair) for name, pair in PRIORS.items()}
    problem = BiasProblem(predictor, predictor, present, cdist(places, places), 2, np.full(STEPS, 0.5), priors, 0, 0.5)
    ranks = {}
    for _ in range(RUNS):
        truth, values = simulate(problem, rng)
        trace, _ = BiasKernel(replace(problem, values=values)).run(rng, 100, KEPT * THIN)
        for name, value in truth.items():
            ranks.setdefault(name, []).append(np.ravel((trace[name][::THIN] < value).sum(axis=0))[0])
    assert_uniform(ranks, KEPT)
