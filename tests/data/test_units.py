"""Units as files spell them."""

import pytest

from hyetos.data.names import split_unit
from hyetos.data.units import height_unit, rain_unit
from hyetos.errors import InputError


@pytest.mark.parametrize(
    ("mm_an_hour", "spellings"),
    [
        (3600, ["kg/(m2 s)", "kg*m-2*s-1", "kg s-1 m-2", "kg m**-2 s**-1", "kg/m^2/s", "mm.s-1"]),
        (1, ["mm/h", "MM/HR", "mm h-1", "mmh-1", "millimetres per hour", "mm/(60 min)"]),
        (1 / 24, ["mm/24h", "mm d-1", "mm/día", "1e-3 m/day"]),
        (25.4, ["in/hr", "inches per hour"]),
    ],
)
def test_rates(mm_an_hour, spellings):
    units = [rain_unit(text) for text in spellings]
    assert [3600 * unit.mm / unit.per_seconds for unit in units] == pytest.approx([mm_an_hour] * len(units))


def test_depths():
    expected = {"1e-3 m": 1, "l/m²": 1, "kg/(m^2)": 1, "tenths of a mm": 0.1, "mm/10": 0.1, "0,1 mm": 0.1, "cm": 10}
    expected |= {"hundredths of an inch": 0.254, "m of water equivalent": 1000, "mm per time step": 1}
    assert {text: rain_unit(text).mm for text in expected} == pytest.approx(expected)
    assert all(rain_unit(text).per_seconds is None for text in expected)


def test_what_is_no_unit_of_rain():
    texts = ["mm*10", "K", "%", "m2", "m3 s-1", "kg m-3", "dBZ", "ft", "1/mm", "h/mm", "0 mm", "mm @ 5", "total", "(("]
    assert [text for text in texts if rain_unit(text)] == []


def test_units_in_names():
    expected = {"rr_0.1mm": 0.1, "Rain_in_Tot": 25.4, "PrecipIn": 25.4, "rain, cm": 10, "prcp_hundredths_inch": 0.254}
    assert {name: rain_unit(split_unit(name)[1]).mm for name in expected} == pytest.approx(expected)
    assert [split_unit(name)[1] for name in ("rain_5m", "rain_total", "rain_tenths")] == ["", "", "tenths"]


def test_heights():
    expected = {"": 1, "m a.s.l.": 1, "ft above MSL": 0.3048, "km": 1000, "dam": 10, "m**2 s**-2": 1 / 9.80665}
    assert {text: height_unit(text, "dem") for text in expected} == pytest.approx(expected)
    with pytest.raises(InputError, match="'hPa', which is no length"):
        height_unit("hPa", "dem")
