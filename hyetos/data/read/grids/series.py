"""Reading grids: radar, satellites, terrain."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.crs import parse_crs, with_crs
from hyetos.data.lazy import is_loaded, lazy_grid
from hyetos.data.names import is_rate_name
from hyetos.data.options import Options, parse_missing
from hyetos.data.read.files import list_sources, name_of_several
from hyetos.data.read.grids.source import Layer, Role, looks_like_rain, open_layer
from hyetos.data.read.origins import as_record, files_of
from hyetos.data.time import intervals, periods
from hyetos.data.time.axis import period_between
from hyetos.data.time.parse import parse_times, show, time_in_name
from hyetos.data.time.summing import to_period
from hyetos.data.units import (
    FILLS,
    LENGTHS,
    RAIN_FILLS,
    ROUNDING_MM,
    mask_fills,
    mm_per_step,
    rain_unit,
    refuse_rate_without_units,
    require_rain_unit,
)
from hyetos.errors import InputError

_MOST_TO_COPY = 50_000_000  # values; larger arrays in memory are converted step by step instead


def read_grid(
    source: Any,
    *,
    variable: str | None = None,
    crs: Any = None,
    units: str | None = None,
    missing: Any = None,
    time: Any = None,
    period: Any = None,
    label: str | None = None,
    shift: Any = None,
) -> xr.DataArray:
    """Read rain or terrain from netCDF, HDF5, GeoTIFF, Zarr or RADOLAN files, or from an xarray object.

    Parameters
    ----------
    source
        A path, a glob, a list of them, or an xarray object. Files are read only as their steps are used.
    variable
        The variable to read, where there are several candidates.
    crs
        The CRS of x and y, where the source declares none.
    units
        The units of the values, such as ``"mm/h"``, ``"m"`` or ``"0.1mm"``. They replace the source's.
    missing
        Numbers that mark a missing cell, besides the usual ones such as -9999.
    time
        The time of each step, or of the first if `period` is given too. It replaces the source's.
    period
        The period of the result, such as ``"1h"``. Shorter steps are summed, as by `accumulate`.
    label
        Whether a time marks the ``"start"``, the ``"middle"`` or the ``"end"`` of its period.
    shift
        A length of time, such as ``"-1D"``, to add to every time before anything is summed.

    Returns
    -------
    An array over (time, y, x) or (y, x), with ascending cell centres in ``attrs["crs"]``. Rain is in mm
    per step, NaN where missing; other quantities keep their units.
    """
    options = Options(crs=parse_crs(crs), units=units, missing=parse_missing(missing))
    role: Role = "rain" if period is not None else None
    return _read(source, role, options, variable, time, period, periods.parse_label(label), shift)


def read_as(source: Any, role: Role, crs: Any = None) -> xr.DataArray:
    """Read a grid whose purpose is known, which settles what its file leaves open."""
    return _read(source, role, Options(crs=parse_crs(crs)))


@dataclass(frozen=True, eq=False)
class _Steps:
    """Reads step `i` from position `position[i]` of the layer `layer[i]`, and converts it."""

    layers: list[Layer]
    layer: np.ndarray
    position: np.ndarray
    factor: np.ndarray
    fills: tuple[float, ...]
    is_rain: bool

    def __call__(self, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        runs = np.split(steps, np.flatnonzero(np.diff(self.layer[steps])) + 1)
        blocks = [self.layers[self.layer[run[0]]].read(self.position[run], rows, columns) for run in runs]
        values = mask_fills(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), self.fills)
        if (self.factor[steps] != 1).any():
            values = values * self.factor[steps, None, None]
        if self.is_rain:
            values[(values < 0) & (values > -ROUNDING_MM)] = 0
        return values


def _open_layers(items: list[Any], role: Role, options: Options, variable: str | None, timed: bool) -> list[Layer]:
    layers: list[Layer] = []
    for item in items:
        layer = open_layer(item, variable, role, timed, options)
        first = layers[0] if layers else layer
        if not layer.axes.matches(first.axes):
            raise InputError(
                f"{layer.source} and {first.source} are on different grids. Give them as separate grids, or "
                "resample them to one."
            )
        # Thousands of files can share one copy of their axes.
        if all(np.array_equal(getattr(layer.axes, key), getattr(first.axes, key)) for key in ("rows", "columns")):
            layer = replace(layer, axes=replace(first.axes, x_dim=layer.axes.x_dim, y_dim=layer.axes.y_dim))
        named = time_in_name(item.stem) if isinstance(item, Path) and len(items) > 1 else None
        if layer.time.times is None and named is not None:
            layer = replace(layer, time=replace(layer.time, times=np.array([named])))
        layers.append(layer)
    return layers


def _given_times(time: Any, count: int, period: Any, source: str) -> np.ndarray:
    listed = time.split(",") if isinstance(time, str) else np.atleast_1d(time)
    times = parse_times(listed, "the reader option time", Options())
    if times.size == 1 and count > 1 and period is not None:
        stamps = [times]
        for _ in range(count - 1):
            stamps.append(periods.step_bounds(stamps[-1], periods.parse_period(period)[0], "start")[1])
        times = np.concatenate(stamps)
    if times.size != count or np.isnat(times).any():
        raise InputError(
            f"{source} has {count:,} steps, but the reader option time gives {(~np.isnat(times)).sum():,}. Give "
            "one for each step, or the first together with the reader option period."
        )
    return times


def _own_times(layers: list[Layer]) -> np.ndarray | None:
    stamps = [layer.time.times for layer in layers if layer.time.times is not None]
    if len(stamps) < len(layers):
        if len(layers) == 1:
            return None
        raise InputError(
            f"{next(layer.source for layer in layers if layer.time.times is None)} has no time, in its contents "
            "or its name. Give the reader options time (of the first file) and period."
        )
    times = np.concatenate(stamps)
    # Radar scans are stamped some seconds off their schedule.
    if times.size > 2 and periods.spacing(np.unique(times)) is None:
        rounded = periods.enclosing(times + periods.span(30), 60)[0]
        if np.unique(rounded).size == times.size and (periods.spacing(np.sort(rounded)) or 0) > 60:
            return rounded
    return times


def _own_bounds(layers: list[Layer], order: Any) -> intervals.Intervals | None:
    bounds = [layer.time.bounds for layer in layers if layer.time.bounds]
    if len(bounds) < len(layers):
        return None
    return intervals.Intervals(*(np.concatenate(edges)[order] for edges in zip(*bounds, strict=True)))


def _stated_period(layers: list[Layer]) -> float | None:
    stated = {layer.time.period: layer.source for layer in layers if layer.time.period}
    if len(stated) > 1 and (bounds := _own_bounds(layers, slice(None))) and (common := period_between(*bounds)):
        return common  # months and their parts differ in length
    if stated and not periods.same_period(min(stated), max(stated)):
        raise InputError(
            f"{stated[min(stated)]} has a period of {periods.describe(min(stated))} and {stated[max(stated)]} one "
            f"of {periods.describe(max(stated))}. Give files of one product."
        )
    earlier = layers[0].values.attrs
    # Bounds are facts, and so is the period in an agency's header.
    return max(stated, default=None) or (None if "period_basis" in earlier else earlier.get("period_seconds"))


def _fills(layer: Layer, is_rain: bool, options: Options) -> tuple[float, ...]:
    """The usual fill values, also as they come out of a packed variable, and those left undecoded."""
    encoding, attrs = layer.values.encoding, layer.values.attrs
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    unpacked = [fill * scale + offset for fill in FILLS if is_rain and fill * scale + offset < -1]
    declared = [attrs[key] for key in ("_FillValue", "missing_value", "nodata") if key in attrs]
    marks = [float(mark) for marks in declared for mark in np.ravel(marks) if not isinstance(mark, str)]
    usual = RAIN_FILLS if is_rain else FILLS
    return (*usual, *unpacked, *options.missing, *(mark for mark in marks if abs(mark) < 1e19))


def _read(
    source: Any,
    role: Role,
    options: Options,
    variable: str | None = None,
    time: Any = None,
    period: Any = None,
    label: str | None = None,
    shift: Any = None,
) -> xr.DataArray:
    items = list_sources(source)
    layers = _open_layers(items, role, options, variable, time is not None)
    first, name = layers[0], name_of_several([layer.source for layer in layers])
    if len(layers) > 1 and role in ("elevation", "covariate"):
        raise InputError(f"{name}: terrain and covariates are single maps. Give one file.")
    counts = [layer.steps for layer in layers]
    times = _own_times(layers) if time is None else _given_times(time, sum(counts), period, name)
    order = np.zeros(1, int) if times is None else np.argsort(times, kind="stable")
    if times is not None:
        times = times[order]
        if (repeated := times[1:][times[1:] == times[:-1]]).size:
            raise InputError(f"{name} has the step {show(repeated[0])} twice. Remove the duplicate.")
    elif shift is not None:
        raise InputError(f"{name} has no times to shift. Give its time with the reader option time.")
    layer = np.repeat(np.arange(len(layers)), counts)[order]
    position = np.concatenate([np.arange(count) for count in counts])[order]

    units = [options.units or str(each.values.attrs.get("units", "")).strip() for each in layers]
    is_rain = role == "rain" or (role is None and looks_like_rain(first.name, first.values.attrs | {"units": units[0]}))
    attrs: dict[str, Any] = {"source": name, "units": "mm" if is_rain else units[0], **as_record(files_of(*items))}
    steps, moved = None, 0.0 if shift is None else periods.parse_duration(shift, "shift")
    if role in ("rain", None):
        earlier, known = first.values.attrs, _own_bounds(layers, order) if time is None else None
        steps, timing = intervals.settle(
            times,
            known,
            earlier,
            stated=_stated_period(layers),
            asked=period,
            label=label or first.time.label,
            shift=moved,
        )
        attrs |= timing | {key: earlier[key] for key in ("steps_summed",) if key in earlier}
    times = None if times is None else times + periods.span(moved)
    factor = np.ones(layer.size)
    if is_rain:
        if not units[0] and is_rate_name(first.name):
            raise refuse_rate_without_units(first.name, name)
        seconds = steps.seconds if steps else attrs.get("period_seconds")
        for text in set(units):
            chosen = (np.array(units) == text)[layer]
            factor = np.where(chosen, mm_per_step(require_rain_unit(text, name), seconds, name), factor)
    elif role == "elevation":
        if rain_unit(units[0]) and units[0].lower() not in LENGTHS:
            raise InputError(f"{name} is in {units[0]}, so it seems to be rain and not terrain. Give heights in m.")
        factor *= 1 / 9.80665 if units[0].replace("*", "") == "m2 s-2" else LENGTHS.get(units[0].lower(), 1)
        attrs["units"] = "m"

    read = _Steps(layers, layer, position, factor, _fills(first, is_rain, options), is_rain)
    dtype = np.float32 if first.values.dtype == np.float32 else np.float64
    # Once converted, a rate must not keep a name that would make it one again.
    grid = lazy_grid(read, times, first.axes.y, first.axes.x, dtype, "precip" if is_rain else first.name, attrs)
    if role != "cells" and all(is_loaded(each.values) for each in layers) and grid.size <= _MOST_TO_COPY:
        grid = grid.load()
    grid = with_crs(intervals.with_intervals(grid, steps), first.axes.crs, first.axes.unit)
    return intervals.without_plain_intervals(grid if period is None else to_period(grid, period))
