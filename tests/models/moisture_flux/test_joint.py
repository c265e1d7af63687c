"""The real moves of both kernels keep the joint distribution of parameters and censored data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hyetos as hy
from hyetos.inference.distributions.bounded import Bounded
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.sampler import DirectionKernel, FieldKernel
from tests.geweke import assert_keeps_joint
from tests.models.moisture_flux.test_calibration import GAUGES, draw_field

SCENE = hy.datasets.simulate_mountain_rain(2, gauges=GAUGES, cells=24).scene
PROBLEM = replace(
    Design(hy.MoistureFlux(gamma=0.3), SCENE).problem,
    beta_mean=np.zeros(4),
    relative_sd=np.array([1, 1, 1, 1, 2.0]),
    sill_shape=3,
    sill_scale=2,
    range_km=Bounded(0, np.inf, 40, 0.7),
    nugget=Bounded(0.05, 2),
)
LIMIT = -1.0


def prior(rng):
    sill = 2 / rng.gamma(3)
    slopes = np.sqrt(sill) * rng.normal(0, [1, 1, 1, 1, 2])
    field = {"range_km": rng.lognormal(np.log(40), 0.7), "nugget": rng.uniform(0.05, 2), "sill": sill}
    direction = draw_field(PROBLEM.coupling.toarray(), rng)
    return field | {"beta": slopes[:-1], "windward_gain": abs(slopes[-1]), "direction": direction}


def moments(state):
    exposure = np.abs(PROBLEM.tilt) * np.cos(np.angle(PROBLEM.tilt) - state["direction"])
    ratio = np.exp(-3 * cdist(PROBLEM.places, PROBLEM.places) / state["range_km"]) + state["nugget"] * np.eye(GAUGES)
    return PROBLEM.design @ state["beta"] + state["windward_gain"] * exposure, state["sill"] * ratio


def simulate(state, rng):
    return rng.multivariate_normal(*moments(state))


def mover(kind):
    def move(state, latent, rng):
        dry = np.flatnonzero(latent < LIMIT)
        problem = replace(PROBLEM, values=np.maximum(latent, LIMIT), dry=dry)
        kernel = (FieldKernel if kind == "field" else DirectionKernel)(problem)
        kernel.start(rng)
        if kind == "jumps":  # as after tuning, with a proposal that is off the mark
            kernel._tuned, kernel._fitted = [None] * 40, (np.log([60, 0.5]), 0.6 * np.eye(2))
        state = state | {"dry_depth": LIMIT - latent[dry]}
        for _ in range(3):
            state = state | kernel.sweep(state, rng, False)[0]
        latent[dry] = LIMIT - state.pop("dry_depth")
        return state

    return move


@pytest.mark.parametrize("kind", ["walks", "jumps", "field"])
def test_the_moves_keep_the_joint_distribution(kind):
    def watch(state, latent):
        (mean, covariance), angle = moments(state), state["direction"]
        found = {"cosine": np.cos(angle[0]), "agreement": np.abs(np.exp(1j * angle).mean())}
        found["misfit"] = (latent - mean) @ np.linalg.solve(covariance, latent - mean)
        rest = {name: value for name, value in state.items() if name != "direction"}
        return found if kind == "field" else found | rest | {"lowest": latent.min()}

    assert_keeps_joint(prior, simulate, mover(kind), chains=200, steps=2, watch=watch)
