"""NASA's IMERG and TRMM files. The GeoTIFFs' scale is stated on the GPM data directory's page for IMERG GIS."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.time.axis import TimeAxis, period_between
from hyetos.data.time.periods import SECOND, parse_duration

_MAIN_ESTIMATES = ("precipitationCal", "precipitation")
_GIS_NAME = re.compile(r"3B-(HHR|DAY|MO)\b.*3IMERG\.(\d{8})-S(\d{6})-E(\d{6})\..*?V\d\d[A-Z]?\.(.*)tif", re.IGNORECASE)
_GIS_MISSING = 29999


def gis_attributes(name: str) -> dict[str, Any]:
    """Of a GeoTIFF of whole numbers, whose name alone tells their scale and their time."""
    if not (found := _GIS_NAME.search(name)):
        return {}
    kind, date, first, last, rest = found.groups()
    start, end = pd.Timestamp(date + first), pd.Timestamp(date + last) + pd.Timedelta(seconds=1)
    # The scale of monthly files and of the final run's plain files differs between runs, so it must be given.
    units = "scaled whole numbers"
    if kind.upper() == "MO":
        end = start + pd.DateOffset(months=1)
    elif length := re.fullmatch(r"(\d+(?:min|hr|day))\.(?:(?:liquid|ice|tp)\.)?", rest):
        start, units = end - pd.Timedelta(seconds=parse_duration(length[1], "period")), "0.1mm"
    elif quantity := re.fullmatch(r"(?:total|liquid|ice)\.(accum|rate)\.", rest):
        units = "0.1mm" if quantity[1] == "accum" else "0.1mm/h"
    times = {"time": start, "time_start": start, "time_end": end}
    return {"units": units, "nodata": _GIS_MISSING, "long_name": "precipitation", **times}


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
