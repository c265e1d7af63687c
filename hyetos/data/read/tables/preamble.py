"""What the lines above a table's header say: the missing value, the zone and the station."""

import re
from itertools import pairwise

from hyetos.data.names import is_station_id_name, is_zone, role_of, split_unit
from hyetos.data.read.tables.table import Table

_MISSING = r"(?:missing|no.?data|fill.?value|fehlwert|sin datos?)"
_NUMBER = r"(-?\d+(?:\.\d+)?)"
_ZONE = re.compile(
    r"(?i)(?:time ?zone|zeitzone|zeitbezug|\btz|\btimes?(?:stamps?)?(?: are| is)?(?: given)?(?: in)?)\b(?! ?zone)"
    r"[\s:=;]*([\w/]*(?: ?[+-][\d:]+)?)"
)
_PLACE = ("station", "lon", "lat", "elevation")


def lines(table: Table) -> list[str]:
    return [" ; ".join(cell.strip() for cell in cells if cell.strip()) for _, cells in table.preamble]


def stated_missing(table: Table) -> tuple[float, ...]:
    """Small numbers are the codes of flags, and a number after "missing" may be a count."""
    text = "\n".join(lines(table))
    after = map(float, re.findall(rf"(?i){_MISSING}[a-z _]{{0,25}}[:=;(]? *{_NUMBER}", text))
    before = map(float, re.findall(rf"(?i){_NUMBER} *(?:=|means|indicates|denotes|marks) *{_MISSING}", text))
    marks = [mark for mark in after if mark < 0 or re.fullmatch(r"([89]{2,}|7{3,})(\.\d+)?", str(mark))]
    return (*marks, *(mark for mark in before if not 0 <= mark < 99))


def stated_zone(table: Table) -> str:
    found = (zone.strip() for line in lines(table) for zone in _ZONE.findall(line))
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
