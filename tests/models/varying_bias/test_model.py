from functools import cache

import numpy as np
import pytest
from scipy import stats

import hyetos as hy
from benchmarks import protocol
from hyetos.datasets.varying_bias import simulate_biased_series
from hyetos.diagnostics.panels.varying_bias import panel
from hyetos.inference.sampling import Sampling, sample_model
from hyetos.models.varying_bias.design import Design
from hyetos.models.varying_bias.sampler.density import NUGGET_FLOOR, StepPrecisions
from hyetos.models.varying_bias.sampler.kernel import BiasKernel, _Factors

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")


def changed(scene, change):
    gauges, grid = scene.gauges.copy(deep=True), scene.grids["satellite"].copy(deep=True)
    change(gauges["precip"].values, grid.values)
    return hy.Scene(gauges, {"satellite": grid})


@cache
def small():
    def gaps(readings, grid):
        readings[0, [1, 4]], readings[2, 3] = np.nan, np.nan

    return changed(simulate_biased_series(2, gauges=8, cells=10, steps=4).scene, gaps)


@cache
def recovered():
    simulation = simulate_biased_series(cells=20)
    return simulation, hy.VaryingBias().fit(simulation.scene, seed=1, chains=2, draws=150, tune=100)


def random_state(kernel, rng):
    state = kernel.start(rng)
    return state | {"log_bias": rng.normal(0, 0.2, 8), "sill": rng.gamma(3, size=4)}


def test_the_kernels_density_is_the_declared_one():
    from pymc.model.transform.conditioning import remove_value_transforms

    model = remove_value_transforms(hy.VaryingBias().build(small()))
    kernel = BiasKernel(Design(hy.VaryingBias(), small()).fitted())
    declared, rng, gaps = model.compile_logp(jacobian=False, mode="FAST_COMPILE"), np.random.default_rng(0), []
    for _ in range(5):
        state = random_state(kernel, rng)
        gaps.append(declared(state) - kernel.log_density(state))
    assert np.ptp(gaps) < 1e-6
    assert declared(state | {"bias_sd": 0.36}) == kernel.log_density(state | {"bias_sd": 0.36}) == -np.inf


def test_the_whitened_target_is_the_conditional_density_and_has_its_gradient():
    problem, rng = Design(hy.VaryingBias(), small()).fitted(), np.random.default_rng(1)
    kernel, gaps = BiasKernel(problem), []
    state = random_state(kernel, rng)
    likelihood = StepPrecisions(problem, state["range_km"], state["nugget"]).factor_likelihood(state["sill"])
    factors = _Factors(problem, *likelihood, rng.normal(0, 0.1, 8))
    for _ in range(4):
        logs, white = np.log([0.15, 150]) + rng.uniform(-0.8, 0.8, 2), rng.standard_normal(8)
        reference = factors.reference(logs)
        moved = state | {"bias_sd": np.exp(logs[0]), "bias_range_km": np.exp(logs[1])}
        moved["log_bias"] = reference.mean + white @ reference.root
        moved["bias_level"], variance = kernel._level(moved["log_bias"], moved)
        jacobian = logs.sum() + np.linalg.slogdet(reference.root)[1]
        value, gradient = factors.at(reference, white)
        gaps.append(value - (kernel.log_density(moved) + np.log(variance) / 2 + jacobian))
        slopes = [
            (factors.at(reference, white + h)[0] - factors.at(reference, white - h)[0]) / 2e-4 for h in 1e-4 * np.eye(8)
        ]
        np.testing.assert_allclose(gradient, slopes, atol=1e-5)
    assert np.ptp(gaps) < 1e-6


def test_the_pointwise_likelihood_is_the_conditional_normal():
    fit = hy.VaryingBias().fit(small(), seed=1, chains=1, draws=2, tune=20)
    draw, problem = fit.idata["posterior"].isel(chain=0, draw=1), Design(fit.model, small()).fitted()
    here = problem.present[0]
    among = np.exp(-3 * problem.distances[np.ix_(here, here)] / draw["range_km"].item())
    among = draw["sill"].values[0] * (among + (draw["nugget"].item() + NUGGET_FLOOR) * np.eye(here.sum()))
    trend, values = (np.exp(draw["log_bias"].values) * problem.predictor[0])[here], problem.values[0, here]
    weights = np.linalg.solve(among[1:, 1:], among[0, 1:])
    normal = stats.norm(trend[0] + weights @ (values - trend)[1:], np.sqrt(among[0, 0] - weights @ among[0, 1:]))
    expected = np.log(np.diff(normal.cdf(np.sqrt(values[0] ** 2 + np.array([-0.05, 0.05])))))
    assert fit.idata["log_likelihood"]["precip"].values[0, 1, 0] == pytest.approx(expected[0])


