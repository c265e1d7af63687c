"""Maps of a prediction beside its input."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import RAIN_COLOURS, Figure, plain, upper_limit
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit


def plot_maps(
    fit: Fit, rain: xr.Dataset | None = None, *, time: Any = None, truth: Any = None, catchments: Any = None
) -> Figure:
    """The input, the predictive mean, the width of the 90% interval and the probability of rain.

    `rain` is a prediction of `fit`, made here if it is not given. `time` chooses the step, by default the
    wettest. `truth`, a grid like the prediction's, gets a panel too. Gauges are circles in the colour of their reading.
    `catchments`, from `read_catchments` or anything that it reads, are outlined.

    Examples
    --------
    >>> hy.plot_maps(fit, rain).savefig("maps.png")
    """
    from matplotlib.colors import Normalize, PowerNorm

    scene = fit.scene
    if scene.times is not None:
        if time is None:
            offered = scene if rain is None else scene.sel(time=rain["time"].values)
            time = offered.gauges["time"].values[wettest_step(offered)]
        scene = scene.sel(time=time)
        scene.require_one_step()
        time = scene.gauges["time"].values[0]
    if rain is None:
        rain = fit.predict(time=time)
    if "time" in rain.dims:
        if time not in rain["time"].values:
            raise InputError(f"The prediction has no step at {time}. Choose one of its own.")
        rain = rain.sel(time=time)
    canvas = Canvas(scene, rain, catchments)
    gauges = scene.observations()

    amounts: dict[str, Any] = {}
    if truth is not None:
        amounts["Truth"] = np.reshape(np.asarray(truth), rain["precip_mean"].shape)
    source = next(iter(scene.grids), None)
    label = f"Input: {plain(source)} and gauges" if source else "Input: gauges"
    amounts[label] = scene.layer(source, canvas.sites) if source else np.full(len(canvas.sites), np.nan)
    amounts["Predictive mean"] = rain["precip_mean"].values
    shown = PowerNorm(0.5, 0, upper_limit(gauges.precip, *amounts.values()))
    panels: list[tuple[Any, ...]] = [(title, values, RAIN_COLOURS, shown, "mm") for title, values in amounts.items()]
    if "precip_quantile" in rain and rain.sizes["quantile"] > 1:
        title = f"Width of the {100 * np.ptp(rain['quantile'].values):.4g}% interval"
        width = np.ptp(rain["precip_quantile"].values, axis=0)
        panels.append((title, width, "magma_r", PowerNorm(0.5, 0, upper_limit(width)), "mm"))
    if "prob_wet" in rain:
        panels.append(("Probability of rain", rain["prob_wet"].values, "cividis_r", Normalize(0, 1), ""))

    columns = 3 if len(panels) in (3, 5) else 2
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=canvas.figure_size(rows, columns), layout="compressed")
    for number, (title, values, colours, norm, unit) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, number)
        canvas.draw(axes, values, title, unit, cmap=colours, norm=norm)
        if title == label:
            canvas.mark(axes, gauges.sites, c=gauges.precip, cmap=colours, norm=norm)
    when = "" if scene.times is None else f", {scene.times[0]:%Y-%m-%d %H:%M} UTC"
    figure.suptitle(f"{type(fit.model).__name__}{when}")
    return figure
