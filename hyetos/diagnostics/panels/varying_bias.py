"""The figure of `VaryingBias`: its bias field, and the stations' factors with their uncertainty."""

import numpy as np

from hyetos.data.scene import Scene, wettest_step
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import Figure, notice, ratio_axis
from hyetos.fitting.fit import Fit
from hyetos.inference.sampling import flat_draws
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.varying_bias.model import VaryingBias


def panel(fit: Fit) -> Figure:
    from matplotlib.colors import LogNorm

    figure, scene, estimate = Figure(figsize=(11, 4.6), layout="constrained"), fit.scene, fit.estimate_at(0)
    if estimate.dry:
        return notice("VaryingBias: the series is dry, so there is no bias to estimate")
    assert isinstance(fit.model, VaryingBias)
    factors = np.exp(fit.model.power * flat_draws(estimate.groups["posterior"])["log_bias"])
    low, median, high = np.quantile(factors, [0.05, 0.5, 0.95], axis=0)
    rain = fit.predict(time=None if scene.times is None else scene.times[wettest_step(scene)])
    field = rain["bias_factor"].values
    shown = np.concatenate([field[np.isfinite(field)], median])
    style = {"cmap": "viridis", "norm": LogNorm(shown.min() / 1.02, shown.max() * 1.02)}
    on_map, by_station = figure.subplots(1, 2)
    canvas = Canvas(scene, rain)
    image = canvas.draw(on_map, field, "Factor on the grid's rain", "", **style)
    canvas.mark(on_map, scene.gauge_sites, c=median, **style)
    order, rank = np.argsort(median), np.arange(median.size) + 1
    by_station.vlines(rank, low[order], high[order], color="0.6")
    by_station.plot(rank, median[order], "o", color="#0072B2", markersize=3, label="Median and 90% interval")
    by_station.plot(rank, _ratio_of_totals(scene, fit.model.grid)[order], "x", color="#E69F00", label="Ratio of totals")
    by_station.legend()
    by_station.axhline(1, color="black", linewidth=0.8, linestyle="--")
    by_station.set(title="At the stations", xlabel="Stations, by factor", ylabel="Factor", yscale="log")
    for axis in (by_station.yaxis, image.colorbar.ax.yaxis):
        ratio_axis(axis)
    return figure


def _ratio_of_totals(scene: Scene, grid: str | None) -> np.ndarray:
    """Gauge over grid at each station. A factor far below it means that the grid's pattern explains little."""
    pairs = np.array([scene.readings, grid_at_gauges(scene, grid)])
    totals = np.sum(pairs, axis=1, where=np.isfinite(pairs).all(axis=0))
    totals[totals == 0] = np.nan
    return totals[0] / totals[1]
