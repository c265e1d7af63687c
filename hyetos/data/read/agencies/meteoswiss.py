"""Switzerland's station data, defined in MeteoSwiss's list of parameters."""

from hyetos.data.read.agencies.layout import Layout

_COLUMNS = {"station": "station_abbr|stn", "time": "reference_timestamp|time"}
LAYOUTS = [
    Layout("MeteoSwiss daily", _COLUMNS | {"precip": "rre150d0"}, day_starts=6),
    Layout("MeteoSwiss", _COLUMNS | {"precip": "rre150[hz]0"}),
]
