"""Inputs that belong together are aligned quietly; others get a note or a refusal."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from hyetos.data.align.inputs import align, load_step
from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.data.sites import LONLAT, sample_grid, transform
from hyetos.errors import DataWarning, InputError

UTM = pyproj.CRS(32632).to_wkt()
TIMES = pd.date_range("2020-03-01", periods=96, freq="h")
X, Y = 400_000 + 1000.0 * np.arange(20), 5_600_000 + 1000.0 * np.arange(15)
RNG = np.random.default_rng(0)
RADAR = xr.DataArray(RNG.gamma(0.5, size=(96, 15, 20)), {"time": TIMES, "y": Y, "x": X}, attrs={"crs": UTM})
EAST, NORTH = RNG.choice(X, 12), RNG.choice(Y, 12)
LON, LAT = transform(EAST, NORTH, UTM, LONLAT)
GAUGES = xr.Dataset(
    {"precip": (("time", "station"), sample_grid(RADAR, EAST, NORTH) * RNG.uniform(0.8, 1.5, (96, 12)))},
    {"time": TIMES, "station": list("abcdefghijkl"), "lon": ("station", LON), "lat": ("station", LAT)},
)
DEM = (RADAR[0].drop_vars("time") - 1).assign_attrs(crs=UTM, units="m")


def placed(x, y):
    return GAUGES.drop_vars(["lon", "lat"]).assign_coords(x=("station", x), y=("station", y))


def moved(data, by):
    return data.assign_coords(time=data.time + pd.Timedelta(by))


def run(gauges=GAUGES, radar=RADAR, dem=None, swaths=None, crs=None, note=None, **grids):
    """Align, and check that the notes are exactly the one expected, also as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        aligned = align(gauges, ({} if radar is None else {"radar": radar}) | grids, dem, {}, swaths or {}, crs)
    assert [str(w.message) for w in caught if w.category is DataWarning] == aligned.notes
    assert len(aligned.notes) == (note is not None), aligned.notes
    assert note is None or note in aligned.notes[0]
    return aligned


def test_grids_keep_their_own_crs_and_resolution():
    coords = {"time": TIMES, "lat": np.arange(50, 51.1, 0.25), "lon": np.arange(7, 8.6, 0.25)}
    aligned = run(dem=DEM, satellite=xr.DataArray(np.full((96, 5, 7), 0.5), coords))
    assert [grid.attrs["crs"] for grid in aligned.grids.values()] == [UTM, LONLAT]
    np.testing.assert_array_equal(aligned.grids["radar"], RADAR)
    np.testing.assert_array_equal(aligned.dem, DEM)


@pytest.mark.parametrize("steps", [[5], [0], [3, 4, 9], [1, 8], [2, 4, 7]])
def test_gauges_may_hold_some_of_the_steps(steps):
    aligned = run(GAUGES.isel(time=steps))
    np.testing.assert_array_equal(aligned.grids["radar"], RADAR[steps])
    assert aligned.gauges.attrs["period_seconds"] == 3600


def test_evenly_spaced_steps_of_the_same_size_are_a_selection():
    run(GAUGES.isel(time=slice(0, None, 2)), note="Each was taken to cover 1h")
    run(read_gauges(GAUGES.isel(time=slice(0, None, 24)), period="1h"))


def test_a_step_that_a_grid_lacks_is_missing():
    radar = run(radar=RADAR.drop_isel(time=3), note="1 of the 96 steps").grids["radar"]
    assert load_step(radar[3]).isnull().all()
    np.testing.assert_array_equal(radar[4:], RADAR[4:])


def test_one_side_may_lack_times():
    for gauges, radar in (
        (GAUGES.isel(time=[2]), RADAR[2].drop_vars("time")),
        (GAUGES.isel(time=2, drop=True), RADAR[2:3]),
    ):
        aligned = run(gauges, radar)
        assert list(aligned.gauges.time) == list(aligned.grids["radar"].time) == [TIMES[2]]
        np.testing.assert_array_equal(aligned.grids["radar"], RADAR[2:3])
    assert "time" not in run(GAUGES.isel(time=2, drop=True), RADAR[2].drop_vars("time")).gauges.dims


def test_without_gauges_the_first_grid_gives_the_steps():
    pixels = GAUGES.isel(time=slice(1, None)).to_dataframe().reset_index().drop(columns="station")
    aligned = run(None, swaths={"sensor": pixels}, note="1 of the 96 steps")
    assert aligned.gauges.precip.shape == (96, 0)
    assert aligned.swaths["sensor"].precip.shape == (96, 12)


def test_steps_labelled_at_opposite_ends_are_matched():
    aligned = run(read_gauges(GAUGES, label="end"), read_grid(moved(RADAR, "-1h"), label="start"), note="matched")
    np.testing.assert_array_equal(aligned.grids["radar"], RADAR)


