"""Cross-validation on held-out sensor pixels (Chakraborty et al. 2013, Table 2)."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.diagnostics.scores import score_readings, summarise
from hyetos.diagnostics.validation import CrossValidation
from hyetos.errors import InputError
from hyetos.fitting.contracts import Model
from hyetos.fitting.estimate import Estimate, derive_seed
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import Sampling, single_threaded
from hyetos.models.satellites.model import SatelliteMerger
from hyetos.models.satellites.sensors import GAUGES, Sensor, evenly
from hyetos.progress import track

HOLD_OUT = ("gauges", "pixels", "wet_pixels")
_MOST_SCORED = 2000  # for each sensor, fold and step


@dataclass(frozen=True, eq=False, repr=False)
class PixelValidation(CrossValidation):
    """`predictions` also names the `sensor` of each held-out pixel, and its `x` and `y`."""

    @cached_property
    def sensor_scores(self) -> pd.DataFrame:
        return self.predictions.groupby("sensor", sort=False).apply(summarise)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.sensor_scores.to_string(float_format='{:.4g}'.format)}"


def validate_pixels(
    model: Model, scene: Scene, hold_out: str, folds: Any, time: Any, sampling: Sampling, members: int, progress: bool
) -> PixelValidation:
    """Hide a share of the places from all grids and swaths at once, refit, and predict what each read there."""
    if hold_out not in HOLD_OUT:
        raise InputError(f"hold_out={hold_out!r} is unknown. Choose one of: {', '.join(HOLD_OUT)}.")
    if not isinstance(model, SatelliteMerger):
        raise InputError(f"{type(model).__name__} does not predict what a sensor reads. Use SatelliteMerger.")
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= 1000:
        raise InputError(f"To hold out pixels, folds must be a whole number from 2 to 1,000, not {folds!r}.")
    if not 2 <= members <= limits.MAX_MEMBERS:
        raise InputError(f"members must be between 2 and {limits.MAX_MEMBERS:,}, not {members}.")
    steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
    jobs = [(step, fold) for step in steps for fold in range(int(folds))]
    tables = []
    for step, fold in track(jobs, "Cross-validating", progress):
        tables += _run(model, scene.step(step), fold, int(folds), hold_out == "wet_pixels", sampling, members)
    if not tables:
        kind = hold_out.replace("_", " ")
        raise InputError(f"The scene has no {kind} to hold out. Add a grid or a swath, or choose a step with rain.")
    return PixelValidation(model, pd.concat(tables, ignore_index=True))


def pixel_folds(sensors: list[Sensor], folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A fold for each pixel, −1 where it is missing. A pixel under one of an earlier sensor is in the same fold."""
    labels: list[np.ndarray] = []
    for sensor in sensors:
        own, places = np.full(sensor.precip.size, -1, np.int16), sensor.places(sensor.present)
        own[sensor.present] = rng.permutation(sensor.present.size) % folds
        for earlier, theirs in zip(sensors, labels, strict=False):
            over = earlier.covering(places)
            own[sensor.present[over >= 0]] = theirs[over[over >= 0]]
        labels.append(own)
    return labels


def hide(scene: Scene, held: dict[str, np.ndarray]) -> Scene:
    """A single-step scene without some pixels, which are marked in the order of their sensors."""
    grids, swaths = dict(scene.grids), dict(scene.swaths)
    for name, hidden in held.items():
        if name in grids:
            values = np.where(hidden, np.nan, scene.field(name).values.ravel())
            grids[name] = grids[name].copy(data=values.reshape(grids[name].shape))
        else:
            values = swaths[name]["precip"].values.flatten()
            values[np.flatnonzero(np.isfinite(values))[hidden]] = np.nan
            precip = swaths[name]["precip"]
            swaths[name] = swaths[name].assign(precip=precip.copy(data=values.reshape(precip.shape)))
    return scene.replace(grids=grids, swaths=swaths)


def _run(
    model: SatelliteMerger, scene: Scene, fold: int, folds: int, wet_only: bool, sampling: Sampling, members: int
) -> list[pd.DataFrame]:
    time = None if scene.times is None else scene.times[0]
    sensors = [sensor for sensor in model.sensors(scene) if sensor.name != GAUGES]
    labels = pixel_folds(sensors, folds, np.random.default_rng(derive_seed(sampling.seed, time, "pixel folds")))
    held = {sensor.name: own == fold for sensor, own in zip(sensors, labels, strict=True)}
    training = hide(scene, held)
    remaining = [sensor.name for sensor in model.sensors(training)]
    scored = {}
    for sensor in sensors:
        pixels = np.flatnonzero(held[sensor.name])
        pixels = pixels[sensor.amounts(pixels) > 0] if wet_only else pixels
        if pixels.size and sensor.name in remaining:
            scored[sensor] = evenly(pixels, _MOST_SCORED)
    if not scored:
        return []
    estimate, tables = Estimate.fit(model, training, sampling), []
    request = Request(np.random.default_rng(derive_seed(sampling.seed, time, f"pixels {fold}")), members, joint=False)
    for sensor, pixels in scored.items():
        sites = sensor.places(pixels)
        if estimate.dry:
            prediction = Prediction.dry(len(sites), members)
        else:
            with single_threaded():
                predictive = model.predictive(estimate.seen, estimate.groups)
                prediction = predictive.reading(remaining.index(sensor.name), sites, request, wet_only)
        when = {} if time is None else {"time": time}
        where = pd.DataFrame({"fold": fold, **when, "sensor": sensor.name, "x": sites.x, "y": sites.y})
        tables.append(where.join(score_readings(sensor.amounts(pixels), prediction, request.rng)))
    return tables
