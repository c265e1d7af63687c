"""Grids in every layout give the same cells, and stay on disk until they are used."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from hyetos.data.align.inputs import load_step
from hyetos.data.read.grids.series import read_as, read_grid
from hyetos.data.sites import LONLAT, sample_grid
from hyetos.errors import InputError

TIMES = pd.date_range("2020-03-01", periods=3, freq="D")
LAT, LON = np.array([10.0, 10.5, 11.0, 11.5]), np.array([-71.0, -70.5, -70.0, -69.5, -69.0])
RAIN = np.arange(60.0).reshape(3, 4, 5)
RAIN[1, 2, 3] = np.nan


def clean(units="mm", factor=1.0, name="precip"):
    coords = {"time": TIMES, "lat": LAT, "lon": LON}
    return xr.DataArray(RAIN * factor, coords, list(coords), name, {"units": units})


def assert_clean(grid):
    assert grid.dims == ("time", "y", "x")
    assert (grid.attrs["crs"], grid.attrs["units"], grid.attrs["period_seconds"]) == (LONLAT, "mm", 86400)
    np.testing.assert_array_equal(grid.time, TIMES)
    np.testing.assert_allclose(grid.x, LON)
    np.testing.assert_allclose(grid.y, LAT)
    np.testing.assert_allclose(grid.values, RAIN, rtol=1e-6)
    np.testing.assert_allclose(grid.isel(time=[2, 0], y=1, x=slice(None, None, -2)), RAIN[[2, 0], 1, ::-2], rtol=1e-6)


def test_one_grid_selects_from_another_by_its_coordinates():
    grid = read_grid(clean())
    np.testing.assert_array_equal(grid.sel(grid.isel(time=[2], x=[1]).coords), RAIN[[2]][..., [1]])


def with_2d_coordinates():
    lon, lat = np.meshgrid(LON, LAT)
    coords = {"time": TIMES, "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    return xr.DataArray(RAIN, coords, ("time", "j", "i"), "precip")


LAYOUTS = {
    "clean": clean(),
    "descending": clean().isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
    "transposed": clean().transpose("lon", "time", "lat"),
    "unsorted steps": clean().isel(time=[2, 0, 1]),
    "0 to 360": clean().assign_coords(lon=LON + 360),
    "other names": clean(name="rr").rename(lon="Longitude", lat="Latitude", time="valid_time"),
    "single level": clean().expand_dims(height=[2.0]),
    "2-D coordinates": with_2d_coordinates(),
    "YYYYMMDD": clean().assign_coords(time=[20200301, 20200302, 20200303]),
    "metres": clean("m", 1e-3, "tp"),
    "kg m-2": clean("kg m**-2"),
    "flux": clean("kg m-2 s-1", 1 / 86400),
    "mm/hr": clean("mm/hr", 1 / 24),
    "mm/day": clean("mm d-1"),
    "companions": xr.Dataset({"rr": clean(), "rr_error": clean(), "t2m": clean("K")}),
    **{f"fill {fill}": clean().fillna(fill).astype("f4") for fill in (-9999, -999, -9999.9, 9.96921e36)},
    "fill in a rate": clean("mm/hr", 1 / 24).fillna(-9999.9),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_read_like_the_clean_grid(tmp_path, layout):
    LAYOUTS[layout].to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    for source in (tmp_path / "rain.nc", LAYOUTS[layout]):
        assert_clean(grid := read_grid(source))
    xr.testing.assert_identical(read_grid(grid), grid)


def test_formats(tmp_path):
    packed = {"precip": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    clean().to_netcdf(tmp_path / "classic.nc", engine="scipy", encoding=packed)
    clean().to_dataset().to_zarr(tmp_path / "rain.zarr", consolidated=False)
    for step in range(3):
        clean("mm/h", 1 / 24).isel(time=[step]).to_netcdf(tmp_path / f"part{9 - step}.nc", engine="h5netcdf")
        clean().isel(time=step, drop=True).to_netcdf(tmp_path / f"day_2020030{step + 1}.nc", engine="h5netcdf")
    for name in ("classic.nc", "rain.zarr", "part*.nc", "day_*.nc"):
        assert_clean(pickle.loads(pickle.dumps(read_grid(tmp_path / name))))
    assert_clean(read_grid(clean().chunk(time=1)))
    assert_clean(read_grid(clean().convert_calendar("noleap")))


def write_geotiff(grid, path):
    pytest.importorskip("rioxarray")
    grid = grid.rename(lon="x", lat="y").isel(y=slice(None, None, -1)).fillna(-9999).drop_attrs()
    grid.drop_vars("time").rename(None).rio.write_crs(4326).rio.to_raster(path)
    return path


def test_geotiff(tmp_path):
    for step in range(3):
        write_geotiff(clean()[step], tmp_path / f"chirps-v2.0.2020.03.0{step + 1}.tif")
    assert_clean(pickle.loads(pickle.dumps(read_as(tmp_path / "chirps*.tif", "rain"))))
    bands = write_geotiff(clean(), tmp_path / "bands.tif")
    assert_clean(read_grid(bands, time="2020-03-01", period="1D"))
    with pytest.raises(InputError, match=r"options time .* and period"):
        read_grid(bands)


def test_metres_are_rain_or_terrain_by_role():
    unnamed = clean("m", name="band")[0].drop_vars("time") - 5
    np.testing.assert_array_equal(read_as(read_grid(unnamed), "elevation"), RAIN[0] - 5)
    np.testing.assert_array_equal(read_as(read_grid(abs(unnamed)), "rain"), 1000 * abs(RAIN[0] - 5))
    np.testing.assert_allclose(read_as(unnamed.assign_attrs(units="ft"), "elevation"), 0.3048 * (RAIN[0] - 5))
    with pytest.raises(InputError, match="rain and not terrain"):
        read_as(clean()[0], "elevation")


@pytest.mark.parametrize("lon", [[179, 179.5, -180, -179.5, -179], [179, 179.5, 180, 180.5, 181]])
def test_across_the_date_line(lon):
    for source in (clean().assign_coords(lon=lon), clean().assign_coords(lon=lon).sortby("lon")):
        grid = read_grid(source)
        assert list(grid.x) == [179, 179.5, 180, 180.5, 181]
        assert sample_grid(grid[0], np.array([-179.4]), np.array([10.0])) == RAIN[0, 0, 3]


def test_a_global_grid_has_its_seam_in_the_pacific():
    lon = np.arange(0.0, 361, 90)
    grid = read_grid(clean().assign_coords(lon=lon))
    assert list(grid.x) == [-180, -90, 0, 90]
    np.testing.assert_array_equal(grid, RAIN[..., [2, 3, 0, 1]])


def test_axes_in_km_take_the_unit_of_the_crs():
    source = clean().rename(lon="x", lat="y").assign_coords(x=("x", LON + 500, {"units": "km"}), y=LAT + 5000)
    mapped = source.assign_coords(crs=((), 0, pyproj.CRS(32632).to_cf()))
    for grid in (read_grid(mapped), read_grid(source, crs="EPSG:32632"), read_grid(read_grid(source), crs=32632)):
        assert pyproj.CRS(grid.attrs["crs"]).to_epsg() == 32632
        assert (grid.x[0], grid.y[0]) == (429_000, 5_010_000)


def test_monthly_rates_follow_the_calendar():
    months = clean("mm/day").assign_coords(time=pd.date_range("2020-01", periods=3, freq="MS"))
    np.testing.assert_allclose(read_grid(months), RAIN * np.array([31, 29, 31])[:, None, None])


def test_bounds_state_the_period_of_a_single_step():
    data = clean("mm/h")[:1].to_dataset()
    data["time_bnds"] = ("time", "nv"), [[TIMES[0] - pd.Timedelta("3h"), TIMES[0]]]
    grid = read_grid(data)
    assert (grid.attrs["period_seconds"], grid.attrs["time_label"]) == (10800, "end")
    np.testing.assert_array_equal(grid, 3 * RAIN[:1])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (xr.Dataset({"a": clean(), "b": clean()}), "several candidate variables.*variable=a"),
        (xr.Dataset({"precip": clean(), "rain": clean()}), "several candidate variables"),
        (clean("mm/h")[:1], "reader option period"),
        (clean("", name="rain_rate"), "units=mm/h"),
        (clean("dBZ"), "reflectivity"),
        (clean().expand_dims(member=2), "2 maps along 'member'"),
        (clean().isel(time=[0, 1, 1]), "2020-03-02 twice"),
        (clean().isel(time=[]), "no steps"),
        (clean().drop_vars(["lon", "lat"]), "no coordinates"),
        (clean().assign_coords(lat=LAT + 100), "swapped"),
        ([clean()[:1], clean()[1:, 1:]], "different grids"),
        (RAIN, "Cannot read a ndarray"),
    ],
)
def test_refusals(source, cause):
    with pytest.raises(InputError, match=cause):
        read_as(source, "rain")


@pytest.mark.parametrize("kind", ["h5netcdf", "scipy", "tif"])
@pytest.mark.parametrize("kept", [0.2, 0.95])
def test_truncated_files_are_refused(tmp_path, kind, kept):
    path = tmp_path / "cut"
    if kind == "tif":
        path = write_geotiff(clean()[0], tmp_path / "cut.tif")
    else:
        clean().to_netcdf(path, engine=kind)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut.*truncated"):
        read_grid(path).load()


def test_negative_rain_is_refused_but_rounding_is_not():
    grid = read_grid(clean().where(clean() != 7, -1e-9).where(clean() != 50, -2))
    assert load_step(grid[0])[1, 2] == 0
    with pytest.raises(InputError, match=r"2020-03-03 has negative rain \(-2\).*missing=-2"):
        load_step(grid[2])
    assert load_step(read_grid(grid, missing="-2")[2]).isnull().sum() == 1


def test_one_step_costs_the_memory_of_one_step(tmp_path):
    coords = {"time": pd.date_range("2020", periods=241, freq="5min"), "lon": np.arange(150) / 10}
    coords["lat"] = -coords["lon"]
    series = xr.DataArray(np.ones((241, 150, 150), "f4"), coords, list(coords), "rain", {"units": "mm/h"})
    series.to_netcdf(tmp_path / "long.nc", engine="h5netcdf")
    tracemalloc.start()
    step = load_step(read_grid(tmp_path / "long.nc", period="15min").isel(time=40))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(step, 0.25)
    assert peak < series.nbytes / 5


def test_cells_of_a_file_can_be_corrected_in_memory(tmp_path):
    clean().to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    grid = read_grid(tmp_path / "rain.nc")
    grid.values[grid.values > 10] = np.nan
    assert read_grid(grid).max() == 10
