"""The figure of `MoistureFlux`: its directions over the terrain at the wettest step."""

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.directions import plot_directions
from hyetos.diagnostics.figure import Figure, notice
from hyetos.fitting.fit import Fit


def panel(fit: Fit) -> Figure:
    estimate = fit.estimate_at(wettest_step(fit.scene))
    if not estimate.dry and not estimate.dropped:
        return plot_directions(fit)
    return notice("MoistureFlux: without rain at gauges on the DEM, there is no direction to estimate")
