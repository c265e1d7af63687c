"""Tables as agencies and loggers write them. Each holds three readings of one station."""

import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import hyetos as hy
from hyetos.data import limits

NAN = np.nan
DAYS, HOURS = "2019-03-04", "2019-03-04T05:00"
ID = "ZZC00000007"


def rows(header, form, *cells):
    """`{n}` counts the rows from 4, `{h}` from 5, and `{}` stands for each cell."""
    return header + "\n" + "".join(form.format(cell, n=4 + k, h=5 + k) + "\n" for k, cell in enumerate(cells))


def daily(name, *cells, above=""):
    return above + rows(f"station,date,{name}", "7,2019-03-0{n},{}", *cells)


def hourly(name, form):
    return rows(f"station,{name},precip", f"7,{form},{{}}", 1, 2, 3)


def dly(element):
    cells = ["-9999   "] * 3 + ["   25  7", "  900 X7", "    0T 7"] + ["-9999   "] * 25
    return f"{ID}201903{element}{''.join(cells)}\n"


# The text, the rain in mm, the first time, and any options.
TABLES = {
    "unit in the preamble": (
        daily("RR", 25, 0, 3, above="RR : depth in 0.1 mm (0 for <0.05 mm)\n"),
        [2.5, 0, 0.3],
        DAYS,
    ),
    "a line of units": (daily("rain", 1, 0, 2, above="# Units: inches\n"), [25.4, 0, 50.8], DAYS),
    "a title that names an amount": (daily("rain", 1, 0, 2, above="Rain above 0.1 mm\n"), [1, 0, 2], DAYS),
    "a unit for all values": (daily("rain", 25, 0, 3, above="All values in tenths of a mm\n"), [2.5, 0, 0.3], DAYS),
    "a symbol as the unit": (daily("rain", 1, 0, 2, above="# units = in\n"), [25.4, 0, 50.8], DAYS),
    "a system of units": (daily("rain", 1, 0, 2, above="Units: metric\n"), [1, 0, 2], DAYS),
    "another quantity's scale": (daily("rain", 1, 0, 2, above="Temperature: divide by 10\n"), [1, 0, 2], DAYS),
    "a column of units": (daily("value,unitName", "1,cm", "0,cm", "2,cm"), [10, 0, 20], DAYS),
    "the rain's column of units": (daily("t_units,rain,rain_units", *["K,1,cm"] * 3), [10] * 3, DAYS),
    "code before its meaning": (daily("rain", 1, 555, 9, above="555 = missing, flag 9 = missing\n"), [1, NAN, 9], DAYS),
    "a column of validity": (daily("rain,valid", "1,true", "80,false", "2,true"), [1, NAN, 2], DAYS),
    "a column of durations": (daily("rain,duration_hours", "1,24", "0,24", "9,48"), [1, NAN, NAN], DAYS),
    "weeks of seven days": (
        "station,date,rain,ndays\n7,2019-03-04,1,7\n7,2019-03-11,2,7\n7,2019-03-18,3,7",
        [1, 2, 3],
        DAYS,
    ),
    "a period in the name": (hourly("time", "2019-03-04 0{h}:00").replace("precip", "rain_1h"), [1, 2, 3], HOURS),
    "zone after each time": (hourly("time", "2019-03-04 1{n}:00 JST"), [1, 2, 3], HOURS),
    "half an hour of offset": (hourly("time,utc_offset", "2019-03-04 1{h}:30,10.5"), [1, 2, 3], HOURS),
    "local time beside UTC": (hourly("local_time,time", "2019-03-04 1{n}:00,2019-03-04 0{h}:00"), [1, 2, 3], HOURS),
    "a logger's day and clock": (hourly("year,julian,hhmm", "2019,63,{h}00"), [1, 2, 3], HOURS),
    "pentads in a column": (hourly("year,month,pentad", "2019,3,{n}"), [1, 2, 3], "2019-03-16"),
    "a spreadsheet's dates": (hourly("date", "0{n}-Mar-19"), [1, 2, 3], DAYS),
    "code in the preamble": (daily("rain", 1, -7, 2, above="Missing value: -7\n"), [1, NAN, 2], DAYS),
    "lone code": (daily("rain", 1, 8888, 999.9), [1, NAN, NAN], DAYS),
    "no code among its like": (daily("rain", 870, 999.9, 1200), [870, 999.9, 1200], DAYS),
    "flags in words": (daily("rain,quality", "1,good", "80,suspect", "2,"), [1, NAN, 2], DAYS),
    "a column of quantities": (
        daily("parameter,value,unit", "Rainfall,1,cm", "Rainfall,0,cm", "Rainfall,2,cm") + "7,2019-03-04,Tmin,-3,C\n",
        [10, 0, 20],
        DAYS,
    ),
    "a chosen quantity": (
        daily("element,value", "a,1", "a,2", "a,3") + "7,2019-03-04,b,9",
        [1, 2, 3],
        DAYS,
        {"variable": "a"},
    ),
    "named zone": (hourly("time (Asia/Tokyo)", "2019-03-04 1{n}:00"), [1, 2, 3], HOURS),
    "offset after a comma": (hourly('"Date Time, GMT+01:00"', "2019-03-04 0{h}:00"), [1, 2, 3], "2019-03-04T04:00"),
    "zone in the preamble": ("Time zone: UTC-1\n" + hourly("time", "2019-03-04 0{n}:00"), [1, 2, 3], HOURS),
    "zone in a column": (
        "station,time,tz,precip\n7,2019-10-27 02:00,CEST,1\n7,2019-10-27 02:00,CET,2\n7,2019-10-27 03:00,CET,3",
        [1, 2, 3],
        "2019-10-27T00:00",
    ),
    "day of the year": (hourly("year,doy", "2019,6{n}"), [1, 2, 3], "2019-03-05"),
    "ordinal date": (hourly("date", "201906{n}"), [1, 2, 3], "2019-03-05"),
    "pentads": (hourly("date", "201903{n}").replace("036", "041"), [1, 2, 3], "2019-03-16"),
    "dekads of the year": (hourly("year,dekad", "2019,{h}"), [1, 2, 3], "2019-02-11"),
    "two-digit year": (hourly("yy,month,day", "58,3,{n}"), [1, 2, 3], "1958-03-04"),
    "from and to": (hourly("from,to", "2019-03-04 0{n}:00,2019-03-04 0{h}:00"), [1, 2, 3], HOURS),
    "months in columns": (
        "station,year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Total\n7,2019,1,2,3" + ",0" * 9 + ",6",
        [1, 2, 3] + [0] * 9,
        "2019-01-01",
    ),
    "days in columns": (
        "station,year,month," + ",".join(f"D{day}" for day in range(1, 32)) + "\n7,2019,2" + ",1" * 28 + ",,,",
        [1] * 28,
        "2019-02-01",
    ),
    "AEMET": (rows("fecha;indicativo;prec", "2019-03-0{n};7;{}", "Ip", "Acum", "9,5"), [0, NAN, NAN], DAYS),
    "BoM": (
        rows(
            "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount (millimetres),"
            "Period over which rainfall was measured (days)",
            "IDCJAC0009,7,2019,3,{n},{}",
            *("1.5,1", "0,", "30,2"),
        ),
        [1.5, NAN, NAN],
        DAYS,
    ),
    "Campbell": (
        rows("TOA5,7,CR6\nTIMESTAMP,RECORD,Rain_mm_Tot\nTS,RN,mm\n,,Tot", "2019-03-04 0{h}:00:00,{n},{}", 1, "NAN", 3),
        [1, NAN, 3],
        HOURS,
    ),
    "CoCoRaHS": (
        rows("ObservationDate,ObservationTime,StationNumber,TotalPrecipAmt", "2019-03-0{n},07:00 AM,7,{}", 1, "T", 2),
        [25.4, 0, 50.8],
        "2019-03-04T14:00",
        {"units": "in", "timezone": "America/Denver"},
    ),
    "ECA&D": (rows("STAID,DATE,RR,Q_RR", "7,2019030{n},{}", "25,0", "800,1", "-9999,9"), [2.5, NAN, NAN], DAYS),
    "ECCC": (
        rows(
            "Climate ID,Date/Time,Total Rain (mm),Total Precip (mm),Total Precip Flag",
            "7,2019-03-0{n},0,{}",
            "1,",
            "0,C",
            "9,A",
        ),
        [1, NAN, NAN],
        DAYS,
    ),
    "KNMI hours": (rows("# STN,YYYYMMDD,HH,T,RH", "7,20190304,{h},55,{}", 25, -1, ""), [2.5, 0, NAN], HOURS),
    "KNMI observers": (rows("STN,YYYYMMDD,RD,SX,", "7,2019030{n},{},,", 25, 0, 3), [2.5, 0, 0.3], "2019-03-04T08:00"),
    "Météo-France": (rows("NUM_POSTE;AAAAMMJJ;RR;QRR", "7;2019030{n};{}", "2.5;1", "70;2", "0;9"), [2.5, NAN, 0], DAYS),
    "MeteoSwiss": (
        rows("station_abbr;reference_timestamp;rre150h0", "7;04.03.2019 0{h}:00;{}", 1, 2, 3),
        [1, 2, 3],
        HOURS,
    ),
    "USGS": (
        rows("site_no\tdatetime\ttz_cd\t12_00045\n15s\t20d\t6s\t14n", "7\t2019-03-04 0{h}:00\tCST\t{}", 1, "Eqp", 0),
        [25.4, NAN, 0],
        "2019-03-04T11:00",
    ),
    "GHCN export": (
        rows("STATION,DATE,PRCP,Prcp Attributes", ID + ",2019-03-0{n},{}", '2.5,",,7"', '90.0,",X,7"', '0.0,"T,,7"'),
        [2.5, NAN, 0],
        DAYS,
        {"units": "mm"},
    ),
    "GHCN dly": (dly("TMAX") + dly("PRCP"), [2.5, NAN, 0], DAYS),
    "GHCN by year": (
        rows(f"{ID},20190304,TMAX,70,,,7,", ID + ",2019030{n},PRCP,{},7,", "25,,", "900,,X", "0,P,"),
        [2.5, NAN, NAN],
        DAYS,
    ),
    "GSOD": (
        rows("STATION,DATE,PRCP,PRCP_ATTRIBUTES,FRSHTT", "7,2019-03-0{n},{},0", "1.00,G", "99.99,", "0.00,I"),
        [25.4, NAN, NAN],
        DAYS,
    ),
    "LCD": (
        rows("STATION,DATE,REPORT_TYPE,HourlyPrecipitation", "7,2019-03-04T0{n}:53:00,FM-15,{}", "1.00", "0.5s", "T")
        + "7,2019-03-04T05:10:00,FM-16,0.3",
        [25.4, NAN, 0],
        "2019-03-04T10:00",
        {"units": "in", "timezone": "-05:00"},
    ),
    "ISD": (
        rows(
            "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,REPORT_TYPE,AA1",
            '7,2019-03-04T0{n}:53:00,1,2,3,FM-15,"01,{}"',
            "0025,9,5",
            "9999,9,9",
            "0800,9,6",
        ),
        [2.5, NAN, NAN],
        HOURS,
    ),
    "HPD": (
        "STATION,DATE,HPCP,Measurement Flag\n"
        + "".join(f"7,20190304 0{row}\n" for row in ("1:00,10,", "3:00,99999,[", "5:00,99999,]", "7:00,100,")),
        [2.54, 0, NAN, NAN, NAN, 0, 25.4],
        "2019-03-04T06:00",
        {"units": "0.01in", "timezone": "-05:00"},
    ),
}


