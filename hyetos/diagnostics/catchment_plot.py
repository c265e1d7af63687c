"""A catchment's rain through time."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.diagnostics.figure import PALETTE, Figure, date_axis, plain
from hyetos.diagnostics.outputs import opened, stairs, step_edges
from hyetos.errors import InputError
from hyetos.fitting.fit import HISTORIES


def plot_catchment(totals: Any, name: Any = None) -> Figure:
    """One catchment's depth of rain at each step, with its intervals, and its running total.

    The running total has a band only where members are whole histories, as those of `SpaceTimeField` are.

    Parameters
    ----------
    totals
        From `catchment_totals`, or the netCDF file or Zarr store that `merge` wrote with catchments.
    name
        The catchment. It may be left out if there is only one.

    Examples
    --------
    >>> import shapely
    >>> basins = hy.read_catchments({"Upper": shapely.box(8.8, 49.9, 9.2, 50.2)}, crs="EPSG:4326")
    >>> figure = hy.plot_catchment(hy.catchment_totals(hy.CensoredField().fit(hours).predict(members=20), basins))
    """
    remedy = "Give the result of catchment_totals for several steps, or the output of merge with catchments."
    with opened(totals, "catchment_mean", remedy) as data:
        names = [str(label) for label in data["catchment"].values]
        if (str(name) not in names) if name is not None else len(names) > 1:
            shown = ", ".join(map(repr, names[:10])) + ", …" * (len(names) > 10)
            raise InputError(f"{'Name a catchment' if name is None else f'There is no catchment {name!r}'}: {shown}.")
        index = 0 if name is None else names.index(str(name))
        own = data[[key for key, values in data.data_vars.items() if "catchment" in values.dims]]
        own = own.isel(catchment=index).load()
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    steps, running = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    _draw_depths(steps, own)
    steps.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    _draw_running_total(running, own)
    figure.suptitle(_title(own), x=0.01, ha="left")
    start, end = step_edges(own)
    running.set_xlim(start[0], end[-1])
    date_axis(running)
    return figure


def _title(own: xr.Dataset) -> str:
    area, covered = own["catchment_area"], own["catchment_coverage"].values
    size = f", {float(area):,.0f} km²" if area.attrs.get("units") == "km2" and area >= 1 else ""
    least = covered[covered > 0].min(initial=1)
    return plain(own["catchment"].item()) + size + f"; as little as {least:.0%} of it has a map" * bool(least < 0.99)


def _draw_depths(axes: Any, own: xr.Dataset) -> None:
    """The mean, within a band for each of the two outer pairs of quantiles."""
    edges = step_edges(own)
    levels = own["quantile"].values if "catchment_quantile" in own else np.empty(0)
    for pair in range(min(levels.size // 2, 2)):
        (times, low), (_, high) = (
            stairs(edges, own["catchment_quantile"].isel(quantile=i).values) for i in (pair, ~pair)
        )
        label = f"{100 * (levels[~pair] - levels[pair]):.4g}% interval"
        axes.fill_between(times, low, high, color=("#a9cfe6", "#5ba4ce")[pair], linewidth=0, label=label)
    axes.plot(*stairs(edges, own["catchment_mean"].values), color="#003a5c", linewidth=0.9, label="Mean")
    axes.set(ylabel="mm a step", ylim=(0, None))


def _draw_running_total(axes: Any, own: xr.Dataset) -> None:
    start, end = step_edges(own)
    times, mean = np.column_stack([start, end]).ravel(), own["catchment_mean"].values

    def running(depths: np.ndarray) -> np.ndarray:
        after = np.where(np.isnan(depths), np.nan, np.nancumsum(depths, axis=0, dtype=float))
        return np.stack([after - depths, after], axis=1).reshape(-1, *depths.shape[1:])

    remarks = []
    if "catchment_precip" in own and HISTORIES.items() <= own.attrs.items():
        low, high = np.quantile(running(own["catchment_precip"].transpose("time", "member").values), [0.05, 0.95], 1)
        axes.fill_between(times, low, high, color=PALETTE[0], alpha=0.33, linewidth=0)
        remarks.append("The band is the 90% interval.")
    elif "catchment_quantile" in own:
        remarks.append("A band needs members that are whole histories.")
    if lacking := np.isnan(mean).sum():
        remarks.append(f"The total leaves out {lacking:,} step(s) without a value.")
    axes.plot(times, running(mean), color="#003a5c", linewidth=1.2)
    axes.set_title(" ".join(remarks), loc="right", fontsize=9, color="0.3")
    axes.set(ylabel="Running total (mm)", ylim=(0, None))
