"""Australia's daily rainfall, defined in the notes to the Bureau of Meteorology's product IDCJAC0009."""

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.table import Table


def _note_day(table: Table, options: Options) -> tuple[Table, Options]:
    if not options.label:
        options.note(
            "The Bureau of Meteorology's days end at 9 am local time on their date, near midnight UTC. Beside a "
            "grid of UTC days, give the gauges the reader option label=end."
        )
    return table, options


LAYOUTS = [Layout("BoM daily", {"precip": r"Rainfall amount .*"}, {"Product code": "IDCJAC0009"}, prepare=_note_day)]
