"""Agencies' files as published, against the data sets that were prepared from them independently."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hyetos.data.align.inputs import align
from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.errors import DataWarning, InputError

GHCN = "STATION,DATE,PRCP,TMAX\nGHCND:USW00024233,20140101,41,72\nGHCND:USW00024233,20140102,-9999,106\n"
SEATTLE = pd.DataFrame({"station": ["USW00024233"], "lon": [-122.31], "lat": [47.44]})


@pytest.fixture
def originals(real_data):
    return real_data / "originals"


def test_ghcn_units(tmp_path):
    (path := tmp_path / "ghcn.csv").write_text(GHCN)
    with pytest.warns(DataWarning, match="tenths"):
        np.testing.assert_array_equal(read_gauges(path, stations=SEATTLE).precip[:, 0], [4.1, np.nan])
    path.write_text(GHCN.replace(",41,", ",0.16,"))
    with pytest.raises(InputError, match="units=mm or units=in"):
        read_gauges(path, stations=SEATTLE)


def test_dwd_archive_with_a_station_list(tmp_path):
    with zipfile.ZipFile(tmp_path / "rr.zip", "w") as archive:
        rows = "STATIONS_ID;MESS_DATUM;  R1;RS_IND;eor\n  3;2011040100; 0.4;1;eor\n  3;2011040101;-999;0;eor\n"
        archive.writestr("produkt_rr_stunde.txt", rows)
    (tmp_path / "list.txt").write_text(
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
        "----------- ---------\n00003 19950901 20110401   202   50.5    6.25 Bad Münder   Hessen\n",
        "latin-1",
    )
    gauge = read_gauges(tmp_path / "rr.zip", stations=tmp_path / "list.txt").sel(station="00003")
    assert (gauge.x, gauge.y, gauge.elevation) == (6.25, 50.5, 202)
    np.testing.assert_array_equal(gauge.precip, [0.4, np.nan])


@pytest.mark.filterwarnings("ignore::hyetos.errors.DataWarning")
def test_real_sets_raise_no_false_alarm(real_data):
    for path in real_data.glob("*/gauges.csv"):
        grids = {grid.stem: grid for grid in path.parent.glob("*.nc")}
        dem = grids.pop("dem", None)
        notes = [note for note in align(path, grids, dem, {}, {}, None).notes if "are missing" not in note]
        if path.parent.name == "ecuador_cuenca_2015":
            assert ["lag of +1" in note for note in notes] == [False, True, True]
        else:
            assert notes == []


def test_openmrg_hours(real_data, originals):
    expected = read_gauges(real_data / "openmrg_2015-07/gauges.csv")
    gauges = read_gauges(originals / "openmrg_*_gauge_8d.nc", period="1h")
    xr.testing.assert_allclose(gauges.precip.reset_coords(drop=True), expected.precip.reset_coords(drop=True))
    radar = read_grid(originals / "openmrg_rad_8d.nc", period="1h").load()
    difference = radar - read_grid(real_data / "openmrg_2015-07/radar.nc")
    assert difference.shape == (191, 48, 37)
    assert abs(difference).max() < 0.0051  # the prepared grid is rounded to 0.01 mm
    assert difference.notnull().mean() > 0.95


def test_radolan_five_minute_fields(real_data, originals):
    hour = read_grid(originals / "radolan_ry_data_compressed.nc", shift="5min", period="1h+50min")
    expected = read_grid(real_data / "germany_2021-08-23/radar.nc")
    np.testing.assert_allclose(hour.sel(expected.indexes, method="nearest").x, expected.x, atol=1)
    np.testing.assert_allclose(hour.sel(expected.indexes, method="nearest"), expected, atol=0.0051)
    assert align(originals / "radolan_rain_gauge_data.csv", {"ry": hour}, None, {}, {}, None).notes == []


@pytest.mark.filterwarnings("ignore:variable .RW. has multiple fill values")  # from wradlib's own reader
def test_radolan_binary(originals):
    wradlib = pytest.importorskip("wradlib")
    path = originals / "raa01-rw_10000-1408102050-dwd---bin.gz"
    grid, expected = read_grid(path), wradlib.io.open_radolan_dataset(str(path))
    assert (grid.time[0], grid.attrs["period_seconds"]) == (np.datetime64("2014-08-10T20:50"), 3600)
    np.testing.assert_allclose(grid[0], expected["RW"].squeeze(), rtol=1e-6)
    np.testing.assert_allclose([grid.x, grid.y], [expected.x, expected.y], atol=1)


@pytest.mark.parametrize(
    ("pattern", "variable", "time", "hours"),
    [("3B-DAY*", "precipitationCal", "2018-11-13", 1), ("3B43*", "precipitation", "1998-01-01", 31 * 24)],
)
def test_nasa_netcdf(originals, pattern, variable, time, hours):
    grid = read_grid(originals / pattern)
    assert grid.time[0] == np.datetime64(time)
    np.testing.assert_allclose(grid[0], hours * xr.load_dataset(next(originals.glob(pattern)))[variable].T, rtol=1e-6)


def test_imerg_hdf5_and_chirps(originals):
    imerg = read_grid(originals / "3B-HHR*")
    assert (imerg.time[0], imerg.attrs["period_seconds"]) == (np.datetime64("2000-06-01"), 1800)
    chirps = read_grid(originals / "Pcp_2000-01-04.tif")
    assert chirps.time[0] == np.datetime64("2000-01-04")
    assert chirps.min() == 0
    assert chirps.sel(x=-80, y=-15, method="nearest").isnull()  # the Pacific


def test_station_originals(real_data, originals):
    wide = read_gauges(originals / "BD_Insitu.csv", stations=originals / "Cords_Insitu.csv")
    xr.testing.assert_allclose(wide, read_gauges(real_data / "ecuador_cuenca_2015/gauges.csv"))
    assert read_gauges(originals / "openrainer_gauges_8d.nc", period="1h").sizes == {"time": 191, "station": 319}
    for stations in (None, originals / "RR_Stundenwerte_Beschreibung_Stationen.txt"):
        aachen = read_gauges(originals / "stundenwerte*.zip", stations=stations)
        assert (aachen.x, aachen.y, aachen.sizes["time"]) == (6.0244, 50.7983, 94272)
    with pytest.warns(DataWarning, match="tenths"):
        assert read_gauges(originals / "Seattle2014.csv", stations=SEATTLE).precip[1] == 4.1
        with pytest.raises(InputError, match="stations=FILE"):
            read_gauges(originals / "Seattle2014.csv")
