"""Campbell Scientific's TOA5 tables, defined in the LoggerNet manual."""

from dataclasses import replace

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.table import Table


def _named(table: Table, options: Options) -> tuple[Table, Options]:
    """The first line names the station."""
    cells = table.preamble[0][1] if table.preamble else []
    if cells[:1] == ["TOA5"] and len(cells) > 1:
        table = replace(table, preamble=[(1, ["station", cells[1]])])
    return table, options


LAYOUTS = [
    Layout("TOA5", {"time": "TIMESTAMP", "precip": r"(rain|prec|ppt).*tot.*"}, {"RECORD": r"\d+"}, prepare=_named)
]
