"""Digests of a run's inputs, by which a resumed run knows that they are the same."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import LONLAT, transform
from hyetos.data.sources import TITLES
from hyetos.data.time.intervals import EDGES


def digest(*parts: Any) -> str:
    """Of arrays and text. Numbers count by their value, whatever their type in the file."""
    hasher = hashlib.blake2b(digest_size=8)
    for part in parts:
        values = np.asarray(part)
        hasher.update(repr(values.shape).encode())
        if values.dtype.kind in "biuf":
            # NaN has many bit patterns and zero has two.
            hasher.update(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes())
        else:
            hasher.update(repr(values.astype(str).tolist()).encode())
    return hasher.hexdigest()


def place_digest(x: np.ndarray, y: np.ndarray, crs: str) -> str:
    """The text of a CRS changes with the version of PROJ, so it counts by where it puts the first place."""
    return digest(x, y, np.round(transform(x[:1], y[:1], crs, LONLAT), 5))


def _located(data: xr.Dataset | xr.DataArray) -> str:
    labels = [
        data[name].values for name in ("station", "elevation", "span_x", "span_y", "gauge") if name in data.coords
    ]
    return digest(place_digest(data["x"].values, data["y"].values, data.attrs["crs"]), *labels)


def fixed_inputs(scene: Scene) -> dict[str, str]:
    """What does not change from step to step, under names that a message can use."""
    surfaces = {**scene.covariates, **({} if scene.dem is None else {"dem": scene.dem})}
    return {
        "gauges": _located(scene.gauges),
        "grids": digest(*(digest(name, _located(data)) for name, data in (scene.grids | scene.swaths).items())),
        "terrain and covariates": digest(*(digest(name, _located(g), g.values) for name, g in surfaces.items())),
        **{TITLES[kind]: _located(data) for kind, data in scene.sources.items()},
    }


def step_digest(step: Scene) -> str:
    """Of the rain that one step's inputs hold."""
    rain = [table["precip"].values for table in (step.gauges, *step.swaths.values())]
    rain += [values.values for source in step.sources.values() for values in source.data_vars.values()]
    rain += [] if step.totals is None else [step.totals[edge].values for edge in EDGES]
    return digest(*rain, *(grid.values for grid in step.grids.values()))
