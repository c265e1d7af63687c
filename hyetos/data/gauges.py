"""Reading gauges and points."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hyetos.data.sites import LONLAT


def _table(source: Any) -> pd.DataFrame:
    return source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype={"station": str})


def read_points(source: Any, *, crs: Any = None) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        points = source.drop_vars(["precip", "time"], errors="ignore")
        return points.assign_attrs({"crs": "", "source": "the points"} | source.attrs)
    table = _table(source)
    wkt = LONLAT if "lon" in table else str(crs or "")
    table = table.rename(columns={"lon": "x", "lat": "y"})
    if "station" not in table:
        table["station"] = range(1, len(table) + 1)
    table = table.drop_duplicates("station")
    coords: dict[str, Any] = {"station": table["station"].to_numpy(str)}
    for column in ("x", "y", "elevation", "split"):
        if column in table:
            coords[column] = ("station", table[column].to_numpy(str if column == "split" else float))
    name = "the table" if isinstance(source, pd.DataFrame) else Path(source).name
    return xr.Dataset(coords=coords, attrs={"crs": wkt, "source": name})


def read_gauges(source: Any, *, crs: Any = None) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source.assign_attrs({"crs": "", "source": "the gauges"} | source.attrs)
    gauges, table = read_points(source, crs=crs), _table(source)
    if "time" not in table:
        return gauges.assign(precip=("station", table["precip"].to_numpy(float)))
    table["time"] = pd.to_datetime(table["time"], utc=True).dt.tz_convert(None)
    table["station"] = table["station"].astype(str)
    wide = table.pivot(index="time", columns="station", values="precip")[gauges["station"].values]
    gauges = gauges.assign_coords(time=wide.index.to_numpy("datetime64[ns]"))
    return gauges.assign(precip=(("time", "station"), wide.to_numpy(float)))
