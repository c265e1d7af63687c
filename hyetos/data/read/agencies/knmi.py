"""The Netherlands' station data, defined in the preamble of KNMI's files."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.table import Table

_SITE = re.compile(r"#? *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?\d+\.\d+)")
_COLUMNS = {"station": "#? ?STN", "date": "YYYYMMDD"}


def _placed(table: Table, options: Options) -> tuple[Table, Options]:
    """The preamble may list the stations."""
    found = (_SITE.match(" ".join(cells)) for _, cells in table.preamble)
    sites = {site[1]: site.groups()[1:] for site in found if site}
    if sites:
        places = pd.DataFrame(sites, ["lon", "lat", "elevation"]).T.reindex(table.frame[options.columns["station"]])
        table = replace(table, frame=table.frame.assign(**{name: places[name].to_numpy() for name in places}))
    return replace(table, preamble=[]), options


_TENTHS: dict[str, Any] = {"units": "0.1mm", "codes": {"-1": "0"}, "prepare": _placed}  # -1 is below 0.05 mm
LAYOUTS = [
    Layout("KNMI hourly", _COLUMNS | {"hour": "HH?", "precip": "RH"}, **_TENTHS),
    Layout("KNMI daily", _COLUMNS | {"precip": "RH"}, **_TENTHS),
    Layout("KNMI rain stations", _COLUMNS | {"precip": "RD"}, day_starts=-16, **_TENTHS),
]
