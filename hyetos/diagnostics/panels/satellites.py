"""The merger's own figure: its surfaces, where their knots fall, how many there are, and the sensors' biases."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.sites import Sites
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import RAIN_COLOURS, Figure, notice, plain, upper_limit
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit
from hyetos.inference.sampling import Groups, flat_draws, spread_indices
from hyetos.models.satellites.design import COORDINATES
from hyetos.models.satellites.sampler.kernel import SURFACES

_COLOURS = {"amount": "#0072B2", "occurrence": "#D55E00"}
_SYMBOLS = {"amount": r"$\mu_y$", "occurrence": r"$\mu_\pi$"}
_DRAWS_OF_KNOTS = 200


def knot_places(groups: Groups, surface: str) -> np.ndarray:
    """(terms, 2) km east and north of the knots of some draws. NaN where a term has no hinge on that axis."""
    trace, ladder = flat_draws(groups["posterior"]), groups["constant_data"]["knot_value"].values
    if f"{surface}_count" not in trace:
        return np.empty((0, 2))
    chosen = spread_indices(trace["sill"].size, _DRAWS_OF_KNOTS)
    active = trace[f"{surface}_active"][chosen].astype(bool)
    order, variable, knot = (trace[f"{surface}_{part}"][chosen][active] for part in ("order", "variable", "knot"))
    places = np.full((order.size, 2), np.nan)
    term, hinge = np.nonzero((np.arange(2) < order[:, None]) & (variable < len(COORDINATES)))
    places[term, variable[term, hinge]] = ladder[variable[term, hinge], knot[term, hinge]]
    return places


def panel(fit: Fit) -> Figure:
    """The step with the most rain."""
    from matplotlib.colors import PowerNorm

    figure = Figure(figsize=(15, 8.5), layout="constrained")
    wet = [estimate for estimate in fit.estimates if not estimate.dry]
    if not wet:
        return notice("SatelliteMerger: every step is dry, so nothing was fitted")
    estimate = max(wet, key=lambda estimate: float(estimate.groups["posterior"]["mean_rain"].mean()))
    times = estimate.scene.times
    rain = fit.predict() if times is None else fit.predict(time=times[0]).isel(time=0)
    canvas, axes = Canvas(estimate.scene, rain), figure.subplots(2, 3).ravel()
    for ax, name in zip(axes, ("potential_rain", "expected_rain"), strict=False):
        values, title = rain[name].values, name.replace("_", " ").capitalize()
        canvas.draw(ax, values, title, "mm", cmap=RAIN_COLOURS, norm=PowerNorm(0.5, 0, upper_limit(values)))
    _biases(axes[2], estimate.groups["posterior"])
    for ax, surface, unit in zip(axes[3:], SURFACES, ("log mm", "probit"), strict=False):
        title = f"{_SYMBOLS[surface]} and its knots in {_DRAWS_OF_KNOTS} draws"
        canvas.draw(ax, rain[f"{surface}_surface"].values, title, unit, cmap="cividis")
        _knots(ax, canvas, estimate, surface)
    _counts(axes[5], estimate.groups["posterior"])
    figure.suptitle("SatelliteMerger" + ("" if times is None else f", {times[0]:%Y-%m-%d %H:%M} UTC"))
    return figure


def _knots(ax: Any, canvas: Canvas, estimate: Estimate, surface: str) -> None:
    """A term with hinges on both axes is a dot. One with a hinge on one axis is a tick at the map's edge."""
    places, plane = knot_places(estimate.groups, surface), estimate.scene.plane
    known, limits = np.isfinite(places), {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    x, y = np.where(known, places, np.median(canvas.sites.xy, axis=0)).T / plane.km_per_unit
    x, y = canvas.position(Sites(x, y, plane.crs, plane))
    both, east, north = known.all(axis=1), known[:, 0] & ~known[:, 1], known[:, 1] & ~known[:, 0]
    ax.scatter(x[both], y[both], s=9, c="white", edgecolors="black", linewidths=0.4, alpha=0.7)
    ticks = {"color": "white", "alpha": 0.25, "markersize": 14}
    ax.plot(x[east], np.zeros(east.sum()), "|", transform=ax.get_xaxis_transform(), **ticks)
    ax.plot(np.zeros(north.sum()), y[north], "_", transform=ax.get_yaxis_transform(), **ticks)
    ax.set(**limits)


def _counts(ax: Any, posterior: xr.Dataset) -> None:
    for shift, surface in zip((-0.2, 0.2), SURFACES, strict=True):
        counts = np.ravel(posterior.get(f"{surface}_count", 0))
        share = np.bincount(counts) / counts.size
        ax.bar(np.arange(share.size) + shift, share, 0.4, color=_COLOURS[surface], label=_SYMBOLS[surface])
    ax.set(title="Number of terms", xlabel="Terms, without the intercept", ylabel="Posterior probability")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)


def _biases(ax: Any, posterior: xr.Dataset) -> None:
    names = posterior["sensor"].values
    styles = {
        "additive_bias": ("additive, $c_1$", "#009E73", "o"),
        "multiplicative_bias": ("multiplicative, $c_2$", "#CC79A7", "s"),
    }
    for unbiased, (variable, (label, colour, marker)) in enumerate(styles.items()):
        low, middle, high = posterior[variable].quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
        rows = np.arange(names.size) + 0.2 * unbiased - 0.1
        ax.errorbar(middle, rows, xerr=[middle - low, high - middle], fmt=marker, color=colour, label=label)
        ax.axvline(unbiased, color=colour, linewidth=0.7, linestyle=":")
    ax.set_yticks(range(names.size), [f"{plain(names[0])}\n(reference)", *map(plain, names[1:])])
    ax.set(title="Sensor biases, with 90% intervals", ylim=(names.size - 0.5, -0.5))
    ax.legend(frameon=False)
