"""Radar composites in KNMI's own HDF5 format."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.read.images import image_grid, plain_attrs
from hyetos.errors import InputError


def recognises(file: Any) -> bool:
    return "geographic" in file and "image1" in file


def _time(text: str) -> pd.Timestamp:
    date, clock = text.split(";")
    return pd.Timestamp(date) + pd.Timedelta(clock)  # which may be 24:00


def open_composite(path: Path, file: Any, wanted: str | None) -> xr.Dataset:
    groups = ("overview", "geographic", "geographic/map_projection", "image1", "image1/calibration")
    said, image = plain_attrs(*map(file.get, groups)), file["image1/image_data"]
    formula = re.fullmatch(r"GEO=([-\d.eE]+)\*PV\+?([-\d.eE]+)?", said["calibration_formulas"].replace(" ", ""))
    if formula is None or ("image2" in file and "image_datetime_valid" in said):
        raise InputError(
            f"{path.name} is a forecast or has an unknown calibration. Use one of KNMI's observed products."
        )
    # Older files give the Earth's axes in km, and newer ones in metres with units=km.
    crs = re.sub(r"\+units=km", "", said["projection_proj4_params"])
    crs = re.sub(r"(\+[ab]=)(\d{4}\.\d+)", lambda axis: f"{axis[1]}{1000 * float(axis[2]):.1f}", crs)
    y, x = (
        1000 * float(said[f"geo_pixel_size_{axis}"]) * (np.arange(count) + float(said[f"geo_{along}_offset"]) + 0.5)
        for axis, along, count in zip("yx", ("row", "column"), image.shape, strict=True)
    )
    quantity, _, units = said["image_geo_parameter"].lower().partition("_[")
    attrs = {"units": units.rstrip("]"), "crs": crs, "scale_factor": float(formula[1])}
    attrs["add_offset"] = float(formula[2] or 0)
    attrs["nodata"] = [said[key] for key in ("calibration_missing_data", "calibration_out_of_image") if key in said]
    start, end = (_time(said[f"product_datetime_{edge}"]) for edge in ("start", "end"))
    return image_grid(path, image, y, x, wanted or quantity, attrs, start, end)
