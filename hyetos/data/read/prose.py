"""The unit that a source states in words: in a table's preamble, or in the description of an array."""

import re

from hyetos.data.names import is_rain_name, listing, words
from hyetos.data.options import Options
from hyetos.data.units import rain_unit
from hyetos.errors import InputError

_UNIT = (
    r"(?<![\w.<>])((?:0[.,]0*1 ?|1/10+ ?|(?:tenths|hundredths)(?: of(?: an?)?)? )?"
    r"(?:mm|cm|mill[ií]m[eè]t[a-z]+|inch(?:es)?|pulgadas|(?<=[(\[])in(?=[)\]]))(?: ?/ ?(?:h|hr|hour|day))?)(?!\w|/)"
)
_AFTER_A_CUE = r"(?:\bin |\ben |[(\[:=;] ?)"
_UNITS_LINE = re.compile(r"(?i)\W*(?:units?|unidad(?:es)?|einheit|unit[eé]|enhet)(?![a-z])(?: *[:=;] *(.*))?")
_ALL_VALUES = re.compile(r"((all|alle|the)_)?(values|data|amounts|readings|totals|angaben|werte|valores|valeurs)_")
_SCALED = re.compile(r"(?i)(?:scal(?:e|ing)[ _]?factor|multiplier|(?:multiply|divide)\b[a-z ]*)\W*(10+|0[.,]0*1)(?!\d)")


def _is_about(line: str, column: str) -> bool:
    return bool(column and re.match(rf"[\W\d]*{re.escape(column.strip())}(?!\w)", line))


def _is_about_rain(line: str) -> bool:
    return any(map(is_rain_name, line.split()))


def _unit_of_line(line: str, cue: str) -> str:
    if found := re.search(cue + _UNIT, line, re.IGNORECASE):
        return line_unit if (line_unit := _after_units(line)) and rain_unit(line_unit) else found[1]
    # A lone word after "Units:" is one, known or not.
    text = _after_units(line)
    return text if rain_unit(text) or re.fullmatch(r"(?i)(?!metric$|si$)[a-z]+", text) else ""


def _after_units(line: str) -> str:
    found = _UNITS_LINE.match(line)
    return (found[1] or "").strip() if found else ""


def stated_unit(lines: list[str], column: str, source: str, options: Options) -> str:
    """From the lines that describe the column, else from those on units, on rain, or on all values."""
    for is_about, cue in (
        (lambda line: _is_about(line, column), ""),
        (_UNITS_LINE.match, ""),
        (_is_about_rain, _AFTER_A_CUE),
        (lambda line: _ALL_VALUES.match(words(line)), _AFTER_A_CUE),
    ):
        said = [(text, line) for line in lines if is_about(line) and (text := _unit_of_line(line, cue))]
        units = {rain_unit(text): (text, line) for text, line in said if rain_unit(text) or len(said) == 1}
        if len(units) > 1:
            named = listing(text for text, _ in units.values())
            raise InputError(f"The description of {source} names the units {named}. Give the reader option units.")
        for unit, (text, line) in units.items():
            if unit not in (None, rain_unit("mm")):
                options.note(f"{source} was read in {text}, since it says {line[:120]!r}.")
            return text
    return ""


def refuse_scale(lines: list[str], column: str, units: str, source: str) -> None:
    """A factor in words may or may not have been applied, unless the unit has it too."""
    if re.search(r"(?i)^\d|tenth|hundredth", units):
        return
    for line in lines:
        found = _SCALED.search(line)
        is_general = found and (not words(line[: found.start()]) or _ALL_VALUES.match(words(line)))
        if found and (is_general or _is_about(line, column) or _is_about_rain(line)):
            raise refuse_vague_scale(repr(line[:120]), source)


def refuse_vague_scale(stated: str, source: str) -> InputError:
    return InputError(
        f"{source} states {stated}, which may multiply or divide. Say what one of its numbers stands for with the "
        "reader option units, such as units=0.1mm."
    )
