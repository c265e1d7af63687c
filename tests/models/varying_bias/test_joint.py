"""The kernel's real moves keep the joint distribution of parameters and data."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from hyetos.inference.distributions.bounded import Bounded
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, NUGGET_FLOOR, BiasProblem
from hyetos.models.varying_bias.sampler.kernel import BiasKernel
from tests.geweke import assert_keeps_joint

STEPS, STATIONS = 3, 5
RNG = np.random.default_rng(0)
PLACES, PRESENT = RNG.uniform(0, 100, (STATIONS, 2)), RNG.random((STEPS, STATIONS)) > 0.2
PREDICTOR, DISTANCES = RNG.gamma(3, size=PRESENT.shape) * PRESENT, cdist(PLACES, PLACES)
PRIORS = {
    "range_km": Bounded(0, np.inf, 40, 1),
    "nugget": Bounded(0.05, 2),
    "bias_sd": Bounded(0.02, 0.5),
    "bias_range_km": Bounded(0, np.inf, 60, 1),
}
PROBLEM = BiasProblem(PREDICTOR, PREDICTOR, PRESENT, DISTANCES, 3, np.full(STEPS, 1.0), PRIORS, 0.4, 0.25)


def field(range_km, diagonal, rng):
    return rng.multivariate_normal(np.zeros(STATIONS), np.exp(-3 * DISTANCES / range_km) + diagonal * np.eye(STATIONS))


def prior(rng):
    state = {"range_km": rng.lognormal(np.log(40), 1), "bias_range_km": rng.lognormal(np.log(60), 1)}
    state |= {"nugget": rng.uniform(0.05, 2), "bias_sd": rng.uniform(0.02, 0.5), "bias_level": rng.normal(0.4, 0.25)}
    log_bias = state["bias_level"] + state["bias_sd"] * field(state["bias_range_km"], BIAS_JITTER, rng)
    return state | {"log_bias": log_bias, "sill": 1 / rng.gamma(3, size=STEPS)}


def simulate(state, rng):
    errors = [np.sqrt(sill) * field(state["range_km"], state["nugget"] + NUGGET_FLOOR, rng) for sill in state["sill"]]
    return (np.exp(state["log_bias"]) * PREDICTOR + errors) * PRESENT


def move(state, values, rng):
    kernel = BiasKernel(replace(PROBLEM, values=values))
    kernel.start(rng)
    kernel._about = np.full(STATIONS, 0.4)
    return kernel.sweep(state, rng, False)[0]


def watch(state, values):
    return state | {"misfit": ((values - np.exp(state["log_bias"]) * PREDICTOR) ** 2).sum(axis=1) @ (1 / state["sill"])}


def test_the_moves_keep_the_joint_distribution():
    assert_keeps_joint(prior, simulate, move, chains=300, steps=6, watch=watch)
