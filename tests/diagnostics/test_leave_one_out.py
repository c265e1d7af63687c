from functools import cache

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hyetos as hy
from hyetos.diagnostics.leave_one_out import interval_log_probability, refitted_log_probability
from hyetos.diagnostics.stacking import Stack
from hyetos.fitting.contracts import model_from

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore::hyetos.DataWarning")

BAYESIAN = ["censored", "kriging", "fusion", "satellites", "moisture-flux", "varying-bias"]


@cache
def scene(steps=1):
    return hy.datasets.simulate_storm(3, gauges=30, cells=16, steps=steps).scene


@cache
def fitted(name, draws=100):
    return model_from(name).fit(scene(), seed=1, chains=2, draws=draws, tune=100)


@pytest.mark.parametrize("reading", [0.0, 0.3, 4.0, 9.0, 20.0])
def test_the_probability_from_members_is_right_in_the_middle_and_far_out(reading):
    members = np.maximum(np.random.default_rng(0).normal(2, 0.5, 40_000), 0) ** 2
    lower, upper = max(reading - 0.05, 0), reading + 0.05
    exact = np.log(stats.norm(2, 0.5).sf(np.sqrt(lower) if lower else -np.inf) - stats.norm(2, 0.5).sf(np.sqrt(upper)))
    assert interval_log_probability(members, lower, upper) == pytest.approx(exact, rel=0.15)


def assert_near_brute_force(fit):
    estimate = hy.loo(fit).elpd_i.values
    exact = np.array([refitted_log_probability(fit, reading) for reading in range(estimate.size)])
    # The priors scale with the readings, so they too change a little in a refit.
    assert np.abs(estimate - exact).mean() < 0.2 and abs(estimate.sum() - exact.sum()) < 0.12 * estimate.size


def test_importance_sampling_matches_brute_force():
    assert_near_brute_force(fitted("kriging", 500))


@pytest.mark.slow
@pytest.mark.parametrize("name", BAYESIAN)
def test_importance_sampling_matches_brute_force_for_every_model(name):
    # Importance weights cannot refit an input map that is made from the gauges, so this one has the radar.
    model = hy.RobustFusion(input="raw") if name == "fusion" else model_from(name)
    assert_near_brute_force(model.fit(scene(), seed=1, chains=2, draws=500, tune=100))


def test_an_influential_reading_is_refitted():
    gauges = scene().gauges.copy(deep=True)
    gauges["precip"][0, 5] += 60
    fit = hy.KrigingBlend().fit(hy.Scene(gauges, scene().grids), seed=1)
    with pytest.warns(hy.ConvergenceWarning, match="Pareto k"):
        plain = hy.loo(fit, refits=0)
    mended = hy.loo(fit)
    assert plain.pareto_k[5] > 0.7 and mended.influence_pareto_k[5] == plain.pareto_k[5]
    assert not mended.warning and mended.elpd_i[5] < plain.elpd_i[5]
    assert mended.elpd == pytest.approx(float(mended.elpd_i.sum()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_compares_all_models_on_the_same_readings():
    table = az.compare({name: fitted(name).idata for name in BAYESIAN})
    assert np.isfinite(table["elpd"]).all() and len(table) == len(BAYESIAN)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_steps_with_gaps_and_a_dry_one_are_comparable_with_a_series_model():
    gauges, radar = scene(3).gauges.copy(deep=True), scene(3).grids["radar"].copy(deep=True)
    gauges["precip"][1], radar[1], gauges["precip"][0, :4] = 0, 0, np.nan
    series = hy.Scene(gauges, {"radar": radar})
    fits = [model.fit(series, seed=1, chains=2, draws=100) for model in (hy.KrigingBlend(), hy.VaryingBias())]
    xr.testing.assert_equal(*(fit.idata["observed_data"].to_dataset() for fit in fits))
    assert np.isfinite(az.compare({str(i): fit.idata for i, fit in enumerate(fits)})["elpd"]).all()
    last = hy.loo(fits[0].sel(time=series.times[2]), refits=0).elpd_i
    np.testing.assert_allclose(hy.loo(fits[0], refits=0).elpd_i[-30:], last)


def test_stacking_weights_maximise_the_left_out_score():
    fits = {name: fitted(name) for name in ("kriging", "censored")}
    first, second = (np.exp(hy.loo(fit, refits=0).elpd_i.values) for fit in fits.values())
    shares = np.linspace(0, 1, 201)[:, None]
    best = shares[np.log(shares * first + (1 - shares) * second).sum(axis=1).argmax(), 0]
    assert hy.stack(fits, refits=0).weights["kriging"] == pytest.approx(best, abs=0.02)


def test_a_stacked_prediction_is_the_mixture():
    fits = {name: fitted(name) for name in ("kriging", "censored")}
    table = hy.stack(fits, refits=0).table.loc[list(fits)].assign(weight=[0.3, 0.7])
    rain = Stack(fits, table).predict(scene().gauges, members=1500)
    parts = [fit.predict(scene().gauges)["precip_mean"] for fit in fits.values()]
    np.testing.assert_allclose(rain["precip_mean"], 0.3 * parts[0] + 0.7 * parts[1], rtol=0.1, atol=0.02)
    sds = [fit.predict(scene().gauges)["precip_sd"] for fit in fits.values()]
    variance = 0.3 * sds[0] ** 2 + 0.7 * sds[1] ** 2 + 0.3 * 0.7 * (parts[0] - parts[1]) ** 2
    np.testing.assert_allclose(rain["precip_sd"], np.sqrt(variance), rtol=0.1, atol=0.02)
    assert abs(rain["precip"].mean("member") - rain["precip_mean"]).mean() < 0.1 * rain["precip_sd"].mean()
    assert rain["precip"].std("member").mean() == pytest.approx(float(rain["precip_sd"].mean()), rel=0.1)


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(hy.InputError, match="Bayesian"):
        hy.loo(hy.IDW().fit(scene()))
    with pytest.raises(hy.InputError, match="different readings"):
        hy.stack([fitted("kriging"), hy.KrigingBlend().fit(scene(3), draws=20)])
