from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.models.space_time import learning
from hyetos.models.space_time.priors import OF_SOURCES, POOLED
from hyetos.spatial.covariance import Correlation
from tests.geweke import assert_keeps_joint
from tests.models.space_time.source_simulation import CRS, SourceTemplate, as_links, hourly, small_scene, summed
from tests.oracles import assert_same_posterior
from tests.ranks import assert_uniform

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")

QUICK = {"seed": 1, "chains": 1, "draws": 30, "tune": 30}
OBSERVED = ("total_root", "source_precip")


def test_the_moves_keep_the_joint_distribution():
    template = SourceTemplate()

    def draw(rng):
        state = template.prior_draw(rng)
        return state | {"total_rain": template.total_rain(state)}

    def move(state, readings, rng):
        kernel = template.kernel_for(readings)
        chain = kernel._first_chain(rng)
        chain.take(state)
        for _ in range(6):
            found, _ = chain.sweep(kernel._pooled, kernel._factor, False)
        return {name: found[name] for name in state}

    def watch(state, readings):
        rain, totals = np.nan_to_num(state["total_rain"]), np.nanmax(readings[:, template.TOTALS], axis=0)
        logs = np.log(np.nanmean(readings[:, template.SOURCES], axis=0) + 0.1)
        return {name: state[name] for name in (*OF_SOURCES, "persistence", "nu")} | {
            "rain": rain[template.summed],
            "misfit": np.sqrt(rain.sum(axis=0)) - np.sqrt(totals),
            "peak": (rain.max(axis=0) / (totals + 0.1)).sum(),
            "size": (state["innovation"] ** 2).mean(axis=0),
            "agreement": state["source_effect"] @ (logs - logs.mean()),
            "effects": np.abs(state["source_effect"] / state["source_sd"].repeat(2, axis=1)).mean(axis=1),
            "mean effects": state["source_effect"].mean(axis=1),
        }

    assert_keeps_joint(draw, template.readings_given, move, watch=watch, chains=250, steps=1)


def test_the_declared_likelihoods_are_those_of_the_simulation():
    template, model = SourceTemplate(), hy.SpaceTimeField().build(scene := small_scene())
    state = template.prior_draw(np.random.default_rng(3))
    terms = [model["total_rain"], *(pm.logp(model[name], model.rvs_to_values[model[name]]) for name in OBSERVED)]
    compute = model.compile_fn(terms, inputs=model.free_RVs, mode="FAST_COMPILE", on_unused_input="ignore")
    rain, of_totals, of_sources = compute({rv.name: np.asarray(state[rv.name], float) for rv in model.free_RVs})
    np.testing.assert_allclose(np.nan_to_num(rain), template.total_rain(state), atol=1e-4)
    roots = np.sqrt(scene.totals["precip"].values), np.sqrt(template.total_rain(state).sum(axis=0))
    np.testing.assert_allclose(of_totals, stats.norm.logpdf(*roots, 0.05), rtol=1e-3)
    expected = []
    for design, (mean, sd, power, factor, chance) in zip(template.designs, template.laws(state), strict=True):
        bounds = ((np.array([design.lower, design.upper]) / factor / design.link.unit) ** power - 1) / power
        low, high = np.where([design.wet, [True] * 8], (bounds - mean) / sd, -np.inf)
        mass = np.where(low > 0, stats.norm.sf(low) - stats.norm.sf(high), stats.norm.cdf(high) - stats.norm.cdf(low))
        expected += list(((1 - chance) * mass + chance * ~design.wet)[4:][design.read[4:]])
    np.testing.assert_allclose(np.maximum(of_sources, -600), np.log(np.maximum(expected, np.exp(-600))), 1e-3, 1e-9)


@pytest.mark.slow
def test_ranks_are_uniform():
    template, rng, found, kept = SourceTemplate(), np.random.default_rng(0), defaultdict(list), 19
    for _ in range(100):
        truth = template.prior_draw(rng)
        ((trace, _),) = template.kernel_for(template.readings_given(truth, rng)).run_chains([rng], 60, 12 * kept, map)
        truth["total_rain"] = template.total_rain(truth)[template.summed]
        trace["total_rain"] = trace["total_rain"][:, template.summed]
        for name in (*OF_SOURCES, "persistence", "offset", "total_rain"):
            # The noise breaks ties between dry steps.
            draws = trace[name][::12] + rng.normal(0, 1e-9, trace[name][::12].shape)
            for index, rank in enumerate(np.ravel((draws < truth[name] + rng.normal(0, 1e-9)).sum(axis=0))):
                found[f"{name}{index}"].append(rank)
    assert_uniform(found, kept)


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts():
    scene, model = small_scene(), hy.SpaceTimeField()
    fast = model.fit(scene, seed=2, draws=600).idata["posterior"]
    plain = model.fit(scene, seed=2, draws=400, tune=400, chains=2, sampler="nuts").idata["posterior"]
    assert_same_posterior(fast, plain, [*POOLED, *OF_SOURCES, "field"], tolerance=5)


