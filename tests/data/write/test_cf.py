"""Outputs follow the CF conventions, state their steps, and read back as the same steps."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import hyetos as hy
from hyetos.data.sites import LONLAT, transform

pytestmark = pytest.mark.filterwarnings("ignore")

QUICK = {"seed": 3, "draws": 20, "tune": 20, "chains": 1}
BASIN = {"west": shapely.box(460e3, 5510e3, 495e3, 5560e3)}
POINTS = pd.DataFrame({"station": ["b", "a"], "x": [47e4, 50e4], "y": [553e4, 555e4]})


@pytest.fixture(scope="module")
def fit():
    return hy.KrigingBlend().fit(hy.datasets.simulate_storm(1, gauges=25, cells=16, steps=2).scene, **QUICK)


def errors_in(path):
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite.load_all_available_checkers()
    report = path.with_suffix(".json")
    _, crashed = runner.ComplianceChecker.run_checker(
        str(path), ["cf:1.8"], 0, "strict", output_filename=str(report), output_format="json"
    )
    checks = json.loads(report.read_text())["cf:1.8"]
    assert checks["high_priorities"] and not crashed
    return [text for check in checks["high_priorities"] for text in check["msgs"]]


def test_grids_points_and_catchments_pass_the_checker(fit, tmp_path):
    rain = fit.predict(members=3)
    hy.write(rain, tmp_path / "grid.nc")
    hy.write(hy.exceedance(rain, [1]), tmp_path / "exceedance.nc")
    hy.write(fit.predict(POINTS, members=3), tmp_path / "points.nc")
    hy.write(hy.catchment_totals(rain, BASIN, thresholds=[1]), tmp_path / "catchments.nc")
    hy.merge("kriging", fit.scene, tmp_path / "merged.nc", members=3, thresholds=[1], catchments=BASIN, **QUICK)
    hy.merge("ok", fit.scene, tmp_path / "merged-points.nc", at=POINTS)
    hy.merge("ok", hy.Scene(fit.scene.gauges.isel(time=0, drop=True)), tmp_path / "timeless.nc", at=POINTS)
    assert {path.name: found for path in sorted(tmp_path.glob("*.nc")) if (found := errors_in(path))} == {}
    points = xr.load_dataset(tmp_path / "merged-points.nc")
    assert (points.attrs["featureType"], points["station"].attrs["cf_role"]) == ("timeSeries", "timeseries_id")


@pytest.mark.parametrize(
    "crs",
    [LONLAT, "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040", "EPSG:27572", "EPSG:3035"],
    ids=["degrees", "polar", "conic", "equal area"],
)
def test_projections_pass_the_checker(crs, tmp_path):
    x, y = transform(np.array([7.0, 7.1]), np.array([50.0, 50.1]), LONLAT, crs)
    grid = xr.DataArray(np.ones((2, 2)), {"y": y, "x": x}, name="precip")
    hy.merge("raw", hy.Scene(grids={"radar": grid}, crs=crs), tmp_path / "rain.nc")
    assert errors_in(tmp_path / "rain.nc") == []


@pytest.mark.parametrize("name", ["rain.nc", "rain.zarr", "rain.tif"])
def test_hours_stamped_at_their_start_are_summed_to_the_same_days_when_read_back(name, tmp_path):
    cells = {"time": pd.date_range("2024-06-01", periods=8, freq="6h"), "lat": [50.0, 51], "lon": [7.0, 8]}
    grid = xr.DataArray(np.arange(8.0)[:, None, None] * np.ones((2, 2)), cells, name="precip")
    summary = hy.merge("raw", hy.Scene(grids={"radar": hy.read_grid(grid, label="start")}), tmp_path / name)
    days = hy.read_grid(list(summary.files), period="1D")
    assert days[:, 0, 0].to_series().to_dict() == {pd.Timestamp("2024-06-01"): 6, pd.Timestamp("2024-06-02"): 22}
    if name != "rain.tif":
        written = xr.load_dataset(tmp_path / name)
        assert written["precip_mean"].attrs["cell_methods"] == "time: sum"
        np.testing.assert_array_equal(written[written["time"].attrs["bounds"]][:, 0], cells["time"])


def test_a_table_has_its_intervals_after_the_other_columns(fit, tmp_path):
    hy.write(fit.predict(POINTS), tmp_path / "rain.csv")
    table = pd.read_csv(tmp_path / "rain.csv")
    assert list(table)[:5] == ["time", "station", "x", "y", "precip_mean"]
    assert table.iloc[0, -3:-1].to_dict() == {"time_start": "2000-06-01T11:00:00Z", "time_end": "2000-06-01T12:00:00Z"}


def test_the_mean_is_read_from_a_file_with_many_maps(fit, tmp_path):
    rain = fit.predict(members=2)
    for name in ("rain.nc", "rain.tif"):
        files = hy.write(rain, tmp_path / name)
        np.testing.assert_array_equal(hy.read_grid(files), rain["precip_mean"])
        np.testing.assert_array_equal(hy.read_grid(files, variable="precip_sd"), rain["precip_sd"])
