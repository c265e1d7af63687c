import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import hyetos as hy
from hyetos.archive import stores
from hyetos.datasets.storm import simulate_storm

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore:The CRS of the catchments")

QUICK = {"seed": 3, "draws": 40, "tune": 40, "chains": 1}
BASIN = {"west": shapely.box(460e3, 5510e3, 495e3, 5560e3)}


@cache
def series(steps=4):
    return simulate_storm(1, gauges=25, cells=16, steps=steps).scene


def with_readings(scene, step, values):
    gauges = scene.gauges.copy(deep=True)
    gauges["precip"][step] = values
    with pytest.warns(hy.DataWarning, match="are missing") if np.isnan(values).any() else nullcontext():
        return hy.Scene(gauges, scene.grids, scene.dem)


def opened(path):
    return xr.load_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf")


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr"])
def test_the_file_equals_a_prediction_in_memory(tmp_path, name):
    summary = hy.merge("kriging", series(), tmp_path / name, members=5, thresholds=[1, 2], catchments=BASIN, **QUICK)
    assert (summary.merged, summary.kept, summary.failed) == (4, 0, {})
    rain, written = hy.KrigingBlend().fit(series(), **QUICK).predict(members=5), opened(tmp_path / name)
    assert written["time"].attrs.pop("bounds") == "time_bnds"  # a file alone has them
    xr.testing.assert_identical(written[list(rain.data_vars)].drop_attrs(deep=False), rain.drop_attrs(deep=False))
    assert rain.attrs.items() <= written.attrs.items()
    xr.testing.assert_equal(written["prob_exceed"], hy.exceedance(rain, [1, 2]))
    totals = hy.catchment_totals(rain, BASIN, thresholds=[1, 2])
    xr.testing.assert_equal(written[list(totals.data_vars)].drop_vars("crs"), totals)


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr"])
def test_points_without_times_are_written(tmp_path, name):
    scene = hy.Scene(series().gauges.isel(time=0, drop=True))
    points = pd.DataFrame({"station": ["b", "é a"], "x": [47e4, 50e4], "y": [553e4, 555e4]})
    hy.merge("ok", scene, tmp_path / name, at=points)
    rain = hy.OK().fit(scene).predict(points)
    xr.testing.assert_equal(opened(tmp_path / name)[list(rain.data_vars)], rain)


def test_a_series_model_is_fitted_on_all_steps_and_maps_the_chosen_ones(tmp_path):
    chosen = series().times[2:]
    hy.merge("stridw", series(), tmp_path / "rain.zarr", time=chosen)
    expected = hy.STRIDW().fit(series()).predict(time=chosen)
    xr.testing.assert_equal(opened(tmp_path / "rain.zarr")["precip_mean"], expected["precip_mean"])


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr"])
def test_a_failed_step_is_recorded_and_the_rest_go_on(tmp_path, name):
    scene = with_readings(series(), 0, np.nan)
    summary = hy.merge("ked", scene, tmp_path / name)
    written = opened(tmp_path / name)
    assert list(summary.failed) == [scene.times[0]]
    assert "1 failed" in str(summary)
    assert written["status"].values.tolist() == [stores.FAILED] + [stores.DONE] * 3
    assert ["minimum" in reason for reason in written["failure"].values] == [True, False, False, False]
    assert written["precip_mean"].isnull().all(["y", "x"]).values.tolist() == [True, False, False, False]


def test_if_all_steps_fail_the_error_is_raised_and_the_earlier_file_stays(tmp_path):
    out = tmp_path / "rain.nc"
    hy.merge("raw", series(), out)
    before = out.read_bytes()
    with pytest.raises(hy.InputError, match="minimum"):
        hy.merge("ked", series().sel(station=["S000"]), out)
    assert out.read_bytes() == before
    assert list(tmp_path.iterdir()) == [out]


@pytest.fixture
def disk_full_at_third_step(monkeypatch):
    for store in (stores.NetcdfStore, stores.ZarrStore):

        def put(self, name, variable, index, real=store._put):
            if index == 2 and name == "precip_quantile":
                raise OSError("No space left on device")
            real(self, name, variable, index)

        monkeypatch.setattr(store, "_put", put)


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, disk_full_at_third_step):
    out = tmp_path / "rain.nc"
    hy.merge("raw", series(), out)
    before = out.read_bytes()
    with pytest.raises(OSError, match="No space"):
        hy.merge("ked", series(), out)
    assert out.read_bytes() == before
    assert list(tmp_path.iterdir()) == [out]


def test_a_failed_write_to_a_store_is_resumed(tmp_path, disk_full_at_third_step, monkeypatch):
    options = {key: value for key, value in QUICK.items() if key != "seed"}
    with pytest.raises(OSError, match="No space"):
        hy.merge("kriging", series(), tmp_path / "broken.zarr", **options)
    assert opened(tmp_path / "broken.zarr")["status"].values.tolist() == [1, 1, 0, 0]
    monkeypatch.undo()
    summary = hy.merge("kriging", series(), tmp_path / "broken.zarr", resume=True, **options)
    assert (summary.merged, summary.kept) == (2, 2)
    hy.merge("kriging", series(), tmp_path / "whole.zarr", seed=summary.seed, **options)
    xr.testing.assert_identical(opened(tmp_path / "broken.zarr"), opened(tmp_path / "whole.zarr"))


