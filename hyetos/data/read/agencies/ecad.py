"""The European Climate Assessment & Dataset, defined in the preamble of its files."""

from hyetos.data.read.agencies.layout import Layout

LAYOUTS = [Layout("ECA&D", {"date": "DATE", "precip": "RR"}, {"Q_RR": "[019]"}, "0.1mm", rejected={"Q_RR": "[19]"})]
