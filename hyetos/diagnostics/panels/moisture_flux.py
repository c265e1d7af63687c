"""The figure of `MoistureFlux`: its directions over the terrain at the wettest step."""

from typing import TYPE_CHECKING

from hyetos.diagnostics.directions import plot_directions
from hyetos.diagnostics.maps import wettest_step
from hyetos.models.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panel(fit: Fit) -> "Figure":
    from matplotlib.figure import Figure

    piece = fit._piece(wettest_step(fit.scene))
    if not piece.dry and not piece.dropped:
        return plot_directions(fit)
    figure = Figure(figsize=(11, 1))
    figure.suptitle("MoistureFlux: without rain at gauges on the DEM, there is no direction to estimate")
    return figure
