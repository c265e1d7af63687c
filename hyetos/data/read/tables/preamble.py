"""What the lines above a table's header say: the unit, the missing value, the zone and the station."""

import re
from itertools import pairwise

from hyetos.data.names import is_rain_name, is_station_id_name, is_zone, listing, role_of, split_unit, words
from hyetos.data.options import Options
from hyetos.data.read.tables.table import Table
from hyetos.data.units import rain_unit
from hyetos.errors import InputError

_UNIT = (
    r"(?<![\w.<>])((?:0[.,]0*1 ?|1/10+ ?|(?:tenths|hundredths)(?: of(?: an?)?)? )?"
    r"(?:mm|cm|mill[ií]m[eè]t[a-z]+|inch(?:es)?|pulgadas|(?<=[(\[])in(?=[)\]]))(?: ?/ ?(?:h|hr|hour|day))?)(?!\w|/)"
)
_UNITS_LINE = re.compile(r"\W*(units?|unidad(es)?|einheit|unite|enhet)(_|$)")
_MISSING = re.compile(
    r"(?i)(?:missing|no.?data|fill.?value|fehlwert|sin datos?)[a-z _]{0,25}[:=;(]? *(-?\d+(?:\.\d+)?)"
)
_ZONE = re.compile(
    r"(?i)(?:time ?zone|zeitzone|\btz|\btimes?(?:stamps?)? (?:are |is )?in)\b[\s:=;]*([\w/]*(?: ?[+-][\d:]+)?)"
)
_PLACE = ("station", "lon", "lat", "elevation")


def _lines(table: Table) -> list[str]:
    return [" ; ".join(cell.strip() for cell in cells if cell.strip()) for _, cells in table.preamble]


def stated_unit(table: Table, column: str, options: Options) -> str:
    """From the lines that describe the column, else from those on units, else from those on rain."""
    own = re.compile(rf"[\W\d]*{re.escape(column.strip())}(?!\w)")
    after_a_cue = r"(?:\bin |\ben |[(\[:=;] ?)"
    for is_about, cue in (
        (lambda line: column and own.match(line), ""),
        (lambda line: _UNITS_LINE.match(words(line)), ""),
        (lambda line: any(map(is_rain_name, line.split())), after_a_cue),
    ):
        found = (re.search(cue + _UNIT, line, re.IGNORECASE) for line in _lines(table) if is_about(line))
        units = {rain_unit(one[1]): one for one in found if one}
        if len(units) > 1:
            named = listing(one[1] for one in units.values())
            raise InputError(f"The preamble of {table.source} names the units {named}. Give the reader option units.")
        for unit, one in units.items():
            if unit != rain_unit("mm"):
                options.note(f"{table.source} was read in {one[1]}, since it says {one.string[:120]!r}.")
            return one[1]
    return ""


def stated_missing(table: Table) -> tuple[float, ...]:
    """Small numbers are the codes of flags, or counts."""
    marks = (float(number) for line in _lines(table) for number in _MISSING.findall(line))
    return tuple(mark for mark in marks if mark < 0 or re.fullmatch(r"[89]{2,}(\.\d+)?", str(mark)))


def stated_zone(table: Table) -> str:
    found = (zone.strip() for line in _lines(table) for zone in _ZONE.findall(line))
    return next((zone for zone in found if is_zone(zone) or re.fullmatch(r"[A-Z]{2,4}T|[+-][\d:]+", zone)), "")


def _role(name: str) -> str | None:
    return "station" if is_station_id_name(name) else role_of(name)


def stated_place(table: Table) -> dict[str, tuple[str, str]]:
    """For each role, a unit and a value. Values stand beside their names, or below them."""
    pairs = []
    rows = [(line, [cell.strip() for cell in cells if cell.strip()]) for line, cells in table.preamble]
    for _, cells in rows:
        if len(cells) == 2 and not _role(cells[1]):
            pairs.append((cells[0].strip("#:= "), cells[1]))
        elif len(cells) == 1:
            pairs += re.findall(r"^\W*([^:=]{1,40}?) *[:=] *(\S.*)$", cells[0])[: cells[0].lower().count("itude") < 2]
            pairs += re.findall(r"(?i)\b(l(?:at|ong)itude) *[:=]? *(-?\d+\.\d+)(?= +l|\s*$)", cells[0])
    names: list[str] = []
    for (line, cells), (below, values) in pairwise(rows):
        names = cells if sum(_role(cell) in _PLACE for cell in cells) > (len(cells) == 2) and len(cells) > 1 else names
        names = names if below == line + 1 and len(values) == len(names) else []
        pairs += zip(names, values, strict=False) if len(names) > 2 or all(map(_role, names)) else ()
    # The last value wins, as the latest place does, and so does an id over a name.
    pairs.sort(key=lambda pair: is_station_id_name(pair[0]))
    found = {role: (split_unit(name)[1], value) for name, value in pairs if (role := _role(name)) in _PLACE}
    return {str(role): pair for role, pair in found.items() if role == "station" or re.search(r"^\W?\d", pair[1])}
