"""Plots of empirical and fitted variograms."""

from typing import Any

import numpy as np

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.figure import Figure
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.models.classical.kriging import OK, variogram_from
from hyetos.spatial.variogram import BEARINGS, Empirical, empirical_variogram, residuals

_STYLES = (("#0072B2", "o"), ("#E69F00", "s"), ("#009E73", "^"), ("#CC79A7", "D"))


def plot_variograms(fit: Fit, *, time: Any = None) -> Figure:
    """For a fit of `OK` or `KED`: its variogram over the empirical one, by direction, and that of wet or dry.

    `time` chooses the step, by default the wettest. A marker's area grows with its number of pairs.

    Examples
    --------
    >>> figure = hy.diagnostics.plot_variograms(hy.OK().fit(scene))
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, OK):
        raise InputError("plot_variograms needs a fit of OK or KED, such as hy.OK().fit(scene).")
    if time is not None:
        fit = fit.sel(time=time)
        fit.scene.require_one_step()
    estimate = fit.estimate_at(wettest_step(fit.scene))
    model, gauges = variogram_from(estimate.groups["variogram"]), estimate.seen.observations()
    assert isinstance(estimate.model, OK)
    places, values = gauges.sites.xy, residuals(gauges.precip, estimate.model.drift(estimate.seen, gauges.sites))

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    overall, directional, indicator = figure.subplots(1, 3, sharex=True)
    found = empirical_variogram(places, values)
    lags = np.linspace(0, 1.05 * found.lag_km.max(initial=0) or 1, 200)
    _scatter(overall, found, *_STYLES[0])
    overall.plot(lags, model(lags, np.arange(0, 180, 5)[:, None]).mean(axis=0), color="black")
    for bearing, (colour, marker) in zip(BEARINGS, _STYLES, strict=True):
        _scatter(directional, empirical_variogram(places, values, bearing=bearing), colour, marker, f"{bearing:.0f}°")
        directional.plot(lags, model(lags, bearing), color=colour if model.ratio != 1 else "black")
    directional.legend(title="From north", ncols=2)
    _scatter(indicator, empirical_variogram(places, gauges.precip, threshold=0), *_STYLES[0])
    overall.set(title="All directions", ylabel="Semivariance (mm²)")
    directional.set(title="By direction", ylabel="Semivariance (mm²)")
    indicator.set(title="Indicator of rain", ylabel="Semivariance")
    for axes in figure.axes:
        axes.set(xlabel="Lag (km)", xlim=(0, lags[-1]), ylim=(0, None))
    when = "" if estimate.scene.times is None else f", {estimate.scene.times[0]:%Y-%m-%d %H:%M} UTC"
    shape = "" if model.ratio == 1 else f", ratio {model.ratio:.2g} at {model.bearing:.0f}°"
    figure.suptitle(
        f"{type(fit.model).__name__}{when}: {model.family}, sill {model.sill:.3g} mm², "
        f"nugget {model.nugget:.3g} mm², range {model.range_km:.3g} km{shape}"
    )
    return figure


def _scatter(axes: Any, found: Empirical, colour: str, marker: str, label: str | None = None) -> None:
    area = 10 + 50 * found.pairs / found.pairs.max(initial=1)
    axes.scatter(found.lag_km, found.semivariance, s=area, color=colour, marker=marker, label=label)
