"""Units of rain and length. UDUNITS gives their meaning, once people's spellings are made its own."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import cf_units
import numpy as np

from hyetos.errors import InputError

_GRAVITY = 9.80665
_YEAR = 31556952.0
_DURATIONS = {
    r"s|sec|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hrs?|hours?|hora|std": 3600.0,
    r"d|days?|d[ií]a|jour|tag": 86400.0,
}
_CALENDAR = {
    r"pentads?": _YEAR / 72,
    r"de[ck]ade?s?": _YEAR / 36,
    r"weeks?": 7 * 86400.0,
    r"mo|mon|months?|mes|mois|monat": _YEAR / 12,
    r"a|yr|years?|jahr": _YEAR,
}
_SPELLINGS = {
    r"\*\*|[\^{}]| of water( equivalent)?| ?(/|per) ?(time ?)?step$": "",
    r"[*_·]|(?<=[a-z])\.|\.(?=[a-z])": " ",
    r"(?<=\d),(?=\d)": ".",
    r"^(hundredths?|1/100)( of)?( an?\b)? ?": "0.01 ",
    r"^(tenths?|1/10)( of)?( an?\b)? ?|^(?=mm ?/ ?10$)": "0.1 ",
    r"(?<=mm) ?/ ?10$": "",
    r"\b(kg|l) ?/? ?m-?2\b|mill?[ií]m[eè]t(er|re|ro)s?": "mm",
    r"pulgadas?|polegadas?|\bins\b": "in",
    r"mmp?(?=h|d)": "mm ",
}
_DEPTH_WORD = re.compile(r"(?<![a-z])([mc]?m|kg|in|inch(es)?|(centi)?met(er|re)s?)(?![a-z])")
_LENGTH_WORD = re.compile(r"(\d[\d.e-]* ?)?([kcdm]?m|dam|(kilo|centi)?met(er|re)s?|ft|foot|feet|us_survey_f(oo|ee)t)")
_LENGTH_SPELLINGS = {
    r"m(asl|amsl|snm|slm|oh|üm|nn|nap|aod)|gpm|m[eè]t(ro|re)s?": "m",
    r"us[ _-]?(survey[ _])?f(oo|ee)?t": "us_survey_foot",
    r"pies|pieds|fuss": "ft",
}
_DATUM = re.compile(r"\b(a?m?sl|a s l|sea|nh?n|nap|ngf|aod|navd ?88|wgs ?84|egm ?\d+|z|1|none|unknown)\b")


@dataclass(frozen=True)
class RainUnit:
    """Millimetres in one unit; for a rate, they fall in `per_seconds`.

    A unit such as mm/5min or mm/month `names_step`: it is a total, unless the steps have another length.
    """

    mm: float
    per_seconds: float | None = None
    names_step: bool = False

    def is_total(self, period: float | None) -> bool:
        if self.per_seconds is None:
            return True
        return self.names_step and (period is None or abs(period / self.per_seconds - 1) < 0.1)


def _convert(text: str, *targets: str) -> float | None:
    """One of the unit, in the first of the targets that measures the same thing."""
    try:
        with cf_units.suppress_errors():  # or the C library prints them
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    # UDUNITS also converts a unit to its reciprocal.
    fitting = (target for target in targets if unit.is_udunits() and (unit / target).is_dimensionless())
    return next((float(f"{unit.convert(1.0, target):.12g}") for target in fitting), None)


def _of_water(text: str, per: str = "") -> float | None:
    # Of "mm*10" nobody knows whether it is to be multiplied or divided.
    if not _DEPTH_WORD.search(text) or re.search(r"[ /(]\d|@|^0+ ?[a-z]|^-", text):
        return None
    return _convert(text, f"mm {per}".strip(), f"kg m-2 {per}".strip())


@lru_cache(maxsize=4096)
def rain_unit(text: str) -> RainUnit | None:
    """Understand a spelling such as "kg m-2 s-1", "mm/hr" or "0.1 mm"; None if it is no unit of rain."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-").strip()
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text).strip()
    if len(text) > 40:
        return None
    if mm := _of_water(text):
        return RainUnit(mm)
    for duration, seconds in (_DURATIONS | _CALENDAR).items():
        found = re.fullmatch(rf"(.+?)(?: ?/ ?| per | +)\(?([1-9]\d*)? ?(?:{duration})\)?(?:-1)?", text)
        if found and (mm := _of_water(found[1])):
            count = int(found[2] or 1)
            return RainUnit(mm, count * seconds, count > 1 or duration in _CALENDAR)
    return RainUnit(mm, 1.0) if (mm := _of_water(text, "s-1")) else None


@lru_cache(maxsize=256)
def length_unit(text: str) -> float | None:
    """Metres in one unit; None if it is no length."""
    text = text.strip().lower()
    text = next((plain for spelling, plain in _LENGTH_SPELLINGS.items() if re.fullmatch(spelling, text)), text)
    return _convert(text, "m") if _LENGTH_WORD.fullmatch(text) else None


def height_unit(text: str, source: str) -> float:
    """Metres in one unit of height, which may come with a datum ("ft above MSL") or be a geopotential."""
    if per_gravity := _convert(text.replace("**", ""), "m2 s-2") if "s" in text and "2" in text else None:
        return per_gravity / _GRAVITY
    parts = re.findall(r"[^\W_]+", text.lower())
    metres = next(filter(None, map(length_unit, [text, *parts])), None)
    if metres is None and parts and not _DATUM.search(" ".join(parts)):
        raise InputError(f"The heights of {source} have the unit {text!r}, which is no length. State it as m or ft.")
    return metres or 1.0


def require_rain_unit(text: str, source: str) -> RainUnit:
    unit = rain_unit(text or "mm")
    if unit is None:
        remedy = "Convert reflectivity to rain first, or" if text.lower().startswith("dbz") else "If it is rain,"
        raise InputError(
            f"{source} has the units {text!r}, which are not those of rain. {remedy} give the reader option "
            "units=mm (or 0.1mm, cm, m, in, mm/h, mm/day, kg m-2 s-1)."
        )
    return unit


def refuse_rate_without_units(name: object, source: str) -> InputError:
    return InputError(
        f"{str(name)!r} in {source} is named like a rate but has no units. Give the reader option units=mm/h, "
        "or units=mm if it holds totals."
    )


def mm_per_step(unit: RainUnit, seconds: np.ndarray | None, period: float | None, source: str) -> np.ndarray:
    """The factor that turns each step's values into its total in mm. `seconds` are the steps' own lengths."""
    if unit.per_seconds is None or unit.is_total(period):
        return np.array(unit.mm)
    if period is None:
        raise InputError(
            f"{source} holds a rain rate, but does not tell how long a step lasts. Give the reader option "
            "period, such as period=1h or period=1D."
        )
    return np.asarray(unit.mm * (period if seconds is None else seconds) / unit.per_seconds)
