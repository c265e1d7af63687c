"""Canada's daily climate data, defined in the legend of Environment and Climate Change Canada's bulk downloads."""

from hyetos.data.read.agencies.layout import Layout

LAYOUTS = [
    Layout(
        "ECCC daily",
        {"station": "Climate ID", "time": "Date/Time", "precip": r"Total Precip \(mm\)"},
        rejected={"Total Precip Flag": "[ACFLM]"},  # accumulated, of uncertain amount, or missing
    )
]
