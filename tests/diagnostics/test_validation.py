from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hyetos as hy
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.scores import score_readings, summarise
from hyetos.fitting.prediction import Prediction


@cache
def scene():
    return hy.datasets.simulate_storm(1, gauges=20, cells=12, steps=2).scene


def ensemble(members):
    prediction = Prediction.from_draws(members)
    prediction.members = members
    return prediction


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 50), min_size=2, max_size=12), st.floats(0, 50))
def test_the_crps_is_the_fair_estimator(members, observed):
    values = np.array(members)
    expected = np.abs(values - observed).mean() - np.abs(values[:, None] - values).sum() / (
        2 * values.size * (values.size - 1)
    )
    row = score_readings(np.array([observed]), ensemble(values[:, None]), np.random.default_rng(0))
    assert row["crps"][0] == pytest.approx(expected, abs=1e-9)


def test_the_pit_of_a_right_prediction_is_uniform_though_most_readings_are_dry():
    rng = np.random.default_rng(0)
    observed, *members = np.maximum(rng.normal(-0.5, 1, (51, 4000)), 0)
    rows = score_readings(observed, ensemble(np.array(members)), rng)
    assert stats.kstest(rows["pit"], "uniform").pvalue > 0.01
    too_dry = score_readings(observed, ensemble(np.zeros((50, 4000))), rng)
    assert summarise(too_dry)["cover90"] == pytest.approx(0.9 * stats.norm.cdf(0.5), abs=0.02)


def test_the_scores_of_a_point_estimate():
    rows = score_readings(np.array([0, 2, 4, 1.0]), Prediction(np.array([1, 2, 1, np.nan])), np.random.default_rng(0))
    expected = {"n": 3, "missing": 1, "rmse": (10 / 3) ** 0.5, "mae": 4 / 3, "crps": 4 / 3, "brier": 1 / 3}
    expected |= {"bias_percent": -100 / 3, "r2": 1 - 10 / 8}
    assert summarise(rows)[list(expected)].to_dict() == pytest.approx(expected)
    assert np.isnan(summarise(rows)["cover90"])


@pytest.mark.parametrize(("folds", "count"), [(5, 5), ("loo", 20), ("blocks", 5)])
def test_each_station_is_held_out_once(folds, count):
    held = make_folds(scene(), folds, 1, 0)
    assert len(held) == count and sorted(np.concatenate(held)) == list(range(20))


def test_numbered_folds_follow_the_ids_as_text():
    gauges = scene().gauges.assign_coords(station=[str(i) for i in range(20)])
    rows = hy.cross_validate("idw", hy.Scene(gauges)).predictions
    assert set(rows.loc[rows["fold"] == 1, "station"]) == {"1", "14", "19", "6"}


def test_blocks_are_compact_and_drops_are_seeded():
    nearest = {folds: hy.cross_validate("idw", scene(), folds).predictions["nearest_km"] for folds in ("blocks", 5)}
    assert nearest["blocks"].mean() > 1.2 * nearest[5].mean()
    for name, size in (("drop25", 5), ("drop50", 10)):
        first, again, other = (np.array(make_folds(scene(), name, 3, seed)) for seed in (0, 0, 1))
        assert first.shape == (3, size) and (first == again).all() and (first != other).any()


def test_folds_may_be_lists_a_mapping_or_a_column():
    labels = np.where(np.arange(20) < 3, "test", "train")
    labelled = hy.Scene(scene().gauges.assign_coords(split=("station", labels)))
    names = ["S000", "S001", "S002"]
    tables = [hy.cross_validate("idw", labelled, f).predictions for f in ("split", [names], dict.fromkeys(names, "a"))]
    for table in tables:
        pd.testing.assert_frame_equal(table, tables[0])
    assert set(tables[0]["station"]) == set(names)


def test_the_raw_grid_is_read_at_the_nearest_cell_and_extremes_are_the_top_readings():
    result, gauges = hy.cross_validate("raw", scene()), scene().gauges
    error = scene().grids["radar"].sel(x=gauges["x"], y=gauges["y"], method="nearest") - gauges["precip"]
    assert result.scores["rmse"] == pytest.approx(float(np.sqrt((error**2).mean())), rel=1e-5)
    top = gauges["precip"].values > np.quantile(gauges["precip"], 0.85)
    assert result.extreme_scores["mae"] == pytest.approx(np.abs(error.values[top]).mean(), rel=1e-5)


@pytest.mark.parametrize("folds", [1, 21, "nonsense", [["nobody"]], 2.5, []])
def test_bad_folds_are_refused(folds):
    with pytest.raises(hy.InputError, match="folds"):
        hy.cross_validate("idw", scene(), folds)
