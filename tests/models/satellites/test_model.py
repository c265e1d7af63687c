import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from typer.testing import CliRunner

import hyetos as hy
from benchmarks.fusion import loo_against_refits
from hyetos.datasets.satellites import simulate_swaths
from hyetos.datasets.storm import simulate_storm
from hyetos.diagnostics.panels.satellites import knot_places, panel
from hyetos.inference.evaluation import Densities
from hyetos.inference.sampling import sample_model
from hyetos.models.satellites.design import Design
from hyetos.models.satellites.model import SatelliteMerger
from hyetos.models.satellites.predict import Local
from hyetos.models.satellites.sampler.density import log_density, log_probit
from hyetos.models.satellites.sampler.kernel import Parameters
from hyetos.models.satellites.sampler.leave_one_out import without_each

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")

QUICK = {"draws": 100, "tune": 60, "chains": 2, "seed": 1}
SMALL = SatelliteMerger(pp_knots=25)


@cache
def swaths():
    return simulate_swaths(0, rows=24, columns=36)


@cache
def fitted():
    return SMALL.fit(swaths().scene, **QUICK)


def tiny_scene():
    scene = simulate_storm(5, gauges=10, cells=5).scene
    return hy.Scene(scene.gauges, {"radar": scene.grids["radar"].where(scene.grids["radar"] > 0.2, 0)})


def as_table(grid):
    table = grid.to_dataframe("precip").dropna().reset_index().rename(columns={"x": "lon", "y": "lat"})
    return table.assign(station=[f"p{i:04d}" for i in range(len(table))])[["station", "lon", "lat", "precip"]]


def settled(model, scene, seed=0):
    kernel, rng = Design(model, scene).kernel(), np.random.default_rng(seed)
    state = kernel.start(rng)
    for _ in range(30):
        state, _ = kernel.sweep(state, rng, True)
    return kernel, state


def test_the_simulation_has_the_papers_size_overlap_and_wet_share():
    tmi, amsu = (grid.values for grid in simulate_swaths().scene.grids.values())
    assert tmi.size == 9600
    seen = [np.isfinite(tmi).sum(), np.isfinite(amsu).sum(), np.isfinite(tmi + amsu).sum()]
    np.testing.assert_allclose(seen, [5653, 3668, 2026], rtol=0.03)
    assert ((tmi > 0).sum() + (amsu > 0).sum()) / sum(seen[:2]) == pytest.approx(0.17, abs=0.01)


def test_the_tabulated_probit_is_accurate_into_the_tails():
    x = np.concatenate([np.linspace(-12, 12, 1001), [-300, 300]])
    value, slope = np.transpose([log_probit(one) for one in x])
    np.testing.assert_allclose(value, special.log_ndtr(x), atol=1e-6)
    np.testing.assert_allclose(slope, np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), atol=1e-5)


@pytest.mark.parametrize("priors", ["scaled", "published"])
def test_the_kernels_density_is_the_declared_one_and_its_gradient_is_right(priors):
    model, rng = SatelliteMerger(pp_knots=6, max_terms=4, priors=priors), np.random.default_rng(0)
    kernel, state = settled(model, tiny_scene())
    now, declared = Parameters.from_state(state), Densities(model.build(tiny_scene()))
    now.amount.count = now.occurrence.count = 3
    evaluate, target = declared.evaluator(list(declared.terms)), kernel.target(now)
    scores = rng.standard_normal(state["log_rain"].size)

    def density(position, scores=scores):
        values = np.empty(scores.size)
        return *log_density(position, target, kernel.readings, scores, values, False), values

    gaps = []
    for _ in range(4):
        moved = copy.deepcopy(now)
        moved.position = position = now.position + 0.2 * rng.standard_normal(now.position.size)
        own, gradient, values = density(position)
        logp = sum(evaluate(moved.to_state() | {"log_rain": values})) + np.log(moved.sill) + np.log(moved.noise).sum()
        idle = stats.norm.logpdf(moved.amount.coefficients[3], 0, np.sqrt(moved.sill * moved.amount.scale))
        jacobian = np.log(density(position, scores + 1)[2] - values).sum()
        gaps.append(logp + jacobian - idle - own)
    assert np.ptp(gaps) < 1e-3  # the kernel's products are in single precision
    steps = 2e-3 * np.eye(position.size)
    numeric = [(density(position + step)[0] - density(position - step)[0]) / 4e-3 for step in steps]
    np.testing.assert_allclose(gradient, numeric, rtol=2e-3, atol=0.02)