@cache
def rainfall(steps=36):
    """Persistent showers at 44 places, with a dry spell."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 60, (44, 2))
    root = np.linalg.cholesky(Correlation(50, smooth=0.8).between(xy, xy) + 0.01 * np.eye(len(xy)))
    field, rain = root @ rng.standard_normal(len(xy)), []
    for step in range(steps):
        field = 0.8 * field + 0.6 * root @ rng.standard_normal(len(xy))
        rain.append(np.round(2 * np.maximum(1 + 0.5 * field, 0) ** 2, 1) * (step not in (7, 8)))
    return hourly(np.array(rain), xy)


def part(first, stop):
    return rainfall().isel(station=slice(first, stop)).copy(deep=True)


def places(table):
    return pd.DataFrame({axis: table[axis].values for axis in "xy"})


def error_of_sums_at_others(fit):
    others = part(36, 44).isel(time=slice(12))
    errors = fit.predict(places(others), time=others["time"].values)["precip_mean"].values - others["precip"].values
    return np.abs(errors.reshape(2, 6, -1).sum(axis=1)).mean()


@cache
def gauges_alone():
    return hy.SpaceTimeField().fit(hy.Scene(part(0, 6).isel(time=slice(14))), **QUICK)


def test_summed_members_honour_totals_at_their_own_hours(monkeypatch):
    """The blocks cut some of them."""
    alone = gauges_alone()
    monkeypatch.setattr(learning, "learning_steps", lambda record: np.arange(6))
    monkeypatch.setattr(learning, "BLOCK_STEPS", 2)
    daily, hours = part(6, 36).isel(time=slice(14)), np.arange(30) % 5 // 4 * 2
    fit = hy.SpaceTimeField().fit(hy.Scene(alone.scene.gauges, totals=summed(daily, 6, hours), crs=CRS), **QUICK)
    assert len(learning.blocks_of(fit.estimates[0].groups["record"])) > 1
    members = fit.predict(places(daily), members=5)["precip"].transpose("member", "time", ...).values
    for station, hour in enumerate(hours):
        sums, totals = (
            rain[..., hour : hour + 12, station].reshape(-1, 2, 6).sum(axis=2)
            for rain in (members, daily["precip"].values)
        )
        assert np.abs(np.sqrt(sums) - np.sqrt(totals)).max() < 0.25
    assert members.std(axis=0).mean() > 0.2
    assert error_of_sums_at_others(fit) < 0.6 * error_of_sums_at_others(alone)


def test_a_total_is_honoured_where_all_gauges_are_dry():
    gauges, daily = part(0, 6).isel(time=slice(4)), part(6, 9).isel(time=slice(4))
    scene = hy.Scene(gauges.assign(precip=0 * gauges["precip"]), totals=summed(daily, 4), crs=CRS)
    rain = hy.SpaceTimeField().fit(scene, **QUICK).predict(places(daily))["precip_mean"]
    np.testing.assert_allclose(rain.sum("time"), daily["precip"].sum("time"), atol=0.4)


def test_lasting_factors_spells_and_spikes_are_found_and_outlast_the_record(tmp_path):
    personal = part(6, 36)
    rain = personal["precip"].values
    rain[:, 0], rain[12:24, 1], rain[20, 2] = np.round(2 * rain[:, 0], 1), 0, 300
    scene = hy.Scene(part(0, 6), personal=personal)
    fit = hy.SpaceTimeField().fit(scene.take_steps(np.arange(30)), **QUICK)
    factors = np.exp(fit.idata["posterior"]["source_effect"].sel(trait="log factor").mean(["chain", "draw"]).values)
    assert factors[0] == pytest.approx(2, rel=0.25) and np.abs(factors[1:] - 1).max() < 0.25
    rows = hy.diagnostics.distrust(fit).set_index(["station", "time"])["probability"]
    hidden = scene.times[12:24][part(6, 36)["precip"].values[12:24, 1] > 1]
    assert rows["g07"][hidden].mean() > 0.8 and rows["g08"][scene.times[20]] > 0.9 and rows.mean() < 0.06
    fit.save(tmp_path / "fit.nc")
    later = hy.Scene(part(0, 6), personal=part(10, 40), totals=summed(part(40, 44), 6), crs=CRS)
    extended = hy.load(tmp_path / "fit.nc").extend(later.take_steps(np.arange(30, 36)))
    effects = extended.estimates[0].groups["posterior"]["source_effect"]
    xr.testing.assert_equal(effects.isel(source=slice(30)), fit.idata["posterior"]["source_effect"])
    found = extended.predict(places(part(36, 44)), time=later.times[34:])["precip_mean"].values
    assert np.corrcoef(found.ravel(), part(36, 44)["precip"].values[34:].ravel())[0, 1] > 0.9
    extended.save(tmp_path / "next.nc")
    last = hy.load(tmp_path / "next.nc").extend(hy.Scene(rainfall(37).isel(station=slice(6), time=[36])))
    last.save(tmp_path / "last.nc")
    assert np.isfinite(hy.load(tmp_path / "last.nc").predict(places(part(36, 44)))["precip_mean"]).all()
    with pytest.raises(hy.InputError, match="nothing of personal stations"):
        gauges_alone().extend(later)


def test_lasting_floors_are_not_taken_for_a_pattern_of_the_rain():
    personal, floors = part(6, 44), np.random.default_rng(0).normal(0, 0.5, 38)
    rain = personal["precip"].values
    rain[:] = np.round(2 * np.maximum(np.sqrt(rain / 2) - floors / 2, 0) ** 2, 1) * (rain > 0)
    learnt = hy.SpaceTimeField().fit(hy.Scene(part(0, 6), personal=personal), **QUICK).idata["posterior"]
    found = learnt["source_effect"].sel(trait="floor").mean(["chain", "draw"])
    assert np.corrcoef(found, floors)[0, 1] > 0.5
    assert learnt["pattern_sd"].sel(kind="mean", part="local").mean() < 0.2


@pytest.mark.parametrize("kind", ["links", "totals"])
def test_radar_and_one_source_make_maps_without_any_gauge(kind, tmp_path):
    storm = simulate_storm(4, gauges=30, cells=12, steps=2)
    table = storm.scene.gauges
    source = as_links(table, np.random.default_rng(0))
    if kind == "totals":
        edges = {"start": storm.scene.intervals.left[0], "end": storm.scene.intervals.right[-1]}
        source = hy.read_totals(
            places(table).assign(station=table["station"], precip=table["precip"].sum("time"), **edges),
            crs=table.attrs["crs"],
        )
    fit = hy.SpaceTimeField().fit(
        hy.Scene(None, storm.scene.grids, **{kind: source}), seed=1, chains=4, draws=75, tune=60
    )
    fit.save(tmp_path / "fit.nc")
    ours = hy.load(tmp_path / "fit.nc").predict()["precip_mean"]
    truth, radar = storm.truth.values, storm.scene.grids["radar"].values
    left = 1 if kind == "links" else 0.5  # links have a factor of their own, which only a gauge could tell
    assert abs(ours.mean() - truth.mean()) < left * abs(radar.mean() - truth.mean())
    assert np.corrcoef(ours.values.ravel(), truth.ravel())[0, 1] > 0.8


def test_steps_that_follow_ever_new_effects_of_dense_links_keep_a_unit_field():
    scene, rng = simulate_storm(2, gauges=90, cells=12, steps=6, speed=5).scene, np.random.default_rng(0)
    links = as_links(scene.gauges.isel(station=slice(10, None)), rng)
    estimate = (
        hy.SpaceTimeField().fit(hy.Scene(scene.gauges.isel(station=slice(10)), links=links), **QUICK).estimates[0]
    )
    learnt = estimate.groups["posterior"].drop_dims("time").copy(deep=True)
    learnt["source_effect"].values[:, :, 1] = rng.normal(0, 1.5, (1, QUICK["draws"], 80))
    steps = learning.followed(estimate.model.record(estimate.seen, estimate.groups), learnt, 1, np.arange(6))
    assert abs(steps["field"]).max() < 8
