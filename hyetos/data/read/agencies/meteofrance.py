"""France's climatological data, defined in Météo-France's description of their fields."""

from hyetos.data.read.agencies.layout import Layout

_DOUBTFUL = "2"
LAYOUTS = [
    Layout(
        "Météo-France daily",
        {"station": "NUM_POSTE", "date": "AAAAMMJJ", "precip": "RR"},
        rejected={"QRR": _DOUBTFUL},
        day_starts=6,
    ),
    Layout(
        "Météo-France hourly",
        {"station": "NUM_POSTE", "time": "AAAAMMJJHH", "precip": "RR1"},
        rejected={"QRR1": _DOUBTFUL},
    ),
]
