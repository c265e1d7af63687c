"""Building the data set of a gauge network from places and readings, whatever their source."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.crs import choose_crs, with_crs
from hyetos.data.missing import FILLS, mask_fills
from hyetos.data.names import listing
from hyetos.data.options import Options
from hyetos.data.sites import is_geographic
from hyetos.data.time.intervals import EDGES, Intervals, carried, with_intervals
from hyetos.data.time.parse import show
from hyetos.data.units import height_unit
from hyetos.errors import InputError

MAX_READINGS = 2**28  # steps times stations: 2 GiB
_LONGEST_MOVE_M = 10_000
RESERVED = {"station", "time", "x", "y", "elevation", "precip", "crs", "", *EDGES}


def check_size(steps: int, stations: int, source: str) -> None:
    if steps * stations > MAX_READINGS:
        raise InputError(
            f"{source} has {steps:,} steps at {stations:,} stations, above the limit of {MAX_READINGS:,} "
            "values. Split it by period or by region."
        )


def make_places(
    station: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    others: dict[str, np.ndarray],
    source: str,
    *,
    named_lonlat: bool,
    crs: str,
    axis_unit: str = "",
    unit_of_height: str = "",
) -> xr.Dataset:
    """One entry for each station. Coordinates that are unknown are NaN."""
    # In metres a fill value could be a real coordinate, but hardly on both axes at once.
    filled = [np.isnan(mask_fills(axis, FILLS)) for axis in (x, y)]
    unknown = filled[0] | filled[1] if named_lonlat else (filled[0] & filled[1]) | ~np.isfinite(x + y)
    x, y = (np.where(unknown, np.nan, axis).astype(float) for axis in (x, y))
    if not unknown.all():
        crs = choose_crs(x[~unknown], y[~unknown], named_lonlat, crs, source)
    others = dict(others)
    if "elevation" in others:
        height = mask_fills(others.pop("elevation"), FILLS).astype(float) * height_unit(unit_of_height, source)
        others = ({} if np.isnan(height).all() else {"elevation": height}) | others
    coords = {name: ("station", values) for name, values in ({"x": x, "y": y} | others).items()}
    places = xr.Dataset(coords={"station": station.astype(str), **coords}, attrs={"source": source})
    return with_crs(places, crs, axis_unit)


def one_place_each(
    codes: np.ndarray,
    station: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    times: np.ndarray | None,
    degrees: bool,
    source: str,
    options: Options,
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each station. Rows must agree on it but for rounding, or for a short move between their times."""
    first = np.unique(codes, return_index=True)[1]
    if (x == x[first][codes]).all() and (y == y[first][codes]).all():
        return x[first], y[first]
    rows = pd.DataFrame({"x": x, "y": y, "time": 0 if times is None else times})
    by_station = rows[["x", "y"]].groupby(codes)
    low, high = by_station.min().to_numpy(copy=True), by_station.max().to_numpy()
    extent = np.nan_to_num(np.fmax.reduce(high) - np.fmin.reduce(low)).max()
    moved = (high - low > (1.1e-3 if degrees else 1e-4 * extent)).any(axis=1)
    if not moved.any():
        return low[:, 0], low[:, 1]
    reach = _LONGEST_MOVE_M / 111e3 if degrees else _LONGEST_MOVE_M if np.nanmax(np.abs(low)) > 1e5 else 0.05 * extent
    for code, own in rows[moved[codes]].dropna().groupby(codes[moved[codes] & ~np.isnan(x + y)]):
        if (high[code] - low[code]).max() > reach or own.drop_duplicates()["time"].duplicated().any():
            raise InputError(
                f"Station {str(station[code])!r} has conflicting coordinates in {source}: from ({low[code, 0]:.8g}, "
                f"{low[code, 1]:.8g}) to ({high[code, 0]:.8g}, {high[code, 1]:.8g}). Give each place its own id."
            )
        low[code] = own.groupby(["x", "y"])["time"].agg(["size", "max"]).sort_values(["size", "max"]).index[-1]
    options.note(f"Stations of {source} have moved, and are placed where they stood most: {listing(station[moved])}.")
    return low[:, 0], low[:, 1]


def spread(
    codes: np.ndarray,
    station: np.ndarray,
    times: np.ndarray | None,
    values: np.ndarray,
    source: str,
    where: Callable[[int], str],
) -> xr.DataArray:
    """Readings given row by row, as an array. Rows may repeat each other but not disagree."""
    axis, steps = (None, np.zeros(codes.size, int)) if times is None else np.unique(times, return_inverse=True)
    count = 1 if axis is None else axis.size
    check_size(count, station.size, source)
    precip = np.full((count, station.size), np.nan)
    rows = np.flatnonzero(~np.isnan(values))
    precip[steps[rows], codes[rows]] = values[rows]
    clashes = rows[precip[steps[rows], codes[rows]] != values[rows]]
    if clashes.size:
        row = clashes[0]
        when = "" if times is None else f" at {show(times[row])}"
        hint = ", or name the column of times with the reader option columns=time:NAME" if times is None else ""
        raise InputError(
            f"Station {str(station[codes[row]])!r} has conflicting readings{when}: {values[row]:g} in {where(row)} "
            f"and {precip[steps[row], codes[row]]:g} in a duplicate row. Keep one of them{hint}."
        )
    if axis is None:
        return xr.DataArray(precip[0], {"station": station.astype(str)}, "station")
    return xr.DataArray(precip, {"time": axis, "station": station.astype(str)}, ("time", "station"))


