"""Results as netCDF, CSV or GeoTIFF, chosen by the file's suffix."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.read.origins import FILES, without_files
from hyetos.data.time.intervals import EDGES
from hyetos.data.write.atomic import PathLike, atomic_paths, check_writable, refuse_replacing
from hyetos.data.write.cf import BOUNDS
from hyetos.data.write.output import write_csv, write_netcdf
from hyetos.errors import InputError, require
from hyetos.fitting.labelling import PREDICTION_ATTRS
from hyetos.models.space_time.spells import HEALTH
from hyetos.products.cell_weights import grid_axes

NETCDF, CSV, GEOTIFF = (".nc", ".nc4"), (".csv",), (".tif", ".tiff")
MAX_CSV_VALUES = 200_000_000
_ROW_DIMS = ("time", "station", "catchment", "lat", "lon", "y", "x")


def check_suffix(path: PathLike, allowed: tuple[str, ...]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"Cannot tell the format of {path}. End its name with one of: {', '.join(allowed)}.")
    return suffix


def files_for(path: PathLike, times: Any) -> list[Path]:
    """The files that a result with these times, or None, is written to."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in GEOTIFF or times is None or len(times) == 1:
        return [target]
    return [target.with_stem(f"{target.stem}_{time:%Y%m%dT%H%M%S}") for time in times]


def name_files(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{len(paths):,} files, {paths[0]} to {paths[-1]}"


def check_csv_size(values: int) -> None:
    if values > MAX_CSV_VALUES:
        raise InputError(f"{values:,} values is above the limit of {MAX_CSV_VALUES:,} for CSV. Write netCDF.")


def write(data: xr.Dataset | xr.DataArray | pd.DataFrame, path: PathLike) -> list[Path]:
    """Write a prediction, exceedance probabilities, catchment totals or (as CSV) a table, and return the files.

    A name that ends in .nc gives netCDF. .csv gives a row for each step and place. .tif gives a GeoTIFF with
    a band for each map; with several steps, each gets a file with its time in the name.

    Parameters
    ----------
    data
        What to write.
    path
        Its suffix chooses the format.

    Examples
    --------
    >>> [path.name for path in hy.write(rain, "rain.nc")]
    ['rain.nc']
    """
    if isinstance(data, pd.DataFrame):
        check_suffix(path, CSV)
        write_csv(data.reset_index(drop=not any(data.index.names)), path)
        return [Path(path).expanduser()]
    suffix, target = check_suffix(path, NETCDF + CSV + GEOTIFF), check_writable(path)
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"Cannot write a {type(data).__name__}. Pass a prediction; a fit has fit.save.")
    paths = files_for(target, data.indexes.get("time"))
    refuse_replacing(paths, (data.attrs | data.encoding).get(FILES, "").splitlines())
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "values")
    data = without_files(data).drop_vars(BOUNDS, errors="ignore")
    data = data.assign_attrs(PREDICTION_ATTRS | data.attrs)
    if suffix in GEOTIFF:
        _write_geotiffs(data, paths)
    elif suffix in CSV:
        write_csv(_table(data), target)
    else:
        write_netcdf(data, target)
    return paths


def _spread(data: xr.Dataset, kept: tuple[str, ...]) -> dict[str, xr.DataArray]:
    """Each variable, once for each label of its dimensions that are not kept: precip_quantile_0.05, and so on."""
    layers = {}
    for name, variable in data.data_vars.items():
        labelled = [dim for dim in variable.dims if dim not in kept]
        for index in np.ndindex(*(variable.sizes[dim] for dim in labelled)):
            part = variable.isel(dict(zip(labelled, index, strict=True)))
            labels = [part[dim].item() for dim in labelled]
            text = [f"{label:.12g}" if isinstance(label, float) else str(label) for label in labels]
            layers["_".join([str(name), *text])] = part.drop_vars(labelled, errors="ignore")
    return layers


def _table(data: xr.Dataset) -> pd.DataFrame:
    if "catchment" in data.dims and len(set(data.dims) & set(_ROW_DIMS[1:])) > 1:
        raise InputError("Maps and catchments do not fit in one table. Write them to separate files.")
    check_csv_size(sum(variable.size for variable in data.data_vars.values()))
    columns = xr.Dataset(_spread(data.drop_vars("crs", errors="ignore"), _ROW_DIMS))
    if not columns.dims:
        columns = columns.expand_dims("row")
    table = columns.to_dataframe([dim for dim in (*_ROW_DIMS, "row") if dim in columns.dims]).reset_index()
    labels = [name for name in table.columns if name in columns.coords and name not in EDGES]
    return table[[*labels, *columns.data_vars, *(name for name in EDGES if name in columns.coords)]]


def check_geotiff(data: xr.Dataset) -> tuple[str, str, str]:
    """The grid's axes and CRS, if a GeoTIFF can hold it."""
    require("rasterio", "geotiff", "Writing GeoTIFF")
    north, east, crs = grid_axes(data, "A GeoTIFF")
    for axis in (north, east):
        centres = data[axis].values.astype(float)
        if np.abs(centres - np.linspace(centres[0], centres[-1], centres.size)).max() > 0.02 * np.ptp(centres[:2]):
            raise InputError(f"A GeoTIFF needs evenly spaced cells, but {axis} is uneven. Write netCDF.")
    return north, east, crs


def _write_geotiffs(data: xr.Dataset, paths: list[Path]) -> None:
    north, east, crs = check_geotiff(data)
    import rasterio

    tags = {key: value for key, value in data.attrs.items() if key != HEALTH}  # it is the record's, and may be long
    maps = data[[name for name, variable in data.data_vars.items() if {north, east} <= set(variable.dims)]]
    (west, right), (bottom, top) = ((float(data[axis].min()), float(data[axis].max())) for axis in (east, north))
    width, height = (right - west) / (data.sizes[east] - 1), (top - bottom) / (data.sizes[north] - 1)
    layout = {
        "width": data.sizes[east],
        "height": data.sizes[north],
        "crs": crs or None,
        "transform": rasterio.Affine(width, 0, west - width / 2, 0, -height, top + height / 2),
    }
    style = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with atomic_paths(paths) as scratches:
        for index, scratch in enumerate(scratches):
            step = maps.isel(time=index, missing_dims="ignore").sortby(east).sortby(north, ascending=False)
            times = {key: pd.Timestamp(step[key].values).isoformat() for key in ("time", *EDGES) if key in step.coords}
            bands = _spread(step, (north, east))
            # GDAL only logs a failed write, so the file is made in memory.
            with rasterio.MemoryFile() as memory:
                with memory.open(driver="GTiff", count=len(bands), **layout, **style) as file:
                    file.update_tags(**tags | times)
                    for number, (name, band) in enumerate(bands.items(), start=1):
                        file.write(band.transpose(north, east).values.astype(np.float32), number)
                        file.set_band_description(number, name)
                        file.set_band_unit(number, band.attrs.get("units", ""))
                scratch.write_bytes(memory.getbuffer())
