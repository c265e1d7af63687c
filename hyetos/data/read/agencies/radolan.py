"""RADOLAN radar composites, which the Deutscher Wetterdienst defines in its Kompositformat."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.crs import parse_crs
from hyetos.data.lazy import lazy_grid
from hyetos.data.read.files import reading
from hyetos.data.sites import LONLAT, transform
from hyetos.errors import InputError, require

_PROJECTION = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10"
SPHERE = f"{_PROJECTION} +R=6370040 +units=m"
_ELLIPSOID = f"{_PROJECTION} +ellps=WGS84 +units=m"  # from format version 5
_CORNER_KM = (-523.4622, -4658.6447)  # south-west corner of the national grid on the sphere
_REFLECTIVITY = ("RX", "WX", "EX", "WN", "PG", "PC")
_NOT_RAIN = {"RE": "the share of solid precipitation", "FS": "snow", "FQ": "snow", "WW": "warning levels"}
_NOT_RAIN |= dict.fromkeys(_REFLECTIVITY, "reflectivity")
_SECONDS = {"RY": 300.0, "YW": 300.0, "RZ": 300.0, "RW": 3600.0, "RH": 3600.0, "RQ": 3600.0, "SF": 86400.0}
_WEEKS = ("W1", "W2", "W3", "W4")  # their interval counts tens of minutes
_HEADER = re.compile(rb"[A-Z][A-Z0-9]\d{15}BY")


def is_composite(start: bytes) -> bool:
    return bool(_HEADER.match(start))


def _check_product(product: str, source: str) -> None:
    if product in _NOT_RAIN:
        raise InputError(f"{source} holds {_NOT_RAIN[product]}, not rain. Use a product such as RW, RY, YW or SF.")


def attributes(data: xr.Dataset, name: str, source: str) -> dict[str, Any]:
    """Of a composite that wradlib opened: it holds rates, and names only its product."""
    if "radarid" not in data.attrs:
        return {}
    _check_product(name, source)
    return {"period_seconds": _SECONDS[name], "period_basis": "spacing"} if name in _SECONDS else {}


def ascii_attributes(name: str, west: float, south: float, size: float, whole: bool) -> dict[str, Any]:
    """Of an ESRI ASCII grid without a CRS, if it starts at the national grid's corner."""
    if size != 1000 or np.abs(np.array([west, south]) - 1000 * np.array(_CORNER_KM)).max() > 2:
        return {}
    attrs: dict[str, Any] = {"crs": SPHERE}
    if whole and (found := re.match(r"(RW|SF)[-_]\d{8}", name)):
        attrs |= {"units": "0.1mm", "period_seconds": _SECONDS[found[1]], "time_label": "end"}
    return attrs


def _wradlib(path: Path) -> Any:
    return require("wradlib", "radolan", f"Reading the RADOLAN file {path.name}")


def _read_cells(path: Path, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    values, header = _wradlib(path).io.read_radolan_composite(str(path), missing=-9999)
    values = np.where(values == -9999, np.nan, values)
    values.flat[header.get("cluttermask", [])] = np.nan
    return values[np.ix_(rows, columns)][None]


def open_composite(path: Path) -> xr.Dataset:
    wradlib = _wradlib(path)
    with reading(path.name):
        with wradlib.io.radolan.get_radolan_filehandle(str(path)) as file:
            header = wradlib.io.radolan.parse_dwd_composite_header(wradlib.io.radolan.read_radolan_header(file))
        _check_product(header["producttype"], path.name)
        on_sphere = header.get("formatversion", 3) < 5
        crs = parse_crs(SPHERE if on_sphere else _ELLIPSOID)
        x, y = wradlib.georef.get_radolan_coordinates(header["nrow"], header["ncol"], mode="center", crs="trig")
        x, y = 1000 * x, 1000 * y
        if not on_sphere:
            x, y = _centred_on_ellipsoid(x, y, crs)
        time = np.array([header["datetime"].replace(tzinfo=None)], "datetime64[ns]")
        time += np.timedelta64(header.get("predictiontime", 0), "m")
    seconds = float(header["intervalseconds"])
    seconds *= 10 if header["producttype"] in _WEEKS and seconds < 7 * 86400 else 1
    attrs = {"units": "mm", "crs": crs, "period_seconds": seconds}
    if seconds >= 3600:
        attrs["time_label"] = "end"
    return lazy_grid(partial(_read_cells, path.resolve()), time, y, x, np.float32, "precip", attrs).to_dataset()


def _centred_on_ellipsoid(x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    """Both versions of the grid are laid out from 9° E, 51° N."""
    anchor = np.array([9.0]), np.array([51.0])
    old, new = transform(*anchor, LONLAT, parse_crs(SPHERE)), transform(*anchor, LONLAT, crs)
    return x + new[0] - old[0], y + new[1] - old[1]


def recognise_axes(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Cell centres in metres on `SPHERE`, if the axes are the national grid's corners or centres in km."""
    if min(x.size, y.size) < 2 or not (-700 < x.min() < 700 and -5100 < y.min() < -3500):
        return None
    for to_centre in (0.5, 0.0):
        cells = np.concatenate([x - _CORNER_KM[0], y - _CORNER_KM[1]]) + to_centre - 0.5
        if np.abs(cells - np.round(cells)).max() < 2e-3:
            return 1000 * (x + to_centre), 1000 * (y + to_centre)
    return None
