"""Too few gauges, and gaps in grids: what a model gets to see of a scene."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.fading import grid_weight

if TYPE_CHECKING:
    from hyetos.fitting.contracts import Model

_FEW_GAUGES = 5
_STORM_MM, _UNSEEN_SHARE = 2.0, 0.02  # a grid's peak, and the share of it under which a gauge saw nothing of it


def describe_step(scene: Scene) -> str:
    times = scene.times
    return "" if times is None or times.size > 1 else f" at {times[0].isoformat()}"


def check_gauge_count(model: "Model", scene: Scene) -> None:
    count = int(np.isfinite(scene.readings).any(axis=0).sum())
    name = type(model).__name__
    if count < model.min_gauges:
        raise InputError(
            f"{name} needs a minimum of {model.min_gauges} gauges with a reading, but there are "
            f"{count}{describe_step(scene)}. Add gauges, or use the grid as it is with the model 'raw'."
        )
    if model.min_gauges and count < _FEW_GAUGES:
        warnings.warn(
            f"Only {count} gauges have a reading{describe_step(scene)}, so the result of {name} rests more on "
            "its assumptions than on the data.",
            DataWarning,
            stacklevel=2,
        )


def warn_of_unseen_storm(model: "Model", scene: Scene) -> None:
    """For a model with no prior to fall back on, where the gauges show it neither the grid's rain nor any."""
    for step, name in product(range(scene.step_count), model.calibrated_grids(scene)):
        now = scene.step(step)
        gauges, peak = now.observations(), np.fmax.reduce(now.field(name).values, axis=None)
        seen = np.fmax.reduce([0, *gauges.precip, *now.layer(name, gauges.sites)])
        if len(gauges) and peak >= _STORM_MM and seen < _UNSEEN_SHARE * peak:
            warnings.warn(
                f"No gauge lies under the rain that {name} shows{describe_step(now)}, up to {peak:.3g} mm. "
                f"{type(model).__name__} drops that rain or takes it as it is, and its intervals do not show the "
                "doubt. Use the model 'kriging' here.",
                DataWarning,
                stacklevel=2,
            )
            return


def sparse_layers(model: "Model", scene: Scene) -> tuple[str, ...]:
    """The layers that cover too few gauges to be calibrated against them."""
    layers = model.optional_layers(scene)
    if not layers:
        return ()
    sites = scene.observations().sites
    known = {name: np.isfinite(scene.layer(name, sites)) for name in layers}
    usable, sparse = np.ones(len(sites), bool), []
    for name in sorted(layers, key=lambda name: -known[name].sum()):
        if (usable & known[name]).sum() < model.min_gauges:
            sparse.append(name)
        else:
            usable &= known[name]
    return tuple(sorted(sparse))


def covered(model: "Model", scene: Scene, dropped: tuple[str, ...]) -> Scene:
    """The scene without the dropped layers, and without the gauges that lie in a gap of the others."""
    layers = [name for name in model.optional_layers(scene) if name not in dropped]
    sites = scene.gauge_sites
    usable = np.ones(len(sites), bool)
    for name in layers:
        usable &= np.isfinite(scene.layer(name, sites))
    scene = scene.without(dropped)
    return scene if usable.all() else scene.take_stations(np.flatnonzero(usable))


def split_by_gaps(
    model: "Model", scene: Scene, dropped: tuple[str, ...], sites: Sites, fade: bool = False
) -> Iterator[tuple[tuple[str, ...], np.ndarray, np.ndarray]]:
    """The sites grouped by the layers that they lack, with weights. To `fade`, one beside a grid is in two groups."""
    groups = {dropped: np.ones(len(sites))}
    for name in (name for name in model.optional_layers(scene) if name not in dropped):
        fades = fade and name in scene.grids
        kept = grid_weight(scene.field(name), sites) if fades else np.isfinite(scene.layer(name, sites))
        split = [((key, share * kept), ((*key, name), share * (1 - kept))) for key, share in groups.items()]
        groups = {tuple(sorted(key)): share for pair in split for key, share in pair if share.any()}
    for key, share in groups.items():
        yield key, np.flatnonzero(share), share[share > 0]
