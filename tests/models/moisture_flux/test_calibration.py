"""Simulation-based calibration, with the priors fixed at one scene's and the lowest values censored."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hyetos as hy
from hyetos.datasets.moisture_flux import simulate_mountain_rain
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.sampler import DirectionKernel
from tests.models.kriging.test_calibration import draw_bounded
from tests.ranks import assert_uniform

pytestmark = pytest.mark.slow

GAUGES, KEPT, THIN = 8, 19, 4


def draw_field(coupling, rng):
    """An exact draw by rejection, which owes nothing to the moves under test."""
    while True:
        angles = rng.uniform(-np.pi, np.pi, (2000, GAUGES))
        deficit = (coupling * (1 - np.cos(angles[:, :, None] - angles[:, None]))).sum(axis=(1, 2)) / 2
        if (kept := angles[deficit < rng.standard_exponential(2000)]).size:
            return kept[0]


def quantities(state):
    angle = state["direction"]
    return {
        **{name: state[name] for name in ("windward_gain", "sill", "range_km", "nugget")},
        "intercept": state["beta"][..., 0],
        "elevation": state["beta"][..., -1],
        "sine": np.sin(angle[..., 0]),
        "cosine": np.cos(angle[..., 1]),
        "agreement": np.abs(np.exp(1j * angle).mean(axis=-1)),
    }


def ranks(runs, stiffening=1.0):
    scene, rng = simulate_mountain_rain(2, gauges=GAUGES, cells=24).scene, np.random.default_rng(0)
    prior, found = Design(hy.MoistureFlux(gamma=0.3), scene).problem, defaultdict(list)
    for _ in range(runs):
        sill = prior.sill_scale / rng.gamma(prior.sill_shape)
        slopes = np.sqrt(sill) * rng.normal(0, prior.relative_sd)
        truth = {"sill": sill, "beta": prior.beta_mean + slopes[:-1], "windward_gain": abs(slopes[-1])}
        truth |= {name: draw_bounded(getattr(prior, name), rng) for name in ("range_km", "nugget")}
        truth["direction"] = draw_field(prior.coupling.toarray(), rng)
        exposure = np.abs(prior.tilt) * np.cos(np.angle(prior.tilt) - truth["direction"])
        ratio = np.exp(-3 * cdist(prior.places, prior.places) / truth["range_km"]) + truth["nugget"] * np.eye(GAUGES)
        values = rng.multivariate_normal(prior.design @ truth["beta"] + abs(slopes[-1]) * exposure, sill * ratio)
        limit = prior.beta_mean[0] - 4 * np.sqrt(prior.sill_scale)
        seen = {"values": np.maximum(values, limit), "dry": np.flatnonzero(values < limit)}
        kernel = DirectionKernel(replace(prior, **seen, coupling=stiffening * prior.coupling))
        draws = quantities(kernel.run(rng, 50, KEPT * THIN)[0])
        for name, value in quantities(truth).items():
            found[name].append((draws[name][::THIN] < value).sum())
    return found


def test_ranks_are_uniform():
    assert_uniform(ranks(300), KEPT)


def test_a_sampler_that_counts_each_link_twice_is_caught():
    with pytest.raises(AssertionError):
        assert_uniform(ranks(100, stiffening=2.0), KEPT)
