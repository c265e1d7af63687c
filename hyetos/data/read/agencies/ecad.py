"""The European Climate Assessment & Dataset, by the preamble of its files."""

from hyetos.data.read.agencies.layout import Layout

LAYOUTS = [Layout("ECA&D", {"date": "DATE", "precip": "RR"}, {"Q_RR": "[019]"}, "0.1mm", rejected={"Q_RR": "[19]"})]
