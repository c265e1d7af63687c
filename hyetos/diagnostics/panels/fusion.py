"""The figure of `RobustFusion`: the four maps of Waken (2016, appendix D), on the lattice."""

import numpy as np

from hyetos.data.scene import wettest_step
from hyetos.data.targets import choose_target
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import RAIN_COLOURS, Figure, notice, upper_limit
from hyetos.diagnostics.fusion_loss import lattice_rain
from hyetos.fitting.fit import Fit


def panel(fit: Fit) -> Figure:
    from matplotlib.colors import Normalize, PowerNorm

    if fit.scene.times is not None:
        fit = fit.sel(time=fit.scene.times[wettest_step(fit.scene)])
    figure = Figure(layout="compressed")
    if fit.estimate_at(0).dry:
        return notice("RobustFusion: the step is dry, so there is nothing to fuse")
    design, rain = lattice_rain(fit)
    lower, median, upper = np.quantile(rain, [0.025, 0.5, 0.975], axis=0)
    maps = [
        ("Posterior median", median, RAIN_COLOURS, "mm"),
        ("Width of the 95% interval", upper - lower, "magma_r", "mm"),
        ("Distance of the median from the input", np.abs(design.means.values[design.mask] - median), "magma_r", "mm"),
        ("Share of draws that are zero", (rain == 0).mean(axis=0), "cividis", ""),
    ]
    target = choose_target(fit.estimate_at(0).seen)
    canvas, (cell, inside) = Canvas(fit.scene, target.template), design.blocks.locate(target.sites, design.means)
    figure.set_size_inches(canvas.figure_size(2, 2))
    for axes, (title, values, colours, unit) in zip(figure.subplots(2, 2).flat, maps, strict=True):
        norm = PowerNorm(0.5, 0, upper_limit(values)) if unit else Normalize(0, 1)
        canvas.draw(axes, np.where(inside, values[cell], np.nan), title, unit, cmap=colours, norm=norm)
        if values is median:
            canvas.mark(axes, design.gauges.sites, c=design.gauges.precip, cmap=colours, norm=norm)
    when = "" if fit.scene.times is None else f", {fit.scene.times[0]:%Y-%m-%d %H:%M} UTC"
    figure.suptitle(f"RobustFusion on its lattice{when}")
    return figure
