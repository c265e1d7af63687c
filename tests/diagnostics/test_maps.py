from functools import cache

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from PIL import Image

import hyetos as hy
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import Figure

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

NAME = "<b>$\\x$</b>"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +datum=WGS84 +type=crs"
DOVER, BASEL, TAVEUNI = (1.38, 51.15), (7.59, 47.59), (179.99, -16.98)


def drawn(crs, centre, half, **options):
    to_map = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    x, y = (middle + np.linspace(-half, half, 9) for middle in to_map.transform(*centre))
    rain = xr.Dataset(coords={"x": x, "y": y, "crs": ((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()})})
    axes = Figure().subplots()
    Canvas(None, rain, **options).draw(axes, np.zeros(81), "", None)
    return axes, lambda x, y: to_map.transform(x, y, direction="INVERSE")


def line(axes, label):
    return next(found for found in axes.lines if found.get_label() == label).get_xydata()


def km(lon, lat, place):
    return pyproj.Geod(ellps="WGS84").inv(*np.broadcast_arrays(lon, lat, *place))[2] / 1000


@pytest.mark.parametrize(
    ("crs", "half", "place", "layer"),
    [
        (4326, 1, DOVER, "_gshhs"),
        (3857, 1e5, DOVER, "_gshhs"),
        (ROTATED, 1, BASEL, "_countries"),
        (2056, 5e4, BASEL, "_rivers"),
        (2263, 1e5, (-73.94, 40.57), "_gshhs"),  # in feet
        (4326, 1, TAVEUNI, "_gshhs"),
    ],
)
def test_lines_graticule_and_scale_are_where_the_earth_has_them(crs, half, place, layer):
    axes, lonlat = drawn(crs, place, half)
    assert np.nanmin(km(*lonlat(*line(axes, layer).T), place)) < 5

    (west, _), (south, _) = axes.get_xlim(), axes.get_ylim()
    for part, axis in enumerate((axes.xaxis, axes.yaxis)):
        assert len(axis.get_ticklabels()) >= 2
        for tick, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True):
            number, side = label.get_text().split("°")
            error = lonlat(*((tick, south), (west, tick))[part])[part] - float(number) * (
                -1 if side in ("W", "S") else 1
            )
            assert abs((error + 180) % 360 - 180) < 1e-3

    lon, lat = lonlat(*(axes.transAxes - axes.transData).transform(line(axes, "_scale")).T)
    stated = float(axes.texts[0].get_text().removesuffix(" km"))
    assert km(lon[:1], lat[:1], (lon[1], lat[1]))[0] == pytest.approx(stated, rel=0.01)
    assert "GSHHG" in axes.figure.get_supxlabel()


def test_the_antimeridian_is_no_coast_and_the_pole_has_a_map():
    x, y = line(drawn(4326, (180, 67), 3)[0], "_gshhs").T
    assert np.nanmin(x) < 179 and np.nanmax(x) > 181 and np.nanmax(np.abs(np.diff(y))) < 1
    x, y = line(drawn(3031, (0, -90), 3e6)[0], "_gshhs").T
    assert np.nanmin(np.hypot(x, y)) > 4e5 and len(set(zip(x > 0, y > 0, strict=True))) == 4


def test_a_plane_without_a_crs_has_km_and_a_scale_but_no_coast():
    table = pd.DataFrame({"station": [*"abcde"], "x": [0, 4e4, 0, 4e4, 2e4], "y": [0, 0, 3e4, 3e4, 1e4], "precip": 1.0})
    axes = hy.plot_maps(hy.IDW().fit(hy.Scene(table))).axes[1]
    assert [found.get_label() for found in axes.lines] == ["_scale"] and axes.texts[0].get_text() == "10 km"
    assert np.ptp(axes.get_xlim()) == pytest.approx(44, abs=1) and not axes.figure.get_supxlabel()


@cache
def series():
    scene = hy.datasets.simulate_biased_series(gauges=12, cells=10, steps=4).scene
    return scene.replace(notes=[f"Data: {NAME}"])


def basins():
    return hy.read_catchments({NAME: shapely.box(9, 49, 10, 50), "Lower": shapely.box(8, 49, 9, 50)}, crs=4326)


def test_maps_outline_catchments_and_keep_the_credit():
    figure = hy.plot_maps(hy.IDW().fit(series()), catchments=basins())
    assert figure._repr_png_() and "Data: <b>" in figure.get_supxlabel()
    outline = next(found for found in figure.axes[1].collections if found.get_label() == "_catchments")
    to_degrees = pyproj.Transformer.from_crs(series().gauges.attrs["crs"], 4326, always_xy=True)
    ring = shapely.LineString(np.column_stack(to_degrees.transform(*outline.get_segments()[0].T)))
    np.testing.assert_allclose(ring.bounds, (9, 49, 10, 50), atol=1e-6)
    with pytest.raises(hy.InputError, match="overlaps the map"):
        drawn(4326, DOVER, 1, catchments=basins())


def test_an_animation_has_each_step_on_one_scale(tmp_path):
    hy.merge("raw", series(), tmp_path / "rain.nc")
    rain = xr.load_dataset(tmp_path / "rain.nc", engine="h5netcdf")
    rain["precip_mean"][:] = np.array([0, 100, np.nan, 25])[:, None, None]
    rain.to_netcdf(tmp_path / "even.nc", engine="h5netcdf")
    with Image.open(hy.animate(tmp_path / "even.nc", tmp_path / "rain.gif", scene=series())) as film:
        colours = []
        for frame in range(film.n_frames):
            film.seek(frame)
            colours.append(np.median(np.asarray(film.convert("RGB"))[200:300, 200:300], axis=(0, 1)))
    # The ends of YlGnBu, grey, and its middle, since the scale is of square roots.
    np.testing.assert_allclose(colours, [(255, 255, 217), (8, 29, 88), (224, 224, 224), (65, 182, 196)], atol=8)
    for wrong, message in (
        (rain.isel(time=0), "no series"),
        (rain.isel(time=[0] * 1001), "1,000"),
        (__file__, "netCDF"),
    ):
        with pytest.raises(hy.InputError, match=message):
            hy.animate(wrong, tmp_path / "wrong.gif")


def test_a_catchments_total_has_a_band_only_from_whole_histories():
    rain = hy.RawGrid().fit(series()).predict()
    rain["precip"] = rain["precip_mean"] * xr.DataArray(np.linspace(0.5, 1.5, 101), dims="member")
    totals = hy.catchment_totals(rain, basins())
    mean = totals["catchment_mean"].sel(catchment=NAME).values
    steps, running = hy.plot_catchment(totals, NAME).axes
    np.testing.assert_allclose(steps.lines[0].get_ydata()[::2], mean)
    assert steps.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.45 * mean.max(), rel=0.01)
    assert running.lines[0].get_ydata()[-1] == pytest.approx(mean.sum()) and not running.collections
    figure = hy.plot_catchment(totals.assign_attrs(member_kind="whole histories"), NAME)
    assert figure.axes[1].collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.45 * mean.sum(), 1e-4)
    assert figure._repr_png_()
    with pytest.raises(hy.InputError, match=r"Name a catchment.*Lower"):
        hy.plot_catchment(totals)