def test_resuming_retries_a_failed_step_whose_input_was_mended(tmp_path):
    hy.merge("ked", with_readings(series(), 1, np.nan), tmp_path / "mended.zarr", seed=1)
    assert hy.merge("ked", series(), tmp_path / "mended.zarr", resume=True).merged == 1
    hy.merge("ked", series(), tmp_path / "whole.zarr", seed=1)
    xr.testing.assert_identical(opened(tmp_path / "mended.zarr"), opened(tmp_path / "whole.zarr"))


def test_resuming_with_other_inputs_or_settings_is_refused(tmp_path):
    scene, out = series(), tmp_path / "rain.zarr"
    hy.merge("idw", scene, out, seed=1)
    before, radar = opened(out), scene.grids["radar"]
    same = {"model": "idw", "scene": scene, "out": out, "resume": True}
    changes = {
        "exists": {"resume": False},
        "model": {"model": "ok"},
        "settings": {"model": hy.IDW(power=3)},
        "seed": {"seed": 2},
        "times": {"time": scene.times[:2]},
        "places": {"resolution": 20},
        "gauges": {"scene": scene.sel(station=scene.gauges["station"].values[1:])},
        "terrain": {"scene": hy.Scene(scene.gauges, scene.grids, scene.dem.copy(data=scene.dem.values + 1))},
        "other rain.*T13": {"scene": with_readings(scene, 1, 0.5)},
        "other rain.*T12": {"scene": hy.Scene(scene.gauges, {"radar": radar.copy(data=radar.values * 1.1)}, scene.dem)},
        "not a store": {"out": tmp_path / "mine.zarr"},
        "Only a Zarr store": {"out": tmp_path / "rain.nc"},
    }
    xr.Dataset({"mine": 1}).to_zarr(tmp_path / "mine.zarr", zarr_format=2)
    for message, change in changes.items():
        with pytest.raises(hy.InputError, match=message):
            hy.merge(**same | change)
    assert hy.merge(**same).kept == 4
    xr.testing.assert_identical(opened(out), before)


def wait_for_steps(store, count, alive):
    while not (store / "status" / "0").exists() or (stores.earlier_run(store)[1] == stores.DONE).sum() < count:
        assert alive(), "the run ended before it could be killed"
        time.sleep(0.02)


def test_a_killed_run_is_resumed(tmp_path):
    scene, out = series(40), tmp_path / "killed.zarr"
    script = f"""
import hyetos as hy
from hyetos.datasets.storm import simulate_storm
hy.merge("kriging", simulate_storm(1, gauges=25, cells=16, steps=40).scene, {str(out)!r}, **{QUICK})
"""
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", script]) as run:
        wait_for_steps(out, 2, lambda: run.poll() is None)
        run.kill()
    summary = hy.merge("kriging", scene, out, resume=True, **QUICK)
    assert summary.kept >= 2
    assert summary.merged > 0
    hy.merge("kriging", scene, tmp_path / "whole.zarr", **QUICK)
    xr.testing.assert_identical(opened(out), opened(tmp_path / "whole.zarr"))


def test_workers_give_the_same_result_even_if_one_is_killed(tmp_path):
    from distributed import Client

    from hyetos.workers import open_pool

    scene, out = with_readings(series(16), 3, np.nan), tmp_path / "workers.zarr"
    hy.merge("kriging", scene, tmp_path / "alone.zarr", **QUICK)
    with open_pool(workers=2) as pool:
        address, killed = pool._client.scheduler.address, []
        with Client(address, set_as_default=False) as client:
            victim = next(iter(client.run(os.getpid).values()))

        def kill():
            wait_for_steps(out, 3, lambda: True)
            os.kill(victim, signal.SIGKILL)
            killed.append((stores.earlier_run(out)[1] == stores.PENDING).sum())

        threading.Thread(target=kill, daemon=True).start()
        with pytest.warns(hy.ConvergenceWarning):
            summary = hy.merge("kriging", scene, out, scheduler=address, **QUICK)
        assert killed[0] > 0
        assert list(summary.failed) == [scene.times[3]]
        xr.testing.assert_identical(opened(out), opened(tmp_path / "alone.zarr"))
        spread, alone = (
            hy.cross_validate("kriging", series(), 2, scheduler=where, **QUICK) for where in (address, None)
        )
        pd.testing.assert_frame_equal(spread.predictions, alone.predictions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "whole number"),
        ({"workers": 2, "scheduler": "x"}, "not both"),
        ({"thresholds": [1]}, "Bayesian"),
        ({"thresholds": [-1]}, "zero or more"),
        ({"members": 10**6}, "limit"),
        ({"out": "rain.txt"}, "format"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(hy.InputError, match=message):
        hy.merge("idw", series(), **options | {"out": tmp_path / options.get("out", "rain.zarr")})
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::hyetos.DataWarning")
def test_a_sensor_may_be_absent_at_some_steps(tmp_path):
    first, second = series(2).grids["radar"], series(2).grids["radar"].copy(deep=True)
    second[0] = np.nan
    summary = hy.merge("satellites", hy.Scene(grids={"b": second, "a": first}), tmp_path / "rain.nc", **QUICK)
    known = opened(tmp_path / "rain.nc")["sensor_mean"].notnull().all(["y", "x"])
    assert not summary.failed and known.values.tolist() == [[False, True], [True, True]]
