"""Bringing a scene's inputs onto one time axis, with known coordinate systems."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data import limits
from hyetos.data.align import checks, places, space, time
from hyetos.data.align.sources import READERS, checked
from hyetos.data.crs import parse_crs
from hyetos.data.missing import RAIN_FILLS, mask_fills
from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import HAS_LONLAT, read_as
from hyetos.data.read.grids.source import Role
from hyetos.data.sites import LONLAT, is_geographic
from hyetos.data.sources import TITLES, TOTALS
from hyetos.data.time import intervals
from hyetos.errors import DataWarning, InputError

_TIMING = ("period_seconds", "period_basis", "spacing_seconds", "time_label", intervals.TO_DATES)


@dataclass(frozen=True)
class Aligned:
    """Inputs on one time axis. Each keeps its CRS and resolution; on a local plane every CRS is ""."""

    gauges: xr.Dataset
    grids: dict[str, xr.DataArray]
    dem: xr.DataArray | None
    covariates: dict[str, xr.DataArray]
    swaths: dict[str, xr.Dataset]
    sources: dict[str, xr.Dataset]
    km_per_unit: float
    notes: list[str]


def load_step(grid: xr.DataArray) -> xr.DataArray:
    """One (y, x) step of a rain grid in memory, with fill values missing. Negative rain is refused."""
    values = mask_fills(grid.values, RAIN_FILLS).astype(float, copy=False)
    times = np.atleast_1d(grid["time"].values) if "time" in grid.coords else None
    checks.refuse_negative_cells(values[None], grid.attrs.get("source", ""), times)
    return grid.copy(deep=False, data=np.maximum(values, 0, out=values))


def _title(role: str, data: Any) -> str:
    source = data.attrs["source"]
    return role if source.startswith("the ") else f"{role} ({source})"


def _no_gauges(like: Any, timed: Any) -> xr.Dataset:
    nowhere = ("station", np.empty(0))
    attrs = {"crs": like.attrs["crs"], "source": "no gauges"}
    coords = {"station": np.empty(0, str), "x": nowhere, "y": nowhere}
    gauges = xr.Dataset({"precip": (*nowhere, {"units": "mm"})}, coords, attrs)
    if timed is None or "time" not in timed.dims:
        return gauges
    gauges = gauges.assign(precip=gauges["precip"].expand_dims(time=timed["time"].values))
    return _timed_like(gauges, timed)


def _timed_like(data: Any, model: Any) -> Any:
    """With the model's intervals, and all that is said of them."""
    data = intervals.with_intervals(data, intervals.intervals_of(model))
    data.attrs = {key: value for key, value in data.attrs.items() if key not in _TIMING}
    timing = {key: model.attrs[key] for key in _TIMING if key in model.attrs}
    return intervals.without_plain_intervals(data.assign_attrs(timing))


def _align_rain(rain: dict[str, Any], has_gauges: bool, swaths: list[str], notes: list[str]) -> dict[str, Any]:
    """Put all on the steps of the first, after comparing each grid with the gauges."""
    (name, first), *others = time.share_time_axis(rain).items()
    aligned = {}
    for title, grid in rain.items():
        if not has_gauges and isinstance(grid, xr.DataArray):
            checks.check_grid(checks.sample_cells(grid), grid, title, notes)
    for other_name, other in others:
        match = time.match_steps(name, first, other_name, other)
        pairs = checks.sample_pairs(first, other, match) if has_gauges and isinstance(other, xr.DataArray) else None
        if other_name not in swaths or other.attrs.get("period_basis") == "stated":
            time.check_periods(name, first, other_name, other, pairs.ratio if pairs else None, notes)
        aligned[other_name] = time.on_axis_of(name, first, other_name, other, match, notes)
        if match.label:
            first = intervals.with_intervals(first, match.steps).assign_attrs(time_label=match.label)
        if pairs is not None and pairs.cells is not None:
            checks.check_grid(pairs.cells, other, other_name, notes)
            checks.note_lag(pairs, other_name, notes)
            checks.note_units(pairs, other_name, notes)
    # The periods are now known to agree, and a selection of steps overstates its own.
    if known := [data.attrs["period_seconds"] for data in rain.values() if "period_seconds" in data.attrs]:
        stated = [data.attrs["period_seconds"] for data in rain.values() if data.attrs.get("period_basis") == "stated"]
        period = min(stated or known)
        if "time" in first.dims:
            first = intervals.with_intervals(first, time.steps_at(first, period))
        first = first.assign_attrs(period_seconds=period, period_basis="stated" if stated else "spacing")
    return {name: first} | {title: _timed_like(data, first) for title, data in aligned.items()}


