from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, special, stats

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.inference.normal_kernels import normal_quantile
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.predict import Surface, correlation_of
from tests.oracles import assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning")

SMALL = simulate_storm(4, gauges=14, cells=20).scene
SCALARS = ["range_km", "nugget", "anisotropy", "smoothness", "broad_share", "power", "sd", "beta", "nu"]
QUICK = {"seed": 1, "chains": 1, "draws": 200, "tune": 200}


@cache
def storm():
    return simulate_storm(0, gauges=70, cells=50)


def test_the_compiled_normal_quantile_matches_scipy():
    levels = np.concatenate([np.geomspace(1e-200, 0.5, 200), 1 - np.geomspace(1e-9, 0.5, 50)])
    np.testing.assert_allclose([normal_quantile(p) for p in levels], special.ndtri(levels), rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts():
    fast = hy.CensoredField().fit(SMALL, seed=2, draws=4000)
    plain = hy.CensoredField().fit(SMALL, seed=2, draws=1200, tune=700, chains=2, sampler="nuts")
    posteriors = [fit.estimates[0].groups["posterior"] for fit in (fast, plain)]
    assert_same_posterior(*posteriors, [*SCALARS, "shift", "growth", "field", "error", "amount", "dry_depth"])
    np.testing.assert_allclose(*(p["suspect"].mean(["chain", "draw"]) for p in posteriors), atol=0.05)


@pytest.mark.slow
def test_the_step_method_samples_under_pymc():
    model = hy.CensoredField()
    with model.build(SMALL):
        trace = pm.sample(600, tune=300, chains=2, cores=1, step=model.step_method(SMALL), random_seed=1)
    assert_same_posterior(model.fit(SMALL, seed=1).idata["posterior"], trace["posterior"], [*SCALARS, "shift"])


def test_the_pointwise_likelihood_matches_quadrature_over_the_error():
    fit = hy.CensoredField().fit(SMALL, **QUICK)
    design = fit.model.design(SMALL)
    state = {name: values.values[0, 9] for name, values in fit.idata["posterior"].data_vars.items()}
    # The correlation is prediction's, so this also ties prediction and sampler to one anisotropy.
    power, shape, xy = state["power"], correlation_of(state), design.gauges.sites.xy
    trend, amplitude = Surface(design, design.gauges.sites).drift(state)
    precision = np.linalg.inv(shape.between(xy, xy) + state["nugget"] * np.eye(14))
    means, sds = state["field"] - precision @ state["field"] / np.diag(precision), np.diag(precision) ** -0.5
    for i in range(14):
        bounds = ((np.array([design.lower[i], design.upper[i]]) / design.link.unit) ** power - 1) / power
        scores = (np.where([design.wet[i], True], bounds, -np.inf) - trend[i]) / amplitude[i] - means[i]
        errors = np.linspace(-60, 60, 6001)
        inside = np.diff(special.ndtr((scores[:, None] - np.sqrt(state["nugget"]) * errors) / sds[i]), axis=0)[0]
        expected = integrate.trapezoid(inside * stats.t.pdf(errors, state["nu"]), errors)
        assert fit.idata["log_likelihood"]["precip"][0, 9, i] == pytest.approx(np.log(expected), abs=0.01)


def test_the_radar_displacement_is_found_and_the_map_beats_plain_kriging():
    scene, truth = storm()
    fit = hy.CensoredField().fit(scene, **QUICK)
    shift_km = 2 * fit.idata["posterior"]["shift"].mean(["chain", "draw"]).sel(grid="radar")
    np.testing.assert_allclose(shift_km.sel(axis=["north", "east"]), [1.5, 1.3], atol=0.8)
    errors = [
        np.mean((one.predict()["precip_mean"].values - truth.values) ** 2)
        for one in (fit, hy.KrigingBlend().fit(scene, seed=1))
    ]
    assert errors[0] < errors[1]


def test_broken_gauges_are_flagged_and_discounted():
    scene = storm().scene
    gauges = scene.gauges.copy(deep=True)
    stuck, tenfold = np.argsort(-gauges["precip"].values[0])[[2, 20]]
    gauges["precip"][0, stuck] = 0
    gauges["precip"][0, tenfold] *= 10
    fit = hy.CensoredField().fit(hy.Scene(gauges, scene.grids), seed=1)
    suspect = fit.idata["posterior"]["suspect"].mean(["chain", "draw"]).values
    assert set(np.flatnonzero(suspect > 0.5)) == {stuck, tenfold}
    points = pd.DataFrame({name: gauges[name][[stuck, tenfold]] for name in "xy"})
    without = hy.CensoredField().fit(hy.Scene(gauges.drop_isel(station=[stuck, tenfold]), scene.grids), seed=1)
    np.testing.assert_allclose(*(one.predict(at=points)["precip_mean"] for one in (fit, without)), rtol=0.2)


def test_the_result_does_not_depend_on_the_unit_of_the_rain():
    scene = storm().scene
    gauges = scene.gauges.assign(precip=scene.gauges["precip"] * 10)
    larger = hy.Scene(gauges, {"radar": (scene.grids["radar"] * 10).assign_attrs(scene.grids["radar"].attrs)})
    small, large = (
        hy.CensoredField().fit(one, **QUICK).predict()["precip_mean"]
        for one in (hy.Scene(scene.gauges, scene.grids), larger)
    )
    assert abs(large / 10 - small).mean() < 0.05 * small.mean()


def test_a_dry_region_stays_dry_beside_large_totals():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 200, (2, 50))
    rain = np.maximum(10 * (x - 80) + rng.normal(0, 40, 50), 0).round(2)
    gauges = pd.DataFrame({"station": range(50), "x": 5e5 + 1e3 * x, "y": 5e6 + 1e3 * y, "precip": rain})
    fit = hy.CensoredField().fit(hy.Scene(gauges, crs="EPSG:32632"), **QUICK)
    assert fit.predict(gauges.loc[x < 30, ["x", "y"]])["prob_wet"].max() < 0.1


