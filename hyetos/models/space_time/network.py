"""A record's sites: its gauges, the stations of its totals, its personal stations and its links, in that order."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hyetos.data.align.sources import take_stations
from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites, transform
from hyetos.data.sources import PERSONAL, PREFIXES, TITLES, TOTALS, with_silence
from hyetos.errors import InputError
from hyetos.models.censored.sources import joined_sites

_PREFIXES = {TOTALS: "total:", **PREFIXES}


def _tables(scene: Scene) -> dict[str, xr.Dataset]:
    return {"gauges": scene.gauges} | {kind: scene.sources[kind] for kind in _PREFIXES if kind in scene.sources}


def _split(scene: Scene, values: np.ndarray) -> Iterator[tuple[str, xr.Dataset, np.ndarray]]:
    tables = _tables(scene)
    ends = np.cumsum([table.sizes["station"] for table in tables.values()])
    return zip(tables, tables.values(), np.split(values, ends[:-1]), strict=True)


def labels_of(scene: Scene) -> np.ndarray:
    tables = _tables(scene).items()
    return np.array([_PREFIXES.get(kind, "") + str(name) for kind, t in tables for name in t["station"].values], str)


def sites_of(scene: Scene) -> Sites:
    first, *others = (Sites.of_points(table, scene.plane) for table in _tables(scene).values())
    return joined_sites(first, others)


def has_readings(scene: Scene) -> np.ndarray:
    return np.concatenate(
        [
            np.isin(np.arange(table.sizes["station"]), table["gauge"])
            if kind == TOTALS
            else np.isfinite(table["precip"].values).reshape(scene.step_count, table.sizes["station"]).any(axis=0)
            for kind, table in _tables(scene).items()
        ]
    )


def take_sites(scene: Scene, kept: np.ndarray) -> Scene:
    """A source of which no site is kept goes."""
    taken = {kind: take_stations(table, np.flatnonzero(mask)) for kind, table, mask in _split(scene, kept)}
    gauges = taken.pop("gauges")
    return scene.replace(gauges=gauges, sources={kind: t for kind, t in taken.items() if t.sizes["station"]})


def with_totals_as_gauges(scene: Scene, readings: np.ndarray) -> Scene:
    """The stations of the totals follow the gauges, with these `readings` (steps, stations)."""
    if scene.totals is None:
        return scene
    both = scene.replace(sources={TOTALS: scene.totals})
    sites, gauges = sites_of(both), scene.gauges
    places = dict(zip("xy", sites.coordinates(gauges.attrs["crs"]), strict=True))
    if sites.elevation is not None and np.isfinite(sites.elevation).any():
        places[ELEVATION] = sites.elevation
    table = gauges.drop_dims("station").assign_coords(
        {"station": labels_of(both)} | {name: ("station", values) for name, values in places.items()}
    )
    table["precip"] = ("time", "station"), np.hstack([scene.readings, readings]), gauges["precip"].attrs
    return scene.replace(gauges=table, sources={k: one for k, one in scene.sources.items() if k != TOTALS})


def blanked(step: Scene, gone: np.ndarray) -> Scene:
    """One step without the readings of some sites."""
    if not gone.any():
        return step
    tables = {
        kind: table.assign(precip=table["precip"].where(xr.DataArray(~mask, dims="station")))
        for kind, table, mask in _split(step, gone)
    }
    return step.replace(gauges=tables.pop("gauges"), sources=tables)


def joined(old: Scene, later: Scene) -> Scene:
    """The later scene with the old one's sites too."""
    if added := [kind for kind in PREFIXES if kind in later.sources and kind not in old.sources]:
        raise InputError(f"The fit has learnt nothing of {TITLES[added[0]]}. Leave them out, or fit anew with them.")
    tables = _tables(later)
    for kind, ours in _tables(old).items():
        tables[kind] = _with_stations_of(ours, tables[kind]) if kind in tables else _unread(ours, later)
    if old.personal is not None:
        last = old.personal.isel(time=-1).reindex(station=tables[PERSONAL]["station"])
        before = last["time"] < later.gauges["time"][0]
        tables[PERSONAL] = with_silence(tables[PERSONAL], later.plane, last if before else None)
    return later.replace(gauges=tables.pop("gauges"), sources=tables)


def _unread(table: xr.Dataset, later: Scene) -> xr.Dataset:
    if "total" in table.dims:
        return table.isel(total=[])
    blank = np.full((later.step_count, table.sizes["station"]), np.nan)
    bare = table.drop_dims("time").assign_coords(later.gauges.drop_dims("station").coords)
    return bare.assign(precip=(("time", "station"), blank, table["precip"].attrs))


def _with_stations_of(ours: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
    """Stations are matched by id, and keep the place and height that they were learnt with."""
    names = np.union1d(*(table["station"].values.astype(str) for table in (ours, theirs)))
    (x, y), crs = (theirs[axis].values for axis in "xy"), (theirs.attrs["crs"], ours.attrs["crs"])
    moved = dict(zip("xy", middle := np.array(transform(x, y, *crs)), strict=True))
    if "span_x" in theirs.variables:
        end = np.array(transform(x + theirs["span_x"].values / 2, y + theirs["span_y"].values / 2, *crs))
        moved |= dict(zip(("span_x", "span_y"), 2 * (end - middle), strict=True))
    if "total" in theirs.dims:
        moved["gauge"] = names.searchsorted(theirs["station"].values.astype(str))[theirs["gauge"].values]
    theirs = theirs.assign_coords({name: theirs[name].variable.copy(data=values) for name, values in moved.items()})
    both = theirs.reindex(station=names).assign_attrs(crs=ours.attrs["crs"])
    known = xr.DataArray(np.isin(names, ours["station"].values), dims="station")
    for name in ("x", "y", ELEVATION, "span_x", "span_y"):
        if name in ours.variables:
            kept = ours[name].reset_coords(drop=True).reindex(station=names)
            given = both[name].variable if name in both.variables else np.nan
            both = both.assign_coords({name: kept.variable.where(known.variable, given)})
    return both
