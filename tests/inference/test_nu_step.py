import numpy as np
import pymc as pm
import pytest
from scipy import stats

from hyetos.inference.distributions import pc_prior
from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom
from hyetos.inference.steps.nu_step import NuStep

ERRORS = np.random.default_rng(0).standard_t(4, 60)
both_scales = pytest.mark.parametrize("options", [{}, {"default_transform": None}], ids=["transformed", "natural"])


def test_the_hastings_ratio_gives_the_target_on_the_natural_scale():
    with pm.Model():
        nu = pm.Pareto("nu", 1.5, 2.0, default_transform=None, shape=2)
        step = NuStep([nu], rng=1, compile_kwargs={"mode": "FAST_COMPILE"})
    point, draws = {"nu": np.array([3.0, 50.0])}, []
    for iteration in range(900):
        step.tune = iteration < 100
        point, _ = step.step(point)
        draws.append(point["nu"])
    assert stats.kstest(np.ravel(draws[100::3]), stats.pareto(1.5, scale=2).cdf).pvalue > 0.01


def sample(model):
    with model:
        return pm.sample(
            3000, tune=300, chains=2, cores=1, step=NuStep([model["nu"]]), random_seed=1, progressbar=False
        )


@pytest.mark.slow
@both_scales
def test_it_recovers_the_prior(options):
    with pm.Model() as model:
        PCDegreesOfFreedom("nu", **options)
    assert stats.kstest(sample(model).posterior["nu"].values.ravel()[::3], pc_prior.cdf).pvalue > 0.01


@pytest.mark.slow
@both_scales
def test_beside_nuts_it_recovers_a_posterior_known_by_quadrature(options):
    with pm.Model() as model:
        nu, sigma = PCDegreesOfFreedom("nu", **options), pm.LogNormal("sigma")
        pm.StudentT("errors", nu=nu, sigma=sigma, observed=ERRORS)
    idata = sample(model)
    assert {"nu_accepted", "tree_depth"} <= set(idata.sample_stats.data_vars)
    # Even in the prior's probability and in log σ.
    nus, logs = pc_prior.quantile((np.arange(1000) + 0.5) / 1000), np.linspace(-1, 1, 80)
    log_mass = stats.t.logpdf(ERRORS, nus[:, None, None], scale=np.exp(logs)[:, None]).sum(axis=-1) - logs**2 / 2
    mass = np.exp(log_mass - log_mass.max()).sum(axis=1)
    exact = (mass.cumsum() - mass / 2) / mass.sum()
    assert stats.kstest(idata.posterior["nu"].values.ravel()[::4], lambda x: np.interp(x, nus, exact)).pvalue > 0.01
