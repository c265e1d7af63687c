"""Sums to longer periods, against pandas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hyetos.data.align.inputs import load_step
from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.errors import InputError
from hyetos.products.totals import accumulate


def series(step, count, start="2020-01-01"):
    times = pd.date_range(start, periods=count, freq=step)
    return pd.Series(np.random.default_rng(0).gamma(0.5, size=count), times)


def table(values, station="a"):
    return pd.DataFrame({"station": station, "time": values.index, "lon": 1.0, "lat": 2.0, "rain": values.values})


def grid(values, units="mm"):
    cells = xr.DataArray(values.values, {"time": values.index}, "time", "rain", {"units": units})
    return cells.expand_dims(lat=[1.0, 2.0], lon=[1.0, 2.0])


@pytest.mark.parametrize(("label", "side"), [("end", "right"), ("start", "left")])
@pytest.mark.parametrize(("period", "offset"), [("1h", None), ("1h+50min", "50min")])
def test_sums_match_pandas_and_gaps_are_missing(label, side, period, offset):
    values = series("5min", 100, "2020-01-01 00:20")
    values.iloc[40] = np.nan
    values = values.drop(values.index[70])
    expected = values.resample("1h", closed=side, label=side, offset=offset).sum(min_count=12)[1:-1]
    assert expected.isna().sum() == 2
    for result in (
        accumulate(read_gauges(table(values)), period, label=label).precip[:, 0],
        accumulate(read_grid(grid(values)), period, label=label)[:, 0, 0],
        read_grid(grid(values * 12, "mm/h"), period=period, label=label)[:, 0, 0],
    ):
        np.testing.assert_array_equal(result.time, expected.index)
        np.testing.assert_allclose(result, expected, atol=1e-9)


def test_calendar_periods():
    days = read_gauges(table(series("D", 60) * 0 + 1))
    assert list(accumulate(days, "month").precip[:, 0]) == [31, 29]
    assert list(accumulate(days, "dekad").precip[:, 0]) == [10, 10, 11, 10, 10, 9]
    pentads = accumulate(days, "pentad")
    assert list(pentads.precip[:, 0]) == [5, 5, 5, 5, 5, 6, 5, 5, 5, 5, 5, 4]
    assert list(accumulate(pentads, "month").precip[:, 0]) == [31, 29]


def test_gauges_with_different_steps_meet_at_a_common_period():
    minutes, quarters = table(series("1min", 241) * 0 + 1), table(series("15min", 17) * 0 + 1, "b")
    for source in ([minutes, quarters], pd.concat([minutes, quarters])):
        np.testing.assert_array_equal(read_gauges(source, period="1h").precip, [[60, 4]] * 4)
    for period in (None, "5min"):
        with pytest.raises(InputError, match="period=15min"):
            read_gauges([minutes, quarters], period=period)


@pytest.mark.parametrize(
    ("start", "period", "cause"),
    [("00:50", "1D", r"period=1D\+50min"), ("00:00", "5min", "cannot be turned"), ("00:00", "month", "no whole")],
)
def test_periods_that_the_steps_do_not_fill(start, period, cause):
    with pytest.raises(InputError, match=cause):
        accumulate(read_gauges(table(series("1h", 60, f"2020-01-01 {start}"))), period)


def test_a_sum_does_not_hide_negative_rain():
    values = series("1h", 4) + 5
    values.iloc[1] = -1
    with pytest.raises(InputError, match="negative"):
        load_step(read_grid(grid(values), period="2h")[0])
