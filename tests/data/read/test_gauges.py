"""Gauge tables in every dialect give the same network, or a refusal that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hyetos.data.read.gauges import read_gauges, read_points
from hyetos.data.sites import LONLAT
from hyetos.errors import DataWarning, InputError

HEADER = "station,time,lon,lat,elevation,precip"
ROWS = [
    "007,2020-03-13T01:00,7.125,51.5,1298.5,0.0",
    "007,2020-03-13T02:00,7.125,51.5,1298.5,1.25",
    "Münster,2020-03-13T01:00,-7.5,50.25,12,12.5",
    "Münster,2020-03-13T02:00,-7.5,50.25,12,",
]
CLEAN = "\n".join([HEADER, *ROWS, ""])
STATIONS = "id,lon,lat,elevation\nMünster,-7.5,50.25,12\nunused,0,0,0\n007,7.125,51.5,1298.5\n"
TIMES = np.array(["2020-03-13T01:00", "2020-03-13T02:00"], "datetime64[ns]")
RAIN = np.array([[0.0, 12.5], [1.25, np.nan]])


@pytest.fixture
def write(tmp_path):
    def write(content, name="gauges.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(gauges):
    assert list(gauges.station.values) == ["007", "Münster"]
    assert gauges.precip.dims == ("time", "station")
    assert gauges.attrs["crs"] == LONLAT
    assert gauges.attrs["period_seconds"] == 3600
    np.testing.assert_array_equal(gauges.time, TIMES)
    np.testing.assert_allclose(gauges.precip, RAIN)
    np.testing.assert_allclose([gauges.x, gauges.y, gauges.elevation], [[7.125, -7.5], [51.5, 50.25], [1298.5, 12]])


def times_as(first, second, header="time"):
    text = CLEAN.replace("2020-03-13T01:00", first).replace("2020-03-13T02:00", second)
    return text.replace("time", header)


DIALECTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace("12,\n", "12,NA\n").replace(",", "   "),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1298", "1.298"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "latin-1": CLEAN.encode("latin-1"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title": "Rain at each station, by date\nExported,2020-04-01\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "upper case": CLEAN.replace(HEADER, HEADER.upper()),
    "other names": CLEAN.replace(HEADER, "Station ID,Timestamp,Longitude,Latitude,Altitude (m),Rainfall [mm]"),
    "rain": CLEAN.replace("precip", "rain_mm"),
    "prcp": CLEAN.replace("precip", "prcp"),
    "row of units": CLEAN.replace(HEADER, HEADER + "\n,UTC,deg,deg,m,mm"),
    "typographic minus": CLEAN.replace("-7.5", "−7.5"),
    "offsets": times_as("2020-03-13T06:30+05:30", "2020-03-12 22:00:00-0400"),
    "offset in header": times_as("2020-03-13 02:00", "2020-03-13 03:00", "time (UTC+1)"),
    "YYYYMMDDHH": times_as("2020031301", "2020031302"),
    "day first": times_as("13/03/2020 01:00", "13/03/2020 02:00"),
    "month first": times_as("3/13/2020 1:00 AM", "3/13/2020 2:00 AM"),
    "month name": times_as("13 Mar 2020 01:00", "13-Mar-2020 02:00"),
    "date and time": times_as("2020-03-13,01:00", "2020-03-13,02:00", "date,time"),
    "date and hour": times_as("20200313,1", "20200313,2", "date,hour"),
    "date in parts": times_as("2020,3,13,1", "2020,3,13,2", "year,month,day,hour"),
    "unsorted": "\n".join([HEADER, ROWS[1], ROWS[3], ROWS[2], ROWS[0]]),
    "repeated rows": CLEAN + CLEAN,
    "absent row": "\n".join([HEADER, *ROWS[:3]]),
    "trace": CLEAN.replace(",0.0", ",T"),
    **{f"fill {fill}": CLEAN.replace("12,\n", f"12,{fill}\n") for fill in (-9999, -999, -9999.9, "NaN", "n/a")},
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_read_like_the_clean_file(write, dialect):
    assert_clean(read_gauges(write(DIALECTS[dialect])))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.replace("precip", "N").replace("station", "Nr"), {"columns": "precip:N,station:Nr"}),
        (CLEAN.replace("precip", "N"), {"columns": {"precip": "N"}}),
        (CLEAN.replace("precip", "N"), {"columns": {"N": "precip"}}),
        (CLEAN.replace("lon,lat", "E,N"), {"columns": "lon:E,lat:N"}),
        (CLEAN.replace("lon,lat", "x,y"), {"crs": "EPSG:4326"}),
        (CLEAN, {"crs": "EPSG:32632"}),
        (CLEAN.replace("12,\n", "12,-1\n"), {"missing": "-1"}),
        (CLEAN.replace(",12.5", ",125").replace(",1.25", ",12.5"), {"units": "0.1mm"}),
        (times_as("2020-03-13 02:00", "2020-03-13 03:00"), {"timezone": "Europe/Berlin"}),
        (times_as("2020-03-12 01:00", "2020-03-12 02:00"), {"shift": "1D"}),
        (times_as("13/03/20 01:00", "13/03/20 02:00"), {"dayfirst": "true"}),
        (CLEAN.encode("cp850"), {"encoding": "cp850"}),
    ],
)
def test_options_given_as_text(write, content, options):
    assert_clean(read_gauges(write(content), **options))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("lon,lat", "lat,lon").replace("51.5", "1").replace("7.125", "121"), "swapped"),
        (CLEAN.replace("7.125", "720227"), "not degrees"),
        (times_as("01/02/2020", "02/02/2020"), "day-first or month-first.*dayfirst=true"),
        (times_as("2020-03-13T01:00+01:00", "2020-03-13T02:00"), "timezone"),
        (CLEAN.replace("time", "time (local)"), "timezone"),
        (times_as("2020-02-30", "2020-03-01"), "'2020-02-30' in line 2 .* not a time"),
        (times_as("", "2020-03-01"), "no time in line 2"),
        (CLEAN + ROWS[1].replace("1.25", "3"), "'007' has conflicting readings at 2020-03-13T02:00"),
        (CLEAN.replace("02:00,7.125", "02:00,7.5"), "conflicting coordinates"),
        (CLEAN.replace("time", "when"), "columns=time:NAME"),
        (CLEAN.replace("1.25", "-1.25"), r"line 3 .* negative rain \(-1.25\)"),
        (CLEAN.replace("1.25", "inf"), "not a finite number"),
        (CLEAN.replace("1.25", "#DIV/0!"), "line 3 .* not a finite number"),
        (CLEAN.replace("1.25", "1,25"), "Line 3 .* 7 cells"),
        ('lon,lat,precip\n7.5,50.5,"1,250"', "decimal"),
        (CLEAN.replace("elevation", "rain"), "several candidates"),
        (CLEAN.replace("elevation", "precip"), "several candidates"),
        (CLEAN.replace("precip", "temperature"), "no column of rain"),
        (CLEAN.replace("precip", "rain_rate"), "units=mm/h"),
        (CLEAN.replace("lon", "foo"), "no pair of coordinates"),
        (CLEAN[:-12], "truncated"),
        (CLEAN + '"00', "truncated"),
        (gzip.compress(CLEAN.encode())[:-20], "truncated"),
        (HEADER, "no rows"),
        ("", "empty"),
        (CLEAN.replace("Münster", "Москва").encode("cp1251"), "encoding=cp1251"),
    ],
)
def test_refusals_name_the_file_and_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_gauges(write(content))
    assert "gauges.csv" in str(refusal.value)


@pytest.mark.parametrize(
    "options",
    [{"crs": "nowhere"}, {"units": "K"}, {"period": "soon"}, {"label": "mid"}, {"columns": "foo:bar"},
     {"dayfirst": "maybe"}, {"timezone": "Mars/Olympus"}, {"missing": "x"}, {"encoding": "foo"}, {"decimal": ";"}],
)  # fmt: skip
def test_bad_options_are_refused(write, options):
    with pytest.raises(InputError, match=next(iter(options.values())).split(":")[0]):
        read_gauges(write(CLEAN), **options)


@pytest.mark.parametrize(("header", "mm"), [("rain_in", 25.4), ("Rain (cm)", 10), ("rain [mm/day]", 1 / 24)])
def test_units_in_the_header(write, header, mm):
    np.testing.assert_allclose(read_gauges(write(CLEAN.replace("precip", header))).precip, RAIN * mm)


def test_dates_alone(write):
    gauges = read_gauges(write(times_as("20200313", "20200314")))
    assert list(gauges.time.dt.day) == [13, 14]
    for dayfirst, months in ((True, [2, 2]), (False, [1, 2])):
        gauges = read_gauges(write(times_as("01/02/2020", "02/02/2020")), dayfirst=dayfirst)
        assert list(gauges.time.dt.month) == months


@pytest.mark.parametrize(
    "readings",
    [
        "time,007,Münster\n2020-03-13 01:00,0,12.5\n2020-03-13 02:00,1.25,-999\n",
        ",007,Münster\n2020-03-13 01:00,0,12.5\n2020-03-13 02:00,1.25,\n",
        "station,2020-03-13 01:00,2020-03-13 02:00\n007,0,1.25\nMünster,12.5,\n",
        "station,time,rain\n007,2020031301,0\n007,2020031302,1.25\nMünster,2020031301,12.5\n",
    ],
)
def test_readings_with_a_station_file(write, readings):
    assert_clean(read_gauges(write(readings), stations=write(STATIONS, "stations.csv")))


def test_coordinates_in_rows_above_the_readings(write):
    text = (
        "ID,007,Münster\nLON,7.125,-7.5\nLAT,51.5,50.25\nDAILY/ELEV,1298.5,12\n2020031301,0,12.5\n2020031302,1.25,-99"
    )
    assert_clean(read_gauges(write(text)))


def test_what_is_left_out_is_noted(write):
    with pytest.warns(DataWarning, match="without coordinates.*'lost'"):
        assert_clean(read_gauges(write(CLEAN + "lost,2020-03-13T01:00,,,,3\n")))
    with pytest.warns(DataWarning, match="summary"):
        assert_clean(read_gauges(write(CLEAN + "Total,,-0.75,203.5,2621,13.75\n")))


def test_frames_spreadsheets_and_xarray(write, tmp_path):
    frame = pd.read_csv(write(CLEAN), dtype={"station": str}, parse_dates=["time"])
    frame.to_excel(tmp_path / "gauges.xlsx", index=False, startrow=2)
    local = frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    indexed = frame.set_index(["time", "station"])
    gauges = read_gauges(frame)
    for source in (frame, local, indexed, tmp_path / "gauges.xlsx", gauges, frame.to_xarray(), indexed.to_xarray()):
        assert_clean(read_gauges(source))
    wide = frame.pivot(index="time", columns="station", values="precip")
    assert_clean(read_gauges(wide, stations=frame))
    xr.testing.assert_identical(read_gauges(gauges), gauges)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_opensense_netcdf(tmp_path, engine):
    places = {"lon": [7.125, -7.5], "lat": [51.5, 50.25], "elevation": [1298.5, 12]}
    data = xr.Dataset(
        {"rainfall_amount": (("id", "time"), np.nan_to_num(RAIN[::-1].T, nan=-9999).astype("f4"))},
        {"id": ["007", "Münster"], "time": TIMES[::-1], **{name: ("id", v) for name, v in places.items()}},
    )
    data.to_netcdf(tmp_path / "gauges.nc", engine=engine)
    assert_clean(read_gauges(tmp_path / "gauges.nc"))
    assert_clean(read_gauges(data["rainfall_amount"]))
    assert list(read_points(tmp_path / "gauges.nc").x) == places["lon"]
    assert read_gauges(data.isel(time=0)).sizes == {"time": 1, "station": 2}
    assert read_gauges(data.isel(id=0)).sizes == {"time": 2, "station": 1}


def test_several_files(write, tmp_path):
    write("\n".join([HEADER, ROWS[0], ROWS[2]]), "a1.csv")
    write("\n".join([HEADER, ROWS[1], ROWS[3]]), "a2.csv")
    assert_clean(read_gauges(tmp_path / "a*.csv"))
    by_station = [write("\n".join([HEADER, *rows]), f"b{k}.csv") for k, rows in enumerate((ROWS[:2], ROWS[2:]))]
    assert_clean(read_gauges([*by_station, write(CLEAN)]))
    with pytest.raises(InputError, match="conflicting readings"):
        read_gauges([*by_station, write(CLEAN.replace("1.25", "2"))])
    with pytest.raises(InputError, match="does not exist"):
        read_gauges(tmp_path / "c*.csv")


def test_a_table_without_times_keeps_its_other_columns(write):
    gauges = read_gauges(write("x;y;Split;se;precip\n1000;2000;test;0,5;1,5\n1000;2000;train;1;4\n"))
    assert gauges.attrs["crs"] == ""
    assert list(gauges.precip) == [1.5, 4]  # two gauges at one place are both kept
    assert list(gauges.split) == ["test", "train"]
    assert list(gauges.se) == [0.5, 1]


def test_points_keep_their_order(write):
    points = read_points(write("station;x_km;y_km\n09;732 260,125;2\n01;1;3\n"), crs=32717)
    assert list(points.station) == ["09", "01"]
    assert list(points.x) == [732260125, 1000]
    assert list(read_points(write(CLEAN)).station) == ["007", "Münster"]
    assert list(read_points(pd.DataFrame({"lon": [2, 2], "lat": [1, 1]})).station) == ["1", "2"]
    with pytest.raises(InputError, match="no coordinates for 'b'"):
        read_points(write("station,lon,lat\na,1,2\nb,,2"))


def test_too_many_readings_are_refused_before_allocation():
    count = 20_000
    times = pd.date_range("2000", periods=count, freq="h")
    with pytest.raises(InputError, match="above the limit"):
        read_gauges(pd.DataFrame({"station": range(count), "time": times, "lon": 1, "lat": 2, "precip": 0}))


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.text(',;\t"\n\r\x00 -.:e1é#(', max_size=4))
@pytest.mark.filterwarnings("ignore::hyetos.errors.DataWarning")
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, start, length, typed):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes((CLEAN[:start] + typed + CLEAN[start + length :]).encode())
    try:
        gauges = read_gauges(path)
    except InputError:
        return
    assert not (gauges.precip < 0).any()
    assert np.isfinite(gauges.x + gauges.y).all()
