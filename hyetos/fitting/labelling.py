"""Predictions as labelled CF data sets."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.targets import Target
from hyetos.data.time.intervals import intervals_of, with_intervals
from hyetos.data.write import cf
from hyetos.data.write.output import OUTPUT_FORMAT
from hyetos.fitting.prediction import Extra, Prediction
from hyetos.inference.convergence import Convergence

PREDICTION_ATTRS = {
    "Conventions": "CF-1.8",
    "title": "Merged precipitation",
    "history": "Made by Hyetos",
    "hyetos_format": "prediction",
    "hyetos_format_version": OUTPUT_FORMAT,
}
_CONVERGENCE_NAMES = {
    "rhat_max": "largest R-hat of the fit",
    "ess_bulk_min": "smallest bulk effective sample size of the fit",
    "divergences": "divergent transitions of the fit",
}


def step_dataset(
    prediction: Prediction, target: Target, convergence: Convergence | None, levels: np.ndarray
) -> xr.Dataset:
    """One step, without a time axis."""
    members = None if prediction.members is None else np.arange(len(prediction.members))
    standard: dict[str, tuple[Any, ...]] = {
        "precip_mean": (prediction.mean, "mm", "predictive mean of precipitation"),
        "precip_sd": (prediction.sd, "mm", "predictive standard deviation of precipitation"),
        "precip_quantile": (
            prediction.quantiles,
            "mm",
            "predictive quantile of precipitation",
            "quantile",
            levels,
        ),
        "prob_wet": (prediction.prob_wet, "1", "probability of measurable precipitation"),
        "precip": (prediction.members, "mm", "joint draw of precipitation", "member", members),
    }
    outputs = {name: Extra(*parts) for name, parts in standard.items() if parts[0] is not None}
    variables: dict[str, Any] = {}
    labels: dict[str, Any] = {}
    mapped = {"grid_mapping": "crs"} if "crs" in target.template.coords else {}
    for name, output in (outputs | prediction.extras).items():
        leading = () if output.dim is None else (output.dim,)
        values = np.asarray(output.values, np.float32).reshape(*output.values.shape[:-1], *target.shape)
        attrs = {"units": output.units, "long_name": output.long_name} | mapped
        variables[name] = ((*leading, *target.dims), values, attrs)
        labels |= dict.fromkeys(leading, output.labels)
    variables["precip_mean"][2]["standard_name"] = "lwe_thickness_of_precipitation_amount"
    for name, value in asdict(convergence).items() if convergence else ():
        variables[name] = ((), value, {"long_name": _CONVERGENCE_NAMES[name], "units": "1"})
    template = target.template
    return xr.Dataset(
        {**template.data_vars, **variables}, template.coords.assign(labels), template.attrs | PREDICTION_ATTRS
    )


def time_coords(scene: Scene, steps: Any) -> xr.Dataset:
    """The times of some of a scene's steps, with their starts and ends where those are known."""
    if scene.times is None:
        return xr.Dataset()
    known = intervals_of(scene.gauges)
    return with_intervals(xr.Dataset(coords={"time": scene.times[steps]}), known and known.take(steps))


def at_steps(maps: list[xr.Dataset], scene: Scene, steps: Any) -> xr.Dataset:
    """The maps of some steps, on the time axis that they have in the scene. What some lack is missing there."""
    if scene.times is None:
        return cf.described(maps[0])
    joined = maps[0].expand_dims("time")
    if len(maps) > 1:
        joined = xr.concat(maps, "time", data_vars="all", coords="minimal", compat="override", join="outer")
    return cf.described(joined.assign_coords(time_coords(scene, steps).coords))
