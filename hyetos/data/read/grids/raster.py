"""What GDAL reads: GeoTIFF, ESRI ASCII and GRIB, also gzipped."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.lazy import lazy_grid
from hyetos.data.read.agencies import gpm, radolan
from hyetos.data.read.files import format_of, reading
from hyetos.data.read.grids.grib import choose_messages
from hyetos.data.time.file_names import dates_in_names
from hyetos.data.time.intervals import EDGES, with_intervals
from hyetos.errors import InputError, require

_BY_SUFFIX = {".asc": "AAIGrid", ".bil": "EHdr", ".img": "HFA", ".hgt": "SRTMHGT"}
_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # or each of a folder's files would list all the others
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    "GRIB_NORMALIZE_UNITS": "NO",
}


def driver_for(path: Path, start: bytes) -> str | None:
    if format_of(start) == "raster":
        return "GTiff"
    if re.match(rb"(?s).{0,80}GRIB...[\x01\x02]", start):  # a bulletin's header may come first
        return "GRIB"
    return "AAIGrid" if start.lstrip().lower().startswith(b"ncols") else _BY_SUFFIX.get(path.suffix.lower())


@dataclass(frozen=True)
class _File:
    """Open only while it is read, so that a series may have any number of files."""

    address: str
    driver: str

    @contextmanager
    def opened(self) -> Iterator[Any]:
        name = Path(self.address).name
        rasterio = require("rasterio", "geotiff", f"Reading {name}")
        with reading(name), warnings.catch_warnings(), rasterio.Env(**_SETTINGS):
            warnings.filterwarnings("ignore", "Dataset has no geotransform")
            with rasterio.open(self.address, driver=self.driver) as raster:
                yield raster

    def read(self, bands: np.ndarray, dtype: Any, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Any:
        window = (int(rows.min()), int(rows.max()) + 1), (int(columns.min()), int(columns.max()) + 1)
        with self.opened() as raster:
            box = raster.read(bands[steps].tolist(), window=window, masked=True, out_dtype=dtype).filled(np.nan)
        if box.shape[1:] == (rows.size, columns.size) and (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
            return box
        return box[:, (rows - rows.min())[:, None], columns - columns.min()]


def _tags(raster: Any, band: int, source: str) -> dict[str, Any]:
    tags: dict[str, Any] = raster.tags() | raster.tags(band)
    # Some writers put GDAL's own XML into a tag.
    for name, more, text in re.findall(r'<Item name="([^"]*)"([^>]*)>([^<]*)', tags.pop("GDAL_METADATA", "")):
        tags |= {name: text} | ({"units": unit[1]} if (unit := re.search(r'unit="([^"]*)"', more)) else {})
    if len({*zip(raster.scales, raster.offsets, strict=True)}) > 1:
        raise InputError(f"The bands of {source} have different scales. Save them as files of their own.")
    if (raster.scales[0], raster.offsets[0]) != (1, 0):
        tags |= {"scale_factor": raster.scales[0], "add_offset": raster.offsets[0]}
    stated = {"units": raster.units[band - 1], "long_name": raster.descriptions[band - 1]}
    return tags | {key: text for key, text in stated.items() if text}


def _with_times(grid: xr.DataArray, raster: Any, tags: dict[str, Any]) -> xr.DataArray:
    """From the tags, of the file or of the netCDF that it was made from, or from the bands' names."""
    grid = grid.drop_vars("time").rename(time="band")
    if "time_end" in tags:
        return grid.assign_coords({key: np.datetime64(tags[key], "ns") for key in ("time", *EDGES)})
    if "NETCDF_DIM_time" in tags and "time#units" in tags:
        counts = [float(raster.tags(band)["NETCDF_DIM_time"]) for band in raster.indexes]
        attrs = {"units": tags["time#units"], "calendar": tags.get("time#calendar", "standard")}
        return grid.assign_coords(time=("band", counts, attrs))
    if all(raster.descriptions) and (dates := dates_in_names(list(raster.descriptions))):
        stated = {"period_seconds": dates.period} if dates.period else {}
        return grid.assign_coords(time=("band", dates.times)).assign_attrs(stated)
    return grid


def open_raster(path: Path, driver: str, zipped: bool, wanted: str | None) -> xr.Dataset:
    file = _File("/vsigzip/" * zipped + str(path.resolve()), driver)
    with file.opened() as raster:
        affine, stored = raster.transform, np.dtype(raster.dtypes[0])
        if affine.is_identity:
            raise InputError(f"{path.name} is a picture without coordinates. Export it as a GeoTIFF.")
        if affine.b or affine.d:
            raise InputError(f"The rows of {path.name} do not run along its x axis. Straighten it with gdalwarp.")
        x = affine.c + affine.a * (np.arange(raster.width) + 0.5)
        y = affine.f + affine.e * (np.arange(raster.height) + 0.5)
        dtype = np.float32 if driver == "GRIB" or np.can_cast(stored, np.float32) else np.float64
        crs = {"crs": raster.crs.to_wkt()} if raster.crs else {}

        def grid(bands: Any, times: Any, name: str, attrs: dict[str, Any]) -> xr.DataArray:
            return lazy_grid(partial(file.read, np.array(bands), dtype), times, y, x, dtype, name, attrs | crs)

        if driver == "GRIB":
            found = choose_messages([raster.tags(band) for band in raster.indexes], wanted, path.name)
            series = grid(found.bands, found.times, wanted or found.name, found.attrs)
            return with_intervals(series, found.bounds).to_dataset()
        tags = _tags(raster, 1, path.name)
        if "hyetos_format" in tags:  # its bands are variables
            maps = {
                name: grid([band], None, name, {"units": unit or ""})
                for band, name, unit in zip(raster.indexes, raster.descriptions, raster.units, strict=True)
            }
            times = {key: np.datetime64(tags[key], "ns") for key in ("time", *EDGES) if key in tags}
            return xr.Dataset(maps, times, {"hyetos_format": tags["hyetos_format"]})
        whole = stored.kind in "iu"
        tags = (gpm.gis_attributes(path.name) if whole else {}) | tags
        if not crs:
            tags |= radolan.ascii_attributes(path.name, raster.bounds.left, raster.bounds.bottom, affine.a, whole)
        if wanted in raster.descriptions and wanted:
            band = raster.descriptions.index(wanted) + 1
            return grid([band], None, wanted, _tags(raster, band, path.name)).to_dataset()
        series = grid(raster.indexes, np.arange(raster.count), "band_data", tags)
        return _with_times(series, raster, tags).to_dataset()
