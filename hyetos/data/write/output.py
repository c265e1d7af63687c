"""Writing results to netCDF and CSV."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.write import cf
from hyetos.data.write.atomic import PathLike, atomic_path
from hyetos.data.write.hdf5 import hdf5_file

OUTPUT_FORMAT = 1

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def compression(data: xr.Dataset) -> dict[str, dict[str, object]]:
    return {
        str(name): {"zlib": True, "complevel": 1, "shuffle": True}
        for name, variable in data.data_vars.items()
        if variable.size > 1000 and np.issubdtype(variable.dtype, np.number)
    }


def write_netcdf(data: xr.Dataset, path: PathLike) -> None:
    data = cf.names_as_characters(cf.for_file(data))
    for name, packing in compression(data).items():
        data[name].encoding = packing
    with atomic_path(path) as scratch, hdf5_file(scratch) as file:
        data.to_netcdf(file, engine="h5netcdf")


def _as_text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula. An apostrophe before it keeps it text."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """The columns of a table, without its index, and the format version as the last one."""
    text = {name: column.map(_as_text) for name, column in table.items() if column.dtype.kind not in "biufMm"}
    safe = pd.DataFrame({**dict(table.items()), **text, "hyetos_format_version": OUTPUT_FORMAT}).rename(
        columns=_as_text
    )
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
