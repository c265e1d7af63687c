"""Reading grids: radar, satellites, terrain."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.crs import parse_crs, with_crs
from hyetos.data.lazy import is_loaded, lazy_grid
from hyetos.data.missing import FILLS, RAIN_FILLS, ROUNDING_MM, mask_fills
from hyetos.data.options import Options, parse_missing, parse_pairs
from hyetos.data.read.agencies import ecmwf
from hyetos.data.read.coding import check_quantity
from hyetos.data.read.files import list_sources, name_of_several
from hyetos.data.read.grids.source import Layer, Role, looks_like_rain, open_layer
from hyetos.data.read.grids.timing import Timing, dated_by_names, time_steps
from hyetos.data.read.origins import as_record, files_of
from hyetos.data.time import intervals, periods
from hyetos.data.time.running import CHECKED, differenced, hint_in, parse_running
from hyetos.data.time.summing import to_period
from hyetos.data.units import (
    height_unit,
    length_unit,
    rain_unit,
)
from hyetos.errors import InputError

HAS_LONLAT = "has_lonlat"  # an attribute of a grid without a CRS that could be resampled by its own degrees
_MOST_TO_COUNT = 4_000_000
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
    running: bool | str | None = None,
    select: Mapping[str, Any] | str | None = None,
) -> xr.DataArray:
    """Read rain or terrain from netCDF, HDF5, GRIB, GeoTIFF, ESRI ASCII, Zarr, RADOLAN or xarray.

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
    running
        Whether the values are running totals, or the period after which they start again, such as ``"1D"``.
    select
        The label along each further dimension: ``{"member": 3}`` or ``"member:3"``.

    Returns
    -------
    An array over (time, y, x) or (y, x), with ascending cell centres in ``attrs["crs"]``. Rain is in mm
    per step, NaN where missing; other quantities keep their units.

    Examples
    --------
    >>> files = hy.write(rain, "rain.nc")
    >>> hy.read_grid("rain.nc", variable="precip_sd").dims
    ('time', 'y', 'x')
    """
    options = Options(
        crs=parse_crs(crs),
        units=units,
        missing=parse_missing(missing),
        variable=variable,
        select=dict(parse_pairs(select, "select", "member:3")),
        running=parse_running(running),
        period=period,
        shift=0.0 if shift is None else periods.parse_duration(shift, "shift"),
    )
    return _read(source, "rain" if period is not None else None, options, time, periods.parse_label(label))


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


def _open_layers(items: list[Any], role: Role, options: Options, timed: bool) -> list[Layer]:
    layers: list[Layer] = []
    for item in items:
        layer = open_layer(item, role, timed, options)
        first = layers[0] if layers else layer
        if not layer.axes.matches(first.axes):
            raise InputError(
                f"{layer.source} and {first.source} are on different grids. Give them as separate grids, or "
                "resample them to one."
            )
        # Thousands of files can share one copy of their axes.
        same = all(np.array_equal(getattr(layer.axes, key), getattr(first.axes, key)) for key in ("rows", "columns"))
        if same and layer.axes.resampling is first.axes.resampling:
            layer = replace(layer, axes=replace(first.axes, x_dim=layer.axes.x_dim, y_dim=layer.axes.y_dim))
        layers.append(layer)
    return layers


def _fills(layer: Layer, is_rain: bool, options: Options) -> tuple[float, ...]:
    """The usual fill values, also as they come out of a packed variable."""
    encoding = layer.values.encoding
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    unpacked = [fill * scale + offset for fill in FILLS if is_rain and fill * scale + offset < -1]
    if encoding.get("dtype") == np.uint16 and not {"_FillValue", "missing_value"} & encoding.keys():
        unpacked += [65535 * scale + offset] * (offset == 0)  # netCDF's own for unwritten cells
    return (*(RAIN_FILLS if is_rain else FILLS), *unpacked, *options.missing)


def _note_invalid(layer: Layer, options: Options) -> None:
    rows, columns = (np.arange(layer.values.sizes[dim]) for dim in (layer.axes.y_dim, layer.axes.x_dim))
    steps = np.arange(min(layer.steps, _MOST_TO_COUNT // (rows.size * columns.size)))
    where = layer.source if steps.size == layer.steps else f"the first {steps.size:,} steps of {layer.source}"
    if layer.flags and steps.size and (count := layer.rejected(steps, rows, columns).sum()):
        options.note(f"{count:,} cell(s) of {where} are flagged in {layer.flags.name!r} and are missing.")
    if (
        layer.coding.valid
        and steps.size
        and (count := layer.coding.is_invalid(layer.stored(steps, rows, columns)).sum())
    ):
        low, high = layer.coding.valid
        options.note(
            f"{count:,} cell(s) of {where} lie outside its valid range ({low:.5g} to {high:.5g}) and are missing."
        )


def _to_mm(layers: list[Layer], layer: np.ndarray, timing: Timing, name: str, options: Options) -> np.ndarray:
    """The factor for each step."""
    first, period, factor = layers[0], timing.attrs.get("period_seconds"), np.ones(layer.size)
    check_quantity(first.name, first.values.attrs, name, options)
    ecmwf.note_monthly_means(first.name, first.coding.units, period, name, options)
    units = np.array([each.coding.units for each in layers])
    for text in set(units.tolist()):
        seconds = timing.steps.seconds if timing.steps else None
        factor = np.where((units == text)[layer], options.mm_per_step(text, seconds, period, name), factor)
    return factor


def _read(source: Any, role: Role, options: Options, time: Any = None, label: str | None = None) -> xr.DataArray:
    items = list_sources(source)
    layers = _open_layers(items, role, options, time is not None)
    name = name_of_several([layer.source for layer in layers])
    if len(layers) > 1 and role in ("elevation", "covariate"):
        raise InputError(f"{name}: terrain and covariates are single maps. Give one file.")
    layers = dated_by_names(layers, items, time, options)
    first, timing = layers[0], time_steps(layers, time, label, name, options)
    counts = [layer.steps for layer in layers]
    layer = np.repeat(np.arange(len(layers)), counts)[timing.order]
    position = np.concatenate([np.arange(count) for count in counts])[timing.order]

    units, earlier = first.coding.units, first.values.attrs
    is_rain = role == "rain" or (role is None and looks_like_rain(first.name, earlier | {"units": units}))
    attrs: dict[str, Any] = {"source": name, "units": "mm" if is_rain else units, **as_record(files_of(*items))}
    if role in ("rain", None):
        attrs |= timing.attrs | {key: earlier[key] for key in ("steps_summed", CHECKED) if key in earlier}
    factor = _to_mm(layers, layer, timing, name, options) if is_rain else np.ones(layer.size)
    if role == "elevation":
        if rain_unit(units) and length_unit(units) in (None, 1e-3):
            raise InputError(f"{name} is in {units}, so it seems to be rain and not terrain. Give heights in m.")
        factor, attrs["units"] = factor * height_unit(units, name), "m"
    options.understood |= {"variable": first.name, "unit": units or ("none stated, so mm" if is_rain else "none")}
    if first.axes.resampling:
        options.note(f"The cells of {name} lie on curved rows. The nearest was taken for each cell of a regular grid.")
    elif first.axes.has_lonlat and not first.axes.crs:
        attrs[HAS_LONLAT] = 1
    if role != "cells":
        _note_invalid(first, options)

    read = _Steps(layers, layer, position, factor, _fills(first, is_rain, options), is_rain)
    dtype = np.float32 if first.values.dtype == np.float32 and not first.coding.is_scaled else np.float64
    # Once converted, a rate must not keep a name that would make it one again.
    grid = lazy_grid(read, timing.times, first.axes.y, first.axes.x, dtype, "precip" if is_rain else first.name, attrs)
    if role != "cells" and all(is_loaded(each.values) for each in layers) and grid.size <= _MOST_TO_COPY:
        grid = grid.load()
    grid = intervals.with_intervals(grid, timing.steps if role in ("rain", None) else None)
    if is_rain:
        titles = (earlier.get(key, "") for key in ("long_name", "description", "GRIB_stepType"))
        hint = 0 if first.time.bounds else hint_in(first.name, *titles)
        grid = differenced(grid, options, hint, timing.since, ecmwf.restart(earlier))
    grid = with_crs(
        grid.assign_attrs(options.record(earlier if "source" in earlier else {})), first.axes.crs, first.axes.unit
    )
    return intervals.without_plain_intervals(grid if options.period is None else to_period(grid, options.period))
