"""Maps of a prediction beside its input."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene, wettest_step
from hyetos.data.sites import Sites
from hyetos.diagnostics.figure import Figure
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit

RAIN_COLOURS = "YlGnBu"
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")  # colour-blind safe


def plain(text: object) -> str:
    """Users' text for Matplotlib, which would read what lies between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def notice(text: str) -> Figure:
    """A line of text, in place of a figure that has nothing to show."""
    figure = Figure(figsize=(11, 1))
    figure.suptitle(text)
    return figure


def plot_maps(fit: Fit, rain: xr.Dataset | None = None, *, time: Any = None, truth: Any = None) -> Figure:
    """The input, the predictive mean, the width of the 90% interval and the probability of rain.

    `rain` is a prediction of `fit`, made here if it is not given. `time` chooses the step, by default the
    wettest. `truth`, a grid like the prediction's, gets a panel too. Gauges are circles in the colour of their reading.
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
    canvas = Canvas(scene, rain)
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
    figure = Figure(figsize=(5.2 * columns, 0.5 + rows * (0.9 + 3.6 * canvas.tallness)), layout="constrained")
    for number, (title, values, colours, norm, unit) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, number)
        canvas.draw(axes, values, title, unit, cmap=colours, norm=norm)
        if title == label:
            canvas.mark(axes, gauges.sites, c=gauges.precip, cmap=colours, norm=norm)
    when = "" if scene.times is None else f", {scene.times[0]:%Y-%m-%d %H:%M} UTC"
    figure.suptitle(f"{type(fit.model).__name__}{when}")
    return figure


def upper_limit(*arrays: np.ndarray) -> float:
    """The top of a colour scale, which a few stray cells must not set."""
    finite = [values[np.isfinite(values)] for values in arrays]
    return max([0.1, *(float(np.quantile(values, 0.9995)) for values in finite if values.size)])


class Canvas:
    """Draws values at the places of a prediction, in its own coordinates."""

    def __init__(self, scene: Scene, rain: xr.Dataset) -> None:
        self._geographic = "lon" in rain.coords and rain["lon"].ndim == 1
        self._x, self._y = (rain[name].values for name in (("lon", "lat") if self._geographic else ("x", "y")))
        self._crs = rain["crs"].attrs["crs_wkt"] if "crs" in rain.coords else ""
        self._gridded = "station" not in rain.dims
        x, y = np.meshgrid(self._x, self._y) if self._gridded else (self._x, self._y)
        self.sites = Sites(x.ravel(), y.ravel(), self._crs, scene.plane)
        in_km = rain["x"].attrs.get("units") in ("km", "kilometer") if not self._geographic else False
        self._unit = 1.0 if self._geographic or in_km else scene.plane.km_per_unit
        self._aspect = 1 / np.cos(np.radians(self._y.mean())) if self._geographic else 1.0
        self.tallness = float(np.clip(self._aspect * np.ptp(self._y) / (np.ptp(self._x) or 1), 0.5, 1.4))

    def position(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        x, y = sites.coordinates(self._crs)
        if self._geographic:
            x = x - 360 * np.round((x - self._x.mean()) / 360)
        return x * self._unit, y * self._unit

    def draw(self, axes: Any, values: np.ndarray, title: str, unit: str, **style: Any) -> None:
        x, y = self._x * self._unit, self._y * self._unit
        if self._gridded:
            image = axes.pcolormesh(x, y, np.reshape(values, (y.size, x.size)), rasterized=True, **style)
        else:
            image = axes.scatter(x, y, c=values, s=30, marker="s", edgecolors="0.3", linewidths=0.3, **style)
        labels = ("Longitude", "Latitude") if self._geographic else ("x (km)", "y (km)")
        axes.set(title=title, aspect=self._aspect, xlabel=labels[0], ylabel=labels[1], facecolor="0.88")
        axes.locator_params(nbins=5)
        axes.figure.colorbar(image, ax=axes, label=unit, shrink=0.85)

    def mark(self, axes: Any, sites: Sites, **style: Any) -> None:
        size = float(np.clip(3000 / max(len(sites), 1), 6, 36))
        axes.scatter(*self.position(sites), **{"s": size, "edgecolors": "black", "linewidths": 0.4, **style})
