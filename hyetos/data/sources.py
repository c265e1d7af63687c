"""Readings beside the gauges': microwave links, personal stations, and totals over several steps."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from hyetos.data.sites import Plane, Sites
from hyetos.data.time.intervals import END, START, Intervals

LINKS, PERSONAL, TOTALS = "links", "personal", "totals"
TITLES = {PERSONAL: "personal stations", LINKS: "microwave links", TOTALS: "longer totals"}
PREFIXES = {PERSONAL: "personal:", LINKS: "link:"}  # of their ids among a posterior's stations
SILENCE = "silence"
_WITNESSES = 8


def with_silence(personal: xr.Dataset, plane: Plane, before: xr.Dataset | None = None) -> xr.Dataset:
    """Add how many earlier steps, since its last rain, a station read zero while most of its neighbours were wet.

    The count goes on from the step `before`.
    """
    rain, xy = np.atleast_2d(personal["precip"].values), Sites.of_points(personal, plane).xy
    near = KDTree(xy).query(xy, k=list(range(1, min(_WITNESSES + 1, len(xy)) + 1)))[1]
    rain = np.vstack([np.full(len(xy), np.nan) if before is None else before["precip"], rain])
    silence = np.zeros(rain.shape, np.float32)
    silence[0] = 0 if before is None else before[SILENCE].fillna(0)
    for step, now in enumerate(rain[:-1]):
        missed = (now == 0) & ((now[near] > 0).sum(axis=1) >= np.maximum((now[near] == 0).sum(axis=1), 2))
        silence[step + 1] = np.where(now > 0, 0, silence[step] + missed)
    return personal.assign({SILENCE: (personal["precip"].dims, silence[1:].reshape(personal["precip"].shape))})


def along_links(links: xr.Dataset, plane: Plane, link: np.ndarray | slice, share: np.ndarray | float) -> Sites:
    """Places on the links with these positions, at a share of the way from one end to the other."""
    x, y = (links[axis].values[link] + (share - 0.5) * links[f"span_{axis}"].values[link] for axis in "xy")
    return Sites(x, y, links.attrs["crs"], plane)


def link_lengths(links: xr.Dataset, plane: Plane) -> np.ndarray:
    """In km."""
    first, second = (along_links(links, plane, slice(None), share).xy for share in (0.0, 1.0))
    return np.hypot(*(second - first).T)


def points_on_links(links: xr.Dataset, plane: Plane, counts: np.ndarray) -> Sites:
    """The middles of `counts` equal pieces of each link, link after link."""
    link = np.repeat(np.arange(counts.size), counts)
    piece = np.arange(link.size) - (np.cumsum(counts) - counts)[link]
    return along_links(links, plane, link, (piece + 0.5) / counts[link])


class Coverage(NamedTuple):
    """Each total's `first` step and the one after its last, and whether those steps make up its interval."""

    first: np.ndarray
    stop: np.ndarray
    whole: np.ndarray


def coverage(totals: xr.Dataset, steps: Intervals) -> Coverage:
    """A step counts towards the total in which its middle lies."""
    start, end = totals[START].values, totals[END].values
    first, stop = np.searchsorted(steps.middle, start), np.searchsorted(steps.middle, end)
    breaks = np.concatenate([[0], np.cumsum(steps.start[1:] > steps.end[:-1])])
    a, b, half = np.minimum(first, breaks.size - 1), np.maximum(stop - 1, 0), (steps.end - steps.start) / 2
    reaches = (steps.start[a] - start <= half[a]) & (end - steps.end[b] <= half[b])
    return Coverage(first, stop, (stop > first) & reaches & (breaks[a] == breaks[b]))
