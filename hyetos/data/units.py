"""Units of rain and length, and the numbers that stand for a missing value."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from hyetos.errors import InputError

LENGTHS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
FILLS = (-9999.0, -9999.9, -9999.99, -999.0, -999.9, -999.99, -99999.0, -32768.0, -32767.0)
# These could be heights, but never rain.
RAIN_FILLS = (*FILLS, -99.0, -99.9, -99.99, 9999.0, 9999.9, 99999.0, 65535.0)
ROUNDING_MM = 1e-3  # packing and regridding leave dry cells this far below zero
_HUGE_FILL = 1e19

_DEPTHS = {
    r"mm|millimet(?:er|re)s?|kg ?/? ?m-?2|l ?/? ?m-?2": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
    r"m|met(?:er|re)s?": 1000.0,
    r"in|inch|inches": 25.4,
}
_DURATIONS = {
    r"s|sec|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86400.0,
}


@dataclass(frozen=True)
class RainUnit:
    """Millimetres in one unit; for a rate, they fall in `per_seconds`."""

    mm: float
    per_seconds: float | None = None


def rain_unit(text: str) -> RainUnit | None:
    """Understand a spelling such as "kg m-2 s-1", "mm/hr" or "0.1 mm"; None if it is no unit of rain."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    text = re.sub(r"[*^{}]| of water( equivalent)?", "", text).replace("_", " ").strip()
    text = re.sub(r"^(tenths?( of)?( an?)?|1/10) ?", "0.1", re.sub(r"(?<=[a-z])\.|\.(?=[a-z])", " ", text))
    for depth, mm in _DEPTHS.items():
        found = re.fullmatch(rf"(\d*\.?\d+)? ?(?:{depth})(?: ?/ ?| per | |$)(.*)", text)
        if not found:
            continue
        scale, rest = float(found[1] or 1) * mm, found[2].removesuffix("-1").strip()
        if rest in ("", "month", "pentad", "dekad", "year", "yr", "step"):
            return RainUnit(scale)
        for duration, seconds in _DURATIONS.items():
            if per := re.fullmatch(rf"\(?([1-9]\d*)? ?(?:{duration})\)?", rest):
                # "mm/5min" names the total of a step.
                return RainUnit(scale, None if per[1] and per[1] != "1" else seconds)
    return None


def require_rain_unit(text: str, source: str) -> RainUnit:
    unit = rain_unit(text or "mm")
    if unit is None:
        remedy = "Convert reflectivity to rain first" if text.lower().startswith("dbz") else "If it is rain, say how"
        raise InputError(
            f"{source} has the units {text!r}, which are not those of rain. {remedy}, with the reader option "
            "units=mm (or 0.1mm, cm, m, in, mm/h, mm/day, kg m-2 s-1)."
        )
    return unit


def refuse_rate_without_units(name: object, source: str) -> InputError:
    return InputError(
        f"{str(name)!r} in {source} is named like a rate but has no units. Give the reader option units=mm/h, "
        "or units=mm if it holds totals."
    )


def mm_per_step(unit: RainUnit, seconds: np.ndarray | float | None, source: str) -> np.ndarray:
    """The factor that turns each step's values into its total in mm."""
    if unit.per_seconds is None:
        return np.array(unit.mm)
    if seconds is None:
        raise InputError(
            f"{source} holds a rain rate, but does not tell how long a step lasts. Give the reader option "
            "period, such as period=1h or period=1D."
        )
    return np.asarray(unit.mm * seconds / unit.per_seconds)


def mask_fills(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """A floating-point copy with NaN for each fill value, also after rounding to single precision."""
    values = values.astype(values.dtype if values.dtype in (np.float32, np.float64) else float)
    marks = np.array(fills, np.float32)
    smallest = np.abs(marks).min() * 0.99
    suspect = np.abs(values) >= smallest
    if suspect.any():
        found = values[suspect]
        filled = np.abs(found) >= _HUGE_FILL
        for mark in marks:
            filled |= np.abs(found - mark) <= 3e-7 * abs(mark)
        values[suspect] = np.where(filled, np.nan, found)
    return values


def refuse_negative(value: float, where: str) -> InputError:
    return InputError(
        f"{where} has negative rain ({value:g}). Correct it or, if that number marks a missing value, give "
        f"the reader option missing={value:g}."
    )
