"""What the attributes or tags of an array say about its numbers: their unit, their scale and their codes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyetos.data.missing import FILLS, mask_fills, valid_range
from hyetos.data.names import is_rate_name, is_scale, split_unit, words
from hyetos.data.options import Options
from hyetos.data.read import prose
from hyetos.data.read.flags import meanings
from hyetos.data.units import length_unit, rain_unit, refuse_rate_without_units
from hyetos.errors import InputError

_UNITS = ("units", "unit", "unittype", "grib_units", "dataunits", "data_units")
_MISSING = ("fillvalue", "missing_value", "nodata", "nodata_value", "no_data", "fill_value", "codemissingvalue")
_OTHER_QUANTITY = re.compile(r"temperature|snow|soil|evapo|runoff|humidity|wind|pressure|vapor|fraction")
_OTHER_DEPTH = re.compile(r"snow_?depth|soil_?moisture|evapo|runoff|^(pet|et[0o]|swe)$")
_PROSE = ("description", "comment", "long_name", "title", "tifftag_imagedescription")
_DRY = re.compile(r"(?i)no_?(rain|echo|precip)|undetect|dry|trace")
_NO_ECHO_DBZ = -32.0


def _numbers(value: Any) -> list[float]:
    try:
        return [float(number) for number in np.ravel(value)]
    except (TypeError, ValueError):
        return []


def units_of(name: object, attrs: dict[Any, Any]) -> str:
    """From an attribute of any usual name, or else from the variable's name."""
    said = {words(key): str(value).strip() for key, value in attrs.items() if words(key) in _UNITS}
    if units := next(filter(None, map(said.get, _UNITS)), ""):
        return units
    titles = [str(name), str(attrs.get("long_name", "")), str(attrs.get("standard_name", ""))]
    if re.search("(?i)reflectiv|dbz", " ".join(titles)):
        return "dBZ"
    named = (split_unit(title)[1] for title in titles[:2])
    return next((unit for unit in named if rain_unit(unit) or length_unit(unit) or is_scale(unit)), "")


def check_quantity(name: object, attrs: dict[Any, Any], source: str, options: Options) -> None:
    """Refuse what is to be read as rain but says otherwise, unless the user states its units."""
    standard = str(attrs.get("standard_name", ""))
    if options.units:
        return
    if not units_of(name, attrs) and any(map(is_rate_name, (name, standard, attrs.get("long_name", "")))):
        raise refuse_rate_without_units(name, source)
    title = standard or words(attrs.get("long_name", "")) or words(name)
    if (_OTHER_QUANTITY if standard else _OTHER_DEPTH).search(title) and not re.search("precip|rain", title):
        raise InputError(
            f"{str(name)!r} in {source} is {title}, not rain. Choose another variable or, to use it all the "
            "same, give the reader option units=mm."
        )


@dataclass(frozen=True)
class Coding:
    """A value is `gain` times the stored number plus `offset`, unless the number is a code."""

    units: str = ""
    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    dry: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None

    @property
    def is_scaled(self) -> bool:
        return (self.gain, self.offset) != (1, 0)

    def is_invalid(self, stored: np.ndarray) -> np.ndarray:
        low, high = self.valid or (-np.inf, np.inf)
        return (stored < low) | (stored > high)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        if not (self.is_scaled or self.missing or self.dry or self.valid):
            return stored
        values = mask_fills(stored, (*self.missing, *FILLS))
        if self.valid:
            values[self.is_invalid(stored)] = np.nan
        if self.is_scaled:
            values = values.astype(float) * self.gain + self.offset
        for code in set(self.dry) - set(self.missing):
            values[np.isclose(stored, code, 1e-6, 0)] = _NO_ECHO_DBZ if self.units.lower() == "dbz" else 0
        return values


def coding_of(
    name: object, attrs: dict[Any, Any], encoding: dict[Any, Any], source: str, options: Options, is_file: bool
) -> Coding:
    """A user who gives `units` has the last word on every scale but a file's formal one."""
    said = {words(key): found for key, value in attrs.items() if (found := _numbers(value))}
    scales = [("scale_factor", "add_offset")] * (is_file or not options.units)
    scales += [("gain", "offset")] * (not options.units and "gain" in said and "scale_factor" not in encoding)
    stated = ((said.get(gain, [1.0])[0], said.get(offset, [0.0])[0]) for gain, offset in scales)
    gain, offset = next((pair for pair in stated if pair != (1, 0)), (1.0, 0.0))
    vague = [key for key in ("scale", "scaling", "scalefactor", "multiplier", "divisor") if said.get(key, [1]) != [1]]
    if vague and gain == 1 and "scale_factor" not in encoding and not options.units:
        raise prose.refuse_vague_scale(f"{vague[0]}={said[vague[0]][0]:g}", source)
    missing = tuple(mark for key in _MISSING for mark in said.get(key, ()) if abs(mark) < 1e19)
    units = options.units or units_of(name, attrs)
    if not units and gain == 1 and "scale_factor" not in encoding:
        lines = [line for key, text in attrs.items() if words(key) in _PROSE for line in str(text).splitlines()]
        units = prose.stated_unit(lines, str(name), source, options)
        prose.refuse_scale(lines, str(name), units, source)
    dry = tuple(said.get("undetect", ()))
    if rain_unit(units):  # among amounts, a flag is no amount
        for code, meaning in meanings(attrs).items():
            value = float(code * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
            dry, missing = ((*dry, value), missing) if _DRY.search(meaning) else (dry, (*missing, value))
    return Coding(units, gain, offset, missing, dry, valid_range(attrs, encoding))
