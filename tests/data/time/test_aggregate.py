import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")


def scene_of(times, rain, label=None):
    """Two gauges under a grid, all of which read `rain`, apart from the gaps that a test makes."""
    rain, attrs = np.broadcast_to(rain, len(times)).astype(float), {"time_label": label} if label else {}
    stations = {"station": ["a", "b"], "x": ("station", [100.0, 900]), "y": ("station", [100.0, 900])}
    gauges = xr.Dataset({"precip": (("time", "station"), np.outer(rain, [1, 1]))}, {"time": times, **stations}, attrs)
    cells = {"time": times, "y": [0.0, 1000], "x": [0.0, 1000]}
    grid = xr.DataArray(rain[:, None, None] * np.ones((2, 2)), cells, name="precip", attrs={"units": "mm"})
    return hy.Scene(gauges, {"radar": grid}, crs="EPSG:32632")


def assert_totals(scene, starts, totals):
    assert scene.times.tolist() == pd.to_datetime(starts).tolist()
    np.testing.assert_allclose(scene.gauges["precip"][:, 0], totals)
    np.testing.assert_allclose(scene.grids["radar"][:, 0, 0], totals)
    assert (scene.grids["radar"]["time"] == scene.gauges["time"]).all()


def test_the_hour_that_ends_at_midnight_belongs_to_the_day_before():
    times = pd.date_range("2020-05-01T01:00", periods=48, freq="h")
    daily = scene_of(times, np.where(times == "2020-05-02T00:00", 7, 0)).aggregate("day")
    assert_totals(daily, ["2020-05-01", "2020-05-02"], [7, 0])


def test_a_stated_label_is_followed():
    times = pd.date_range("2020-05-01", periods=48, freq="h")
    assert_totals(scene_of(times, times.day, "start").aggregate("day"), ["2020-05-01", "2020-05-02"], [24, 48])
    times = pd.date_range("2020-02-02", "2020-04-01")
    assert_totals(scene_of(times, 1, "end").aggregate("month"), ["2020-02-01", "2020-03-01"], [29, 31])


def test_a_month_has_six_pentads_and_aggregation_composes():
    hourly = scene_of(pd.date_range("2020-02-01T01:00", "2020-04-01", freq="h"), 0.5)
    pentads = hourly.aggregate("day").aggregate("pentad")
    starts = [f"2020-{month}-{day}" for month in (2, 3) for day in (1, 6, 11, 16, 21, 26)]
    assert_totals(pentads, starts, 12 * np.array([5, 5, 5, 5, 5, 4, 5, 5, 5, 5, 5, 6]))
    xr.testing.assert_equal(hourly.aggregate("pentad").gauges, pentads.gauges)
    assert_totals(pentads.aggregate("month"), ["2020-02-01", "2020-03-01"], [29 * 12, 31 * 12])


def test_an_incomplete_period_is_missing_and_one_cut_off_by_the_record_is_left_out():
    times = pd.date_range("2020-01-03", "2020-01-27").drop("2020-01-12")
    scene = scene_of(times, 1)
    scene.gauges["precip"].loc["2020-01-17", "b"] = np.nan
    pentads = scene.aggregate("pentad")
    assert_totals(pentads, ["2020-01-06", "2020-01-11", "2020-01-16", "2020-01-21"], [5, np.nan, 5, 5])
    np.testing.assert_array_equal(pentads.gauges["precip"].sel(station="b"), [5, np.nan, np.nan, 5])


@pytest.mark.parametrize(
    ("period", "cause"), [("fortnight", "fortnight"), ("1h", "cannot be turned"), ("month", "whole")]
)
def test_an_impossible_period_is_refused(period, cause):
    with pytest.raises(hy.InputError, match=cause):
        scene_of(pd.date_range("2020-01-03", periods=9), 1).aggregate(period)
