import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.models.kriging.design import Design
from tests.oracles import assert_same_posterior, declared_log_density

SCENE = simulate_storm(4, gauges=20, cells=24).scene
PARAMETERS = ["beta", "sill", "range_km", "nugget"]


@pytest.mark.parametrize(
    "model",
    [hy.KrigingBlend(), hy.KrigingBlend(transform="log", covariance="matern32"), hy.KrigingBlend.published()],
    ids=["default", "log-matern", "published"],
)
def test_the_kernel_has_the_declared_density(model):
    kernel, rng = model._kernel(Design(model, SCENE)), np.random.default_rng(0)
    declared, gaps = declared_log_density(model.build(SCENE)), []
    for _ in range(8):
        state = kernel.start(rng)
        state |= {"beta": state["beta"] * rng.uniform(0.8, 1.2), "sill": state["sill"] * rng.uniform(0.8, 1.2)}
        gaps.append(kernel.log_density(state) - declared(state))
    assert np.ptp(gaps) < 2e-3  # the error of the Chebyshev table


def test_the_collapsed_sampler_matches_quadrature():
    model = hy.KrigingBlend()
    data = Design(model, SCENE)
    prior, design = data.prior, data.at_gauges
    axes = [np.linspace(np.log(p.lower), np.log(p.upper), 30) for p in (prior.range_km, prior.nugget)]
    log_mass = np.empty((30, 30))
    for i, j in np.ndindex(30, 30):
        shape = np.exp(-3 * data.distances / np.exp(axes[0][i])) + np.exp(axes[1][j]) * np.eye(20)
        shape += design * prior.relative_sd**2 @ design.T
        marginal = stats.multivariate_t(design @ prior.mean, shape * prior.scale / prior.shape, 2 * prior.shape)
        log_mass[i, j] = marginal.logpdf(data.values) + prior.range_km.log_density_of_log(axes[0][i])
    mass = np.exp(log_mass + prior.nugget.log_density_of_log(axes[1]))
    mass[[0, -1]] /= 2
    mass[:, [0, -1]] /= 2
    posterior = model.fit(SCENE, seed=1, draws=5000).estimates[0].groups["posterior"]
    for name, axis, margin in zip(["range_km", "nugget"], axes, [mass.sum(1), mass.sum(0)], strict=True):
        assert np.log(posterior[name]).mean() == pytest.approx(np.average(axis, weights=margin), abs=0.04)


@pytest.mark.slow
def test_the_collapsed_sampler_agrees_with_nuts():
    fits = [hy.KrigingBlend().fit(SCENE, seed=2, draws=1500, sampler=name) for name in ("collapsed", "nuts")]
    assert_same_posterior(*(fit.idata["posterior"] for fit in fits), PARAMETERS)


def test_the_step_method_samples_under_pymc_beside_another():
    model = hy.KrigingBlend()
    with model.build(SCENE):
        extra = pm.Normal("extra", 3, 1)
        steps = [model.step_method(SCENE), pm.Slice([extra], compile_kwargs={"mode": "FAST_COMPILE"})]
        trace = pm.sample(300, tune=10, chains=2, cores=1, step=steps, random_seed=1, progressbar=False)
    assert_same_posterior(model.fit(SCENE, seed=1).idata["posterior"], trace["posterior"], PARAMETERS)
    assert trace["posterior"]["extra"].mean() == pytest.approx(3, abs=0.25)


def test_the_pointwise_likelihood_is_the_conditional_probability_of_each_reading():
    fit = hy.KrigingBlend().fit(SCENE, seed=1)
    data, draw = Design(fit.model, SCENE), fit.idata["posterior"].to_dataset().isel(chain=1, draw=7)
    xy, trend = data.gauges.sites.xy, data.at_gauges @ draw["beta"].values
    covariance = np.exp(-3 * cdist(xy, xy) / draw["range_km"].item()) + draw["nugget"].item() * np.eye(20)
    for i, reading in enumerate(data.gauges.precip):
        rest = np.arange(20) != i
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        sd = np.sqrt(draw["sill"].item() * (covariance[i, i] - weights @ covariance[rest, i]))
        cdf = stats.norm(trend[i] + weights @ (data.values - trend)[rest], sd).cdf
        expected = cdf(np.sqrt(reading + 0.05)) - (cdf(np.sqrt(reading - 0.05)) if reading else 0)
        assert fit.idata["log_likelihood"]["precip"][1, 7, i] == pytest.approx(np.log(expected), abs=1e-5)


def test_without_a_nugget_the_map_passes_through_the_readings():
    gauges = SCENE.gauges
    points = pd.DataFrame({"x": gauges["x"], "y": gauges["y"]})
    rain = hy.KrigingBlend(nugget=False).fit(SCENE, seed=1).predict(at=points)
    np.testing.assert_allclose(rain["precip_mean"], gauges["precip"], atol=0.02)


def test_intervals_widen_in_a_hole_of_the_grid_and_gauges_alone_suffice():
    storm = simulate_storm(1, gauges=60, cells=30).scene
    radar = storm.grids["radar"].copy(deep=True)
    radar[:, 10:20, 10:20] = np.nan
    whole, holed, alone = (
        hy.KrigingBlend().fit(hy.Scene(storm.gauges, grids), seed=1).predict(at=storm.dem)["precip_sd"][0, 10:20, 10:20]
        for grids in (storm.grids, {"radar": radar}, {})
    )
    assert holed.mean() > 1.2 * whole.mean()
    assert holed.mean() == pytest.approx(float(alone.mean()), rel=0.1)


def test_members_average_to_the_summaries():
    rain = hy.KrigingBlend().fit(SCENE, seed=1).predict(members=400)
    assert abs(rain["precip"].mean("member") - rain["precip_mean"]).mean() < 0.08 * rain["precip_sd"].mean()
    assert rain["precip"].std("member").mean() == pytest.approx(float(rain["precip_sd"].mean()), rel=0.05)
    assert (rain["precip"] > 0).mean() == pytest.approx(float(rain["prob_wet"].mean()), abs=0.02)


def test_a_large_network_has_nearly_the_exact_posterior():
    scene = simulate_storm(2, gauges=520, cells=40).scene
    near, exact = (
        hy.KrigingBlend(neighbours=n).fit(scene, seed=1).estimates[0].groups["posterior"] for n in (20, None)
    )
    assert not near.equals(exact)
    for name in PARAMETERS:
        assert (
            abs(near[name].median(["chain", "draw"]) - exact[name].median(["chain", "draw"]))
            < 0.5 * exact[name].std(["chain", "draw"])
        ).all()


def test_an_elevation_slope_is_not_carried_far_above_the_highest_gauge():
    heights = SCENE.layer("elevation", SCENE.gauge_sites)
    gauges = SCENE.gauges.copy(deep=True)
    gauges["precip"][:] = np.round(20 + 40 * (heights - heights.min()) / np.ptp(heights), 1)
    place = {"x": SCENE.gauge_sites.x[heights.argmax()], "y": SCENE.gauge_sites.y[heights.argmax()]}
    points = pd.DataFrame(place | {"elevation": heights.max() + heights.std() * np.array([0, 0.5, 3, 10])})
    rain = hy.KrigingBlend().fit(hy.Scene(gauges, dem=SCENE.dem), seed=1).predict(at=points)["precip_mean"].values[0]
    assert rain[0] < rain[1] < rain[2] == rain[3] < 90
