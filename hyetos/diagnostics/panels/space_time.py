"""The figure of `SpaceTimeField`: its lasting patterns, and how far its errors persist."""

import numpy as np

from hyetos.diagnostics.canvas import canvas_around, colour_bar
from hyetos.diagnostics.figure import PALETTE, Figure, notice, ratio_axis
from hyetos.fitting.fit import Fit
from hyetos.models.space_time.network import sites_of


def panel(fit: Fit) -> Figure:
    from matplotlib.colors import CenteredNorm, LogNorm

    estimate = fit.estimate_at(0)
    if estimate.dry:
        return notice("SpaceTimeField: the record is dry, so nothing was learnt")
    posterior, sites = estimate.groups["posterior"], sites_of(estimate.seen)[estimate.groups["record"]["used"].values]
    canvas, figure = canvas_around(fit.scene, sites), Figure(figsize=(13.2, 4.8), layout="constrained")
    wet, spread, memory = figure.subplots(1, 3)
    wetness, log_spread = posterior["pattern"].mean(["chain", "draw"]).values
    canvas.frame(wet, "Lasting wetness,\nbeyond grids and terrain")
    colour_bar(
        canvas.mark(wet, sites, c=wetness, cmap="BrBG", norm=CenteredNorm()), "Drier to wetter, on the latent scale"
    )
    canvas.frame(spread, "Lasting size of the errors")
    reach = max(np.exp(np.abs(log_spread).max()), 1.1)
    dots = canvas.mark(spread, sites, c=np.exp(log_spread), cmap="PuOr_r", norm=LogNorm(1 / reach, reach))
    ratio_axis(colour_bar(dots, "Factor").ax.yaxis)
    lags = np.arange(7)
    low, median, high = np.quantile(posterior["persistence"].values, [0.05, 0.5, 0.95])[:, None] ** lags
    memory.fill_between(lags, low, high, color=PALETTE[0], alpha=0.3, linewidth=0, label="90% interval")
    memory.plot(lags, median, "o-", color=PALETTE[0], label="Median")
    memory.set(title="Persistence of the errors", xlabel="Steps apart", ylabel="Correlation")
    memory.legend(frameon=False)
    return figure