@pytest.fixture
def read(tmp_path):
    def call(text, placed=False, **options):
        (path := tmp_path / "table.txt").write_text(text)
        stations = None if placed else pd.DataFrame({"id": ["7", ID], "lon": [8.0, 8.1], "lat": [47.0, 47.1]})
        with warnings.catch_warnings(action="ignore", category=hy.DataWarning):
            return hy.read_gauges(path, **{"stations": stations} | options)

    return call


@pytest.mark.parametrize("name", TABLES)
def test_tables(read, name):
    text, rain, first, *options = TABLES[name]
    gauges = read(text, **(options[0] if options else {}))
    np.testing.assert_allclose(gauges.precip[:, 0], rain)
    assert gauges.time[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (daily("rain_tenths", 1, 2, 3), "units=mm"),
        (daily("rain_tips", 1, 2, 3), "units=mm"),
        (daily("rain", 1, 2, 3, above="Units: points\n"), "units=mm"),
        (daily("rain (mm)", 1, 2, 3, above="Scale factor: 0.1\n"), "units=0.1mm"),
        (daily("rain", 1, 2, 3, above="rain: multiply by 0.1 to get mm\n"), "units=0.1mm"),
        (daily("rain,scale_factor", *["1,0.1"] * 3), "units=0.1mm"),
        (daily("rain (mm),unit", *["1,in"] * 3), "both 'mm' and 'in'"),
        (hourly("time", "2019-03-04 0{n}:00").replace("precip", "rain_24h"), "running=1D"),
        (hourly("Local Time", "2019-03-04 0{n}:00"), "timezone="),
        ("Times are local standard time\n" + hourly("time", "2019-03-04 0{n}:00"), "timezone="),
        (daily("parameter,value", "Tmin,1", "Tmin,2", "Tmin,3"), "variable=Tmin"),
        (hourly("time (NZST)", "2019-03-04 0{n}:00"), "timezone="),
        (hourly("time,timezone", "2019-03-04 0{n}:00,IST"), "timezone="),
        ("All times are in local time\n" + hourly("time", "2019-03-04 0{n}:00"), "timezone="),
        (TABLES["LCD"][0], "timezone="),
        (TABLES["CoCoRaHS"][0], "timezone="),
    ],
)
def test_what_a_table_leaves_open_is_asked_for(read, text, advice):
    with pytest.raises(hy.InputError, match=advice):
        read(text)


