"""Awkward variants of a scene, on which models go wrong."""

from collections.abc import Callable

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites

DESERT_READING, DESERT_STORM = 40, 30  # mm


def is_complete(scene: Scene) -> bool:
    """Whether no layer has a gap, at the gauges or on the first grid."""
    layers = [grid for grid in (*scene.grids.values(), *scene.covariates.values(), scene.dem) if grid is not None]
    places = [scene.gauge_sites, *(Sites.of_grid(grid, scene.plane) for grid in layers[:1])]
    return all(np.isfinite(sites.sample(grid)).all() for grid in layers for sites in places)


def _with_grids(scene: Scene, change: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Scene:
    """`change` takes a grid's values and the (y, x, 2) km of its cells."""
    grids = {}
    for name, grid in scene.grids.items():
        xy = Sites.of_grid(grid, scene.plane).xy.reshape(*grid.shape[-2:], 2)
        grids[name] = grid.copy(data=np.broadcast_to(change(grid.values, xy), grid.shape).astype(grid.dtype))
    return scene.replace(grids=grids)


def _middle(scene: Scene) -> tuple[tuple[int, int], np.ndarray, float]:
    """The first grid's middle cell, its place, and the grid's shorter side in km."""
    grid = next(iter(scene.grids.values()))
    xy = Sites.of_grid(grid, scene.plane).xy.reshape(*grid.shape[-2:], 2)
    cell = xy.shape[0] // 2, xy.shape[1] // 2
    return cell, xy[cell], float(np.ptp(xy, axis=(0, 1)).min())


def _distance(xy: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.linalg.norm(xy - place, axis=-1)


def dry(scene: Scene, step: int | None = None) -> Scene:
    kept = np.arange(scene.step_count) != step if step is not None else np.zeros(scene.step_count)
    scene = scene.replace(swaths={}).with_readings(scene.readings * kept[:, None])
    return _with_grids(scene, lambda values, xy: values * kept.reshape(-1, *[1] * (values.ndim - 1)))


def spoilt(scene: Scene, count: int) -> Scene:
    stuck = np.arange(scene.readings.shape[1]) < count
    return scene.with_readings(np.where(stuck, 77.77 + 0 * scene.readings, scene.readings))


def wet_with_a_hole(scene: Scene) -> tuple[Scene, np.ndarray]:
    """Rain everywhere, a gap in the middle of the grids, a gauge beyond them; and the gap's cells on the first."""
    _, middle, side = _middle(scene)
    holed = _with_grids(scene, lambda values, xy: np.where(_distance(xy, middle) < side / 4, np.nan, values + 4))
    first, x = next(iter(scene.grids.values())), scene.gauges["x"].values.copy()
    x[0] = x.max() + np.ptp(x) / 3
    holed = holed.with_readings(scene.readings + 4)
    holed = holed.replace(gauges=holed.gauges.assign_coords(x=scene.gauges["x"].copy(data=x)))
    return holed, (_distance(Sites.of_grid(first, scene.plane).xy, middle) < side / 4).reshape(first.shape[-2:])


def desert_with_one_wet_gauge(scene: Scene) -> Scene:
    return dry(scene).with_readings(DESERT_READING * (np.arange(scene.readings.shape[1]) == 0))


def desert_with_a_storm_between_gauges(scene: Scene) -> tuple[Scene, tuple[int, int]]:
    """The grids show a storm, and are dry at the gauges, which are all dry. Also the storm's cell on the first."""
    cell, middle, side = _middle(scene)
    around = dry(scene).take_stations(np.flatnonzero(_distance(scene.gauge_sites.xy, middle) > 0.28 * side))

    def storm(values: np.ndarray, xy: np.ndarray) -> np.ndarray:
        return DESERT_STORM * np.maximum(1 - (_distance(xy, middle) / (0.2 * side)) ** 2, 0) ** 2

    return _with_grids(around, storm), cell


def two_gauges_at_one_place(scene: Scene) -> Scene:
    readings, twice = scene.readings.copy(), np.r_[0, 0, 2 : scene.readings.shape[1]]
    readings[:, :2] = [1.0, 3.0]
    moved = {axis: scene.gauges[axis].copy(data=scene.gauges[axis].values[twice]) for axis in "xy"}
    return scene.replace(gauges=scene.gauges.assign_coords(moved)).with_readings(readings)


def one_wet_gauge(scene: Scene) -> Scene:
    return scene.with_readings(2.5 * (np.arange(scene.readings.shape[1]) == min(4, scene.readings.shape[1] - 1)))


def equal_gauges(scene: Scene) -> Scene:
    return scene.with_readings(2.0)


def dry_gauges_under_a_wet_grid(scene: Scene) -> Scene:
    return scene.with_readings(0.0)


def wet_gauges_under_a_dry_grid(scene: Scene) -> Scene:
    return _with_grids(scene, lambda values, xy: 0 * values)


def a_grid_constant_at_the_gauges(scene: Scene) -> Scene:
    east = scene.gauge_sites.xy[:, 0]
    west = scene.take_stations(np.flatnonzero(east < np.quantile(east, 0.75)))
    return _with_grids(west, lambda values, xy: 0 * values + 8.0 * (xy[..., 0] > np.quantile(east, 0.85)))


def missing_readings(scene: Scene) -> Scene:
    readings = scene.readings.copy()
    readings[0, ::4] = np.nan
    return scene.with_readings(readings)


DEGENERATE = (
    two_gauges_at_one_place,
    one_wet_gauge,
    equal_gauges,
    dry_gauges_under_a_wet_grid,
    wet_gauges_under_a_dry_grid,
    a_grid_constant_at_the_gauges,
    missing_readings,
)
