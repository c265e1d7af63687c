import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from hyetos.errors import InputError
from hyetos.inference.adaptation import log_prior_of_tail, tail_prior_table
from hyetos.inference.distributions import pc_prior
from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom

# By 40-digit quadrature: ν, KLD, log density, P(ν′ < ν).
NU, KLD, LOG_DENSITY, CDF = np.array(
    [
        [3, 0.1947671057, -2.64102086, 0.041544087],
        [5, 0.04684867267, -2.49709828, 0.21011349],
        [10, 0.009247815886, -3.25768022, 0.5],
        [30, 0.0008916391609, -5.11874157, 0.8063569],
        [10000, 7.501500213e-9, -16.589775, 0.99937591],
    ]
).T


def test_it_matches_the_table_to_its_last_digits():
    assert pc_prior.rate() == pytest.approx(5.09672118, abs=1e-8)
    np.testing.assert_allclose(pc_prior.kld(NU), KLD, rtol=1e-9)
    np.testing.assert_allclose(pc_prior.log_density(NU), LOG_DENSITY, rtol=1e-8)
    np.testing.assert_allclose(pc_prior.cdf(NU), CDF, atol=1e-8)


@pytest.mark.parametrize("nu", [4.0, 31.9, 32.1, 200.0])
def test_the_divergence_is_that_of_the_unit_variance_t(nu):
    t = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    assert pc_prior.kld(nu) == pytest.approx(stats.norm.entropy() - t.entropy(), rel=1e-7)


def test_the_density_integrates_to_the_distribution_function():
    mass = integrate.quad(lambda nu: np.exp(pc_prior.log_density(nu, 6, 0.2)), 2.5, 80, points=[32])[0]
    assert mass == pytest.approx(np.diff(pc_prior.cdf([2.5, 80], 6, 0.2))[0], rel=1e-8)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(0.01, 1 - 1e-9), st.floats(5, 100), st.floats(0.01, 0.5))
def test_the_quantile_inverts_the_distribution_function(probability, upper, alpha):
    assert pc_prior.cdf(upper, upper, alpha) == pytest.approx(alpha)
    assert pc_prior.cdf(pc_prior.quantile(probability, upper, alpha), upper, alpha) == pytest.approx(probability)


def test_the_edges_of_the_support():
    assert (pc_prior.log_density([-1, 2, np.inf]) == -np.inf).all()
    assert pc_prior.cdf([-np.inf, 2, np.inf]).tolist() == [0, 0, 1]
    assert pc_prior.quantile([0, 1]).tolist() == [2, np.inf]
    assert np.isfinite(pc_prior.log_density([2 + 1e-15, 1e300])).all()


@pytest.mark.parametrize("bad", [{"upper": 2}, {"alpha": 0}, {"alpha": 1.5}, {"upper": np.nan}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError, match="upper > 2"):
        PCDegreesOfFreedom.dist(**bad)


def test_the_compiled_table_is_the_density_of_the_log_excess():
    tails = np.random.default_rng(0).uniform(-8, 12, 50)
    tabulated = [log_prior_of_tail(tail, tail_prior_table(10.0, 0.5)) for tail in tails]
    np.testing.assert_allclose(tabulated, pc_prior.log_density(2 + np.exp(tails)) + tails, atol=1e-6)


def test_the_distribution_has_the_density_its_gradient_and_the_distribution_function():
    nu, prior = pt.dvector(), PCDegreesOfFreedom.dist()
    logp = pm.logp(prior, nu)
    outputs = pytensor.function([nu], [logp, pm.logcdf(prior, nu), pt.grad(logp.sum(), nu)], mode="FAST_COMPILE")
    density, log_cdf, gradient = outputs(NU)
    np.testing.assert_allclose(density, LOG_DENSITY, rtol=1e-8)
    np.testing.assert_allclose(np.exp(log_cdf), CDF, atol=1e-8)
    slope = (pc_prior.log_density(NU * 1.0001) - pc_prior.log_density(NU * 0.9999)) / (NU * 0.0002)
    np.testing.assert_allclose(gradient, slope, rtol=1e-5)
    assert outputs([1.5])[0] == -np.inf


def test_draws_follow_the_distribution():
    draws = pm.draw(PCDegreesOfFreedom.dist(6, 0.2, shape=4000), random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda nu: pc_prior.cdf(nu, 6, 0.2)).pvalue > 0.01


def test_the_plain_functions_do_not_load_pymc():
    check = "import sys, hyetos.inference.distributions.pc_prior; sys.exit('pytensor' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