def test_an_observers_day_keeps_its_interval_and_flags_are_counted(read):
    with pytest.warns(hy.DataWarning, match="are missing"):
        scene = hy.Scene(read(TABLES["Météo-France"][0]))
    assert scene.intervals[0].left == pd.Timestamp("2019-03-04T06:00") and "1 reading(s)" in scene.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "id,lon,lat,precip\n7,70°15'W,33°30'36\"S,1".replace("33°30'36\"S", '"33°30\'36""S"'),
        "id,lon,lat,precip\n7,-70:15:00,33.51 S,1",
        "id,lon,EW,lat,lat_dir,precip\n7,70.25,W,33.51,S,1",
        "id,lon_deg,lon_min,lat_deg,lat_min,lat_sec,precip\n7,-70,15,-33,30,36,1",
        "Codigo da Estacao,Longitude (O),lat_s,chuva\n7,70.25,33.51,1",
        "Station no:;7\nLatitude:;-33,51\nLongitude:;-70,25\nData;Hora UTC;Chuva (mm)\n2019/03/04;0500 UTC;1",
        "# Station: 7\n# Location: Latitude -33.51 Longitude -70.25\ndate,rain\n2019-03-04,1",
        "Name;Station number\nAlto;7\n\nHeight;Latitude;Longitude\n9;-33.51;-70.25\n\n"
        "Date;Rain;Flag;;Remarks:\n2019-03-04;1;G",
        "# STN LON(east) LAT(north) ALT(m)\n# 7 -70.250 -33.510 1.90 Alto\n# STN,YYYYMMDD,RH\n7,20190304,10",
    ],
)
def test_places(read, text):
    gauge = read(text, placed=True).squeeze()
    assert (gauge.station, gauge.x, gauge.y, gauge.precip) == ("7", -70.25, -33.51, 1)


