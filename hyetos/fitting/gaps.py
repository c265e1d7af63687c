"""Too few gauges, and gaps in grids: what a model gets to see of a scene."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from hyetos.data.align.sources import take_stations
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.data.sources import TITLES
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.fading import grid_weight

if TYPE_CHECKING:
    from hyetos.fitting.contracts import Model

_FEW_GAUGES = 5
_STORM_MM, _UNSEEN_SHARE = 2.0, 0.02  # a grid's peak, and the share of it under which a gauge saw nothing of it


def describe_step(scene: Scene) -> str:
    times = scene.times
    return "" if times is None or times.size > 1 else f" at {times[0].isoformat()}"


def with_own_sources(model: "Model", scene: Scene) -> Scene:
    own = {kind: data for kind, data in scene.sources.items() if kind in model.sources}
    return scene if len(own) == len(scene.sources) else scene.replace(sources=own)


def sources_note(model: "Model", scene: Scene) -> str:
    """What the model leaves out of the scene, if anything."""
    unused = [kind for kind in scene.sources if kind not in model.sources]
    users = "The model 'space-time' uses" if "totals" in unused else "The models 'censored' and 'space-time' use"
    titles = " and the ".join(TITLES[kind] for kind in unused)
    return f"{type(model).__name__} leaves out the {titles}. {users} them." if unused else ""


def reporting_sources(model: "Model", scene: Scene) -> list[Sites]:
    """Of each source that the model reads, the places that have a reading. They count as gauges."""
    return [
        Sites.of_points(data, scene.plane)[
            np.unique(data["gauge"]) if "total" in data.dims else np.isfinite(np.atleast_2d(data["precip"])).any(axis=0)
        ]
        for data in with_own_sources(model, scene).sources.values()
    ]


def check_gauge_count(model: "Model", scene: Scene) -> None:
    count = int(np.isfinite(scene.readings).any(axis=0).sum()) + sum(map(len, reporting_sources(model, scene)))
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


def is_unseen(grid: np.ndarray, at_gauges: np.ndarray) -> bool:
    """Whether a grid has a storm, of which there is next to nothing at the gauges."""
    peak = np.fmax.reduce(grid, axis=None)
    return bool(peak >= _STORM_MM and np.fmax.reduce(at_gauges, initial=0) < _UNSEEN_SHARE * peak)


def warn_of_unseen_storm(model: "Model", scene: Scene) -> None:
    """For a model with no prior to fall back on, where the gauges show it neither the grid's rain nor any."""
    for step, name in product(range(scene.step_count), model.calibrated_grids(scene)):
        now = scene.step(step)
        gauges, grid = now.observations(), now.field(name).values
        if len(gauges) and is_unseen(grid, np.append(gauges.precip, now.layer(name, gauges.sites))):
            peak = np.nanmax(grid)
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
    places = [scene.observations().sites, *reporting_sources(model, scene)]
    known = {name: np.isfinite(np.concatenate([scene.layer(name, sites) for sites in places])) for name in layers}
    usable, sparse = np.ones(sum(map(len, places)), bool), []
    for name in sorted(layers, key=lambda name: -known[name].sum()):
        if (usable & known[name]).sum() < model.min_gauges:
            sparse.append(name)
        else:
            usable &= known[name]
    return tuple(sorted(sparse))


def covered(model: "Model", scene: Scene, dropped: tuple[str, ...]) -> Scene:
    """The scene without the dropped layers, and without the gauges that lie in a gap of the others."""
    layers = [name for name in model.optional_layers(scene) if name not in dropped]

    def inside(table: xr.Dataset) -> np.ndarray:
        sites = Sites.of_points(table, scene.plane)
        return np.flatnonzero(np.isfinite(sum((scene.layer(name, sites) for name in layers), np.zeros(len(sites)))))

    usable, seen = inside(scene.gauges), with_own_sources(model, scene).without(dropped)
    if seen.sources:
        seen = seen.replace(sources={kind: take_stations(data, inside(data)) for kind, data in seen.sources.items()})
    return seen if usable.size == scene.gauges.sizes["station"] else seen.take_stations(usable)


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
