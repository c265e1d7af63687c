from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hyetos as hy
from hyetos.diagnostics.paired import clustered_mean
from hyetos.diagnostics.report.comparison_figures import winners
from hyetos.diagnostics.scores import detection, summarise

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")


@dataclass(frozen=True, kw_only=True, repr=False)
class Crashing(hy.IDW):
    def estimate(self, scene, sampling):
        raise ZeroDivisionError("no reason")


@cache
def scene():
    storm = hy.datasets.simulate_storm(1, gauges=30, cells=20, steps=4).scene
    return hy.Scene(storm.gauges, storm.grids)


@cache
def study():
    return hy.compare([hy.IDW(), Crashing(), "asoadek", hy.KED(), hy.IDW(power=3), "raw"], scene())


def test_the_table_is_ranked_and_has_the_scores_of_cross_validation():
    table = study().dropna(subset="rank")
    assert table["crps"].is_monotonic_increasing and table["rank"].tolist() == [1, 2, 3, 4]
    assert set(table.index) == {"ked", "raw", "idw", "idw (power=3.0)"}
    alone = hy.cross_validate(hy.KED(), scene()).scores
    for score in ("crps", "rmse", "cover90", "n"):
        assert table.loc["ked", score] == pytest.approx(alone[score])
    for score in ("crps", "rmse"):
        np.testing.assert_allclose(table[f"{score}_diff"], table[score] - table[score].iloc[0], atol=1e-12)


def test_kge_correlation_and_detection_match_cases_worked_by_hand():
    rows = study().predictions.iloc[:5].assign(observed=np.float32([0, 0.7, 2, 4, 8]).astype(float))
    doubled = summarise(rows.assign(mean=2 * rows["observed"]))
    assert doubled["correlation"] == pytest.approx(1) and doubled["kge"] == pytest.approx(1 - np.sqrt(2))
    mirrored = summarise(rows.assign(mean=2 * rows["observed"].mean() - rows["observed"]))
    assert mirrored["kge"] == pytest.approx(-1) and np.isnan(summarise(rows.assign(mean=0.1))["kge"])
    found = detection(rows.assign(mean=[1, 0, 3, 3, 9]), [0.7, 4, 20])
    np.testing.assert_allclose(found, [[3 / 4, 1 / 4, 3 / 5, 4], [1 / 2, 0, 1 / 2, 2], [np.nan, np.nan, np.nan, 0]])
    alone = hy.cross_validate(hy.KED(), scene())
    pd.testing.assert_frame_equal(study().detection().xs("ked", level="model"), alone.detection())
    assert study().loc["ked", "kge"] == pytest.approx(alone.scores["kge"])
    with pytest.raises(hy.InputError, match="above that"):
        alone.detection([0])


def test_a_win_needs_rain_and_no_tie():
    rows = pd.DataFrame({"station": [*"aabbccdd"], "model": [*"xy"] * 4, "crps": [1, 2, 2, 1, 1, 1, 0, 1]})
    assert winners(rows.assign(observed=[1] * 6 + [0] * 2), "station").to_dict() == {"a": "x", "b": "y"}


def test_a_failing_model_is_listed_and_the_study_goes_on():
    assert study().index[-2:].tolist() == ["Crashing", "asoadek"]
    assert study().loc["Crashing", "failure"] == "ZeroDivisionError: no reason"
    assert "needs a DEM" in study().loc["asoadek", "failure"]
    with pytest.raises(hy.InputError, match="Every model failed"):
        hy.compare([Crashing()], scene())


@pytest.mark.parametrize("by", ["amount", "distance"])
def test_the_classes_add_up_to_the_whole(by):
    classes = study().scores_by(by).xs("ked", level="model")
    assert len(classes) > 1
    assert np.average(classes["crps"], weights=classes["n"]) == pytest.approx(study().loc["ked", "crps"])


def test_models_are_scored_on_the_readings_that_all_predict():
    radar = scene().grids["radar"].copy(deep=True)
    radar[:, :8] = np.nan
    with pytest.warns(hy.DataWarning, match="raw predicts the fewest"):
        table = hy.compare(["idw", "raw"], hy.Scene(scene().gauges, {"radar": radar}))
    assert table["n"].nunique() == 1 and table.loc["idw", "missing"] == 0
    assert table.loc["raw", "missing"] == 120 - table.loc["raw", "n"] > 0


@pytest.mark.parametrize(
    ("models", "options"),
    [([], {}), ("idw", {}), (["nonsense"], {}), (["idw"], {"draws": 0}), (["idw"], {"time": "1999"})],
)
def test_a_mistake_in_the_call_is_no_failure_of_a_model(models, options):
    with pytest.raises(hy.InputError, match=r"^(?!Every)"):
        hy.compare(models, scene(), **options)


def test_one_step_gives_the_paired_t_interval():
    values = pd.Series(np.random.default_rng(0).normal(size=12))
    found = clustered_mean(values, pd.DataFrame({"station": range(12), "time": 0}))
    np.testing.assert_allclose(found.mean + found.margin, stats.ttest_1samp(values, 0).confidence_interval().high)


@pytest.mark.parametrize("effects", [(1, 0), (0, 1), (1, 1), (0, 0)])
def test_intervals_hold_when_stations_or_steps_share_an_effect(effects):
    rng = np.random.default_rng(0)
    labels = pd.MultiIndex.from_product([range(25), range(15)], names=["station", "time"]).to_frame(index=False)
    covered = 0
    for _ in range(200):
        shared = effects[0] * rng.normal(size=(25, 1)) + effects[1] * rng.normal(size=15)
        found = clustered_mean(pd.Series((shared + rng.normal(size=(25, 15))).ravel()), labels)
        covered += abs(found.mean) < found.margin
    assert 182 <= covered <= 199


def test_repeated_folds_add_no_certainty():
    values, labels = pd.Series([1.0, 3, 2, 7, 4, 4]), pd.DataFrame({"station": list("abcdef")})
    repeated = (pd.concat([part] * 10, ignore_index=True) for part in (values, labels))
    assert clustered_mean(*repeated) == pytest.approx(clustered_mean(values, labels))


@pytest.mark.parametrize(
    ("simulate", "truth", "rivals"),
    [
        (lambda: hy.datasets.simulate_mountain_rain(cells=60), "moisture-flux", ["asoadek", "kriging", "ok"]),
        (lambda: hy.datasets.simulate_biased_series(gauges=30, steps=12), "varying-bias", ["cokriging", "raw", "ok"]),
    ],
)
def test_the_model_behind_the_data_is_first_or_level_with_it(simulate, truth, rivals):
    table = hy.compare([*rivals, truth], simulate().scene, draws=100, tune=60, chains=1)
    assert table.loc[truth, "level"] and not table.loc["ok", "level"]
