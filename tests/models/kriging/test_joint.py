"""The collapsed kernel's real moves keep the joint distribution of parameters and data."""

import numpy as np
from scipy.spatial.distance import cdist

from hyetos.inference.distributions.bounded import Bounded
from hyetos.models.kriging.sampler import CollapsedKernel, ConjugatePrior, dense_gram
from tests.geweke import assert_keeps_joint

PLACES = np.random.default_rng(0).uniform(0, 100, (8, 2))
DISTANCES, DESIGN = cdist(PLACES, PLACES), np.column_stack([np.ones(8), PLACES[:, 0] / 50])
PRIOR = ConjugatePrior(np.array([1, 0.5]), np.array([2, 1.0]), 3, 2, Bounded(0, np.inf, 40, 0.6), Bounded(0.05, 2))


def ratio(state):
    return np.exp(-3 * DISTANCES / state["range_km"]) + state["nugget"] * np.eye(8)


def prior(rng):
    sill = 2 / rng.gamma(3)
    beta = rng.normal([1, 0.5], np.sqrt(sill) * np.array([2, 1]))
    return {"sill": sill, "beta": beta, "range_km": rng.lognormal(np.log(40), 0.6), "nugget": rng.uniform(0.05, 2)}


def simulate(state, rng):
    return rng.multivariate_normal(DESIGN @ state["beta"], state["sill"] * ratio(state))


def move(state, values, rng):
    kernel = CollapsedKernel(values, DESIGN, dense_gram(lambda km: np.exp(-3 * DISTANCES / km)), PRIOR)
    for _ in range(4):
        state, _ = kernel.sweep(state, rng, False)
    return state


def watch(state, values):
    residual = values - DESIGN @ state["beta"]
    return state | {"misfit": residual @ np.linalg.solve(ratio(state), residual) / state["sill"]}


def test_the_moves_keep_the_joint_distribution():
    assert_keeps_joint(prior, simulate, move, chains=300, steps=1, watch=watch)
