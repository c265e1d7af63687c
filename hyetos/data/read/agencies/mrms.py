"""NOAA's Multi-Radar Multi-Sensor grids, whose codes and periods are defined in NSSL's GRIB2 tables."""

import re
from typing import Any

_DISCIPLINE = "209"
_MISSING, _NO_COVERAGE = -1.0, -3.0
_RATE_EVERY = 120.0  # seconds


def attributes(tags: dict[str, str]) -> dict[str, Any]:
    """What the tables say of a message, and the message itself does not."""
    if tags.get("GRIB_DISCIPLINE") != _DISCIPLINE:
        return {}
    attrs: dict[str, Any] = {"missing_value": [_MISSING, _NO_COVERAGE], "time_label": "end"}
    if found := re.search(r"QPE_?(\d+)([HM])", tags["GRIB_ELEMENT"]):
        return attrs | {"period_seconds": int(found[1]) * (3600.0 if found[2] == "H" else 60.0)}
    if "PrecipRate" in tags["GRIB_ELEMENT"]:
        return attrs | {"period_seconds": _RATE_EVERY, "period_basis": "spacing"}
    return {}