def align(
    gauges: Any,
    grids: dict[str, Any],
    dem: Any,
    covariates: dict[str, Any],
    swaths: dict[str, Any],
    crs: Any,
    sources: dict[str, Any] | None = None,
) -> Aligned:
    """Read whatever the user passed, refuse what does not fit together, and note what is doubtful."""
    crs = parse_crs(crs)
    inputs: dict[str, Any] = {}

    def add(role: str, data: Any) -> str:
        title = _title(role, data)
        if isinstance(data, xr.DataArray):
            limits.check_cells(data.sizes["y"] * data.sizes["x"], title[0].upper() + title[1:])
        inputs[title] = data
        return title

    def read_grid(source: Any, role: Role) -> xr.DataArray:
        grid = read_as(source, role, crs)
        in_degrees = gauge_title is not None and is_geographic(inputs[gauge_title].attrs["crs"])
        return read_as(source, role, LONLAT) if in_degrees and HAS_LONLAT in grid.attrs else grid

    is_empty = isinstance(gauges, xr.Dataset) and gauges.sizes.get("station") == 0
    gauge_title = None if gauges is None or is_empty else add("the gauges", read_gauges(gauges, crs=crs))
    grid_titles = {name: add(f"the grid {name!r}", read_grid(grid, "rain")) for name, grid in grids.items()}
    swath_titles = {name: add(f"the swath {name!r}", read_gauges(table, crs=crs)) for name, table in swaths.items()}
    source_titles = {
        kind: add(f"the {TITLES[kind]}", READERS[kind](data, crs=crs)) for kind, data in (sources or {}).items()
    }
    rain_titles = [title for title in inputs if title != source_titles.get(TOTALS)]
    dem_title = None if dem is None else add("the DEM", read_grid(dem, "elevation"))
    covariate_titles = {
        name: add(f"the covariate {name!r}", read_grid(grid, "covariate")) for name, grid in covariates.items()
    }
    if not inputs:
        raise InputError("The scene is empty. Give it gauges, a grid or both.")
    # The readers have warned of these already.
    earlier = [note for data in inputs.values() for note in data.attrs.get("notes", "").splitlines()]

    notes: list[str] = []
    inputs, km_per_unit = space.resolve_crs(inputs, notes)
    space.check_overlap(inputs, gauge_title is not None, notes)
    if rain_titles:
        rain = {title: inputs[title] for title in rain_titles}
        inputs |= _align_rain(rain, gauge_title is not None, list(swath_titles.values()), notes)
    for title in inputs.keys() - rain_titles:
        inputs[title] = inputs[title].compute()
    if gauge_title is None:
        gauges = _no_gauges(next(iter(inputs.values())), inputs[rain_titles[0]] if rain_titles else None)
    else:
        gauges = inputs[gauge_title]
        checks.note_readings(gauges, gauge_title, notes)
        if dem_title is not None:
            gauges = places.with_checked_heights(gauges, inputs[dem_title], dem_title, notes)
    rain_grids = [inputs[title] for title in grid_titles.values()]
    others = {
        k: checked(k, inputs[title], gauges, rain_grids, km_per_unit, notes) for k, title in source_titles.items()
    }
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return Aligned(
        gauges,
        {name: inputs[title] for name, title in grid_titles.items()},
        None if dem_title is None else inputs[dem_title],
        {name: inputs[title] for name, title in covariate_titles.items()},
        {name: inputs[title] for name, title in swath_titles.items()},
        others,
        km_per_unit,
        earlier + notes,
    )
