import numpy as np
import pytest

from hyetos.data.time.file_names import dates_in_names
from hyetos.data.time.periods import DAY, DEKAD, MONTH, PENTAD, YEAR


@pytest.mark.parametrize(
    ("names", "times", "period"),
    [
        ("r_20190305_10km", "2019-03-05", None),
        ("r_20190305_06h", "2019-03-05", None),
        ("r_20190305_01.5km", "2019-03-05", None),
        ("r_20190305T0630Z", "2019-03-05T06:30", None),
        ("r.2019030506.01h", "2019-03-05T06", None),
        ("r_20190305_24", "2019-03-06", None),
        ("r_28Feb2019 r_01Mar2019", "2019-02-28 2019-03-01", None),
        ("r_01-03-2019 r_28-02-2019", "2019-03-01 2019-02-28", None),
        ("r_2020060 r_2020061", "2020-02-29 2020-03-01", None),
        ("r.2019.03", "2019-03-01", MONTH),
        ("r_Dec2018 r_Jan2019", "2018-12-01 2019-01-01", MONTH),
        ("r_201812 r_201901", "2018-12-01 2019-01-01", MONTH),
        ("r.2019.03.2 r.2019.03.3 r.2019.04.1", "2019-03-11 2019-03-21 2019-04-01", DEKAD),
        ("rfe2019_03-dk2", "2019-03-11", DEKAD),
        ("r.2019.03.6", "2019-03-26", PENTAD),
        ("r_991231 r_000101", "1999-12-31 2000-01-01", None),
        ("r_2018 r_2019", "2018-01-01 2019-01-01", YEAR),
    ],
)
def test_dates_in_names(names, times, period):
    dates = dates_in_names(names.split())
    np.testing.assert_array_equal(dates.times, np.array(times.split(), "datetime64[ns]"))
    assert dates.period == period


def test_names_with_two_readings_need_the_period():
    names = ["r_01-02-2019", "r_02-02-2019"]
    assert [dates_in_names(each) for each in (names, ["r.2019.03.2"], ["tile_2019"])] == [None] * 3
    assert dates_in_names(names, DAY).times[0] == np.datetime64("2019-02-01")
    assert dates_in_names(["r.2019.03.2"], folder="pentads").times[0] == np.datetime64("2019-03-06")
