"""The messages of a GRIB file, from the tags that GDAL gives its bands (WMO Manual on Codes, FM 92)."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hyetos.data.names import is_rain_name, listing
from hyetos.data.read.agencies import mrms
from hyetos.data.time.intervals import Intervals
from hyetos.data.units import rain_unit
from hyetos.errors import InputError

_END_OF_INTERVAL = {"8": 15, "11": 18, "12": 17}  # by template, its position among the template's values
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}  # code table 4.4
_ACCUMULATION = 1  # code table 4.10
_TOTALS = ("APCP", "TP", "TPRATE")


class Messages(NamedTuple):
    name: str
    bands: list[int]
    times: np.ndarray
    bounds: Intervals | None
    attrs: dict[str, Any]


class _Message(NamedTuple):
    name: str
    start: pd.Timestamp | None
    end: pd.Timestamp
    attrs: dict[str, Any]


def _message(tags: dict[str, str]) -> _Message:
    name, units = tags["GRIB_ELEMENT"], tags.get("GRIB_UNIT", "").strip("[]")
    values = [int(value) for value in tags.get("GRIB_PDS_TEMPLATE_ASSEMBLED_VALUES", "").split()]
    start, end = None, pd.Timestamp(int(tags["GRIB_VALID_TIME"].split()[0]), unit="s")
    attrs: dict[str, Any] = {"long_name": tags.get("GRIB_COMMENT", "").partition("[")[0].strip()}
    if at := _END_OF_INTERVAL.get(tags.get("GRIB_PDS_PDTN", "")):
        name, end = re.sub(r"\d+[a-z]?$", "", name), pd.Timestamp(*values[at : at + 6])
        process, _, unit, length = values[at + 8 : at + 12]
        start = end - pd.Timedelta(seconds=length * _SECONDS[unit]) if unit in _SECONDS else None
        if process == _ACCUMULATION and units == "kg/(m^2*s)":
            units = "kg m-2"  # a rate, summed over time
    elif name == "TP":  # GDAL tells no interval for the first edition
        attrs["GRIB_stepType"] = "accum"
    if "CENTER=98" in tags.get("GRIB_IDS", "") and values[:2] == [1, 193]:  # in ECMWF's own table
        name, units, attrs["long_name"] = "TP", "m", "Total precipitation"
    return _Message(name, start, end, attrs | {"units": units} | mrms.attributes(tags))


def choose_messages(tags: list[dict[str, str]], wanted: str | None, source: str) -> Messages:
    messages = [_message(each) for each in tags]
    kinds = {message.name: message.attrs for message in messages}
    if wanted:
        names = [name for name in kinds if name.lower() == wanted.lower()]
    else:
        rain = [name for name, said in kinds.items() if is_rain_name(said["long_name"]) and rain_unit(said["units"])]
        names = [name for name in kinds if name in _TOTALS] or rain or list(kinds)
    if len(names) != 1:
        raise InputError(f"{source} holds {listing(kinds)}. Choose its rain with the reader option variable.")
    bands = [band for band, message in enumerate(messages, 1) if message.name == names[0]]
    start, end = (np.array([messages[band - 1][edge] for band in bands], "datetime64[ns]") for edge in (1, 2))
    return Messages(names[0], bands, end, None if np.isnat(start).any() else Intervals(start, end), kinds[names[0]])
