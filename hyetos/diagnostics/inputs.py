"""What was understood of a scene's inputs, in words and in a figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hyetos.data.align.checks import Pairs, lag_correlations, sample_pairs
from hyetos.data.align.space import extent, locate
from hyetos.data.align.time import match_steps, steps_at
from hyetos.data.crs import crs_name
from hyetos.data.options import UNDERSTOOD
from hyetos.data.scene import Scene, wettest_step
from hyetos.data.sites import Sites
from hyetos.data.time import periods
from hyetos.data.time.intervals import END, START, Intervals, intervals_of, time_label
from hyetos.data.time.parse import show

if TYPE_CHECKING:
    from hyetos.diagnostics.canvas import Canvas
    from hyetos.diagnostics.figure import Figure

type Rows = list[tuple[str, str]]

_MOST_CELLS = 100_000_000
_MOST_STEPS = 500


def _span(steps: Intervals, index: Any) -> str:
    return f"{show(steps.start[index])} to {show(steps.end[index])}"


def _times(data: Any) -> Rows:
    if "total" in data.dims:
        return [
            (
                "totals",
                f"{data.sizes['total']:,}, {show(data[START].values.min())} to {show(data[END].values.max())} UTC",
            )
        ]
    if "time" not in data.dims:
        return [("steps", "one, without a time")]
    times, steps = data["time"].values, intervals_of(data)
    rows = [("steps", f"{times.size:,}, stamped {show(times[0])} to {show(times[-1])} UTC")]
    if steps is None:
        return [*rows, ("intervals", "unknown; the reader option period states their length")]
    basis = "stated" if data.attrs["period_basis"] == "stated" else "inferred"
    label = time_label(data) + ("" if "time_label" in data.attrs else ", by default")
    length = periods.describe(data.attrs["period_seconds"])
    return [*rows, ("intervals", f"{length} ({basis}); a time marks the {label}; the first is {_span(steps, 0)}")]


def _values(data: Any) -> Rows:
    """Of a long series of grids, over steps spread through it."""
    values = data["precip"] if isinstance(data, xr.Dataset) else data
    count = values.sizes.get("time", 1)
    each = values.size // count
    chosen = np.arange(count)
    if isinstance(data, xr.DataArray):
        summed = data.attrs.get("steps_summed", 1)
        chosen = chosen[:: -(-count // max(min(_MOST_CELLS // each, _MOST_STEPS) // summed, 1))]
    missing, largest, where = 0, -np.inf, ""
    for steps in np.array_split(chosen, min(chosen.size, 1 + chosen.size * each // 4_000_000)):
        block = (values.isel(time=steps) if "time" in values.dims else values).values.reshape(steps.size, each)
        missing += int(np.isnan(block).sum())
        if (top := np.fmax.reduce(block, axis=None)) > largest:
            step, place = np.unravel_index(np.nanargmax(block), block.shape)
            largest = float(top)
            where = f" at {str(data['station'].values[place])!r}" if "station" in values.dims else ""
            where += f", {show(data['time'].values[steps[step]])}" if "time" in data.dims else ""
    part = "" if chosen.size == count else f" (in {chosen.size:,} of the steps)"
    greatest = f"{largest:.6g} {values.attrs.get('units', '')}".strip() + where if np.isfinite(largest) else "none"
    return [("missing", f"{missing / (chosen.size * each):.1%}{part}"), ("largest", greatest + part)]


def describe_input(data: xr.Dataset | xr.DataArray, is_rain: bool = True) -> Rows:
    """Of what a reader returned."""
    rows = [("source", data.attrs["source"])]
    rows += [(line.partition(": ")[0], line.partition(": ")[2]) for line in data.attrs.get(UNDERSTOOD, "").splitlines()]
    if isinstance(data, xr.Dataset):
        size = f"{data.sizes['station']:,} stations"
    else:
        size = f"{data.sizes['y']:,} × {data.sizes['x']:,} cells"
    rows += [
        ("places", f"{size}; {extent(data)}"),
        ("CRS", crs_name(crs) if (crs := data.attrs["crs"]) else "none stated"),
    ]
    return rows + (_times(data) if is_rain else []) + _values(data)


def _pairs(scene: Scene, name: str) -> Pairs | None:
    if not scene.gauges.sizes["station"]:
        return None
    return sample_pairs(
        scene.gauges, scene.grids[name], match_steps("the gauges", scene.gauges, name, scene.grids[name])
    )


def _totals(pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """At each gauge, its own and the grid's, over the steps that both have."""
    gauge = pairs.readings[pairs.by_lag[0]]
    known = np.isfinite(gauge + pairs.grid)
    return gauge.sum(axis=0, where=known)[known.any(axis=0)], pairs.grid.sum(axis=0, where=known)[known.any(axis=0)]