def test_days_stamped_at_noon_are_matched_by_date():
    days = pd.date_range("2020", periods=96)
    aligned = run(GAUGES.assign_coords(time=days), moved(RADAR.assign_coords(time=days), "12h"), note="by date")
    np.testing.assert_array_equal(aligned.grids["radar"], RADAR)


def test_steps_that_overlap_in_part_are_matched_with_their_share():
    np.testing.assert_array_equal(run(moved(GAUGES, "10min"), note="covers 83%").grids["radar"], RADAR)


def test_an_unstated_crs_is_the_one_that_fits():
    assert run(placed(EAST, NORTH), note="UTM zone 32N").gauges.attrs["crs"] == UTM
    assert run(placed(LON, LAT), note="longitude and latitude").gauges.attrs["crs"] == LONLAT
    assert run(placed(LON, LAT), None, note="longitude and latitude").gauges.attrs["crs"] == LONLAT
    assert run(radar=RADAR.drop_attrs(), crs="EPSG:32632").grids["radar"].attrs["crs"] == UTM


def test_a_local_plane():
    aligned = run(placed(EAST, NORTH), RADAR.drop_attrs())
    assert (aligned.gauges.attrs["crs"], aligned.km_per_unit) == ("", 1e-3)
    in_km = RADAR.drop_attrs().assign_coords(x=("x", X / 1000, {"units": "km"}), y=Y / 1000)
    assert run(placed(EAST / 1000, NORTH / 1000), in_km).km_per_unit == 1


@pytest.mark.parametrize(("by", "words"), [("1h", "later (a lag of +1"), ("-1h", "earlier (a lag of -1")])
def test_a_lag_is_named(by, words):
    run(GAUGES.isel(time=slice(1, -1)), moved(RADAR, by), note=words)


@pytest.mark.parametrize("factor", [10, 25.4, 0.1, 1 / 25.4])
def test_totals_far_apart_suggest_other_units(factor):
    run(GAUGES * factor, note="Check the units")


def test_other_notes():
    run(GAUGES.where(GAUGES.station != "a"), note="96 of 1,152 readings")
    run(GAUGES.assign_coords(lon=GAUGES.lon.where(GAUGES.station != "c", 9)), note="1 of 12 gauges lie outside")
    run(GAUGES.where(GAUGES.precip < GAUGES.precip.max(), 987.6), None, note="world record")


def test_dry_inputs_raise_no_alarm():
    assert run(GAUGES * 0, RADAR.copy(data=np.zeros(RADAR.shape))).gauges.precip.sum() == 0


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"gauges": GAUGES.rename(lon="lat", lat="lon")}, "Latitude and longitude seem to be swapped"),
        ({"gauges": placed(NORTH, EAST)}, "swapped"),
        ({"gauges": GAUGES.assign_coords(lon=-GAUGES.lon)}, "no overlap in space"),
        ({"dem": DEM.assign_coords(x=X + 1e5)}, "no overlap in space.*DEM"),
        ({"gauges": moved(GAUGES, "365D")}, "no overlap in time"),
        ({"gauges": moved(GAUGES, "30min")}, "halfway.*shift=30min"),
        ({"gauges": GAUGES.resample(time="1D").sum()}, "periods differ.*period=1D"),
        ({"gauges": GAUGES.resample(time="2h").sum()}, "periods differ.*period=2h"),
        ({"gauges": GAUGES.resample(time="1D").sum().isel(time=[1])}, "periods differ.*period=1D"),
        ({"radar": RADAR.resample(time="3h").sum(keep_attrs=True)}, "periods differ.*period=3h"),
        ({"gauges": read_gauges(GAUGES.isel(time=[5]), period="1D")}, "periods differ"),
        ({"radar": RADAR.drop_attrs()}, "CRS of the grid 'radar' is unknown"),
        ({"gauges": placed(EAST + 3e6, NORTH)}, "CRS of the gauges is unknown"),
        ({"radar": RADAR[0].drop_vars("time")}, "no times in the grid"),
        ({"gauges": GAUGES.isel(time=0, drop=True)}, "no times in the gauges"),
        ({"radar": RADAR.where(RADAR < 3, -3)}, "negative rain"),
        ({"dem": RADAR.assign_attrs(units="m")}, "single maps"),
        ({"gauges": None, "radar": None}, "empty"),
    ],
)
def test_refusals(inputs, cause):
    with pytest.raises(InputError, match=cause):
        run(**inputs)


def test_an_oversized_grid_is_refused_unread():
    axis = np.arange(40_000.0)
    huge = xr.DataArray(np.broadcast_to(0.0, (axis.size, axis.size)), {"y": axis, "x": axis})
    with pytest.raises(InputError, match="above the limit"):
        run(dem=huge)


def test_a_stated_period_does_not_outlive_resampling():
    days = read_grid(RADAR, period="1h").resample(time="1D").sum(keep_attrs=True)
    assert run(GAUGES.resample(time="1D").sum(), days).gauges.attrs["period_seconds"] == 86400
    with pytest.raises(InputError, match="periods differ"):
        run(radar=days)
