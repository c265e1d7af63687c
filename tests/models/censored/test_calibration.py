"""Simulation-based calibration. The priors scale with the data, so here they are fixed at one scene's."""

from collections import defaultdict

import numpy as np
import pytest

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.inference.distributions import pc_prior
from hyetos.models.censored.predict import correlation_of
from hyetos.models.censored.sampler import density
from tests.ranks import assert_uniform

pytestmark = pytest.mark.slow

GAUGES, KEPT = 25, 49
SCENE = simulate_storm(4, gauges=GAUGES, cells=24).scene


def simulate(template, rng):
    truth = {p.name: p.natural(rng.normal(p.mean, p.sd)) for p in template.parameters}
    truth["nu"] = pc_prior.quantile(rng.random())
    theta = np.concatenate([np.ravel(p.free(truth[p.name])) for p in template.parameters])
    problem = template.kernel.problem
    work = density.allocate(problem)
    density.set_features(problem, theta, work)
    density.set_trend(problem, theta, work)
    shape = correlation_of(truth)
    field = rng.multivariate_normal(
        np.zeros(GAUGES), shape.between(problem.xy, problem.xy) + truth["nugget"] * np.eye(GAUGES)
    )
    latent = work.trend + work.amplitude * (field + np.sqrt(truth["nugget"]) * rng.standard_t(truth["nu"], GAUGES))
    rain = template.unit * np.maximum(1 + truth["power"] * latent, 0) ** (1 / truth["power"])
    return truth, np.round(rain, 1)[np.argsort(template.order)]


def ranks(replicates):
    model, rng, found = hy.CensoredField(), np.random.default_rng(0), defaultdict(list)
    template = model.design(SCENE)
    for _ in range(replicates):
        truth, readings = simulate(template, rng)
        design = model.design(SCENE.replace(gauges=SCENE.gauges.copy(data={"precip": readings[None]})))
        design.unit, design.grids, design.parameters = template.unit, template.grids, template.parameters
        trace, _ = design.kernel.run(rng, 300, 10 * KEPT)
        for name, value in truth.items():
            for index, rank in enumerate(np.ravel((trace[name][::10] < value).sum(axis=0))):
                found[f"{name}{index}"].append(rank)
    return found


def test_ranks_are_uniform():
    assert_uniform(ranks(200), KEPT)
