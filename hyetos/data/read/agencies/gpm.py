"""NASA's IMERG and TRMM files, which state their time in a header and carry several estimates."""

import re

import numpy as np
import xarray as xr

from hyetos.data.time.axis import TimeAxis, period_between
from hyetos.data.time.periods import SECOND

_MAIN_ESTIMATES = ("precipitationCal", "precipitation")


def _header(data: xr.Dataset) -> str:
    return " ".join(str(value) for key, value in data.attrs.items() if str(key).endswith("FileHeader"))


def main_variable(data: xr.Dataset) -> str | None:
    return next((name for name in _MAIN_ESTIMATES if name in data), None) if _header(data) else None


def granule(data: xr.Dataset) -> TimeAxis | None:
    """The one step of a granule, labelled by its start."""
    stamps = [re.search(rf"{end}GranuleDateTime=([-\d]{{10}}T[:\d]{{8}})", _header(data)) for end in ("Start", "Stop")]
    if not (stamps[0] and stamps[1]):
        return None
    start, stop = (np.array([stamp[1]], "datetime64[ns]") for stamp in stamps if stamp)
    return TimeAxis(start, None, period_between(start, stop + SECOND), "start")
