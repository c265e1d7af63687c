"""Spain's daily values, defined in the metadata of AEMET OpenData."""

import pandas as pd

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.cells import labels, matching
from hyetos.data.read.tables.rain import without_flagged
from hyetos.data.read.tables.table import Table


def _without_totals_after_gaps(table: Table, options: Options) -> tuple[Table, Options]:
    """The rain of days marked "Acum" is in the next reading."""
    rain = options.columns["precip"]
    carried = matching(table.frame[rain], "Acum")
    follows = pd.Series(carried).groupby(labels(table.frame[options.columns["station"]])).shift(fill_value=False)
    return without_flagged(table, rain, carried | follows.to_numpy(bool), rain, options), options


LAYOUTS = [
    Layout(
        "AEMET daily",
        {"station": "indicativo", "date": "fecha", "precip": "prec"},
        day_starts=7,
        prepare=_without_totals_after_gaps,
    )
]
