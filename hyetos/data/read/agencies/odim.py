"""Radar composites in ODIM HDF5, the format that EUMETNET's OPERA defines."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from hyetos.data.names import listing
from hyetos.data.read.images import image_grid, plain_attrs
from hyetos.errors import InputError

_UNITS = {"ACRR": "mm", "RATE": "mm/h", "DBZH": "dBZ", "TH": "dBZ"}  # in the order of choice


def recognises(file: Any) -> bool:
    return "what" in file and "dataset1" in file


def _time(what: dict[str, Any], prefix: str) -> pd.Timestamp | None:
    date, clock = what.get(f"{prefix}date"), what.get(f"{prefix}time", "0000")
    return None if date is None else pd.Timestamp(date) + pd.Timedelta(f"{clock[:2]}h {clock[2:4]}min")


def _centres(corners: np.ndarray, count: int, size: float) -> np.ndarray:
    """Around the middle, since services give corners or the corner cells' centres, and round them."""
    extent = corners[1] - corners[0]
    size = np.copysign(size, extent) if abs(abs(extent) / size - count) < 0.05 * count + 1.5 else extent / count
    return corners.mean() + size * (np.arange(count) - (count - 1) / 2)


def open_composite(path: Path, file: Any, wanted: str | None) -> xr.Dataset:
    where = plain_attrs(file.get("where"), file["dataset1"].get("where"))
    if "projdef" not in where:
        raise InputError(f"{path.name} holds a radar's scans, not a map. Use a composite, or make one with wradlib.")
    maps: dict[str, tuple[Any, dict[str, Any]]] = {}
    for dataset in (file[name] for name in file if name.startswith("dataset")):
        for data in (dataset[name] for name in dataset if name.startswith("data")):
            what = plain_attrs(file["what"], dataset.get("what"), data.get("what"))
            maps[data.name if what["quantity"] in maps else what["quantity"]] = data["data"], what
    name = wanted or next((quantity for quantity in _UNITS if quantity in maps), None)
    if name not in maps or (not wanted and sum(what["quantity"] == name for _, what in maps.values()) > 1):
        raise InputError(f"{path.name} holds {listing(maps)}. Choose its rain with the reader option variable.")
    image, what = maps[str(name)]
    crs = pyproj.CRS(where["projdef"])
    pair = ("UL", "LR") if "UL_lon" in where else ("LL", "UR")
    east, north = np.array([[where[f"{corner}_{axis}"] for corner in pair] for axis in ("lon", "lat")], float)
    if crs.is_projected:
        east, north = pyproj.Proj(crs)(east, north)
    x = _centres(east, image.shape[1], float(where["xscale"]))
    y = _centres(np.sort(north)[::-1], image.shape[0], float(where["yscale"]))
    attrs: dict[str, Any] = {key: what[key] for key in ("nodata", "undetect") if key in what}
    attrs |= {"scale_factor": what.get("gain", 1), "add_offset": what.get("offset", 0), "crs": where["projdef"]}
    attrs["units"] = _UNITS.get(what["quantity"], what["quantity"])
    start, end = _time(what, "start"), _time(what, "end")
    if what["quantity"] == "ACRR" and start and end and start < end:
        return image_grid(path, image, y, x, str(name), attrs, start, end)
    if start and end and start < end:  # the scans' window is a step's length only where no other file tells it
        attrs |= {"period_seconds": (end - start).total_seconds(), "period_basis": "spacing"}
    return image_grid(path, image, y, x, str(name), attrs, None, _time(what, ""))
