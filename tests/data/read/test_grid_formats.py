"""Grids as agencies publish them: the format, what it says of its numbers, and where its cells lie."""

import gzip
import pickle

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import hyetos as hy
from hyetos.data.sites import LONLAT, transform

CODES = np.array([[0, 10, 255], [25, 40, 7]])  # from the north
MM = np.array([[2.5, 4, 0.7], [0, 1, np.nan]])  # from the south


def raster(path, values=CODES, dtype="uint8", driver="GTiff", tags=None, crs="EPSG:4326", **options):
    values = np.array(values, dtype).reshape(-1, 2, 3)
    shape = {"count": len(values), "height": 2, "width": 3, "dtype": dtype}
    with rasterio.open(
        path, "w", driver, crs=crs, transform=rasterio.Affine(1, 0, 5, 0, -1, 52), **shape, **options
    ) as file:
        file.write(values)
        file.update_tags(**tags or {})
    return path


def arrays(values=1.0, times=None, name="precip", **attrs):
    coords = ({} if times is None else {"time": times}) | {"lat": [50.0, 51.0], "lon": [5.0, 6.0, 7.0]}
    return xr.DataArray(np.zeros([len(axis) for axis in coords.values()]) + values, coords, list(coords), name, attrs)


def interval(grid):
    return [str(edge) for edge in hy.Scene(grids={"g": grid}).intervals.to_tuples()[0]]


def test_a_description_gives_the_unit(tmp_path):
    path = raster(tmp_path / "a.tif", tags={"TIFFTAG_IMAGEDESCRIPTION": "Daily rain in 0.1 mm"}, nodata=255)
    with pytest.warns(hy.DataWarning, match="read in 0.1 mm"):
        np.testing.assert_allclose(hy.read_grid(path), MM, rtol=1e-6)
    with pytest.raises(hy.InputError, match=r"units=0.1mm"):
        hy.read_grid(arrays(comment="Divide by 10"))
    with pytest.raises(hy.InputError, match="not rain"):
        hy.read_grid(arrays(name="snow_depth", units="mm"))


def test_flags_among_the_amounts_are_no_rain():
    grid = arrays([3, 250, 251], units="mm", flag_values=[250, 251], flag_meanings="clutter no_echo")
    np.testing.assert_array_equal(hy.read_grid(grid)[0], [3, np.nan, 0])


@pytest.mark.parametrize(("key", "codes"), [("flag_values", [0, 1, 2]), ("flag_masks", [4, 1, 2])])
def test_flags_beside_the_amounts_void_them(tmp_path, key, codes):
    flags = arrays([0, 1, 2], flag_meanings="good not_suspect failed_range_test", **{key: codes}).astype("int8")
    data = xr.Dataset({"precip": arrays(units="mm", ancillary_variables="qc"), "qc": flags})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.warns(hy.DataWarning, match="2 cell.* flagged in 'qc'"):
        np.testing.assert_array_equal(hy.read_grid(tmp_path / "a.nc"), [[1, 1, np.nan]] * 2)
    gauges = data.isel(lat=0, drop=True).swap_dims(lon="station").assign_coords(lat=("station", [50.0] * 3))
    with pytest.warns(hy.DataWarning, match="1 reading.* flagged in 'qc'"):
        np.testing.assert_array_equal(hy.read_gauges(gauges).precip, [1, 1, np.nan])


def test_folders_date_the_files_in_them(tmp_path):
    for value, name in enumerate(["2019/Jan/r_30", "2019/Jan/r_31", "2019/Feb/r_01"]):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        raster(tmp_path / f"{name}.tif", np.full(6, value))
    grid = hy.read_grid(tmp_path / "**/*.tif")
    assert grid[:, 0, 0].values.tolist() == [0, 1, 2] and grid.time[-1] == np.datetime64("2019-02-01")


