"""Reading grids."""

from pathlib import Path
from typing import Any

import xarray as xr

from hyetos.data.sites import LONLAT


def read_grid(source: Any, *, crs: Any = None) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        grid, attrs = source, {"crs": "", "source": "the grid", "units": "mm"} | source.attrs
    else:
        data = xr.open_dataset(source, engine="h5netcdf", cache=False)
        grid = data["precip" if "precip" in data else "elevation"]
        wkt = data["crs"].attrs["crs_wkt"] if "crs" in data else str(crs or "")
        attrs = {"crs": wkt, "source": Path(source).name, "units": grid.attrs["units"]}
    if "lon" in grid.dims:
        grid, attrs["crs"] = grid.rename(lon="x", lat="y"), LONLAT
    return grid.assign_attrs(attrs)
