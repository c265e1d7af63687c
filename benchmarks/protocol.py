"""The real data sets, and the protocol under which every accuracy figure is measured."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hyetos as hy

DATA = Path(os.environ.get("HYETOS_DATA", Path(__file__).parents[2] / "shared" / "data"))


class DataSet(NamedTuple):
    folder: str
    grids: tuple[str, ...] = ()
    dem: bool = False
    min_wet: int = 5
    folds: int | str = 5
    every: int = 1


SETS = {
    "nrw": DataSet("nrw_2018-07", ("radar",)),
    "germany": DataSet("germany_2021-08-23", ("radar",)),
    "openmrg": DataSet("openmrg_2015-07", ("radar",)),
    "openrainer": DataSet("openrainer_gauges_2022-08", min_wet=30),
    "valparaiso": DataSet("valparaiso_1983", ("persiann_cdr", "chirps"), dem=True),
    "sic97": DataSet("sic97", dem=True, folds="split"),
    "colorado": DataSet("colorado_normals", dem=True),
    "lima": DataSet("lima_2014", ("imerg",), every=8),
}


def load_scene(name):
    entry = SETS[name]
    folder = DATA / entry.folder
    with warnings.catch_warnings(action="ignore", category=hy.DataWarning):
        return hy.Scene(
            hy.read_gauges(folder / "gauges.csv"),
            {grid: hy.read_grid(folder / f"{grid}.nc").load() for grid in entry.grids},
            hy.read_grid(folder / "dem.nc") if entry.dem else None,
        )


def scored_times(name, scene):
    """The steps with enough wet gauges, or None for a set without times."""
    if scene.times is None:
        return None
    return scene.times[(scene.gauges["precip"].values > 0).sum(axis=1) >= SETS[name].min_wet][:: SETS[name].every]


def wettest(scene, count=1):
    """The scene at its steps with the largest gauge totals."""
    if scene.times is None:
        return scene
    return scene.sel(time=scene.times[np.argsort(-scene.gauges["precip"].sum("station").values)[:count]])


def validate(model, name, **options):
    scene = load_scene(name)
    return hy.cross_validate(model, scene, SETS[name].folds, time=scored_times(name, scene), **options)