def test_tags_give_the_scale_and_the_codes(tmp_path):
    path = raster(tmp_path / "a.tif", tags={"Gain": 0.1, "Offset": 0, "NoData": 255, "UNIT": "mm"})
    (zipped := tmp_path / "a.tif.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(hy.read_grid(zipped))), MM)
    with pytest.raises(hy.InputError, match=r"scale=10.*units=0.1mm"):
        hy.read_grid(path := raster(tmp_path / "b.tif", tags={"scale": 10}, nodata=255))
    np.testing.assert_allclose(hy.read_grid(path, units="0.1mm"), MM, rtol=1e-6)
    xml = '<GDALMetadata><Item name="Quantity" unit="dBZ">Echo</Item></GDALMetadata>'
    with pytest.raises(hy.InputError, match="reflectivity"):
        hy.Scene(grids={"g": raster(tmp_path / "c.tif", tags={"GDAL_METADATA": xml})})


def test_imerg_geotiff(tmp_path):
    name = "3B-HHR-L.MS.MRG.3IMERG.20190304-S053000-E055959.0330.V07B.3hr.tif"
    grid = hy.read_grid(raster(tmp_path / name, np.where(CODES == 255, 29999, CODES), "uint16"))
    np.testing.assert_allclose(grid[0], MM, rtol=1e-6)
    assert interval(grid) == ["2019-03-04 03:00:00", "2019-03-04 06:00:00"]


def test_radolan_ascii(tmp_path):
    header = "ncols 3\nnrows 2\nxllcorner -523462\nyllcorner -4658645\ncellsize 1000\nNODATA_value -1\n"
    (path := tmp_path / "RW_20190304-0550.asc.gz").write_bytes(gzip.compress(f"{header}0 10 -1\n25 40 7\n".encode()))
    grid = hy.read_grid(path)
    np.testing.assert_allclose(grid[0], MM, rtol=1e-6)
    np.testing.assert_allclose(transform(grid.x[0], grid.y[0], grid.crs, LONLAT), [3.594, 46.957], atol=1e-3)
    assert interval(grid) == ["2019-03-04 04:50:00", "2019-03-04 05:50:00"]


def test_radolan_weeks_and_forecasts(tmp_path):
    def read(product, fields):
        header = f"{product}040550100000319BY1620100VS 3SW   2.13.1PR E-01INT{fields}MS  5<aaa>\x03"
        (path := tmp_path / product).write_bytes(header.encode() + bytes(1_620_000))
        return hy.read_grid(path)

    assert read("W2", "2016GP 900x 900").period_seconds == 14 * 86400
    assert read("RQ", "  60GP 900x 900VV 120").time[0] == np.datetime64("2019-03-04T07:50")
    with pytest.raises(hy.InputError, match="not rain"):
        read("RE", "  60GP 900x 900")


def test_files_follow_the_dates_in_their_names(tmp_path):
    for value, month in enumerate(["Jan", "Feb", "Mar"]):
        raster(tmp_path / f"rain_{month}.tif", np.full(6, value))
    assert hy.read_grid(tmp_path / "*.tif", time="2019-01", period="month")[:, 0, 0].values.tolist() == [0, 1, 2]


def grib(path, values, start_hours, hours, parameter="1 8"):
    end = start_hours + hours
    template = f"{parameter} 2 0 0 0 0 1 {start_hours} 1 0 0 255 0 0 2019 3 4 {end} 0 0 1 0 1 2 1 {hours} 255 0"
    options = {"IDS": "CENTER=7 REF_TIME=2019-03-04T00:00:00Z", "PDS_PDTN": 8, "DISCIPLINE": 0}
    raster(
        path,
        values,
        "float32",
        "GRIB",
        PDS_TEMPLATE_ASSEMBLED_VALUES=template,
        DATA_ENCODING="IEEE_FLOATING_POINT",
        **options,
    )
    return path.read_bytes()


def test_grib_totals(tmp_path):
    scratch = tmp_path / "one.grb2"
    messages = [grib(scratch, CODES, 0, 6), grib(scratch, CODES, 0, 6, "0 0"), grib(scratch, 2 * CODES, 6, 6)]
    (path := tmp_path / "st4.06h.gz").write_bytes(gzip.compress(b"".join(messages)))
    grid = hy.read_grid(path)
    np.testing.assert_allclose(grid, [CODES[::-1], 2 * CODES[::-1]])
    assert interval(grid) == ["2019-03-04 00:00:00", "2019-03-04 06:00:00"]
    for hours in (1, 2, 3):  # a forecast, summed from its start
        grib(tmp_path / f"lead{hours}.grb2", hours**2 * CODES, 0, hours, "1 52")
    with pytest.warns(hy.DataWarning, match="running totals"):
        assert hy.read_grid(tmp_path / "lead*.grb2")[:, 1, 1].values.tolist() == [10, 30, 50]


def hdf5(path, groups, image):
    with h5py.File(path, "w") as file:
        for name, attrs in groups.items():
            file.require_group(name).attrs.update(
                {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()}
            )
        file[image] = CODES.astype("uint8")
    return path


@pytest.mark.parametrize(("quantity", "gain"), [("ACRR", 0.1), ("RATE", 0.4)])
def test_odim(tmp_path, quantity, gain):
    crs = "+proj=laea +lat_0=46 +lon_0=14 +ellps=WGS84"
    (west, east), (north, south) = pyproj.Proj(crs)([0, 6000], [4000, 0], inverse=True)
    corners = {"UL_lon": west, "UL_lat": north, "LR_lon": east, "LR_lat": south}
    groups = {
        "what": {"date": "20190304", "time": "060000"},
        "where": {"projdef": crs, "xscale": 2000.0, "yscale": 2000.0, **corners},
        "dataset1/what": {"startdate": "20190304", "starttime": "054500", "enddate": "20190304", "endtime": "060000"},
        "dataset1/data1/what": {"quantity": quantity, "gain": gain, "offset": 0.0, "nodata": 255.0, "undetect": 7.0},
    }
    grid = hy.read_grid(hdf5(tmp_path / "a.h5", groups, "dataset1/data1/data"))
    np.testing.assert_allclose(grid[0], np.where(MM == 0.7, 0, MM))
    np.testing.assert_allclose([*grid.x, *grid.y], [1000, 3000, 5000, 1000, 3000], atol=0.01)
    assert interval(grid) == ["2019-03-04 05:45:00", "2019-03-04 06:00:00"]


def test_knmi(tmp_path):
    groups = {
        "overview": {
            "product_datetime_start": "04-MAR-2019;23:00:00.000",
            "product_datetime_end": "04-MAR-2019;24:00:00.000",
        },
        "geographic": {
            "geo_pixel_size_x": [1],
            "geo_pixel_size_y": [-1],
            "geo_column_offset": [0],
            "geo_row_offset": [3650],
        },
        "geographic/map_projection": {
            "projection_proj4_params": "+proj=stere +lat_0=90 +lat_ts=60 +a=6378.137 +b=6356.752"
        },
        "image1": {"image_geo_parameter": "ACCUMULATED_PRECIPITATION_[MM]"},
        "image1/calibration": {"calibration_formulas": "GEO=0.1*PV+0.0", "calibration_missing_data": [255]},
    }
    grid = hy.read_grid(hdf5(tmp_path / "a.h5", groups, "image1/image_data"))
    np.testing.assert_allclose(grid[0], MM)
    np.testing.assert_allclose(transform(grid.x[0], grid.y[-1], grid.crs, LONLAT), [0, 55.974], atol=0.01)
    assert interval(grid) == ["2019-03-04 23:00:00", "2019-03-05 00:00:00"]


def test_the_valid_range_is_that_of_the_packed_numbers(tmp_path):
    packed = arrays(CODES[::-1], valid_range=np.int16([0, 250]), scale_factor=0.1, units="mm").astype("int16")
    packed.to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    for source in (path, packed):
        with pytest.warns(hy.DataWarning, match="1 cell.*valid range"):
            np.testing.assert_allclose(hy.read_grid(source), MM)


def test_attributes_that_state_the_unit():
    months, hours = pd.date_range("2019", periods=2, freq="MS"), pd.date_range("2019", periods=2, freq="h")
    for expected, source in (
        ([62, 56], arrays(0.002, months, "tp", units="m", GRIB_stepType="avgad")),
        ([2, 2], arrays(2, months, units="mm/month")),
        ([3600, 3600], arrays(1, hours, unit="mm s-1")),
        ([10, 10], arrays(1, hours, "rain_cm")),
    ):
        np.testing.assert_allclose(hy.read_grid(source)[:, 0, 0], expected)
    with pytest.warns(hy.DataWarning, match="read as a rate"):
        assert hy.read_grid(arrays(6, hours, units="mm/3h")).max() == 2
    for cause, attrs in (
        ("units=mm/h", {"standard_name": "rainfall_rate"}),
        ("not rain", {"standard_name": "snowfall_amount"}),
    ):
        with pytest.raises(hy.InputError, match=cause):
            hy.read_grid(arrays(1, hours, **attrs))


def test_times_and_further_dimensions():
    for units, counts in (("julian_day", [2458547, 2458548]), ("day as %Y%m%d.%f", [20190304.5, 20190305.5])):
        source = arrays(1, counts).assign_coords(time=("time", counts, {"units": units}))
        assert interval(source) == ["2019-03-04 00:00:00", "2019-03-05 00:00:00"]
    with pytest.raises(hy.InputError, match="calendar '360_day'"):
        hy.read_grid(
            source.assign_coords(time=("time", [0, 1], {"units": "days since 2019-01-01", "calendar": "360_day"}))
        )
    two = xr.concat([arrays([[1], [np.nan]]), arrays([[np.nan], [5]])], pd.Index([1, 5], name="expver"))
    assert hy.read_grid(two)[:, 0].values.tolist() == [1, 5]
    with pytest.raises(hy.InputError, match="select=member:1"):
        hy.read_grid(two.rename(expver="member"))
    assert hy.read_grid(two.rename(expver="member"), select="member:5").max() == 5


def test_grid_mappings():
    mapping = pyproj.CRS(32632).to_cf()
    del mapping["crs_wkt"]
    axes = {"y": ("y", [5500.0, 5501], {"units": "km"}), "x": ("x", [500.0, 501], {"units": "km"})}
    for easting in (500, 500_000):
        mappings = {"a": ((), 0, pyproj.CRS(4326).to_cf()), "b": ((), 0, mapping | {"false_easting": easting})}
        rain = (("y", "x"), np.ones((2, 2)), {"grid_mapping": "a: lat lon b: x y"})
        grid = hy.read_grid(xr.Dataset(mappings | {"precip": rain}, axes))
        assert transform(grid.x[0], grid.y[0], grid.crs, LONLAT)[0] == pytest.approx(9)


@pytest.mark.filterwarnings("ignore::hyetos.errors.DataWarning")
@pytest.mark.parametrize("scale", [None, 1, 2000])
def test_a_curved_grid_is_placed_by_its_own_degrees(scale):
    row, column = np.mgrid[:30, :40]
    lon, lat = 179.6 + 0.02 * column + 0.005 * row, -17 + 0.02 * row - 0.005 * column
    coords = {"lon": (("y", "x"), (lon + 180) % 360 - 180), "lat": (("y", "x"), lat)}
    coords |= {"x": scale * column[0], "y": scale * row[:, 0]} if scale else {}
    gauges = pd.DataFrame({"lon": [179.9, -179.8], "lat": [-16.8, -16.9], "precip": 1})
    scene = hy.Scene(gauges, {"g": xr.DataArray(lon + lat, coords, ("y", "x"), "precip")})
    grid = scene.grids["g"]
    assert (
        abs(grid - grid.x - grid.y).max() < 0.025 and 0.5 < grid.notnull().mean() < 0.8 and "curved" in scene.notes[0]
    )


@pytest.mark.filterwarnings("ignore::hyetos.errors.DataWarning")
def test_a_rotated_pole_is_written_as_such():
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    source = arrays().rename(lon="rlon", lat="rlat").assign_coords(rlon=[0.0, 1, 2], rlat=[0.0, 1])
    source = source.assign_coords(crs=((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}))
    rain = hy.RawGrid().fit(hy.Scene(grids={"g": source})).predict()
    assert rain.x.standard_name == "grid_longitude" and rain.lon.dims == ("y", "x")
    np.testing.assert_allclose([rain.lon[0, 0], rain.lat[0, 0]], [10, 50])
    np.testing.assert_allclose(hy.read_grid(rain).x, [0, 1, 2])


def test_real_composites(real_data):
    for pattern, seconds, cells in (
        ("T_PAAH*", 900, (2200, 1900)),
        ("PrecipRate*", 120, (3500, 7000)),
        ("66_*", 600, (512, 512)),
    ):
        grid = hy.read_grid(real_data / "originals" / pattern)
        assert (grid.period_seconds, grid.shape[1:]) == (seconds, cells)
        assert grid[0, ::50, ::50].min() == 0