def describe_pairing(scene: Scene, name: str, as_read: xr.DataArray) -> Rows:
    """How the scene's steps and gauges meet one of its grids."""
    rows = []
    if "time" in as_read.dims:
        match = match_steps("the scene", scene.gauges, name, as_read)
        paired = np.flatnonzero(match.found >= 0)
        rows.append(("steps", f"{paired.size:,} of {match.found.size:,} are paired"))
        if match.steps and match.period and paired.size:
            theirs = _span(steps_at(as_read, match.period), match.found[paired[0]])
            rows.append(("the first", f"{_span(match.steps, paired[0])} with the grid's {theirs}"))
    if pairs := _pairs(scene, name):
        inside = locate(scene.gauges, scene.grids[name])[2]
        gauge, grid = (totals.sum() / max(totals.size, 1) for totals in _totals(pairs))
        rows.append(("gauges", f"{inside.sum():,} of {inside.size:,} lie in the grid"))
        steps = f"in the wettest {len(pairs.grid):,} step(s) in a row"
        rows.append(("mean total", f"{gauge:.4g} mm at the gauges and {grid:.4g} mm in their cells, {steps}"))
        if found := lag_correlations(pairs):
            best = max(found, key=lambda lag: (found[lag][0] - found[lag][1], -abs(lag)))
            rows.append(
                ("correlation", f"{found[best][1]:.2f}" + f"; {found[best][0]:.2f} at a lag of {best:+d}" * (best != 0))
            )
    return rows


def _canvas(step: Scene, grid: xr.DataArray | None) -> "Canvas":
    """It holds every gauge, since one that is far from the grid is what the user looks for."""
    from hyetos.diagnostics.canvas import Canvas, canvas_around, thinned

    if grid is None:
        return canvas_around(
            step, step.gauge_sites if step.readings.size else Sites.of_points(step.tables[0], step.plane)
        )
    crs = {"crs": ((), 0, {"crs_wkt": grid.attrs["crs"]})} if grid.attrs["crs"] else {}
    places = xr.Dataset(coords={axis: thinned(grid)[axis].values for axis in "xy"} | crs)
    return Canvas(step, places, holding=step.gauge_sites)


def plot_inputs(scene: Scene) -> "Figure":
    """For each grid: the gauges on its wettest step, their totals against its own, and the correlation by lag."""
    from hyetos.diagnostics.canvas import colour_bar, thinned
    from hyetos.diagnostics.figure import PALETTE, RAIN_COLOURS, Figure, plain, upper_limit

    step = scene.step(wettest_step(scene))
    when = "" if step.times is None else f", {show(step.times[0])} UTC"
    figure = Figure(figsize=(13 if scene.grids else 6, 4.2 * max(len(scene.grids), 1)), layout="constrained")
    panels = figure.subplots(max(len(scene.grids), 1), 3 if scene.grids else 1, squeeze=False)
    for name, (chart, *others) in zip(list(scene.grids) or [""], panels, strict=True):
        grid = step.field(name) if name else None
        style = {
            "cmap": RAIN_COLOURS,
            "vmin": 0,
            "vmax": upper_limit(step.readings, *([] if grid is None else [grid.values])),
        }
        canvas, title = _canvas(step, grid), plain(f"Gauges{f' on {name}' if name else ''}{when}")
        if grid is None:
            canvas.frame(chart, title)
        else:
            canvas.draw(chart, thinned(grid).values, title, None, **style)
        colour_bar(canvas.mark(chart, step.gauge_sites, c=step.readings[0], plotnonfinite=True, **style), "mm")
        if not (name and (pairs := _pairs(scene, name))):
            for unused in others:
                unused.set_axis_off()
            continue
        totals, lags = others
        totals.scatter(*_totals(pairs)[::-1], s=float(np.clip(3000 / len(step.gauge_sites), 6, 36)), color=PALETTE[0])
        totals.axline((0, 0), slope=1, color="0.5", linewidth=1)
        totals.set(title=f"Totals of {len(pairs.grid):,} step(s)", xlabel=plain(f"{name} (mm)"), ylabel="Gauge (mm)")
        found = lag_correlations(pairs)
        lags.bar(list(found), [fit[0] for fit in found.values()], color=[PALETTE[lag == 0] for lag in found])
        lags.set(title="Lag", xlabel="Steps by which the gauges are moved later", ylabel="Correlation")
        lags.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return figure
