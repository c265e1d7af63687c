"""Simulation-based calibration. The priors scale with the data, so here they are fixed at one scene's."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.sampler import CollapsedKernel, dense_gram
from tests.ranks import assert_uniform

pytestmark = pytest.mark.slow

KEPT = 49


def draw_bounded(prior, rng):
    low, high = np.log(np.array([prior.lower, prior.upper]) / prior.median) / prior.log_sd
    return prior.median * np.exp(prior.log_sd * stats.truncnorm.rvs(low, high, random_state=rng))


def ranks(kernel_class, replicates=300):
    data = Design(hy.KrigingBlend(), simulate_storm(4, gauges=25, cells=24).scene)
    prior, rng, found = data.prior, np.random.default_rng(0), defaultdict(list)
    gram = dense_gram(lambda range_km: np.exp(-3 * data.distances / range_km))
    for _ in range(replicates):
        sill, range_km, nugget = (
            prior.scale / rng.gamma(prior.shape),
            *(draw_bounded(p, rng) for p in (prior.range_km, prior.nugget)),
        )
        beta = rng.normal(prior.mean, np.sqrt(sill) * prior.relative_sd)
        covariance = sill * (np.exp(-3 * data.distances / range_km) + nugget * np.eye(25))
        values = rng.multivariate_normal(data.at_gauges @ beta, covariance)
        trace, _ = kernel_class(values, data.at_gauges, gram, prior).run(rng, 50, 3 * KEPT)
        for name, value in {"beta": beta, "sill": sill, "range_km": range_km, "nugget": nugget}.items():
            for index, rank in enumerate(np.ravel((trace[name][::3] < value).sum(axis=0))):
                found[f"{name}{index}"].append(rank)
    return found


def test_ranks_are_uniform():
    assert_uniform(ranks(CollapsedKernel), KEPT)


def test_a_sampler_that_forgets_the_jacobian_of_its_logs_is_caught():
    class Broken(CollapsedKernel):
        def _log_marginal(self, position):
            return super()._log_marginal(position) - self._logs(position).sum(axis=1)

    with pytest.raises(AssertionError):
        assert_uniform(ranks(Broken), KEPT)