def test_it_recovers_a_simulated_bias_field():
    simulation, fit = recovered()
    found = np.log(fit.predict(time=fit.scene.times[0])["bias_factor"].values.ravel())
    truth = np.log(simulation.bias_factor.values.ravel())
    assert np.corrcoef(found, truth)[0, 1] > 0.9
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.4 * truth.std()


def test_members_agree_with_the_summaries_and_keep_their_bias_field_through_time():
    _, fit = recovered()
    rain = fit.predict(time=fit.scene.times[:2], members=200)
    assert (rain["precip"].mean("member") / rain["precip_mean"]).mean() == pytest.approx(1, abs=0.01)
    assert (rain["precip"].std("member") / rain["precip_sd"]).mean() == pytest.approx(1, abs=0.05)
    first, second = (rain["precip"] - rain["precip"].mean("member")).values
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.1


def test_a_grid_that_is_useless_in_half_the_region_does_not_flood_the_map():
    def clutter(readings, grid):
        readings[:, scene.gauges["x"].values < 5e5] = 0

    scene = simulate_biased_series(gauges=15, cells=10, steps=12).scene
    rain = hy.VaryingBias().fit(changed(scene, clutter), seed=1, chains=2, draws=100).predict(time=scene.times[3])
    assert rain["precip_mean"].max() < 3 * scene.gauges["precip"][3].max()


def test_gaps_are_filled_from_the_gauges_and_a_step_without_any_is_missing():
    def gaps(readings, grid):
        readings[1], grid[2], grid[3, :5] = np.nan, np.nan, np.nan

    fit = hy.VaryingBias().fit(changed(small(), gaps), seed=1, chains=1, draws=20, tune=30)
    rain = fit.predict(members=2)
    assert rain["precip"][1].isnull().all() and (rain["precip_mean"][[0, 2, 3]] > 1).all()
    assert np.isfinite(fit.idata["log_likelihood"]["precip"]).all()


def test_one_step_is_enough():
    scene = small().sel(time=small().times[1])
    rain = hy.VaryingBias.published().fit(scene, seed=1, chains=1).predict(at=scene.gauges)
    np.testing.assert_allclose(rain["precip_mean"], scene.gauges["precip"], rtol=0.25)


@pytest.mark.slow
def test_one_showery_hour_does_not_flood_the_map(real_data):
    scene = protocol.wettest(protocol.load_scene("nrw"))
    rain = hy.VaryingBias().fit(scene, seed=1, chains=2).predict()
    assert rain["precip_mean"].max() < 3 * scene.grids["radar"].max()


def test_the_panel_maps_the_factor():
    on_map, by_station, *_ = panel(recovered()[1]).axes
    assert on_map.collections[0].get_array().shape == (20, 20)
    factors, ratios = (line.get_ydata() for line in by_station.lines[:2])
    np.testing.assert_allclose(factors, ratios, rtol=0.15)


@pytest.mark.slow
def test_the_kernel_agrees_with_nuts_directly_and_as_a_step_method():
    import arviz as az

    model = hy.VaryingBias()
    declared = model.build(small())
    stepped = sample_model(declared, Sampling(seed=3, draws=1000, chains=2), step=model.step_method(small(), declared))
    direct = model.fit(small(), seed=1, draws=2500).idata["posterior"].to_dataset()
    nuts = unconstrained(
        sample_model(declared, Sampling(seed=2, draws=1000, tune=500, chains=2), target_accept=0.9)["posterior"]
    )
    for ours in (unconstrained(direct), unconstrained(stepped["posterior"])):
        for moment, method in (("mean", "mean"), ("std", "sd")):
            gap = getattr(ours, moment)(["chain", "draw"]) - getattr(nuts, moment)(["chain", "draw"])
            scores = abs(gap) / np.hypot(az.mcse(ours, method=method), az.mcse(nuts, method=method))
            worst = max(float(score.max()) for score in scores.data_vars.values())
            print(moment, round(worst, 2))
            assert worst < 4


def unconstrained(posterior):
    return posterior.assign(
        {name: np.log(v) for name, v in posterior.items() if name not in ("log_bias", "bias_level")}
    )
