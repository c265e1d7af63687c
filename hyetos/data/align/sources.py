"""Checking links, personal stations and totals against the rest of a scene."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data.align.checks import Pairs, note_lag
from hyetos.data.names import listing
from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.links import read_links
from hyetos.data.read.totals import read_totals
from hyetos.data.sites import LONLAT, Plane, Sites, transform
from hyetos.data.sources import LINKS, PERSONAL, TITLES, TOTALS, coverage, link_lengths, with_silence
from hyetos.data.time.intervals import END, START, intervals_of
from hyetos.errors import InputError

READERS: dict[str, Any] = {PERSONAL: read_gauges, LINKS: read_links, TOTALS: read_totals}
_SHORTEST_KM, _LONGEST_KM, _FARTHEST_KM = 0.005, 100.0, 100.0
_SUSPECT_RATIO = 3.0  # a rate in mm/h is 4 times a total of 15 minutes
_LAGS = range(-3, 4)


def take_stations(source: xr.Dataset, index: np.ndarray) -> xr.Dataset:
    if "total" not in source.dims:
        return source.isel(station=index)
    position = np.full(source.sizes["station"], -1)
    position[index] = np.arange(len(index))
    gauge = position[source["gauge"].values]
    return source.assign_coords(gauge=("total", gauge)).isel(station=index, total=gauge >= 0)


def checked(
    kind: str, source: xr.Dataset, gauges: xr.Dataset, grids: list[xr.DataArray], km_per_unit: float, notes: list[str]
) -> xr.Dataset:
    """The source in the order of its ids, without the stations that cannot be meant."""
    name, crs = f"{TITLES[kind]} of {source.attrs['source']}", source.attrs["crs"]
    centre = np.median(source["x"].values, keepdims=True), np.median(source["y"].values, keepdims=True)
    plane = Plane.around(*transform(*centre, crs, LONLAT)) if crs else Plane("", km_per_unit)
    faults = {}
    if kind == LINKS:
        length = link_lengths(source, plane)
        faults["have no length"] = length < _SHORTEST_KM
        faults[f"are over {_LONGEST_KM:.0f} km long, so an end is misplaced"] = ~(length <= _LONGEST_KM)
    corners = [Sites.of_grid(grid.isel(y=[0, -1], x=[0, -1]), plane).xy for grid in grids]
    known = np.concatenate([Sites.of_points(gauges, plane).xy, *corners])
    if len(known) and np.isfinite(known).all():
        xy, reach = Sites.of_points(source, plane).xy, max(_FARTHEST_KM, np.ptp(known, axis=0).max() / 2)
        near = ((xy > known.min(axis=0) - reach) & (xy < known.max(axis=0) + reach)).all(axis=1)
        faults[f"lie over {reach:,.0f} km from the gauges and grids"] = ~near
    ids, kept = source["station"].values.astype(str), np.ones(source.sizes["station"], bool)
    for fault, has_it in faults.items():
        if (found := kept & has_it).any():
            kept &= ~found
            if not kept.any():
                raise InputError(
                    f"No usable one is left of the {name}: {listing(ids[found], 5)} {fault}. Correct them."
                )
            notes.append(f"These {name} {fault}, and were left out: {listing(ids[found], 5)}.")
    source = take_stations(source, np.flatnonzero(kept)[np.argsort(ids[kept])])
    if kind == TOTALS:
        _check_totals(source, name, gauges, notes)
    elif gauges.sizes["station"]:
        _compare_with_gauges(source, f"the {name}", gauges, plane, notes)
    return with_silence(source, plane) if kind == PERSONAL else source


def _check_totals(totals: xr.Dataset, name: str, gauges: xr.Dataset, notes: list[str]) -> None:
    steps = intervals_of(gauges)
    if steps is None:
        raise InputError(f"The {name} need gauges or a grid with steps of a known length. Add those, or give period.")
    first, stop, whole = coverage(totals, steps)
    if not whole.any():
        raise InputError(
            f"The scene's steps cover none of the {name} from start to end. Check their dates and that they are "
            "longer than a step, and keep the steps in between."
        )
    if partly := int((~whole & (stop > first)).sum()):
        notes.append(f"The steps cover {partly:,} of the {name} only in part, so those are left out.")
    starts, ends = totals[START].values[whole], totals[END].values[whole]
    if cut := int(((steps.start[first[whole]] != starts) | (steps.end[stop[whole] - 1] != ends)).sum()):
        notes.append(f"{cut:,} of the {name} start or end within a step, which counts where most of it lies.")


def _compare_with_gauges(source: xr.Dataset, name: str, gauges: xr.Dataset, plane: Plane, notes: list[str]) -> None:
    """Note other units or times, from the half of the gauges that have a source nearest."""
    distance, nearest = KDTree(Sites.of_points(source, plane).xy).query(Sites.of_points(gauges, plane).xy)
    close = distance <= np.median(distance)
    readings = np.atleast_2d(gauges["precip"].values)[:, close]
    steps = np.arange(len(readings))
    by_lag = {lag: np.where((steps >= lag) & (steps - lag < steps.size), steps - lag, -1) for lag in _LAGS}
    theirs = np.atleast_2d(source["precip"].values)[:, nearest[close]]
    pairs = Pairs(theirs, readings, by_lag, gauges.attrs.get("period_seconds"))
    note_lag(pairs, name, notes)
    if (ratio := pairs.ratio) and not 1 / _SUSPECT_RATIO < ratio < _SUSPECT_RATIO:
        notes.append(
            f"There is {1 / ratio:.2g} times as much rain in {name} as in the gauges nearby. If they hold a rate, "
            "give their reader option units=mm/h."
        )
