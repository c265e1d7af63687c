"""MoistureFlux and ASOADeK."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import hyetos as hy
from benchmarks import protocol
from benchmarks.moisture_flux import angular_error
from hyetos.data.targets import choose_target
from hyetos.datasets.moisture_flux import simulate_mountain_rain
from hyetos.diagnostics.directions import direction_summary, plot_directions
from hyetos.diagnostics.gamma_choice import choose_gamma, paired_difference
from hyetos.diagnostics.panels.moisture_flux import panel
from hyetos.inference.evaluation import Densities
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.sampler import DirectionKernel
from tests.oracles import assert_same_posterior, declared_log_density

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning")

QUICK = {"seed": 1, "draws": 150, "tune": 50, "chains": 2}
MOUNTAINS = simulate_mountain_rain(0, cells=48)
PARAMETERS = ["beta", "windward_gain", "sill", "range_km", "nugget", "direction_sin", "direction_cos"]


@cache
def fitted():
    return hy.MoistureFlux(gamma=1).fit(MOUNTAINS.scene, **QUICK)


def with_readings(scene, readings):
    gauges = scene.gauges.copy(deep=True)
    gauges["precip"][:] = readings
    return hy.Scene(gauges, dem=scene.dem)


def small_scene(dry=0):
    """Noisy enough that plain NUTS can cross between the modes of the field."""
    scene = simulate_mountain_rain(1, gauges=10, cells=24).scene
    readings = np.round(scene.gauges["precip"].values * np.random.default_rng(0).lognormal(0, 0.7, 10), 1)
    return with_readings(scene, np.where(readings < np.sort(readings)[dry], 0, readings))


def ridge(wet_side):
    """A straight ridge whose flank towards the bearing `wet_side` gets three times the rain of the other."""
    rng, axis = np.random.default_rng(0), np.arange(-40, 41, 2.0)
    towards = np.array([np.sin(np.radians(wet_side)), np.cos(np.radians(wet_side))])
    heights = 3000 - 40 * np.abs(np.stack(np.meshgrid(axis, axis), -1) @ towards)
    places, attrs = rng.uniform(-35, 35, (40, 2)), {"crs": "EPSG:32632"}
    readings = np.round(np.where(places @ towards > 0, 60, 20) * rng.lognormal(0, 0.05, 40), 1)
    east, north = (1000 * places + [5e5, 5e6]).T
    stations = {"station": np.arange(40).astype(str), "x": ("station", east), "y": ("station", north)}
    dem = xr.DataArray(heights, {"y": 5e6 + 1000 * axis, "x": 5e5 + 1000 * axis}, ("y", "x"), "elevation", attrs)
    return hy.Scene(xr.Dataset({"precip": ("station", readings, {"units": "mm"})}, stations, attrs), dem=dem)


@pytest.mark.parametrize("wet_side", [0, 90, 225, 270])
def test_on_a_ridge_the_direction_is_that_of_the_wet_flank_clockwise_from_north(wet_side):
    scene = ridge(wet_side)
    constant = hy.ASOADeK(scale_km=0).fit(scene).predict()["moisture_direction"]
    assert angular_error(constant, wet_side).max() < 10
    # A straight ridge shows only the part of the wind across it, so the posterior is a wide arc about the truth.
    rain = hy.MoistureFlux(scale_km=0).fit(scene, **QUICK).predict(at=scene.dem[::4, ::4])
    assert angular_error(rain["moisture_direction"], wet_side).max() < 15


@pytest.mark.parametrize(("model", "dry"), [(hy.MoistureFlux(), 0), (hy.MoistureFlux.published(), 2)], ids=str)
def test_the_kernel_has_the_declared_density(model, dry):
    scene, rng = small_scene(dry), np.random.default_rng(0)
    kernel, declared = DirectionKernel(Design(model, scene).problem), declared_log_density(model.build(scene))
    gaps = []
    for _ in range(6):
        state = kernel.sweep(kernel.start(rng), rng, True)[0]
        state |= {"direction": rng.uniform(-np.pi, np.pi, 10), "sill": state["sill"] * rng.uniform(0.8, 1.2)}
        gaps.append(kernel.log_density(state) - declared(state))
    assert np.ptp(gaps) < 1e-4  # the kernel's exponential is a polynomial approximation


@pytest.mark.slow
@pytest.mark.parametrize("dry", [0, 2])
def test_the_kernel_agrees_with_nuts(dry):
    model = hy.MoistureFlux(gamma=0.5)
    fits = [model.fit(small_scene(dry), seed=2, draws=1000, tune=500, sampler=name) for name in ("blocks", "nuts")]
    assert_same_posterior(*(model.monitored(fit.idata["posterior"].to_dataset()) for fit in fits), PARAMETERS)


@pytest.mark.parametrize("method", ["step_method", pytest.param("direction_step", marks=pytest.mark.slow)])
def test_the_step_methods_sample_under_pymc(method):
    model, scene = hy.MoistureFlux(gamma=0.5), small_scene()
    with model.build(scene):
        step = getattr(model, method)(scene)
        options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(400, tune=300, step=step, random_seed=1, **options)
    assert ("tree_depth" in trace["sample_stats"]) == (method == "direction_step")
    direct = model.fit(scene, seed=1, chains=2).idata
    assert_same_posterior(*(model.monitored(tree["posterior"].to_dataset()) for tree in (direct, trace)), PARAMETERS)


def test_two_directions_are_recovered_at_the_gauges_and_between_them():
    truth, gauges = MOUNTAINS.moisture_direction, MOUNTAINS.scene.gauges
    at_gauges, summary = truth.sel(x=gauges["x"], y=gauges["y"], method="nearest").values, direction_summary(fitted())
    assert angular_error(summary["mean"], at_gauges).mean() < 18  # any constant direction errs by 45°
    assert ((at_gauges - summary["lower"]) % 360 <= (summary["upper"] - summary["lower"]) % 360).mean() > 0.8
    assert angular_error(fitted().predict()["moisture_direction"], truth).mean() < 20
    assert fitted().idata["posterior"]["windward_gain"].mean() == pytest.approx(1, abs=0.1)


def test_the_field_becomes_constant_as_gamma_grows():
    spreads = []
    for gamma in (1, 30, 1e4):
        angles = (
            hy.MoistureFlux(gamma=gamma).fit(MOUNTAINS.scene, **QUICK | {"chains": 1}).idata["posterior"]["direction"]
        )
        spreads.append(np.degrees(stats.circstd(angles.values, axis=-1)).mean())
    assert spreads[0] > 30 > spreads[1] > 1 > spreads[2]


def test_members_average_to_the_summaries():
    rain = fitted().predict(at=MOUNTAINS.scene.dem[::3, ::3], members=300)
    assert abs(rain["precip"].mean("member") - rain["precip_mean"]).mean() < 0.1 * rain["precip_sd"].mean()
    assert rain["precip"].std("member").mean() == pytest.approx(float(rain["precip_sd"].mean()), rel=0.06)


def test_the_pointwise_likelihood_is_the_conditional_probability_of_each_reading():
    scene = small_scene(dry=2)
    fit = hy.MoistureFlux(offset=3).fit(scene, **QUICK)
    data, draw = Design(fit.model, scene).problem, fit.idata["posterior"].to_dataset().isel(chain=1, draw=7)
    exposure = np.abs(data.tilt) * np.cos(np.angle(data.tilt) - draw["direction"].values)
    trend = data.design @ draw["beta"].values + draw["windward_gain"].item() * exposure
    ratio = np.exp(-3 * cdist(data.places, data.places) / draw["range_km"].item()) + draw["nugget"].item() * np.eye(10)
    readings = scene.gauges["precip"].values.ravel()
    latent = np.log(np.maximum(readings, 0.05) + 3)
    latent[readings == 0] -= draw["dry_depth"].values
    for i, reading in enumerate(readings):
        rest = np.arange(10) != i
        weights = np.linalg.solve(ratio[np.ix_(rest, rest)], ratio[rest, i])
        sd = np.sqrt(draw["sill"].item() * (ratio[i, i] - weights @ ratio[rest, i]))
        cdf = stats.norm(trend[i] + weights @ (latent - trend)[rest], sd).cdf
        expected = cdf(np.log(reading + 3.05)) - (cdf(np.log(reading + 2.95)) if reading else 0)
        assert fit.idata["log_likelihood"]["precip"][1, 7, i] == pytest.approx(np.log(expected), abs=1e-3)


def test_a_rain_shadow_with_dry_gauges_is_mapped_dry():
    scene = ridge(270)
    readings = scene.gauges["precip"].values
    rain = hy.MoistureFlux(scale_km=0).fit(with_readings(scene, readings * (readings > 40)), **QUICK).predict()
    assert rain["prob_wet"][:, 25:].mean() < 0.35 and rain["prob_wet"][:, :15].mean() > 0.95


@pytest.mark.parametrize("model", [hy.MoistureFlux(), hy.ASOADeK()], ids=["flux", "asoadek"])
def test_flat_ground_gives_a_map_without_a_direction(model):
    rain = model.fit(hy.Scene(small_scene().gauges, dem=small_scene().dem * 0 + 100), **QUICK).predict()
    assert np.isfinite(rain["precip_mean"]).all()
    assert (
        rain["moisture_direction_sd"].min() > 100
        if "moisture_direction_sd" in rain
        else rain["moisture_direction"].isnull().all()
    )


def test_asoadek_is_least_squares_plus_ordinary_kriging_of_the_residuals():
    pykrige = pytest.importorskip("pykrige")
    scene, model = MOUNTAINS.scene, hy.ASOADeK(sill=90, range_km=70, nugget=10)
    gauges = scene.observations()
    sites = scene.gauge_sites[np.arange(5)]
    points = pd.DataFrame({"x": sites.x + 3000, "y": sites.y - 2000})
    targets = choose_target(scene, points).sites
    design, at_targets = model.drift(scene, gauges.sites), model.drift(scene, targets)
    beta = np.linalg.lstsq(design, gauges.precip)[0]
    variogram = {"psill": 90, "range": 70, "nugget": 10}
    kriging = pykrige.OrdinaryKriging(
        *gauges.sites.xy.T, gauges.precip - design @ beta, "exponential", variogram, exact_values=False
    )
    residual, variance = kriging.execute("points", *targets.xy.T)
    rain = model.fit(scene).predict(at=points)
    np.testing.assert_allclose(rain["precip_mean"], at_targets @ beta + residual, rtol=1e-5)
    np.testing.assert_allclose(rain["precip_sd"] ** 2, variance, rtol=1e-5)


def test_the_paired_comparison_is_a_one_sided_t_test():
    first, second = np.random.default_rng(0).normal(size=(2, 30))
    tables = (pd.DataFrame({"station": range(30), "observed": 0.0, "mean": errors}) for errors in (first, second))
    found, expected = paired_difference(*tables), stats.ttest_rel(abs(first), abs(second), alternative="less")
    assert (found["t"], found["p"]) == pytest.approx((expected.statistic, expected.pvalue))


def test_cross_validation_prefers_a_varying_direction_when_there_are_two():
    choice = choose_gamma(MOUNTAINS.scene, (1, 1000), folds=4, draws=60, tune=40, members=50)
    assert choice.model.gamma == 1 and choice.table.loc[1, "p"] < 0.01
    assert choice.table.loc[1, "rmse"] < hy.cross_validate(hy.ASOADeK(), MOUNTAINS.scene, 4).scores["rmse"]


@pytest.mark.parametrize("gammas", [(1, 1.0), 3, "1,8", (1, -2)])
def test_bad_gammas_are_refused(gammas):
    with pytest.raises(hy.InputError, match="gamma"):
        choose_gamma(MOUNTAINS.scene, gammas)


def test_arrows_fly_with_the_moisture():
    axes = plot_directions(hy.MoistureFlux(scale_km=0).fit(ridge(270), **QUICK)).axes[0]
    arrows = [collection for collection in axes.collections if hasattr(collection, "U")]
    assert len(arrows) == 2 and all((3 * np.abs(arrow.V) < arrow.U).all() for arrow in arrows)


def test_a_dry_step_and_another_model_have_no_directions():
    dry = hy.MoistureFlux().fit(with_readings(small_scene(), 0), **QUICK)
    assert "no direction" in panel(dry).get_suptitle()
    for fit, message in [(dry, "is dry"), (hy.ASOADeK().fit(small_scene()), "fit of MoistureFlux")]:
        with pytest.raises(hy.InputError, match=message):
            direction_summary(fit)


@pytest.mark.slow
def test_winter_moisture_reaches_colorado_from_the_west(real_data):
    scene = protocol.load_scene("colorado")
    fit = hy.MoistureFlux().fit(scene.sel(time=scene.times[0]), seed=1)
    assert not fit.estimate_at(0).convergence.problems()
    assert angular_error(direction_summary(fit)["mean"], 270).mean() < 30


def test_the_kriging_prediction_is_the_thesiss_formula_at_the_posterior_means():
    scene = small_scene()
    fit = hy.MoistureFlux(prediction="kriging", offset=0).fit(scene, **QUICK)
    design, draws = Design(fit.model, scene), fit.idata["posterior"].to_dataset()
    mean, angle = draws.mean(["chain", "draw"]), stats.circmean(draws["direction"], axis=(0, 1))
    points = pd.DataFrame({"x": scene.gauge_sites.x[:4] + 4000, "y": scene.gauge_sites.y[:4]})
    gauges, targets = scene.gauge_sites, choose_target(scene, points).sites

    def trend(sites, direction):
        tilt = design.orography.tilt(sites)
        windward = mean["windward_gain"].item() * abs(tilt) * np.cos(np.angle(tilt) - direction)
        return design.orography.design(sites) @ mean["beta"].values + windward

    among, towards = (np.exp(-3 * cdist(s.xy, gauges.xy) / mean["range_km"].item()) for s in (gauges, targets))
    residual = np.log(scene.readings[0]) - trend(gauges, angle)
    signal = towards @ np.linalg.solve(among + mean["nugget"].item() * np.eye(10), residual)
    near = design.neighbourhood
    expected = np.exp(trend(targets, np.angle(near.pull(angle, targets.xy, near.reach(targets.xy)))) + signal)
    np.testing.assert_allclose(fit.predict(at=points, members=2)["precip_mean"].values.ravel(), expected, rtol=1e-3)


def test_gamma_can_be_chosen_by_squared_error():
    options = {"folds": 2, "draws": 20, "tune": 10, "members": 10}
    choice = choose_gamma(small_scene(), (0.1, 50), criterion="mse", **options)
    assert choice.model.gamma == choice.table["mse"].idxmin()
    assert choice.table.loc[0.1, "difference"] == pytest.approx(-choice.table["mse"].diff().iloc[1])


def test_the_direction_step_refuses_a_wind_observation_but_not_another_prior():
    model, scene = hy.MoistureFlux(), small_scene()
    with hy.MoistureFlux(priors={"range_km": pm.Gamma.dist(4, 0.1)}).build(scene) as declared:
        pm.Normal("survey", declared["nugget"], observed=0.1)
        assert [value.name for value in model.direction_step(scene).vars] == ["direction_circular__"]
        pm.VonMises("wind", declared["direction"][0], 50, observed=1.0)
        with pytest.raises(hy.InputError, match="the added 'wind'"):
            model.direction_step(scene)


def test_censored_readings_have_the_probability_of_their_side_of_the_limit():
    scene = small_scene(dry=1)
    design = Design(hy.MoistureFlux(), scene)
    state = DirectionKernel(design.problem).start(np.random.default_rng(0)) | {"sill": 0.8, "nugget": 0.4}
    joint = Densities(design.model.build(scene)).evaluator(["precip", "dry_depth"])
    depths = np.linspace(1e-9, 12, 400)
    found = np.log(np.trapezoid([np.exp(sum(joint(state | {"dry_depth": [d]}))) for d in depths], depths))
    dry, xy = scene.readings[0] == 0, design.problem.places
    trend = design.problem.latent(state) - design.problem.residual(state)
    covariance = 0.8 * (np.exp(-3 * cdist(xy, xy) / state["range_km"]) + 0.4 * np.eye(10))
    among, across = covariance[np.ix_(~dry, ~dry)], covariance[~dry, dry]
    wet, weights = np.log(scene.readings[0, ~dry] + design.link.offset), np.linalg.solve(among, across)
    given = stats.norm(trend[dry] + weights @ (wet - trend[~dry]), np.sqrt(covariance[dry, dry] - weights @ across))
    expected = stats.multivariate_normal(trend[~dry], among).logpdf(wet) - wet.sum()
    assert found == pytest.approx(expected + given.logcdf(np.log(0.05 + design.link.offset)).item(), abs=2e-3)