def _loosely(name: str) -> str:
    return name.casefold().removeprefix("ghcnd:").lstrip("0")


def match_stations(wanted: Any, listed: Any) -> np.ndarray:
    """Positions in `listed`, or -1. Letter case and leading zeros may differ where that is unambiguous."""
    exact = {name: position for position, name in enumerate(listed)}
    loose: dict[str, int] = {}
    for name, position in exact.items():
        loose[_loosely(name)] = -1 if _loosely(name) in loose else position
    taken = {exact[name] for name in wanted if name in exact}
    loose = {name: position for name, position in loose.items() if position not in taken}
    return np.array([exact.get(name, loose.get(_loosely(name), -1)) for name in wanted], int)


def look_up(station: np.ndarray, listed: xr.Dataset, source: str) -> xr.Dataset:
    """The places of stations from a station list; NaN for those that it lacks."""
    found = match_stations(station, listed["station"].values)
    if (found < 0).all():
        raise InputError(
            f"None of the stations of {source} ({listing(station, 3)}) is in {listed.attrs['source']} "
            f"({listing(listed['station'].values, 3)}). Use the same ids in both."
        )
    places = listed.isel(station=found).assign_coords(station=station.astype(str))
    unknown = {axis: ("station", np.where(found < 0, np.nan, places[axis].values)) for axis in "xy"}
    return places.assign_coords(unknown).assign_attrs(source=source)


def _at_null_island(gauges: xr.Dataset) -> np.ndarray:
    """Stations at (0, 0), which stands for an unknown place if all the others are far from it."""
    places = np.column_stack([gauges["x"].values, gauges["y"].values])
    null = (places == 0).all(axis=1)
    others = places[~null & np.isfinite(places).all(axis=1)]
    if not null.any() or len(others) < 2:
        return np.zeros_like(null)
    far = max(np.ptp(others, axis=0).max(), 3 if is_geographic(gauges.attrs["crs"]) else 1e5)
    return null & (np.hypot(*others.T).min() > far)


def drop_unplaced(gauges: xr.Dataset, options: Options) -> xr.Dataset:
    unplaced, source = np.isnan(gauges["x"].values) | _at_null_island(gauges), gauges.attrs["source"]
    if not unplaced.any():
        return gauges
    if unplaced.all():
        raise InputError(f"No station in {source} has coordinates. Add them, or give the reader option stations=FILE.")
    options.note(
        f"Stations of {source} without coordinates were left out: {listing(gauges['station'].values[unplaced])}."
    )
    return gauges.isel(station=~unplaced)


def combine(parts: list[xr.Dataset], source: str, options: Options) -> xr.Dataset:
    """Several files as one network: they may hold other stations, other times, or both."""
    first = parts[0]
    for part in parts[1:]:
        pair = f"{first.attrs['source']} and {part.attrs['source']}"
        if ("time" in part.dims) != ("time" in first.dims):
            raise InputError(f"Only one of {pair} has times. Give both a column of times.")
        if any(part.attrs.get(key) != first.attrs.get(key) for key in ("crs", "axis_unit")):
            raise InputError(f"{pair} have different coordinate systems. Convert them to the same one.")
    timed = "time" in first.dims
    rows = pd.concat([(part.drop_dims("time") if timed else part.drop_vars("precip")).to_dataframe() for part in parts])
    codes, distinct = pd.factorize(rows.index)
    station, degrees = distinct.to_numpy(str), is_geographic(first.attrs["crs"])
    when = np.concatenate([part["time"].values[:1].repeat(part.sizes["station"]) for part in parts]) if timed else None
    x, y = one_place_each(codes, station, rows["x"].to_numpy(), rows["y"].to_numpy(), when, degrees, source, options)
    coords: dict[Any, Any] = {"station": station, "x": ("station", x), "y": ("station", y)}
    for name, column in rows.drop(columns=["x", "y"]).groupby(codes).first().items():
        numeric = pd.api.types.is_numeric_dtype(column)
        coords[name] = ("station", column.to_numpy() if numeric else column.fillna("").to_numpy(str))
    stamps = np.concatenate([part["time"].values for part in parts]) if timed else np.zeros(1)
    times, once = np.unique(stamps, return_index=True)
    check_size(times.size, station.size, source)
    precip = np.full((times.size, station.size), np.nan)
    for part in parts:
        steps = np.searchsorted(times, part["time"].values) if timed else np.zeros(1, int)
        block = np.ix_(steps, distinct.get_indexer(part["station"].values))
        old, new = precip[block], np.atleast_2d(part["precip"].values)
        if (clashes := np.argwhere(np.abs(old - new) > 1e-6)).size:
            step, column = clashes[0]
            raise InputError(
                f"Station {str(part['station'].values[column])!r} has conflicting readings"
                f"{f' at {show(times[steps[step]])}' if timed else ''}: {new[step, column]:g} in "
                f"{part.attrs['source']} and {old[step, column]:g} in an earlier file. Keep one of them."
            )
        precip[block] = np.where(np.isnan(new), old, new)
    attrs = first.attrs | {"source": source}
    if not timed:
        return xr.Dataset({"precip": ("station", precip[0])}, coords, attrs)
    known = [bounds for part in parts if (bounds := carried(part))]
    joined = Intervals(*map(np.concatenate, zip(*known, strict=True))).take(once) if len(known) == len(parts) else None
    gauges = xr.Dataset({"precip": (("time", "station"), precip)}, coords | {"time": times}, attrs)
    return with_intervals(gauges, joined)
