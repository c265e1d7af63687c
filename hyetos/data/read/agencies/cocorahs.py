"""The daily reports of the CoCoRaHS volunteers, whose export states neither its unit nor its zone."""

from hyetos.data.read.agencies.layout import Layout

LAYOUTS = [
    Layout(
        "CoCoRaHS",
        {"station": "StationNumber", "date": "ObservationDate", "time": "ObservationTime", "precip": "TotalPrecipAmt"},
        units="mm or inches",
        zone="local",
    )
]
