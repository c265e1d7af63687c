"""The built-in declarations under PyMC's and ArviZ's own tools, and their priors."""

import pickle
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import hyetos as hy
from hyetos.fitting.contracts import model_from
from hyetos.inference.convergence import LONGER_RUNS
from tests.oracles import assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore::FutureWarning")

SCENE = hy.datasets.simulate_storm(4, gauges=16, cells=12).scene
READINGS = SCENE.readings[0]
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
NARROW = pm.LogNormal.dist(np.log(40), 0.05)
these_models = pytest.mark.parametrize("name", ["kriging", "moisture-flux", "varying-bias"])


@cache
def fitted(name):
    return model_from(name).fit(SCENE, seed=1, chains=2, draws=60, tune=60)


@these_models
def test_pymcs_predictive_tools_give_rain_in_mm(name):
    model, idata = fitted(name).model, fitted(name).idata
    before = model.sample_prior(SCENE, draws=30, seed=1)["prior_predictive"]["precip"]
    after = pm.sample_posterior_predictive(idata, model.build(SCENE), random_seed=1, **INTERPRETED)
    after = after["posterior_predictive"]["precip"]
    for rain in (before, after):
        assert rain.shape[2:] == READINGS.shape and rain.min() == 0 and np.isfinite(rain).all()
    assert 0.5 < after.mean() / READINGS.mean() < 2
    scored = pm.compute_log_likelihood(idata, model=model.build(SCENE), extend_inferencedata=False, **INTERPRETED)
    assert np.isfinite(scored["precip"]).all()


def test_arvizs_checks_work_on_the_groups():
    idata = hy.KrigingBlend().fit(SCENE, seed=1, chains=2).idata
    expected = stats.truncnorm(*np.log(np.array([1e-3, 30]) / 0.15) / 1.5, np.log(0.15), 1.5)
    nugget = np.log(idata["posterior"]["nugget"].values)
    np.testing.assert_allclose(idata["log_prior"]["nugget"], expected.logpdf(nugget) - nugget, atol=1e-5)
    pit = az.loo_pit(idata)["precip"]
    assert 0.3 < pit.mean() < 0.7 and "range_km" in az.psense_summary(idata).index
    assert az.plot_ppc_dist(idata, num_samples=3).viz["figure"].item().axes
    xr.testing.assert_equal(pickle.loads(pickle.dumps(idata)), idata)


def test_replicates_follow_the_pointwise_likelihood():
    idata = hy.KrigingBlend().fit(SCENE, seed=1, draws=1000).idata
    hits = (abs(idata["posterior_predictive"]["precip"] - READINGS) < 0.05).mean(["chain", "draw"])
    np.testing.assert_allclose(hits, np.exp(idata["log_likelihood"]["precip"]).mean(["chain", "draw"]), atol=0.025)


@these_models
def test_a_prior_of_the_kernels_family_is_followed_by_the_fast_sampler_and_saved(name, tmp_path):
    model = type(fitted(name).model)(priors={"range_km": NARROW})
    fit = model.fit(SCENE, seed=1, chains=2, draws=150, tune=100)
    logs = np.log(fit.estimates[0].groups["posterior"]["range_km"])
    assert fit.sampling.sampler == model.samplers[0] and "range_km ~ LogNormal(mu=3.689, sigma=0.05)" in repr(model)
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(40), 0.05), abs=0.02)
    fit.save(tmp_path / "fit.nc")
    assert hy.load(tmp_path / "fit.nc").model == model and hash(model) == hash(pickle.loads(pickle.dumps(model)))


def test_the_table_of_an_open_prior_reaches_as_far_as_the_data_pull():
    scene, far = hy.datasets.simulate_storm(1, gauges=60, cells=30).scene, pm.LogNormal.dist(np.log(300), 0.2)
    found, bounded = (
        hy.KrigingBlend(covariance="matern52", nugget=False, priors={"range_km": prior}).fit(scene, seed=1).estimates[0]
        for prior in (far, pm.Truncated.dist(far, 5, 500))
    )
    assert found.groups["posterior"]["range_km"].median() < 300 * np.exp(-6 * 0.2)
    assert_same_posterior(found.groups["posterior"], bounded.groups["posterior"], ["range_km"])


@these_models
def test_a_wrong_name_lists_the_right_ones(name):
    with pytest.raises(hy.InputError, match=r"no prior named 'range'\. Its priors are: .*range_km"):
        type(fitted(name).model)(priors={"range": NARROW})


