"""Users' own models, and their subclasses of the built-in ones."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import hyetos as hy
from hyetos.data.sites import Sites
from hyetos.diagnostics.panels import has_panel
from hyetos.fitting.estimate import Estimate
from hyetos.inference.sampling import as_draws

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore::hyetos.DataWarning")

SCENE = hy.datasets.simulate_storm(4, gauges=16, cells=12).scene
RADAR = SCENE.grids["radar"].values[0]


class Scaled(hy.PyMCModel):
    def declare(self, data):
        with pm.Model() as model:
            mean = pm.Normal("level", 0, 1) + pm.Normal("slope", 1, 1) * data.layer("radar")
            amount = pm.Normal.dist(mean, pm.HalfNormal("sd", 2))
            pm.Censored("precip", amount, lower=0, upper=None, observed=data.precip)
        return model


class Process(hy.PyMCModel):
    def declare(self, data):
        with pm.Model() as model:
            process = pm.gp.Marginal(
                mean_func=pm.gp.mean.Constant(pm.Normal("level", 5, 3)), cov_func=pm.gp.cov.Matern12(2, ls=30)
            )
            name = "fitted" if data.precip is None else "precip"
            process.marginal_likelihood(name, data.gauges.xy, data.gauges.precip, sigma=0.5)
            if data.precip is None:
                process.conditional("precip", data.xy)
        return model


class Calibrated(hy.KrigingBlend):
    def declare(self, data):
        with super().declare(data) as model:
            pm.Normal("campaign", model["beta"][1], 0.01, observed=0.3)
        return model


def with_added_trend(parent):
    class Extended(parent):
        def declare(self, data):
            with super().declare(data) as model:
                term = pm.Normal("extra", 0, 1) * data.layer("elevation") / 1000
            return pm.do(model, {"added_trend": term})

    return Extended()


def with_posterior(model, posterior, scene=SCENE):
    """A fit whose posterior is given, so that its predictions are known."""
    sampling = model.sampling_options(seed=1)
    if isinstance(posterior, dict):
        posterior = as_draws(
            {k: np.broadcast_to(v, (1, 4, *np.shape(v))) for k, v in posterior.items()}, {"own": ["i"]}, {}
        )
    return hy.Fit(model, scene, sampling, [Estimate(model, scene, sampling, {"posterior": posterior})])


@cache
def fitted():
    return Scaled(priors={"sd": pm.Gamma.dist(400, 400)}).fit(SCENE, seed=1, draws=200, tune=200, chains=2)


def test_a_users_model_is_fitted_with_its_given_prior_and_saved_without_code(tmp_path):
    assert fitted().idata["posterior"]["sd"].mean() == pytest.approx(1, abs=0.08)
    assert set(fitted().idata["log_prior"]) == {"level", "slope", "sd"}
    fitted().save(path := tmp_path / "fit.nc")
    xr.testing.assert_identical(hy.load(path, model=Scaled).predict(members=2), fitted().predict(members=2))
    for given, message in [(None, r"model=Scaled"), (Process, "not of Process"), (Scaled(), "other settings")]:
        with pytest.raises(hy.InputError, match=message):
            hy.load(path, model=given)


def test_maps_and_likelihoods_are_those_of_the_declaration():
    fit = with_posterior(Scaled(), {"level": 0.2, "slope": 0.5, "sd": 0.7})
    rain, normal = fit.predict(members=3).isel(time=0), stats.norm(0.2 + 0.5 * RADAR, 0.7)
    np.testing.assert_allclose(rain["prob_wet"], normal.sf(0.05), atol=0.05)
    np.testing.assert_allclose(rain["precip_quantile"][-1], normal.ppf(0.95), atol=0.15)
    readings, normal = SCENE.readings[0], stats.norm(0.2 + 0.5 * SCENE.layer("radar", SCENE.gauge_sites), 0.7)
    expected = np.where(readings > 0, normal.sf(readings - 0.05), 1) - normal.sf(readings + 0.05)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["precip"][0, 0], np.log(expected), atol=1e-5)


def test_a_variable_for_each_place_is_drawn_anew_even_for_as_many_places_as_gauges():
    class Noisy(hy.PyMCModel):
        def declare(self, data):
            with pm.Model() as model:
                pm.Normal("precip", 9 + pm.Normal("own", shape=len(data)), 0.01, observed=data.precip)
            return model

    rain = with_posterior(Noisy(), {"own": np.full(16, 5.0)}).predict(at=SCENE.gauges)
    assert (rain["precip_mean"].mean(), rain["precip_sd"].mean()) == pytest.approx((9, 1), abs=0.05)


def test_a_gaussian_process_conditions_on_the_gauges_tile_by_tile():
    scene = hy.datasets.simulate_storm(4, gauges=16, cells=17).scene
    scene = scene.replace(gauges=scene.gauges + 5)
    fit, xy = with_posterior(Process(), {"level": 6.0}, scene), scene.gauge_sites.xy
    among = np.exp(-cdist(xy, xy) / 30) + 0.25 * np.eye(16)
    towards = np.exp(-cdist(Sites.of_grid(scene.dem, scene.plane).xy, xy) / 30)
    expected = 6 + towards @ np.linalg.solve(among, scene.readings[0] - 6)
    np.testing.assert_allclose(fit.predict()["precip_mean"].values.ravel(), expected, atol=0.25)
    precision = np.linalg.inv(among)
    sd = precision.diagonal() ** -0.5
    misfit = abs(precision @ (scene.readings[0] - 6)) * sd**2
    expected = np.log(stats.norm.sf(misfit - 0.05, 0, sd) - stats.norm.sf(misfit + 0.05, 0, sd))
    np.testing.assert_allclose(fit.idata["log_likelihood"]["precip"][0, 0], expected, atol=1e-3)


def test_gauges_and_cells_in_a_gap_are_left_out():
    radar = SCENE.grids["radar"].copy(deep=True)
    radar[:, :4] = np.nan
    scene = hy.Scene(SCENE.gauges, {"radar": radar})
    covered = np.isfinite(scene.layer("radar", scene.gauge_sites))
    with pytest.warns(hy.DataWarning, match=f"leaves out {(~covered).sum()} gauges"):
        assert Scaled().build(scene)["precip"].shape.eval(mode="FAST_COMPILE") == covered.sum()
    fit = with_posterior(Scaled(), {"level": 0.2, "slope": 0.5, "sd": 0.7}, scene)
    np.testing.assert_array_equal(fit.predict(members=1)["precip"][:, 0].isnull(), radar.isnull())
    np.testing.assert_array_equal(np.isfinite(fit.idata["log_likelihood"]["precip"][0, 0]), covered)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda data: pm.Normal("rain", observed=data.precip), "named 'precip'"),
        (lambda data: pm.Normal("precip", observed=np.sqrt(data.precip)), "in mm"),
        (lambda data: data.layer("imerg"), "Its layers are: radar, elevation"),
    ],
)
def test_a_wrong_declaration_is_explained(body, message):
    class Wrong(hy.PyMCModel):
        def declare(self, data):
            with pm.Model() as model:
                body(data)
            return model

    with pytest.raises(hy.InputError, match=message):
        Wrong().fit(SCENE)


def test_a_wrong_prior_name_lists_the_declared_ones():
    with pytest.raises(hy.InputError, match="level, slope, sd"):
        Scaled(priors={"sigma": pm.HalfNormal.dist(1)}).build(SCENE)


def test_a_subclass_with_an_observation_goes_to_nuts_and_keeps_the_built_in_maps():
    plain = hy.KrigingBlend().fit(SCENE, seed=1)
    same = with_posterior(Calibrated(), plain.estimates[0].groups["posterior"])
    assert same.sampling.sampler == "nuts" and has_panel(same)
    xr.testing.assert_equal(same.predict()["precip_mean"], plain.predict()["precip_mean"])
    with pytest.raises(hy.InputError, match="the added 'campaign'"):
        Calibrated().step_method(SCENE, Calibrated().build(SCENE))


@pytest.mark.parametrize("parent", [hy.KrigingBlend, hy.MoistureFlux])
def test_an_added_trend_reaches_the_maps_and_the_likelihood(parent):
    """A slope on elevation that is moved from `beta` into the added term changes nothing."""
    plain = parent().fit(SCENE, seed=1, chains=1, draws=100)
    heights, posterior = SCENE.layer("elevation", SCENE.gauge_sites), plain.estimates[0].groups["posterior"]
    spread, moved = max(heights.std(), SCENE.dem.values.std() / 2), np.zeros(posterior.sizes["term"])
    moved[[0, -1]] = 2 * heights.mean() / 1000, 2 * spread / 1000
    shifted = posterior.assign(beta=posterior["beta"] - moved, extra=xr.full_like(posterior["sill"], 2))
    extended = with_posterior(with_added_trend(parent), shifted)
    xr.testing.assert_allclose(*(fit.idata["log_likelihood"]["precip"] for fit in (extended, plain)), atol=0.01)
    own, expected = (fit.predict(at=SCENE.gauges.isel(station=slice(6)), members=1) for fit in (extended, plain))
    assert (abs(own["precip_mean"] - expected["precip_mean"]) < 0.15 * expected["precip_sd"] + 0.01).all()
    np.testing.assert_allclose(*(rain["precip_quantile"].mean("station") for rain in (own, expected)), 0.1, 0.03)


def test_check_model_finds_a_scale_that_is_taken_from_the_cells():
    class Drifting(Scaled):
        def declare(self, data):
            with pm.Model() as model:
                anomaly = data.layer("radar") - data.layer("radar").mean()
                pm.Normal("precip", pm.Normal("level", 1, 1) + anomaly, 0.3, observed=data.precip)
            return model

    checks = ["maps_have_the_documented_layout", "a_point_does_not_depend_on_the_others_asked_for"]
    with pytest.raises(AssertionError, match=r"fails 1 of 2:\n.*Take scales from data.gauges"):
        hy.check_model(Drifting(), checks=checks)


@pytest.mark.slow
def test_a_users_model_keeps_the_whole_contract():
    hy.check_model(Scaled())


@pytest.mark.slow
def test_own_models_are_compared_and_reported_on_with_the_zoo(tmp_path):
    @dataclass(frozen=True, kw_only=True, repr=False)
    class Tuned(Scaled):
        label: str

    extended = with_added_trend(hy.KrigingBlend)
    models = [Tuned(label="a"), Tuned(label="b"), Calibrated(), "kriging"]
    table = hy.compare(models, SCENE, folds=2)
    assert table["crps"].notna().sum() == 4
    hy.report(table, tmp_path / "comparison.html")
    calibrated = Calibrated().fit(SCENE, seed=1, chains=2)
    assert calibrated.idata["posterior"]["beta"].sel(term="radar").mean() == pytest.approx(0.3, abs=0.01)
    for fit in (fitted(), calibrated, extended.fit(SCENE, seed=1, chains=1)):
        hy.report(fit, tmp_path / "fit.html")
        assert "Prior and posterior" in (tmp_path / "fit.html").read_text()
        fit.save(tmp_path / "fit.nc")
        assert hy.load(tmp_path / "fit.nc", model=type(fit.model)).predict().identical(fit.predict())
    assert hy.stack([fitted(), calibrated], refits=0).weights.sum() == pytest.approx(1)


def test_a_series_models_declaration_gives_its_maps_and_takes_an_added_trend():
    scene = hy.datasets.simulate_biased_series(2, gauges=8, cells=6, steps=3).scene

    class Lifted(hy.VaryingBias):
        def declare(self, data):
            with super().declare(data) as model:
                term = pm.Normal("extra", 0, 1) * np.ones(len(data))
            return pm.do(model, {"added_trend": term})

    plain = hy.VaryingBias.published().fit(scene, seed=1, chains=1, draws=60, tune=60)
    posterior = plain.estimates[0].groups["posterior"]
    lifted = scene.replace(gauges=scene.gauges + 50)
    extended = with_posterior(Lifted.published(), posterior.assign(extra=xr.full_like(posterior["nugget"], 50)), lifted)
    xr.testing.assert_allclose(*(fit.idata["log_likelihood"]["precip"] for fit in (extended, plain)), atol=1e-4)
    own, expected = (fit.predict(time=scene.times[1]) for fit in (extended, plain))
    assert (abs(own["precip_mean"] - 50 - expected["precip_mean"]) < 0.15 * expected["precip_sd"]).all()
    assert own["precip_sd"].mean() == pytest.approx(float(expected["precip_sd"].mean()), rel=0.1)
