from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import hyetos as hy
from hyetos.data.sites import Sites
from hyetos.models.space_time import learning
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.histories import History
from hyetos.spatial.spectral import WaveField

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning")

QUICK = {"seed": 1, "chains": 1, "draws": 40, "tune": 40}
GAUGES, STEPS, PERSISTENCE = 36, 40, 0.7


@cache
def record():
    """Daily gauges under a lasting pattern and persistent showers; also the pattern."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (GAUGES, 2))
    pattern, root = (
        0.5 * np.sin(xy[:, 0] / 15),
        np.linalg.cholesky(Correlation(40).between(xy, xy) + 0.1 * np.eye(GAUGES)),
    )
    field, rain = root @ rng.standard_normal(GAUGES), []
    for _ in range(STEPS):
        field = PERSISTENCE * field + np.sqrt(1 - PERSISTENCE**2) * root @ rng.standard_normal(GAUGES)
        rain.append(np.round(4 * np.maximum(1 + pattern + 0.4 * field, 0) ** 2, 1))
    places = {"x": ("station", 5e5 + 1e3 * xy[:, 0]), "y": ("station", 5e6 + 1e3 * xy[:, 1])}
    coords = {
        "time": pd.date_range("2001-03-01", periods=STEPS),
        "station": [f"g{i:02}" for i in range(GAUGES)],
        **places,
    }
    return hy.Scene(
        xr.Dataset({"precip": (("time", "station"), rain, {"units": "mm"})}, coords), crs="EPSG:32632"
    ), pattern


def points(scene, stations):
    return pd.DataFrame({axis: scene.gauges[axis].values[stations] for axis in "xy"})


@cache
def fitted():
    """Without the first eight gauges and the last five steps, and with a gap in one gauge."""
    scene = record()[0].take_steps(np.arange(STEPS - 5))
    gauges = scene.gauges.copy(deep=True)
    gauges["precip"][::2, 8] = np.nan
    return hy.SpaceTimeField().fit(scene.replace(gauges=gauges).take_stations(np.arange(8, GAUGES)), **QUICK)


def test_the_pattern_and_the_persistence_are_found():
    mean = fitted().estimates[0].groups["posterior"].mean(["chain", "draw"])
    assert np.corrcoef(mean["pattern"].sel(kind="mean"), record()[1][8:])[0, 1] > 0.8
    assert mean["persistence"] == pytest.approx(PERSISTENCE, abs=0.12)


def test_members_are_histories_whose_totals_are_honest():
    scene = record()[0]
    rain = fitted().predict(points(scene, np.arange(8)), members=60)
    totals, truth = rain["precip"].sum("time"), scene.readings[: STEPS - 5, :8].sum(axis=0)
    scores = (truth - totals.mean("member")) / totals.std("member")
    assert 0.4 < np.sqrt((scores**2).mean()) < 1.7
    assert (totals.var("member") / rain["precip"].var("member").sum("time")).mean() > 3
    alone = fitted().predict(points(scene, np.arange(8)), members=60, time=scene.times[9])
    xr.testing.assert_equal(alone["precip"], rain["precip"].isel(time=[9]))


def test_a_gap_is_filled_from_the_gauges_own_other_steps():
    scene = record()[0]
    places = pd.concat([points(scene, [8]), points(scene, [8]) + 5], ignore_index=True)
    rain = fitted().predict(places, time=scene.times[2:34:2])
    own, beside = ((rain["precip_mean"] - scene.readings[2:34:2, [8]]) ** 2).mean("time")
    assert own < 1.1 * beside
    neighbours = fitted().scene.take_stations(np.arange(1, GAUGES - 8)).sel(time=scene.times[2:34:2])
    lone = hy.CensoredField().fit(neighbours, **QUICK).predict(places[:1])
    assert own < 0.7 * ((lone["precip_mean"] - scene.readings[2:34:2, [8]]) ** 2).mean()


def test_steps_that_follow_spread_about_the_pooled_prior_as_in_the_joint_fit():
    estimate = hy.SpaceTimeField().fit(record()[0].take_stations(np.arange(8)), **QUICK).estimates[0]
    whole, joint = estimate.model.record(estimate.seen, estimate.groups), estimate.groups["posterior"]
    steps = learning.problems_of(whole, learning.designs_of(whole, range(STEPS)))[0]
    centre, width = np.array([(step.problem.prior_mean, step.problem.prior_sd) for step in steps]).swapaxes(0, 1)
    pooled = centre + width * (np.array([step.regressors for step in steps]) @ joint["offset"].values)
    followed = learning.followed(whole, joint.drop_dims("time"), 1, np.arange(STEPS))
    ours, exact = (((draws["theta"] - pooled) / width).std(["chain", "draw", "time"]) for draws in (followed, joint))
    np.testing.assert_allclose(ours, exact, rtol=0.15)


def test_later_steps_follow_what_was_learnt_with_other_gauges_too(tmp_path):
    scene = record()[0]
    later = scene.take_steps([STEPS - 5]).take_stations(np.r_[0:4, 10:GAUGES])
    fitted().save(tmp_path / "fit.nc")
    extended = hy.load(tmp_path / "fit.nc").extend(later)
    posterior, learnt = (fit.estimates[0].groups["posterior"] for fit in (extended, fitted()))
    xr.testing.assert_equal(posterior["pattern"].sel(station=learnt["station"]), learnt["pattern"])
    # The gauge that has gone is still known by its last reading.
    gone, rho = posterior.sel(station="g09").isel(time=0), posterior["persistence"]
    carried = gone["field"] - np.sqrt(1 - rho**2) * gone["innovation"]
    np.testing.assert_allclose(carried, rho * learnt["field"].isel(time=-1).sel(station="g09"), atol=1e-5)
    assert posterior["follows"].all()
    extended.save(tmp_path / "next.nc")
    rain = (
        hy.load(tmp_path / "next.nc")
        .extend(scene.take_steps(np.arange(STEPS - 4, STEPS)))
        .predict(points(scene, [0, 5]))
    )
    np.testing.assert_allclose(rain["precip_mean"], scene.readings[-4:, [0, 5]], rtol=0.4, atol=0.5)


def test_the_gauges_heights_predict_and_an_unknown_height_widens_the_interval():
    scene, metres = record()[0].take_steps(np.arange(6)), np.random.default_rng(1).uniform(0, 2000, GAUGES)
    gauges = scene.gauges.assign_coords(elevation=("station", metres))
    gauges["precip"] = gauges["precip"] * (0.2 + metres / 1000)
    fit = hy.SpaceTimeField().fit(scene.replace(gauges=gauges).take_stations(np.arange(1, GAUGES)), **QUICK)
    places = points(scene, [0, 0, 0]).assign(elevation=[100, 1900, np.nan])
    rain = fit.predict(places, members=60)
    low, high, unknown = rain["precip_mean"].sum("time")
    assert 2.5 * low < high and low < unknown < high
    for spread in (rain["precip_sd"].sum("time"), rain["precip"].sum("time").std("member")):
        assert spread[2] / unknown > 1.05 * spread[1] / high


def test_a_cell_gets_the_mean_over_its_area_not_the_value_at_its_centre():
    scene = hy.datasets.simulate_storm(1, gauges=40, cells=12, steps=4).scene.without(["elevation"])
    fit, cells = hy.SpaceTimeField().fit(scene, **QUICK), Sites.of_grid(scene.grids["radar"], scene.plane)

    def mean_at(east, north):
        places = Sites(cells.x + east, cells.y + north, cells.crs, cells.plane, gauge_like=False)
        return fit.predict_step(places, 1, 0, 1).mean

    thirds = np.array([-1, 0, 1]) / 3 * (cells.x[1] - cells.x[0])
    area = np.mean([mean_at(east, north) for east in thirds for north in thirds], axis=0)
    mapped = fit.predict(time=scene.times[1])["precip_mean"].values.ravel()
    assert np.abs(mapped - area).mean() < 0.6 * np.abs(mean_at(0, 0) - area).mean()


def test_a_steps_parameters_follow_its_amount_of_rain():
    """Light rain is patchy here, and heavy rain is smooth."""
    scene, rng = record()[0].take_steps(np.arange(24)), np.random.default_rng(2)
    xy, heavy = scene.gauge_sites.xy, np.arange(24) % 2
    roots = [np.linalg.cholesky(Correlation(km).between(xy, xy) + 0.02 * np.eye(GAUGES)) for km in (8, 150)]
    rain = [(2 + 18 * k) * (1 + 0.25 * roots[k] @ rng.standard_normal(GAUGES)) ** 2 for k in heavy]
    scene = scene.replace(gauges=scene.gauges.copy(data={"precip": np.round(rain, 1)}))
    fit = hy.SpaceTimeField().fit(scene.take_steps(np.arange(22)), **QUICK)
    slope = fit.idata["posterior"]["offset"].sel(regressor="amount", parameter="range_km")
    assert slope.mean() > 2 * slope.std()
    # A later step is heavy or light by the standard of the fitted record, not by its own.
    later = [fit.extend(scene.take_steps([step])).estimates[0] for step in (22, 23)]
    light, wet = (one.model.record(one.seen, one.groups).regressors.values[0] for one in later)
    assert light[1] < -0.5 and wet[1] > 0.5 and abs(wet[2]) < 0.1


def test_extending_is_refused_where_it_cannot_work():
    scene = record()[0]
    with pytest.raises(hy.InputError, match="learns nothing"):
        hy.IDW().fit(scene.step(0)).extend(scene.step(1))
    with pytest.raises(hy.InputError, match="steps of 24 h"):
        fitted().extend(scene.aggregate("pentad"))


def test_blocks_that_follow_a_sample_agree_with_the_joint_fit(monkeypatch):
    monkeypatch.setattr(learning, "_LEARNING_STEPS", (18, 18))
    monkeypatch.setattr(learning, "BLOCK_STEPS", 12)
    joint, scene = fitted(), record()[0]
    blocked = hy.SpaceTimeField().fit(joint.scene, **QUICK)
    assert blocked.estimates[0].groups["posterior"]["follows"].values.tolist() == [False] + [True] * (STEPS - 6)
    first, second = (fit.predict(points(scene, np.arange(8)), time=scene.times[10:14]) for fit in (joint, blocked))
    assert (abs(first["precip_mean"] - second["precip_mean"]) / first["precip_sd"]).mean() < 0.25
    # A member runs on from the first block into the second as it does within them.
    members = blocked.predict(points(scene, np.arange(8)), time=scene.times[10:14], members=40)["precip"] ** 0.5
    within, across, after = (float(xr.corr(members[i], members[i + 1], "member").mean()) for i in range(3))
    assert across > 0.5 and across == pytest.approx((within + after) / 2, abs=0.12)


def test_the_declaration_draws_rain_from_the_prior_and_from_the_fast_posterior():
    scene, model = record()[0].take_steps([0, 1]).take_stations(np.arange(7)), hy.SpaceTimeField()
    prior = model.sample_prior(scene, draws=20, seed=1)["prior_predictive"]["precip"]
    assert prior.shape == (1, 20, 14) and 0.3 < np.median(prior) / np.median(scene.readings) < 3
    posterior = model.fit(scene, **QUICK).idata
    with model.build(scene):
        again = pm.sample_posterior_predictive(
            posterior, random_seed=1, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    middle = again["posterior_predictive"]["precip"].median(["chain", "draw"])
    assert np.corrcoef(middle, scene.readings.ravel())[0, 1] > 0.95


def test_noise_with_a_history_has_its_correlation_in_space_and_time():
    shape, xy = Correlation(30, "exponential", 2.0, 40, 0.5, 0.3), np.array([[0.0, 0], [3, 4], [-20, 9], [60, 60]])
    waves, rng = WaveField(xy), np.random.default_rng(0)
    histories = [[History(1, 4e5 + lag, 0.6, 100.0, member) for lag in (0, 2)] for member in range(1500)]
    smooth = np.array([[waves.draw(shape, rng, one) for one in pair] for pair in histories]).reshape(-1, 8)
    white = np.array([[one.white(xy, 0) for one in pair] for pair in histories]).reshape(-1, 8)
    in_time = np.array([[1, 0.36], [0.36, 1]])
    np.testing.assert_allclose(np.cov(smooth.T), np.kron(in_time, shape.between(xy, xy)), atol=0.12)
    np.testing.assert_allclose(np.cov(white.T), np.kron(in_time, np.eye(4)), atol=0.12)
