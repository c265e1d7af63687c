"""The tab-separated tables of the US Geological Survey, defined in its description of RDB and of parameter 00045."""

from dataclasses import replace

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.cells import matching
from hyetos.data.read.tables.table import Table


def _plain(table: Table, options: Options) -> tuple[Table, Options]:
    """Without the rows that give the columns' widths. Here CST is the American one."""
    frame = table.frame[~matching(table.frame[options.columns["station"]], r"\d+s")]
    return replace(table, frame=frame.replace({"tz_cd": {"CST": "-06:00", "AST": "-04:00"}}), preamble=[]), options


LAYOUTS = [
    Layout(
        "USGS",
        {"station": "site_no", "time": "datetime", "precip": r"\d+_00045(_00006)?"},
        units="in",
        codes={"Eqp|Ice|Ssn|Dis|Mnt|Dry": ""},
        prepare=_plain,
    )
]