def test_stations_that_moved_or_have_no_place(read):
    gauges = read(rows("id,date,lon,lat,rain", "7,2019-03-0{n},{},47,1", 8.01, 8.02, 8.02), placed=True)
    assert gauges.x == 8.02 and "moved" in gauges.notes
    sites = {
        "id": "7",
        "lon": [8.0, 8.5, 9.0],
        "lat": 47,
        "from": ["1950", "2010", "2020"],
        "to": ["2009", "2019-12-31", ""],
    }
    gauges = read(daily("rain", 1, 2, 3), stations=pd.DataFrame(sites))
    assert gauges.x == 8.5 and "several sites for '7'" in gauges.notes
    gauges = read("town,lon,lat,rain\nAa,8,47,1\nBb,0,0,2\nCc,8.2,47,3", placed=True)
    assert gauges.precip.values.tolist() == [1, 3] and "columns=station:town" in gauges.notes


def test_what_is_not_understood_is_pointed_out(read):
    assert "flags '0', '9' in 'qc'" in read(daily("rain,qc", "1,0", "80,9", "2,0")).notes
    assert "notes" not in read(daily("rain,qc", "1,0", "-999,9", "2,0")).attrs
    gauges = read("coop,lon,lat,z,z_units,rain\n301,8,47,100,ft,1\n305,8.1,47,0,ft,2\n307,8.2,47,0,ft,3", placed=True)
    assert "columns=station:coop" in gauges.notes and gauges.elevation[0] == pytest.approx(30.48)


def test_columns_of_stations_without_any_place_are_refused(read):
    with pytest.raises(hy.InputError, match="has coordinates"):
        read("date,7\n2019-03-04,1", stations=pd.DataFrame({"id": ["7"], "lon": [8.0], "lat": [NAN]}))


def test_dwd_minutes_change_their_zone_in_2000(read):
    text = "STATIONS_ID;MESS_DATUM;RWS_10\n7;199912312340;1\n7;199912312350;2\n7;200001010000;3"
    assert read(text).indexes["time"].strftime("%H:%M").tolist() == ["22:40", "22:50", "00:00"]


def test_compressed_files_are_limited_by_their_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 9_000) * 2)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("produkt_rr.txt", "0" * 20_000)
    for reader, name in ((hy.read_gauges, "a.gz"), (hy.read_gauges, "a.zip"), (hy.read_grid, "a.gz")):
        with pytest.raises(hy.InputError, match="counted unpacked"):
            reader(tmp_path / name)
