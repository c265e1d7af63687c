"""Totals over several steps: which steps each covers, a guess of when its rain fell, and where to cut a record."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.data.sources import coverage
from hyetos.data.time.intervals import intervals_of

_GUIDES = 4
_LONGEST_WAIT = 168  # steps, for an end of most totals


def totals_facts(scene: Scene) -> xr.Dataset:
    """For each step and station, the `total_index` that covers it or -1, and the `total_guess` of its share in mm.

    The guess follows the nearest gauges and the grids. It sets the steps' scales and the chains' start, and
    divides a total that does not lie within one chain's steps.
    """
    totals, steps = scene.totals, intervals_of(scene.gauges)
    if totals is None or steps is None:
        return xr.Dataset()
    first, stop, whole = coverage(totals, steps)
    amount, length = totals["precip"].values[whole], (stop - first)[whole]
    index = np.repeat(np.arange(length.size), length)
    step = first[whole][index] + np.arange(index.size) - (np.cumsum(length) - length)[index]
    station, shape = totals["gauge"].values[whole][index], (scene.step_count, totals.sizes["station"])
    weight = _course(scene, Sites.of_points(totals, scene.plane), np.unique(step[amount[index] > 0]))[step, station]
    covering, guess = np.full(shape, -1, np.int32), np.full(shape, np.nan, np.float32)
    covering[step, station], guess[step, station] = index, (amount / np.bincount(index, weight))[index] * weight
    dims = "time", "total_station"
    variables = {"total_index": (dims, covering), "total_guess": (dims, guess)}
    # Without any total, the two last would have a dimension of no length, which netCDF takes for unlimited.
    return xr.Dataset(
        variables | {"total_precip": ("total", np.append(amount, 0)), "total_steps": ("total", np.append(length, 0))}
    )


def _course(scene: Scene, sites: Sites, steps: np.ndarray) -> np.ndarray:
    """(steps, sites): in proportion to the rain, as far as others tell, and never zero."""
    course, readings = np.full((scene.step_count, len(sites)), 1e-6), scene.readings
    if count := min(_GUIDES, readings.shape[1]):
        distance, near = KDTree(scene.gauge_sites.xy).query(sites.xy, list(range(1, count + 1)))
    for step in steps:
        if count:
            rain, weights = np.nan_to_num(readings[step]), np.isfinite(readings[step])[near] / (distance + 0.1) ** 2
            course[step] += (weights * rain[near]).sum(axis=1) / (weights.sum(axis=1) + 1e-12) + 0.01 * rain.mean()
        for name in scene.grids:
            course[step] += np.nan_to_num(scene.step(step).layer(name, sites))
    return course


class Totals(NamedTuple):
    """Those facts at some steps and stations. `precip` and `steps` are of the whole total that covers each."""

    number: np.ndarray
    guess: np.ndarray
    precip: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, facts: xr.Dataset, steps: np.ndarray, used: np.ndarray) -> Self:
        if "total_index" not in facts:
            return cls(*np.empty((4, steps.size, 0)))
        number, guess = (facts[name].values[np.ix_(steps, used)] for name in ("total_index", "total_guess"))
        precip = np.where(number < 0, np.nan, facts["total_precip"].values[number])
        return cls(number, guess, precip, facts["total_steps"].values[number])

    def at(self, step: int, covered: np.ndarray) -> Self:
        """One step's. Where the grids have a gap, there is no total."""
        number, guess, precip, steps = (part[step] for part in self)
        return type(self)(number, np.where(covered, guess, np.nan), np.where(covered, precip, np.nan), steps)


def spans(facts: xr.Dataset, length: int, if_cut: int = 0) -> list[np.ndarray]:
    """Runs of `length` steps or more that end where the fewest totals go on; of `if_cut`, where some always do."""
    count, cuts, wait = facts.sizes["time"], np.zeros(facts.sizes["time"] + 1, int), 1
    if "total_index" in facts:
        number = facts["total_index"].values
        cuts[1:-1] = ((number[1:] == number[:-1]) & (facts["total_precip"].values[number[1:]] > 0)).sum(axis=1)
        wait = int(np.clip(facts["total_steps"].values.max(), 1, _LONGEST_WAIT))
    edges = [0]
    while edges[-1] < count:
        for least in (length, max(length, if_cut)):
            start = min(edges[-1] + least, count)
            edge = start + int(cuts[start : start + wait].argmin())
            if not cuts[edge]:
                break
        edges.append(edge)
    return np.split(np.arange(count), edges[1:-1])