def test_conditioning_on_a_places_readings_matches_quadrature():
    table = np.array([[0, 1, 0, 1, 0.2], [0.3, 1.2, -0.4, 0.8, 0.3]])
    local = Local(*map(np.array, (-0.3, 0.6, 0.0, 0.2, 1.4)), table)
    local = local.given_amount(1, np.array(0.9)).given_occurrence(0, np.array(-1)).given_occurrence(1, np.array(1))
    y = np.linspace(-8, 8, 4001)
    mass = stats.norm.pdf(y, -0.3, 0.6**0.5) * stats.norm.pdf(0.9, 0.3 + 1.2 * y, 0.3**0.5)
    mass *= special.ndtr(-0.2 - 1.4 * y) * special.ndtr(-0.4 + 0.8 * (0.2 + 1.4 * y))
    mean = np.average(y, weights=mass)
    assert local.mean == pytest.approx(mean, abs=0.005)
    assert local.variance == pytest.approx(np.average((y - mean) ** 2, weights=mass), rel=0.02)


def test_leaving_out_a_reading_matches_dense_conditioning():
    model = SatelliteMerger(pp_knots=6)
    kernel, state = settled(model, tiny_scene())
    draw, design, readings = Parameters.from_state(state), Design(model, tiny_scene()), kernel.readings
    draw.coupling = 0.0  # the latents then say nothing, and the answer is plain kriging
    chosen = design.gauge_readings
    precip = np.exp(readings.log_amount[chosen]) * design.frame.typical_mm * readings.wet[chosen]
    np.testing.assert_allclose(precip, tiny_scene().gauges["precip"].values.ravel())
    mean, variance, _ = without_each(kernel, draw, state["log_rain"], chosen, np.random.default_rng(0))
    at, surface = kernel.field.at(draw.range_index), draw.amount(*kernel.places)
    covariance = draw.sill * (at.errors.basis.astype(float) @ at.errors.basis.T + np.diag(at.correction))
    for number, reading in enumerate(chosen):
        others = np.setdiff1d(np.flatnonzero(readings.wet), reading)
        (level, slope, _, _, noise), sites = draw.table[readings.sensor[others]].T, readings.site[others]
        here = readings.site[reading]
        cross = covariance[here, sites] * slope
        weights = np.linalg.solve(np.outer(slope, slope) * covariance[np.ix_(sites, sites)] + np.diag(noise), cross)
        residual = readings.log_amount[others] - level - slope * surface[sites]
        assert mean[number] == pytest.approx(surface[here] + weights @ residual)
        assert variance[number] == pytest.approx(covariance[here, here] - weights @ cross)


def test_two_swaths_without_gauges_give_every_output():
    rain, truth = fitted().predict(members=200), swaths().truth
    for grid in swaths().scene.grids.values():
        own, raw = ((one.values - truth["expected_rain"].values) ** 2 for one in (rain["expected_rain"], grid))
        assert own[np.isfinite(raw)].mean() < 0.5 * np.nanmean(raw)
    assert np.abs(rain["prob_wet"].values - truth["prob_wet"].values).mean() < 0.15
    np.testing.assert_allclose(rain["precip_mean"], rain["expected_rain"], rtol=1e-4)
    assert rain["precip"].values.mean() == pytest.approx(rain["precip_mean"].values.mean(), rel=0.1)
    assert (rain["precip"].values > 0).mean() == pytest.approx(rain["prob_wet"].values.mean(), rel=0.05)
    assert (rain["expected_rain_quantile"].diff("quantile") >= 0).all()
    assert rain["sensor"].values.tolist() == ["tmi", "amsu"] and (rain["sensor_lower"] <= rain["sensor_upper"]).all()
    # A sensor's mean has the further factor exp(σ²/2).
    noise = fitted().idata["posterior"]["noise_variance"].sel(noise_source="tmi")
    ratio = rain["sensor_mean"].sel(sensor="tmi").mean() / rain["precip_mean"].mean()
    assert float(ratio) == pytest.approx(np.exp(noise.values / 2).mean(), rel=0.03)
    assert all(np.isfinite(rain[name]).all() for name in ("potential_rain", "amount_surface", "occurrence_surface"))
    statistics = fitted().idata["sample_stats"]
    assert all(0 < statistics[f"amount_{move}_rate"].mean() < 1 for move in ("birth", "death", "change"))


