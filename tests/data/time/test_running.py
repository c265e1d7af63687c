"""Running totals and tip logs become the rain of steps, and ordinary rain is left alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.data.time.running import looks_running

HOUR = pd.Timedelta("1h")
ENDS = pd.date_range("2021-05-01T01:00", periods=72, freq="h")
RAIN = np.zeros(72)
RAIN[[1, 4, 5, 20, 24, 30, 31, 48, 60]] = [0.4, 2, 3.5, 1, 3, 0.2, 1.1, 12, 0.6]
DAILY = RAIN.reshape(3, 24).cumsum(axis=1).ravel()


def table(values, name="precip", times=ENDS):
    return pd.DataFrame({"station": "a", "lon": 7.0, "lat": 50.0, "time": times, name: values})


def grid(values, **attrs):
    coords = {"time": ENDS, "lat": [49.9, 50.1], "lon": [6.9, 7.1]}
    return xr.DataArray(values[:, None, None] * np.ones((2, 2)), coords, list(coords), "tp", {"units": "mm"} | attrs)


def test_a_named_counter_is_differenced_and_what_it_lost_is_missing():
    totals = 100 + RAIN.cumsum()
    totals[40:] -= 90  # emptied
    totals[50] -= 0.1  # evaporation
    expected = RAIN.copy()
    expected[[0, 40, 51]] = np.nan, np.nan, 0.1
    with pytest.warns(hy.DataWarning, match="running totals"):
        gauges = hy.read_gauges(table(totals, "accumulated_rain"))
    np.testing.assert_allclose(gauges.precip[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize(("read", "make"), [(hy.read_gauges, table), (hy.read_grid, grid)])
def test_unnamed_totals_are_refused_with_options_that_work(read, make):
    def values(running):
        scene = hy.Scene(
            *([data] if isinstance(data := read(make(DAILY), running=running), xr.Dataset) else [None, {"g": data}])
        )
        return (scene.grids["g"] if scene.grids else scene.gauges.precip).values.reshape(72, -1)[:, 0]

    with pytest.raises(hy.InputError, match=r"running=true.*running=false"):
        read(make(DAILY))
    np.testing.assert_allclose([values("true"), values("1D"), values("false")], [RAIN, RAIN, DAILY], atol=1e-9)


def test_a_scene_sees_totals_in_a_grid_on_disk(tmp_path):
    grid(DAILY).to_netcdf(path := tmp_path / "plain.nc", engine="h5netcdf")
    with pytest.raises(hy.InputError, match="running totals"):
        hy.Scene(table(RAIN), {"g": path})
    grid(DAILY, GRIB_stepType="accum").to_netcdf(path := tmp_path / "marked.nc", engine="h5netcdf")
    with pytest.warns(hy.DataWarning, match="running totals of each 1D"):
        np.testing.assert_allclose(hy.read_grid(path, period="1D")[:, 0, 0], DAILY[23::24])


def test_bounds_that_share_their_start_are_differenced():
    bounds = {"time_start": ("time", (ENDS - HOUR).floor("D")), "time_end": ("time", ENDS)}
    gapped = grid(DAILY).assign_coords(bounds).drop_isel(time=4)
    expected = np.delete(np.where(np.arange(72) == 5, np.nan, RAIN), 4)
    with pytest.warns(hy.DataWarning, match="running totals"):
        np.testing.assert_allclose(hy.read_grid(gapped)[:, 0, 0], expected, atol=1e-9)
        rows = table(DAILY).assign(time_start=bounds["time_start"][1], time_end=ENDS)
        np.testing.assert_allclose(hy.read_gauges(rows).precip[:, 0], RAIN, atol=1e-9)


def test_other_series_do_not_look_like_running_totals():
    rng = np.random.default_rng(1)
    for _ in range(50):
        rain = (rng.gamma(0.5, 2, (96, 3)) * (rng.random((96, 3)) < rng.uniform(0.05, 1))).round(1)
        rolling = pd.DataFrame(rain).rolling(24).sum().to_numpy()
        assert not any(looks_running(values) for values in (rain, rolling, np.ones((96, 3))))
        assert not looks_running(rain, hint=1)


TIPS = pd.Timestamp("2021-05-01T08:00") + pd.to_timedelta([7, 52, 52, 53, 60, 61, 187, 199, 203, 231], "min")


def test_a_tip_log_is_summed_with_its_dry_steps():
    with pytest.warns(hy.DataWarning, match="tip log"):
        hours = hy.read_gauges(table(0.1, times=TIPS))
        shifted = hy.read_gauges(table(0.1, times=TIPS), period="2h", shift="1h", label="start")
    assert hours.precip[:, 0].values.tolist() == [0.5, 0.1, 0, 0.4] and hours.time[0] == np.datetime64("2021-05-01T09")
    assert shifted.precip[:, 0].values.tolist() == [0.5, 0.1, 0.4] and shifted.time[0] == np.datetime64("2021-05-01T08")


def test_a_log_of_counts_is_refused_with_options_that_work():
    log = table(np.arange(10), times=TIPS + pd.to_timedelta(np.arange(10) - 9, "s"))
    with pytest.raises(hy.InputError, match="tips=true and running=true"):
        hy.read_gauges(log)
    hours = hy.read_gauges(log, tips=True, running=True, units="0.2mm")
    assert hours.precip[:, 0].values.tolist() == [0.8, 0.2, 0, 0.8]
