"""Simulation-based calibration. The priors scale with the data, so here they are fixed at one scene's."""

from collections import defaultdict

import numpy as np
import pytest

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from tests.models.censored.simulation import design_for, prior_draw, readings_given, with_sources
from tests.ranks import assert_uniform

pytestmark = pytest.mark.slow

GAUGES, KEPT = 25, 49
SCENE = simulate_storm(4, gauges=GAUGES, cells=24).scene


def ranks(scene, replicates):
    model, rng, found = hy.CensoredField(), np.random.default_rng(0), defaultdict(list)
    template = model.design(scene)
    for _ in range(replicates):
        truth = prior_draw(template, rng)
        trace, _ = design_for(template, readings_given(template, truth, rng)).kernel.run(rng, 100, 6 * KEPT)
        for name in template.names:
            for index, rank in enumerate(np.ravel((trace[name][::6] < truth[name]).sum(axis=0))):
                found[f"{name}{index}"].append(rank)
    return found


@pytest.mark.parametrize("scene", [SCENE, with_sources(SCENE, 8, 10)], ids=["gauges", "sources"])
def test_ranks_are_uniform(scene):
    assert_uniform(ranks(scene, 200), KEPT)