def test_the_panel_maps_the_knots():
    places = knot_places(fitted().estimates[0].groups, "amount")
    assert len(places) == fitted().idata["posterior"]["amount_count"].sum()
    assert np.isfinite(places).any(axis=1).all() and np.nanmax(np.abs(places)) < 1800
    assert sum(bool(axes.get_title()) for axes in panel(fitted()).axes) == 6


def test_scattered_pixels_give_the_same_readings_as_their_grid(tmp_path):
    grids = swaths().scene.grids
    mixed = hy.Scene(None, {"tmi": grids["tmi"]}, swaths={"amsu": as_table(grids["amsu"])})
    for own, theirs in zip(Design(SMALL, mixed).readings, Design(SMALL, swaths().scene).readings, strict=True):
        np.testing.assert_allclose(own, theirs)
    fit = SMALL.fit(hy.Scene(swaths={name: as_table(grid) for name, grid in grids.items()}), **QUICK)
    fit.save(tmp_path / "fit.nc")
    rain = hy.load(tmp_path / "fit.nc").predict(at=grids["tmi"])["precip_mean"]
    assert np.corrcoef(rain.values.ravel(), fitted().predict()["precip_mean"].values.ravel())[0, 1] > 0.95


def test_the_reference_and_the_wet_thresholds_are_per_sensor():
    scene = swaths().scene
    design = Design(SatelliteMerger(reference="amsu", wet_threshold={"amsu": 2.0}), scene)
    assert design.coords["sensor"] == ["amsu", "tmi"]
    wet = np.bincount(design.readings.sensor, design.readings.wet)
    assert wet.tolist() == [(scene.grids["amsu"] >= 2).sum(), (scene.grids["tmi"] >= 0.1).sum()]
    assert Design(SatelliteMerger(reference="radar"), tiny_scene()).coords["sensor"] == ["gauges", "radar"]


@pytest.mark.parametrize("settings", [{"reference": "gmi"}, {"wet_threshold": {"gmi": 1}}])
def test_an_unknown_sensor_is_refused(settings):
    with pytest.raises(hy.InputError, match=r"'gmi'.*tmi, amsu"):
        SatelliteMerger(**settings).fit(swaths().scene)


def test_a_sensor_without_values_is_left_out_and_a_step_without_any_is_refused():
    tmi, amsu = swaths().scene.grids.values()
    fit = SMALL.fit(hy.Scene(None, {"tmi": tmi.where(False), "amsu": amsu}), draws=10, tune=10, chains=1)
    assert fit.idata["posterior"]["sensor"].values.tolist() == ["amsu"]
    readings = fit.predict()["sensor_mean"]
    assert readings.sel(sensor="tmi").isnull().all() and readings.sel(sensor="amsu").notnull().all()
    with pytest.raises(hy.InputError, match="value"):
        SMALL.fit(hy.Scene(None, {"tmi": tmi.where(False)}))


def test_thinning_keeps_to_the_limit_and_keeps_the_overlap():
    design = Design(SatelliteMerger(max_pixels=100), swaths().scene)
    assert all(90 <= count <= 100 for count in np.bincount(design.readings.sensor))  # moved pixels may collide
    assert (np.diff(design.readings.starts) == 2).sum() >= 30  # 36% of the first swath lies under the second


def test_smooth_grids_that_agree_on_the_wrong_pattern_do_not_drown_the_gauges():
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 40)
    lon, lat = rng.random((2, 30))
    gauges = pd.DataFrame({"station": range(30), "lon": lon, "lat": lat, "precip": np.exp(1 + 2 * lon).round(1)})
    wrong = xr.DataArray(np.exp(1 + 2 * axis)[:, None] * np.ones(40), {"lat": axis, "lon": axis}, attrs={"units": "mm"})
    scene = hy.Scene(gauges, {"first": wrong, "second": 2 * wrong})

    def error(model):
        rain = model.fit(scene, **QUICK).predict()["precip_mean"].values[5:-5, 5:-5]
        return np.abs(np.log(rain) - 1 - 2 * axis[5:-5]).mean()

    assert error(SatelliteMerger()) < 0.1
    assert error(SatelliteMerger(priors="published", max_pixels=200, pp_knots=25)) > 0.3


