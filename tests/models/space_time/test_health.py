import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from benchmarks.gauge_health import planted
from benchmarks.protocol import load_scene
from hyetos.models.space_time import health
from hyetos.models.space_time.health import STATES, screen, spells


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 60, (25, 2))
    covariance = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=-1) / 300) + 0.01 * np.eye(25)
    rain = (2 * rng.multivariate_normal(np.zeros(25), covariance, 240).clip(0)) ** 2
    coords = {
        "time": pd.date_range("2020-01-01", periods=240),
        "station": [f"g{i:02}" for i in range(25)],
        "x": ("station", 500_000 + 1000 * xy[:, 0]),
        "y": ("station", 5_000_000 + 1000 * xy[:, 1]),
    }
    return hy.Scene(xr.Dataset({"precip": (("time", "station"), rain.round(1))}, coords), crs="EPSG:32632")


def reading(scene, readings):
    return scene.replace(gauges=scene.gauges.copy(data={"precip": readings}))


def test_sound_gauges_are_not_flagged(record):
    assert not screen(record).any()


@pytest.mark.parametrize("fault", STATES[1:])
def test_a_planted_spell_is_found_and_named_and_blamed_on_no_neighbour(record, fault):
    readings = record.readings.copy()
    readings[80:160, 7] = planted(readings[:, 7], fault, 1)[80:160]
    readings[100:103, 7] = np.nan
    states = screen(reading(record, readings))
    (spell,) = spells(record.times, record.gauges["station"].values, states, readings).itertuples()
    assert (spell.station, spell.fault) == ("g07", fault)
    assert abs(spell.start - record.times[80]).days < 12 and abs(spell.end - record.times[159]).days < 12
    assert spell.readings == (spell.end - spell.start).days + 1 - 3 == np.count_nonzero(states)


def test_a_gauge_that_never_worked_is_stuck(record):
    readings = record.readings.copy()
    readings[:, 3] = 0
    assert (screen(reading(record, readings))[:, 3] == STATES.index("stuck at zero")).mean() > 0.9


@pytest.mark.filterwarnings("ignore:.*are missing")
def test_a_stuck_gauge_is_found_where_every_month_has_rain():
    scene = hy.datasets.simulate_biased_series(gauges=16, cells=8).scene
    readings = scene.readings.copy()
    readings[12:, 4] = 0
    assert (screen(reading(scene, readings))[12:, 4] == STATES.index("stuck at zero")).all()


def test_a_gauge_that_its_neighbours_tell_nothing_about_is_not_out_of_step(record):
    for seed in range(6):
        readings = record.readings.copy()
        readings[:, 7] = np.random.default_rng(seed).permutation(readings[:, 7])
        assert not np.isin(screen(reading(record, readings)), [health.EARLY, health.LATE]).any()


def test_a_desert_beside_wet_mountains_is_sound(record):
    east = (record.gauges["x"].values - 500_000) / 60_000
    readings = ((np.sqrt(record.readings) - 4 * east).clip(0) ** 2).round(1)
    assert readings.sum(axis=0).max() > 30 * readings.sum(axis=0).min()
    assert not screen(reading(record, readings)).any()


def test_what_is_too_small_or_dry_or_empty_to_judge_is_sound(record):
    cases = [record.take_steps(range(10)), record.take_stations(np.arange(4))]
    for scene in (*cases, reading(record, 0 * record.readings), reading(record, np.nan * record.readings)):
        states = screen(scene)
        assert states.shape == scene.readings.shape and states.dtype == np.int8 and not states.any()
    empty = spells(scene.times, scene.gauges["station"].values, states, scene.readings)
    assert empty.empty and list(empty) == ["station", "fault", "start", "end", "readings"]


def test_the_likeliest_path_is_that_of_enumeration():
    def score(path, evidence):
        moves = [(a, b) for a, b in itertools.pairwise((0, *path)) if a != b]
        costs = [np.inf if a and b else health._RECOVERY if a else health._ONSET + np.log(6) for a, b in moves]
        return evidence[np.arange(6), path].sum() - sum(costs)

    for evidence in np.random.default_rng(1).normal(0, 6, (8, 6, 3)):
        best = max(itertools.product(range(3), repeat=6), key=lambda path: score(path, evidence))
        found, path = health._likeliest_path(evidence)
        assert tuple(path) == best and found == pytest.approx(score(best, evidence))


def test_a_real_gauge_that_is_blocked_for_a_winter_is_found(real_data):
    scene = load_scene("valparaiso")
    assert (screen(scene) > 0).mean() < 0.005
    readings = scene.readings.copy()
    readings[150:210, 5] = 0
    flagged = screen(reading(scene, readings))[:, 5] == STATES.index("stuck at zero")
    assert flagged[(scene.readings != readings)[:, 5] & np.isfinite(scene.readings[:, 5])].mean() > 0.8