def test_another_prior_goes_to_nuts_and_the_kernel_refuses_it():
    model = hy.KrigingBlend(priors={"range_km": pm.Gamma.dist(400, 10)})
    assert model.sampling_options().sampler == "nuts"
    assert model.sample_prior(SCENE, 50, 1)["prior"]["range_km"].mean() == pytest.approx(40, abs=1.5)
    with pytest.raises(hy.InputError, match="does not implement this prior for range_km"):
        model.fit(SCENE, sampler="collapsed")
    with pytest.raises(hy.InputError, match="does not implement this prior for range_km"):
        model.step_method(SCENE, model.build(SCENE))
    with pytest.raises(hy.InputError, match="shape"):
        hy.KrigingBlend(priors={"beta": pm.Normal.dist([0, 1], 1)}).build(SCENE)
    with pytest.raises(hy.InputError, match="improper"):
        hy.KrigingBlend.published().sample_prior(SCENE)


@pytest.mark.slow
@these_models
def test_another_prior_is_sampled_from_the_declaration_with_a_note(name):
    with pytest.warns(hy.DataWarning, match="sampled with NUTS"):
        fit = type(fitted(name).model)(priors={"range_km": pm.Gamma.dist(400, 10)}).fit(SCENE, seed=1, chains=2)
    assert fit.idata["posterior"]["range_km"].mean() == pytest.approx(40, abs=1) and "NUTS" in repr(fit)
    assert np.isfinite(fit.predict(members=2)["precip"]).all() and np.isfinite(fit.idata["log_prior"]["sill"]).all()


def with_potential(model):
    with model:
        pm.Potential("limit", pm.math.switch(model["range_km"] > 1e4, -np.inf, 0))
    return model


@pytest.mark.parametrize(
    ("change", "term"),
    [
        (lambda model: pm.observe(model, {"precip": 10 * READINGS}), "precip"),
        (lambda model: pm.do(model, {"nugget": 0.1}), "nugget"),
        (lambda model: pm.do(model, {"added_trend": np.ones(16)}), "precip"),
        (lambda model: hy.KrigingBlend(priors={"range_km": NARROW}).build(SCENE), "range_km"),
        (lambda model: hy.KrigingBlend(covariance="matern32").build(SCENE), "precip"),
        (with_potential, "limit"),
    ],
)
def test_a_step_refuses_a_model_that_it_would_not_follow(change, term):
    with pytest.raises(hy.InputError, match=f"would ignore .* '{term}'"):
        hy.KrigingBlend().step_method(SCENE, change(hy.KrigingBlend().build(SCENE)))


def test_a_step_refuses_data_that_change_after_it_is_made():
    with hy.KrigingBlend().build(SCENE):
        step = hy.KrigingBlend().step_method(SCENE)
        pm.set_data({"added_trend": np.ones(16)})
        with pytest.raises(hy.InputError, match="was changed"):
            pm.sample(2, tune=0, chains=1, step=step, **INTERPRETED)


class Brief(hy.KrigingBlend):
    sampling_defaults = {"draws": 40, "tune": 10}  # noqa: RUF012


def test_auto_samples_on_to_the_standard_and_repeats():
    assert not Brief().fit(SCENE, seed=1).estimates[0].convergence.meets_standard
    first, again = (Brief().fit(SCENE, seed=1, draws="auto", cores=cores) for cores in (1, 2))
    rain = first.predict()
    assert rain["rhat_max"] <= 1.01 and rain["ess_bulk_min"] >= 400 and '"draws": "auto"' in rain.attrs["sampling"]
    xr.testing.assert_identical(rain, again.predict())


def test_auto_says_so_when_it_stops_at_its_cap():
    class Briefer(hy.KrigingBlend):
        sampling_defaults = {"draws": 15, "chains": 1}  # noqa: RUF012

    with pytest.warns(hy.ConvergenceWarning, match="stopped at .* 240 draws"):
        fit = Briefer().fit(SCENE, seed=2, draws="auto")
    assert fit.idata["posterior"].sizes["draw"] == 15 * LONGER_RUNS[-1]
    finding = hy.diagnostics.verdict(fit).findings[0]
    assert finding.level == "caution" and "nearly converged" in finding.text


def test_steps_of_different_lengths_and_their_gaps_share_one_idata():
    storm = hy.datasets.simulate_storm(3, gauges=16, cells=12, steps=4).scene
    radar = storm.grids["radar"].copy(deep=True)
    radar[0, :4] = np.nan
    fit = Brief().fit(hy.Scene(storm.gauges, {"radar": radar}), seed=1, draws="auto", chains=6)
    lengths = [run.groups["posterior"].sizes["draw"] for run in fit.estimates]
    assert len(set(lengths)) > 1
    for group in ("posterior", "log_likelihood", "posterior_predictive", "log_prior"):
        assert fit.idata[group].sizes["draw"] == min(lengths)
        assert all(np.isfinite(values).all() for values in fit.idata[group].data_vars.values())