def test_merge_needs_no_gauges(tmp_path):
    from hyetos.cli import app

    arguments = ["merge", "--model", "satellites", "--out", str(tmp_path / "rain.nc")]
    for name, grid in swaths().scene.grids.items():
        plain = xr.DataArray(grid.values, {"lat": grid["y"].values, "lon": grid["x"].values}, attrs={"units": "mm"})
        plain.to_dataset(name="precip").to_netcdf(tmp_path / f"{name}.nc", engine="h5netcdf")
        arguments += ["--grid", f"{name}={tmp_path / name}.nc"]
    for setting in ("draws=20", "tune=20", "chains=1", "pp_knots=20", 'wet_threshold={"amsu": 0.2}'):
        arguments += ["--set", setting]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0, result.output
    rain = xr.load_dataset(tmp_path / "rain.nc", engine="h5netcdf")
    assert np.isfinite(rain["precip_mean"]).all() and rain["sensor"].values.tolist() == ["tmi", "amsu"]


INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
TINY = SatelliteMerger(pp_knots=6, max_terms=4)


@cache
def tiny_fit():
    return TINY.fit(tiny_scene(), **QUICK)


def test_pymc_replicates_the_readings_in_mm_from_the_fitted_rain():
    idata, declared, readings = tiny_fit().idata, TINY.build(tiny_scene()), tiny_scene().readings[0]
    drawn = pm.sample_posterior_predictive(idata, declared, random_seed=1, **INTERPRETED)["posterior_predictive"]
    rain, wet = drawn["precip"].values.reshape(200, -1), readings > 0
    assert (rain[:, ~wet] == 0).mean() > 0.6 and (rain[:, wet] > 0).mean() > 0.6 and drawn["other_precip"].min() == 0
    # A log_rain that was drawn anew would not know each gauge's own reading.
    np.testing.assert_allclose(np.nanmedian(np.where(rain > 0, rain, np.nan)[:, wet], 0), readings[wet], rtol=0.35)
    scored = pm.compute_log_likelihood(idata, model=declared, extend_inferencedata=False, **INTERPRETED)["precip"]
    np.testing.assert_allclose(np.exp(scored).mean(["chain", "draw"])[~wet], (rain[:, ~wet] == 0).mean(0), atol=0.1)
    own, chance = idata["posterior_predictive"]["precip"] == 0, np.exp(idata["log_likelihood"]["precip"])
    np.testing.assert_allclose(*(one.mean(["chain", "draw"])[~wet] for one in (own, chance)), atol=0.1)


def test_priors_of_the_kernels_families_keep_the_kernel():
    priors = {
        "bias": pm.Normal.dist([0.5, 0.7, 0, 1], 0.01),
        "noise_variance": pm.InverseGamma.dist(1000, [100, 500]),
        "amount_count": pm.Poisson.dist(0.01),
    }
    idata = replace(TINY, priors=priors).fit(tiny_scene(), **QUICK).idata
    means = idata["posterior"].to_dataset().mean(["chain", "draw"])
    assert "leap_size" in idata["sample_stats"] and means["amount_count"] < 0.2 < 1 < means["occurrence_count"]
    np.testing.assert_allclose([*means["bias"][0], *means["noise_variance"]], [0.5, 0.7, 0, 1, 0.1, 0.5], atol=0.02)
    with pytest.raises(hy.InputError, match="noise_variance does not fit its shape"):
        replace(TINY, priors={"noise_variance": pm.InverseGamma.dist(3, [1, 2, 3])}).fit(tiny_scene())


class Wetter(SatelliteMerger):
    def declare(self, data):
        return pm.do(super().declare(data), {"added_trend": np.full(len(data), np.log(1.02))})


def test_the_declaration_maps_what_the_fast_code_does():
    fit, model = tiny_fit(), Wetter(**TINY.settings())
    own = fit.predict()
    twin = hy.Fit(model, fit.scene, fit.sampling, [replace(fit.estimates[0], model=model)]).predict()
    assert "expected_rain" not in twin
    np.testing.assert_allclose(twin["precip_mean"], 1.02 * own["precip_mean"], rtol=0.1, atol=0.05)
    np.testing.assert_allclose(twin["prob_wet"], own["prob_wet"], atol=0.05)


