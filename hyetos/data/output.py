"""Writing results to netCDF."""

import numpy as np
import xarray as xr

from hyetos.data.atomic import PathLike, atomic_path

OUTPUT_FORMAT = 1


def compression(data: xr.Dataset) -> dict[str, dict[str, object]]:
    return {
        str(name): {"zlib": True, "complevel": 1, "shuffle": True}
        for name, variable in data.data_vars.items()
        if variable.size > 1000 and np.issubdtype(variable.dtype, np.number)
    }


def write_netcdf(data: xr.Dataset, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        data.to_netcdf(scratch, engine="h5netcdf", encoding=compression(data))
