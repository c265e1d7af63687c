"""The steps of a series of grids: from the files, from their names, or from the user."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyetos.data.options import Options
from hyetos.data.read.grids.source import Layer
from hyetos.data.time import intervals, periods
from hyetos.data.time.axis import period_between
from hyetos.data.time.file_names import dates_in_names, month_order
from hyetos.data.time.parse import parse_times, show
from hyetos.errors import InputError


class Timing(NamedTuple):
    """`order` sorts the layers' steps by time. The rest is in that order."""

    order: np.ndarray
    times: np.ndarray | None
    steps: intervals.Intervals | None
    attrs: dict[str, Any]
    since: np.ndarray | None


def dated_by_names(layers: list[Layer], items: list[Any], time: Any, options: Options) -> list[Layer]:
    """Files without times get those in their names. If the user gives only the first, the names give the order."""
    if not all(isinstance(item, Path) for item in items) or (len(items) == 1 and layers[0].name != "band_data"):
        return layers
    if time is not None and np.size(_listed(time)) > 1:
        return layers
    undated = [
        k for k, layer in enumerate(layers) if time is not None or (layer.time.times is None and layer.steps == 1)
    ]
    if not undated:
        return layers
    names, asked = [items[k].stem for k in undated], options.period and periods.parse_period(options.period)[0]
    dates = dates_in_names(names, asked, items[0].resolve().parent.name)
    if dates is None and len({items[k].parent for k in undated}) > 1:  # such as 2024/Jan/rain_31.tif
        paths = ([*items[k].parent.parts[-2:], re.sub(r"^\D*", "", items[k].stem)] for k in undated)
        dates = dates_in_names(["-".join(parts) for parts in paths], asked)
        dates = dates if dates and dates.plain else None
    if time is not None:
        order = np.argsort(dates.times, kind="stable") if dates else month_order(names)
        return layers if order is None else [layers[k] for k in order]
    if dates is None:
        return layers
    if not dates.plain:
        options.note(f"The files were dated by their names, {items[undated[0]].name} as {show(dates.times[0])}.")
    layers = list(layers)
    for k, stamp in zip(undated, dates.times, strict=True):
        layers[k] = replace(layers[k], time=replace(layers[k].time, times=np.array([stamp]), period=dates.period))
    return layers


def _listed(time: Any) -> Any:
    return time.split(",") if isinstance(time, str) else np.atleast_1d(time)


def _given_times(time: Any, count: int, period: Any, source: str) -> np.ndarray:
    times = parse_times(_listed(time), "the reader option time", Options())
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
            "or unmistakably in its name. Give the reader options time (of the first file) and period."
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


def _running_since(layers: list[Layer]) -> tuple[np.ndarray, np.ndarray] | None:
    """Starts and ends, if several totals begin at one time, as a forecast's do."""
    spans = [(each.since, each.times) if each.since is not None else each.bounds for each in (x.time for x in layers)]
    known = [span for span in spans if span]
    if len(known) < len(spans):
        return None
    start, end = (np.concatenate(edges) for edges in zip(*known, strict=True))
    return (start, end) if np.unique(start).size < start.size and np.unique(end).size == end.size else None


def time_steps(layers: list[Layer], time: Any, label: str | None, source: str, options: Options) -> Timing:
    count, running = sum(layer.steps for layer in layers), _running_since(layers) if time is None else None
    times: np.ndarray | None
    if running:
        times, label = running[1], "end"
    else:
        times = _own_times(layers) if time is None else _given_times(time, count, options.period, source)
    order = np.zeros(1, int) if times is None else np.argsort(times, kind="stable")
    if times is not None:
        times = times[order]
        if (repeated := times[1:][times[1:] == times[:-1]]).size:
            raise InputError(f"{source} has the step {show(repeated[0])} twice. Remove the duplicate.")
    elif options.shift:
        raise InputError(f"{source} has no times to shift. Give its time with the reader option time.")
    steps, attrs = intervals.settle(
        times,
        _own_bounds(layers, order) if time is None and not running else None,
        layers[0].values.attrs,
        stated=None if running else _stated_period(layers),
        asked=options.period,
        label=label or layers[0].time.label,
        shift=options.shift,
    )
    moved = periods.span(options.shift)
    return Timing(order, None if times is None else times + moved, steps, attrs, running and running[0][order] + moved)