def test_the_step_method_refuses_a_model_with_terms_that_it_would_ignore():
    model = hy.CensoredField()
    with model.build(SMALL) as declared:
        pm.Normal("unrelated")
        assert model.step_method(SMALL).vars
        pm.Normal("survey", declared["range_km"], observed=30)
        with pytest.raises(hy.InputError, match="ignore the added 'survey'"):
            model.step_method(SMALL)


def desert(readings, rain):
    """Gauges on a ring around the middle of a grid of 25 km cells."""
    turn = np.linspace(0, 2 * np.pi, len(readings), endpoint=False)
    radius = 9e4 + 1.3e5 * (np.arange(len(readings)) % 3) / 2
    places = {"x": 5e5 + radius * np.cos(turn), "y": 3e6 + radius * np.sin(turn)}
    gauges = pd.DataFrame({"station": range(len(readings)), **places, "precip": readings})
    axis = 25e3 * np.arange(-10, 11)
    grid = xr.DataArray(rain, {"y": 3e6 + axis, "x": 5e5 + axis}, attrs={"crs": "EPSG:32638", "units": "mm"})
    return hy.Scene(gauges, {"sat": grid}, crs="EPSG:32638")


def test_a_storm_that_no_gauge_contradicts_is_kept():
    rain = np.zeros((21, 21))
    rain[9:12, 9:12], rain[10, 10] = 8, 30
    peak = hy.CensoredField().fit(desert(np.zeros(20), rain), seed=1).predict().isel(y=10, x=10)
    assert peak["precip_quantile"].max() > 30 > peak["precip_mean"] > 5


def test_one_wet_gauge_leaves_a_tail_that_is_bounded_and_the_same_for_any_seed():
    scene = desert(np.append(40.0, np.zeros(24)), np.zeros((21, 21)))
    maps = [hy.CensoredField().fit(scene, seed=seed).predict(members=200) for seed in (1, 2, 3)]
    assert max(rain["precip"].max() for rain in maps) < 1000
    largest = [rain["precip_sd"].max() for rain in maps]
    assert max(largest) < 2 * min(largest)


def test_the_link_is_its_own_inverse_and_the_same_when_compiled():
    link, rain = PowerLink(2.0, 40.0, 0.05), np.geomspace(0.06, 400, 50)
    latent = link.latent(rain, 0.3)
    np.testing.assert_allclose(latent[rain < 40], ((rain[rain < 40] / 2) ** 0.3 - 1) / 0.3)
    np.testing.assert_allclose([link.rain(latent, 0.3), link.amounts(latent, 0.3)], [rain, rain], rtol=1e-4)
    assert not link.amounts(np.array([-9.0, link.latent(0.04, 0.3)]), 0.3).any()


def test_maps_and_members_are_continuous_across_the_edge_of_the_radar():
    scene = simulate_storm(2, gauges=60, cells=60).scene
    radar = scene.grids["radar"].copy(data=scene.grids["radar"].values + 2.0)
    gauges = scene.gauges.assign(precip=scene.gauges["precip"] + 2)
    cut = hy.Scene(gauges, {"radar": radar.where(radar["x"] < radar["x"][40])})
    rain = hy.CensoredField().fit(cut, **QUICK).predict(members=20)
    for name in ("precip_mean", "precip_sd", "precip"):
        others = [dim for dim in rain[name].dims if dim != "x"]
        steps, across = abs(rain[name].diff("x")).mean(others), abs(rain[name].diff("x").isel(x=slice(39, 46)).sum("x"))
        assert steps[39] < 1.2 * steps[30:39].max() + 0.05 * across.mean(), name
        assert steps[39:47].max() < steps[47:].max() + 0.2 * across.mean(), name


def test_a_prior_of_the_kernels_family_keeps_the_fast_sampler_and_is_followed():
    priors = {"range_km": pm.LogNormal.dist(np.log(7), 0.02), "shift": pm.Normal.dist([[2.0, -1.0]], 0.01)}
    fit = hy.CensoredField(priors=priors).fit(SMALL, **QUICK)
    mean = fit.idata["posterior"].mean(["chain", "draw"])
    assert fit.sampling.sampler == "censored"
    np.testing.assert_allclose([mean["range_km"], *mean["shift"][0]], [7, 2, -1], rtol=0.02)
    with pytest.raises(hy.InputError, match="shape"):
        hy.CensoredField(priors={"beta": pm.Normal.dist(np.zeros(2), 1)}).fit(SMALL, **QUICK)
