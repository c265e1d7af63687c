"""Circular summaries and maps of the moisture directions of `MoistureFlux`."""

from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from hyetos.data.scene import wettest_step
from hyetos.data.sites import LONLAT, Sites
from hyetos.data.targets import choose_target
from hyetos.diagnostics.canvas import Canvas
from hyetos.diagnostics.figure import Figure
from hyetos.errors import InputError
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit
from hyetos.inference.convergence import check_convergence
from hyetos.models.classical.asoadek import ASOADeK
from hyetos.models.moisture_flux.model import MoistureFlux
from hyetos.spatial.circular import circular_sd_degrees, compass_degrees, wrapped

_SHOWN_CELLS = 200  # along each side of the map
_FIELD_COLOUR, _CONSTANT_COLOUR = "#0072B2", "#D55E00"


def _one_step(fit: Fit, time: Any) -> tuple[Fit, Estimate]:
    if not isinstance(fit, Fit) or not isinstance(fit.model, MoistureFlux):
        raise InputError("Directions need a fit of MoistureFlux, such as hy.MoistureFlux().fit(scene).")
    if time is None and fit.scene.times is not None:
        time = fit.scene.times[wettest_step(fit.scene)]
    if time is not None:
        fit = fit.sel(time=time)
        fit.scene.require_one_step()
    estimate = fit.estimate_at(0)
    if estimate.dry or estimate.dropped:
        cause = "is dry" if estimate.dry else "has too few gauges on the DEM"
        raise InputError(f"This step {cause}, so it has no moisture direction. Choose another.")
    return fit, estimate


def _summarise(angles: xr.DataArray) -> pd.DataFrame:
    draws = angles.values.reshape(-1, angles.sizes["station"])
    resultant = np.exp(1j * draws).mean(axis=0)
    mean = compass_degrees(resultant)
    lower, upper = np.degrees(np.quantile(wrapped(draws - np.angle(resultant)), [0.05, 0.95], axis=0))
    columns = {"mean": mean, "sd": circular_sd_degrees(resultant), "lower": mean + lower, "upper": mean + upper}
    return pd.DataFrame(columns, pd.Index(angles["station"].values, name="station")) % 360


def direction_summary(fit: Fit, *, time: Any = None) -> pd.DataFrame:
    """The direction that the moisture comes from at each gauge, in degrees clockwise from north.

    The columns are the circular `mean` and `sd`, the 90% arc that runs clockwise from `lower` to `upper`, and the
    worse `r_hat` and `ess_bulk` of the sine and cosine. `time` chooses the step, by default the wettest.

    Examples
    --------
    >>> mountains = hy.datasets.simulate_mountain_rain(gauges=30, cells=30).scene
    >>> fit = hy.MoistureFlux().fit(mountains, seed=1)
    >>> arcs = hy.diagnostics.direction_summary(fit)[["lower", "upper"]]
    """
    angles = _one_step(fit, time)[1].groups["posterior"]["direction"]
    parts = xr.Dataset({"sin": np.sin(angles), "cos": np.cos(angles)})
    checks = [check_convergence(parts.isel(station=index)) for index in range(angles.sizes["station"])]
    return _summarise(angles).assign(r_hat=[c.rhat_max for c in checks], ess_bulk=[c.ess_bulk_min for c in checks])


def plot_directions(fit: Fit, *, time: Any = None) -> Figure:
    """For a fit of `MoistureFlux`: the moisture's path at each gauge over the terrain, and the direction's spread.

    Arrows fly with the moisture, and a fan behind each covers its 90% arc. The constant direction of `ASOADeK` is
    drawn beside them. `time` chooses the step, by default the wettest.

    Examples
    --------
    >>> mountains = hy.datasets.simulate_mountain_rain(gauges=30, cells=30).scene
    >>> fit = hy.MoistureFlux().fit(mountains, seed=1)
    >>> figure = hy.diagnostics.plot_directions(fit)
    """
    from matplotlib.collections import PolyCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    fit, estimate = _one_step(fit, time)
    scene, model = estimate.seen, fit.model
    assert isinstance(model, MoistureFlux) and scene.dem is not None
    dem = scene.dem.isel({name: slice(None, None, -(-scene.dem.sizes[name] // _SHOWN_CELLS)) for name in "xy"})
    summary, gauges = _summarise(estimate.groups["posterior"]["direction"]), scene.observations().sites
    regression = ASOADeK(scale_km=model.scale_km, flat_slope=model.flat_slope).regression(scene)
    constant = regression["moisture_direction"].item()
    canvas = Canvas(scene, choose_target(scene, dem).template)

    figure = Figure(figsize=(14, 1.8 + 5.2 * canvas.tallness), layout="constrained")
    arrows, spread = figure.subplots(1, 2)
    canvas.draw(arrows, dem.values, "Path of the moisture at the gauges", "Elevation (m)", cmap="Greys", alpha=0.55)
    arrows.set_facecolor("white")
    length_km = 0.5 * np.ptp(canvas.sites.xy, axis=0).max() / np.sqrt(max(len(gauges), 40))
    tips = np.column_stack(canvas.position(gauges))

    def upwind(bearing: np.ndarray) -> np.ndarray:
        return np.column_stack(canvas.position(_moved(gauges, bearing, length_km)))

    lower, arc = summary["lower"].to_numpy(), (summary["upper"] - summary["lower"]).to_numpy() % 360
    fans = np.stack([tips, *(upwind(lower + share * arc) for share in np.linspace(0, 1, 24))], axis=1)
    arrows.add_collection(PolyCollection(list(fans), facecolors=_FIELD_COLOUR, alpha=0.18), autolim=False)
    key: list[Any] = [Patch(color=_FIELD_COLOUR, alpha=0.18, label="90% arc")]
    drawn = [("Posterior mean", summary["mean"].to_numpy(), _FIELD_COLOUR, 0.0035)]
    if np.isfinite(constant):
        drawn.insert(0, (f"ASOADeK: from {constant:.0f}°", np.full(len(gauges), constant), _CONSTANT_COLOUR, 0.0015))
    for label, bearing, colour, width in drawn:
        tails = upwind(bearing)
        arrows.quiver(*tails.T, *(tips - tails).T, color=colour, width=width, angles="xy", scale_units="xy", scale=1)
        key.append(Line2D([], [], color=colour, linewidth=600 * width, label=label))
    figure.legend(handles=key, loc="outside lower left", ncols=3, frameon=False)

    uncertainty = fit.predict(at=dem)["moisture_direction_sd"].values
    canvas.draw(spread, uncertainty, "Circular sd of the direction", "Degrees", cmap="magma_r", vmin=0)
    canvas.mark(spread, gauges, c="white")
    gain = np.quantile(estimate.groups["posterior"]["windward_gain"], [0.05, 0.95])
    when = "" if scene.times is None else f", {scene.times[0]:%Y-%m-%d %H:%M} UTC"
    figure.suptitle(f"MoistureFlux{when}: γ = {model.gamma:g}, windward gain {gain[0]:.2f} to {gain[1]:.2f} (90%)")
    return figure


def _moved(sites: Sites, bearing: np.ndarray, km: float) -> Sites:
    """The places a distance away along true bearings, which a map may turn and stretch."""
    if (lonlat := sites.lonlat) is None:
        step, angle = km / sites.plane.km_per_unit, np.radians(bearing)
        return Sites(sites.x + step * np.sin(angle), sites.y + step * np.cos(angle), sites.crs, sites.plane)
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(lonlat[:, 0], lonlat[:, 1], bearing, np.full(len(sites), 1000 * km))
    return Sites(lon, lat, LONLAT, sites.plane)
