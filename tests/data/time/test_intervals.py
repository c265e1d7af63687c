"""Steps are intervals, and sources are paired by them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

PLACES = {"a": (7.0, 50.0), "b": (7.1, 50.0), "c": (7.0, 50.1)}
HOUR = pd.Timedelta("1h")


def table(times, values):
    rows = [
        pd.DataFrame({"station": name, "time": times, "lon": lon, "lat": lat, "precip": values})
        for name, (lon, lat) in PLACES.items()
    ]
    return pd.concat(rows, ignore_index=True)


def grid(times, values):
    cells = {"time": times, "lat": [50.0, 50.1], "lon": [7.0, 7.1]}
    return xr.DataArray(np.asarray(values, float)[:, None, None] * np.ones((2, 2)), cells, name="precip")


def paired(scene):
    return scene.grids["radar"].values[:, 0, 0].tolist()


def bounded(times, values, start, end):
    data = grid(times, values).to_dataset()
    return data.assign(time_bnds=(("time", "nv"), np.stack([start, end], axis=1)))


@pytest.mark.parametrize("days", [["2024-06-01", "2024-06-02", "2024-06-03"], ["2024-06-02"]])
def test_dates_meet_the_hours_of_that_day(days):
    hours = pd.date_range("2024-05-31T01:00", "2024-06-05", freq="h")
    radar = hy.read_grid(grid(hours, (hours - HOUR).day), period="1D")
    expected = (24 * pd.DatetimeIndex(days).day).tolist()
    assert paired(hy.Scene(table(days, expected), {"radar": radar})) == expected


def test_dates_do_not_take_the_label_of_sums_with_the_same_stamps():
    hours = pd.date_range("2024-06-01T01:00", "2024-06-04", freq="h")
    radar = hy.read_grid(grid(hours, (hours - HOUR).day), period="1D")
    assert paired(hy.Scene(table(radar.time.values, 1), {"radar": radar}))[:2] == [48, 72]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Lima", "+12:00", "America/Santiago"])
@pytest.mark.parametrize("frequency", ["D", "MS"])
@pytest.mark.parametrize("count", [1, 5])
def test_local_dates_meet_the_same_dates(zone, frequency, count):
    dates = pd.date_range("2024-09-05", periods=7, freq=frequency)
    gauges = hy.read_gauges(table(dates[1 : count + 1].strftime("%Y-%m-%d"), 1), timezone=zone)
    assert paired(hy.Scene(gauges, {"radar": grid(dates, range(7))})) == list(range(1, count + 1))


def test_a_reading_at_the_hour_when_the_radars_day_ends_belongs_to_that_day():
    hours = pd.date_range("2024-06-01T07:00", "2024-06-06T06:00", freq="h")
    radar = hy.read_grid(grid(hours, (hours - 7 * HOUR).day), period="1D+6h")
    assert paired(hy.Scene(table(radar.time.values[1:3], 1), {"radar": radar})) == [48, 72]


def test_hours_without_a_label_end_at_their_times():
    hours = pd.date_range("2024-06-01", periods=6, freq="h")
    scene = hy.Scene(table(hours[1:4], 1), {"radar": hy.read_grid(grid(hours, range(6)), label="start")})
    assert paired(scene) == [0, 1, 2] and "matched by their intervals" in scene.notes[0]


@pytest.mark.parametrize(("step", "lag"), [("1h", -2), ("1h", 9), ("1h", -24), ("10min", 12)])
def test_the_advised_shift_removes_a_lag(step, lag):
    times = pd.date_range("2024-07-01", periods=120, freq=step)
    rain = np.random.default_rng(0).gamma(0.3, size=120)
    gauges, radar = table(times - lag * pd.Timedelta(step), rain), {"radar": grid(times, rain)}
    note = next(note for note in hy.Scene(gauges, radar).notes if "lag" in note)
    assert f"a lag of {lag:+d}: correlation 1.00" in note
    assert hy.Scene(hy.read_gauges(gauges, shift=note.split("shift=")[1].split()[0]), radar).notes == []


def test_times_in_the_middle_of_their_steps():
    hours = grid(pd.date_range("2024-01-01T00:30", periods=48, freq="h"), np.repeat([1, 2], 24))
    with pytest.raises(hy.InputError, match="label=middle or shift=30min"):
        hy.read_grid(hours, period="1D")
    for option in ({"label": "middle"}, {"shift": "30min"}):
        assert hy.read_grid(hours, period="1D", **option)[:, 0, 0].values.tolist() == [24, 48]


@pytest.mark.parametrize("period", [None, "1D"])
def test_observers_may_read_at_hours_of_their_own(period):
    readings = table(pd.date_range("2024-06-01", periods=3), [0, 4.2, 11.6])
    readings["time"] += pd.to_timedelta(np.repeat(["7h", "390min", "8h"], 3))
    gauges = hy.read_gauges(readings, period=period)
    assert gauges["precip"].values.T.tolist() == [[0, 4.2, 11.6]] * 3
    assert "from 06:30 to 08:00" in gauges.attrs["notes"]


def test_a_scalar_valid_time_is_a_time():
    seconds = {"units": "seconds since 1970-01-01 00:00:00 UTC"}
    data = grid([0], [2]).isel(time=0, drop=True).to_dataset()
    radar = hy.read_grid(data.assign(valid_time=((), 1200, seconds), start_time=((), 600, seconds)))
    assert (radar.attrs["period_seconds"], radar.attrs["time_label"]) == (600, "end")
    with pytest.raises(hy.InputError, match="no overlap in time"):
        hy.Scene(table(["2025-03-05T04:00"], 2), {"radar": radar})


@pytest.mark.parametrize("order", ["station", "time", "backwards"])
@pytest.mark.parametrize("start", ["2024-10-26T22:00", "2024-03-30T22:00"])
def test_local_half_hours_across_a_clock_change(order, start):
    times = pd.date_range(start, periods=12, freq="30min")
    local = times.tz_localize("UTC").tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    rows = table(local, np.arange(12.0))
    rows = {"station": rows, "time": rows.sort_values("time", kind="stable"), "backwards": rows[::-1]}[order]
    gauges = hy.read_gauges(rows, timezone="Europe/Berlin")
    np.testing.assert_array_equal(gauges["time"], times)
    assert gauges["precip"].values.T.tolist() == [list(range(12))] * 3


def test_a_clock_that_did_not_change_is_refused():
    with pytest.raises(hy.InputError, match="skipped"):
        hy.read_gauges(table(pd.date_range("2024-03-31", periods=5, freq="h"), 1), timezone="Europe/Berlin")


def test_local_days_are_summed_to_local_months():
    gauges = hy.read_gauges(table(pd.date_range("2024-02-01", "2024-04-30"), 1), timezone="Europe/Berlin")
    months = hy.Scene(hy.accumulate(gauges, "month"))
    assert months.readings[:, 0].tolist() == [29, 31, 30]
    assert (months.intervals.length / HOUR).tolist() == [29 * 24, 31 * 24 - 1, 30 * 24]


def test_rolling_totals_are_counted_once():
    ends = pd.date_range("2024-06-01T00:10", "2024-06-03T00:00", freq="10min")
    rolling = bounded(ends, np.ones(ends.size), ends - HOUR, ends)
    assert hy.read_grid(rolling, period="1D")[:, 0, 0].values.tolist() == [24, 24]
    assert paired(hy.Scene(grids={"radar": rolling}).aggregate("1h")) == [1] * 48
    with pytest.raises(hy.InputError, match="overlap, as rolling totals"):
        hy.read_grid(rolling, period="1D", shift="5min")


def test_days_and_quarters_by_other_stamps():
    days, quarters = pd.date_range("2024-06-01", periods=4), pd.date_range("2024", periods=4, freq="QS")
    for source, start, end in (
        (grid(days[:3] + pd.Timedelta("23:59:00"), range(3)), days[:3], days[1:]),
        (
            bounded(days[:3], range(3), days[:3] + 6 * HOUR, days[1:] + 6 * HOUR),
            days[:3] + 6 * HOUR,
            days[1:] + 6 * HOUR,
        ),
        (grid(quarters[:3], range(3)), quarters[:3], quarters[1:]),
    ):
        steps = hy.Scene(grids={"radar": source}).intervals
        np.testing.assert_array_equal([steps.left, steps.right], [start, end])


def test_times_that_the_user_moves_take_their_intervals_along():
    gauges = hy.read_gauges(table(pd.date_range("2024-06-01", periods=3, freq="h"), 1))
    scene = hy.Scene(gauges.assign_coords(time=gauges.time - HOUR))
    assert scene.intervals.right.equals(scene.times) and (scene.intervals.length == HOUR).all()


def test_intervals_last_through_selecting_and_saving(tmp_path):
    days = pd.date_range("2024-03-29T07:00", periods=4)
    scene = hy.Scene(hy.read_gauges(table(days, 1), timezone="Europe/Berlin", label="end"))
    assert (scene.intervals.length / HOUR).tolist() == [24, 24, 23, 24]
    hy.IDW().fit(scene.sel(time=scene.times[2])).save(tmp_path / "fit.nc")
    for part in (scene.step(2).portable(), hy.load(tmp_path / "fit.nc").scene, hy.Scene(scene.step(2).gauges)):
        assert part.intervals.equals(scene.intervals[[2]])
    assert hy.Scene(table(days[:1], 1)).intervals is None


class Truth:
    """Rain for each quarter of an hour around a clock change, which sources cut up as they like."""

    def __init__(self, rng):
        self.rng, self.start = rng, pd.Timestamp(rng.choice(["2024-03-27", "2024-10-23", "2024-04-03"]))
        self.sums = np.cumsum(rng.integers(1, 1000, 96 * 14)) / 1000

    def total(self, start, end):
        first, last = (((edge - self.start) // pd.Timedelta("15min")) + 96 * 2 for edge in (start, end))
        return self.sums[last] - self.sums[first]

    def cut(self, step, zone, offset):
        """Times as a clock in the zone shows them, their label, and the true intervals in UTC."""
        first, count = self.start + pd.Timedelta(offset), pd.Timedelta("7D") // pd.Timedelta(step) + 1
        if step == "1D":
            edges = pd.date_range(first, periods=count).tz_localize(zone)
        else:
            edges = pd.date_range(first, periods=count, freq=step, tz="UTC").tz_convert(zone)
        label, utc = str(self.rng.choice(["start", "end"])), edges.tz_convert(None)
        return edges[1:] if label == "end" else edges[:-1], label, utc[:-1], utc[1:]


@pytest.mark.parametrize("seed", [*range(24), 54, 90])  # the last two write a day of 23 or 25 hours to a GeoTIFF
def test_sources_cut_from_one_series_are_paired_by_their_hours_or_refused(seed, tmp_path):
    rng = np.random.default_rng(seed)
    truth = Truth(rng)
    period = str(rng.choice(["1h", "1D"]))
    zone = str(rng.choice(["UTC", "Europe/Berlin", "America/Lima", "Asia/Kathmandu", "Australia/Sydney"]))
    offset = str(rng.choice(["0h", "7h", "9h"] if period == "1D" else ["0h", "15min", "30min"]))
    stamps, label, start, end = truth.cut(period, zone, offset)
    form = rng.choice(["zone", "offsets", "aware"])
    written = stamps if form == "aware" else stamps.strftime("%Y-%m-%d %H:%M" + "%z" * (form == "offsets"))
    options = {"timezone": zone} if form == "zone" else {}
    gauges = hy.read_gauges(table(written, truth.total(start, end)), label=label, **options)

    step = str(rng.choice(["15min", "1h"] if period == "1h" else ["1h", "6h", "1D"]))
    turn = str(rng.choice(["0h", "6h"] if period == "1D" else ["0h", "45min"]))
    stamps, label, low, high = truth.cut(step, "UTC", turn)
    stamps, rain = stamps.tz_convert(None), truth.total(low, high)
    source, options = (
        (bounded(stamps, rain, low, high), {}) if rng.random() < 0.5 else (grid(stamps, rain), {"label": label})
    )
    if step != period and rng.random() < 0.2:
        with pytest.raises(hy.InputError, match=f"periods differ.*period={period}"):
            hy.Scene(gauges, {"radar": hy.read_grid(source, **options)})
        return
    radar = {"radar": hy.read_grid(source, period=f"{period}+{turn}", **options)}

    edges = pd.date_range(low[0], high[-1], freq=period)
    shared = np.minimum(end.values[:, None], edges.values[1:]) - np.maximum(start.values[:, None], edges.values[:-1])
    share = shared / (end - start).values[:, None]
    if period == "1D":  # a tie between days goes to the one with the same date
        own = (gauges["time"].values - np.timedelta64(int(gauges.attrs["time_label"] == "end"), "s")).astype("M8[D]")
        share = share + 1e-9 * (own[:, None] == edges.values[:-1].astype("M8[D]"))
    if share.max() == 0.5:
        with pytest.raises(hy.InputError, match="halfway"):
            hy.Scene(gauges, radar)
        return
    scene, best = hy.Scene(gauges, radar), share.max(axis=1)
    expected = np.where(best > 0.5, truth.total(edges[:-1], edges[1:])[share.argmax(axis=1)], np.nan)
    np.testing.assert_allclose(paired(scene), expected)
    np.testing.assert_allclose(scene.readings[:, 0], truth.total(start, end))
    np.testing.assert_array_equal([scene.intervals.left, scene.intervals.right], [start, end])
    least = best[best > 0.5].min()
    assert [f"covers {100 * least + 1e-9:.0f}%" in note for note in scene.notes if "covers" in note] == [True] * int(
        least < 1
    )

    # Three steps, of which the middle one holds the clock change if there is one.
    middle = np.clip(np.abs((end - start) - pd.Timedelta(period)).argmax(), 3, len(start) - 3)
    steps, suffix = slice(middle - 1, middle + 2), ("nc", "zarr", "tif", "csv")[seed % 4]
    at = table(["2024"], 0)[["station", "lon", "lat"]] if suffix == "csv" else None
    files = list(hy.merge("raw", scene, tmp_path / f"rain.{suffix}", time=scene.times[steps], at=at).files)
    with warnings.catch_warnings():
        warnings.simplefilter("error", hy.DataWarning)
        back = hy.Scene(files) if suffix == "csv" else hy.Scene(grids={"radar": files})
    assert back.times.equals(scene.times[steps]) and back.intervals.equals(scene.intervals[steps])
    np.testing.assert_allclose(back.readings[:, 0] if suffix == "csv" else paired(back), expected[steps], rtol=1e-6)
