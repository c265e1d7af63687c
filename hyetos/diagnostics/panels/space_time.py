"""The figure of `SpaceTimeField`: its lasting patterns, and how far its errors persist."""

import numpy as np

from hyetos.diagnostics.figure import Figure, notice
from hyetos.fitting.fit import Fit
from hyetos.models.space_time.network import sites_of


def panel(fit: Fit) -> Figure:
    estimate = fit.estimate_at(0)
    if estimate.dry:
        return notice("SpaceTimeField: the record is dry, so nothing was learnt")
    posterior, figure = estimate.groups["posterior"], Figure(figsize=(13.2, 4.2), layout="constrained")
    xy = sites_of(estimate.seen).xy[estimate.groups["record"]["used"].values]
    *maps, memory = figure.subplots(1, 3)
    titles = "Lasting wetness, beyond grids and terrain", "Lasting spread of the errors (log)"
    patterns = posterior["pattern"].mean(["chain", "draw"]).values
    for axes, values, title, colours in zip(maps, patterns, titles, ("BrBG", "PuOr_r"), strict=True):
        limit = np.abs(values).max()
        dots = axes.scatter(*xy.T, 40, values, cmap=colours, vmin=-limit, vmax=limit, edgecolors="0.4", linewidths=0.4)
        axes.set(title=title, xlabel="km east", ylabel="km north")
        axes.set_aspect("equal", "datalim")
        figure.colorbar(dots, ax=axes)
    lags = np.arange(7)
    low, median, high = np.quantile(posterior["persistence"].values, [0.05, 0.5, 0.95])[:, None] ** lags
    memory.fill_between(lags, low, high, alpha=0.3, linewidth=0, label="90% interval")
    memory.plot(lags, median, "o-", label="Median")
    memory.set(title="Persistence of the errors", xlabel="Steps apart", ylabel="Correlation", ylim=(0, 1.02))
    memory.legend(frameon=False)
    return figure