def assert_same_posterior(first, second, names):
    """Means and spreads within 4.5 Monte Carlo standard errors."""
    import arviz as az

    for name in names:
        for statistic, method in ((xr.DataArray.mean, "mean"), (xr.DataArray.std, "sd")):
            one, other = (statistic(draws[name], ("chain", "draw")).values for draws in (first, second))
            error = np.hypot(*(az.mcse(draws[[name]], method=method)[name].values for draws in (first, second)))
            assert (np.abs(one - other) <= 4.5 * error).all(), (name, method, one, other, error)


@pytest.mark.slow
def test_the_kernel_agrees_with_nuts():
    model, scene = SatelliteMerger(pp_knots=4, max_terms=0, ranges_km=(60,)), tiny_scene()
    nuts = sample_model(model.build(scene), model.sampling_options(seed=1, draws=3000, tune=1000), target_accept=0.95)
    own = model.fit(scene, seed=1, draws=4000).idata["posterior"].to_dataset()
    names = ["sill", "coupling", "bias", "noise_variance", "knot_field", "amount_intercept", "occurrence_intercept"]
    assert_same_posterior(own, nuts["posterior"], names)


@pytest.mark.slow
def test_the_step_method_under_pymc_agrees_with_the_direct_run():
    model, scene = SatelliteMerger(pp_knots=4, max_terms=3), tiny_scene()
    declared, sampling = model.build(scene), model.sampling_options(seed=1, draws=2500, chains=2)
    stepped = sample_model(declared, sampling, step=model.step_method(scene, declared))
    own = model.fit(scene, seed=2, draws=2500).idata["posterior"].to_dataset()
    assert "amount_birth_rate" in stepped["sample_stats"]
    names = ["sill", "coupling", "bias", "noise_variance", "range_km", "amount_count", "occurrence_count"]
    assert_same_posterior(own, stepped["posterior"], names)


@pytest.mark.slow
def test_jumps_beside_nuts_converge_and_agree_with_the_kernel():
    scene = simulate_storm(3, gauges=24, cells=12).scene
    fit, own = (SatelliteMerger().fit(scene, seed=1, **one) for one in ({"sampler": "nuts+rj"}, {"draws": 2000}))
    print(fit.estimates[0].convergence)
    assert {"tree_depth", "amount_birth_rate"} <= set(fit.idata["sample_stats"])
    assert fit.estimates[0].convergence.rhat_max <= 1.05
    names = ["sill", "coupling", "bias", "noise_variance", "range_km", "amount_count", "occurrence_count", "mean_rain"]
    assert_same_posterior(*(one.idata["posterior"].to_dataset() for one in (own, fit)), names)


def test_a_proposal_beyond_a_discrete_prior_has_no_density():
    model = TINY.build(tiny_scene())
    log_density, point = model.compile_logp(mode="FAST_COMPILE"), model.initial_point()
    assert np.isfinite(log_density(point))
    for name in ("range_index", "amount_knot", "amount_variable"):
        assert log_density(point | {name: point[name] + 1000}) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stat"), [("coupling", "amount_birth_rate"), ("amount_intercept", "accepted")])
def test_any_other_prior_is_sampled_from_the_declaration(name, stat):
    with pytest.warns(hy.DataWarning, match=name):
        fit = replace(TINY, priors={name: pm.Uniform.dist(0.4, 0.6)}).fit(tiny_scene(), **QUICK | {"draws": 50})
    assert abs(fit.idata["posterior"][name] - 0.5).max() < 0.1
    assert any(str(one).startswith(stat) for one in fit.idata["sample_stats"])
    assert np.isfinite(fit.predict()["precip_mean"]).all()


@pytest.mark.slow
def test_loo_matches_exact_refits():
    table = loo_against_refits(SatelliteMerger(), simulate_storm(3, gauges=24, cells=12).scene)
    gaps = (table["loo"] - table["refits"])[table["k"] < 0.7]
    print(table.sum(), gaps.round(2).tolist())
    assert gaps.size >= 18 and abs(gaps.sum()) < 1.5  # each refit has a standard error of about 0.1
