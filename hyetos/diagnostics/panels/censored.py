"""The figure of `CensoredField`: the grids' displacement, the gauges' tails, and which gauges are suspect."""

from typing import Any

import numpy as np

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.canvas import canvas_around, colour_bar
from hyetos.diagnostics.figure import PALETTE, Figure, notice, plain
from hyetos.fitting.fit import Fit
from hyetos.inference.distributions import pc_prior
from hyetos.inference.sampling import flat_draws
from hyetos.models.censored.design import Design
from hyetos.models.censored.model import CensoredField


def panel(fit: Fit) -> Figure:
    estimate = fit.estimate_at(wettest_step(fit.scene))
    if estimate.dry:
        return notice("CensoredField: the step is dry, so nothing was fitted")
    assert isinstance(fit.model, CensoredField)
    design, draws = fit.model.design(estimate.seen), flat_draws(estimate.groups["posterior"])
    count = 3 if design.grids else 2
    figure = Figure(figsize=(4.4 * count, 4.2), layout="constrained")
    *shifted, tails, gauges = figure.subplots(1, count)
    if shifted:
        _displacement(shifted[0], design, draws["shift"])

    edges = 2 + np.geomspace(0.05, 500, 40)
    tails.hist(np.clip(draws["nu"], *edges[[0, -1]]), edges, weights=np.full(draws["nu"].size, 1 / draws["nu"].size))
    tails.stairs(np.diff(np.exp(pc_prior.log_cdf(edges))), edges, color="black", label="Prior")
    tails.set(title="Tails of the gauges' errors", xlabel="ν (low is heavy)", ylabel="Probability", xscale="log")
    tails.legend(frameon=False)

    suspect = draws["suspect"].mean(axis=0)
    order = suspect.argsort()
    style = {"cmap": "magma_r", "vmin": 0, "vmax": 1, "edgecolors": "0.4", "linewidths": 0.4}
    canvas, sites = canvas_around(fit.scene, design.sites), design.sites[order]
    canvas.frame(gauges, "Probability of a broken gauge")
    colour_bar(canvas.mark(gauges, sites, s=14 + 50 * suspect[order], c=suspect[order], **style), "")
    return figure


def _displacement(axes: Any, design: Design, shifts: np.ndarray) -> None:
    for number, (name, grid) in enumerate(design.grids.items()):
        north, east = (shifts[:, number] * grid.cell_km).T
        label = f"{plain(name)}: {east.mean():+.1f} km east, {north.mean():+.1f} km north"
        axes.scatter(east, north, 5, PALETTE[number % len(PALETTE)], alpha=0.4, linewidths=0, label=label)
    axes.axhline(0, color="0.6", linewidth=0.7)
    axes.axvline(0, color="0.6", linewidth=0.7)
    axes.set(title="Where the grid shows a gauge's rain", xlabel="km east of the gauge", ylabel="km north")
    axes.set_aspect("equal", "datalim")
    axes.legend(markerscale=3, fontsize="small")
