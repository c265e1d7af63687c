"""Personal stations and microwave links as further sites of the censored field, after the gauges."""

from functools import cached_property

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene, gauge_resolution
from hyetos.data.sites import Sites
from hyetos.data.sources import LINKS, PERSONAL, PREFIXES, SILENCE, link_lengths, points_on_links
from hyetos.models.censored.drift import SmoothedGrid
from hyetos.models.censored.sampler.problem import ERROR_SCALE, FACTOR, FALSE_ZERO, FLOOR
from hyetos.spatial.paths import Paths

_NODE_KM, _MOST_NODES, _POINTS_A_NODE = 1.5, 8, 3
_USUAL_KM, _SHORT_KM = 3.0, 0.3
_SMALLEST_TIP = 0.1  # a personal station's tips need not be round numbers
GAUGES = "gauges"
# The kind of site that each parameter acts on, what it changes there, and the column that it multiplies.
EFFECTS = {
    "gauge_error": (GAUGES, ERROR_SCALE, "one"),
    "personal_factor": (PERSONAL, FACTOR, "one"),
    "personal_floor": (PERSONAL, FLOOR, "one"),
    "personal_error": (PERSONAL, ERROR_SCALE, "one"),
    "personal_false_zero": (PERSONAL, FALSE_ZERO, "one"),
    "personal_spell": (PERSONAL, FALSE_ZERO, "silence"),
    "link_factor": (LINKS, FACTOR, "one"),
    "link_factor_power": (LINKS, FACTOR, "log length"),
    "link_floor": (LINKS, FLOOR, "one"),
    "link_error": (LINKS, ERROR_SCALE, "one"),
    "link_error_power": (LINKS, ERROR_SCALE, "log length"),
    "link_false_zero": (LINKS, FALSE_ZERO, "one"),
}


def joined_sites(first: Sites, others: list[Sites]) -> Sites:
    if not others:
        return first
    x, y = np.hstack([sites.coordinates(first.crs) for sites in (first, *others)])
    heights = [
        np.full(len(sites), np.nan) if sites.elevation is None else sites.elevation for sites in (first, *others)
    ]
    return Sites(x, y, first.crs, first.plane, np.concatenate(heights))


class Sources:
    """The personal stations and then the links of one step: those with a reading, or `every` one."""

    def __init__(self, scene: Scene, every: bool = False) -> None:
        self._plane, self.tables = scene.plane, dict[str, xr.Dataset]()
        for kind in (kind for kind in PREFIXES if kind in scene.sources):
            table = scene.sources[kind].isel(time=0, missing_dims="ignore")
            if (kept := np.isfinite(table["precip"].values) | every).any():
                self.tables[kind] = table.isel(station=kept)
        self.kind = np.array([kind for kind, table in self.tables.items() for _ in table["station"].values], str)
        self.labels = [PREFIXES[kind] + name for kind, table in self.tables.items() for name in table["station"].values]
        self.precip = np.concatenate([[], *(table["precip"].values for table in self.tables.values())])
        self.sites = [Sites.of_points(table, scene.plane) for table in self.tables.values()]
        self.is_link, self.read = self.kind == LINKS, np.isfinite(self.precip)
        steps = {kind: gauge_resolution(self.precip[self.kind == kind]) for kind in self.tables}
        self.wet_threshold = np.array([max(steps[k], _SMALLEST_TIP * (k == PERSONAL)) / 2 for k in self.kind])
        self.names = [name for name, (kind, _, _) in EFFECTS.items() if self.tables and kind in (GAUGES, *self.tables)]

    def __len__(self) -> int:
        return self.precip.size

    @property
    def kind_numbers(self) -> np.ndarray:
        """Each one's place among the `tables`."""
        return np.array([list(self.tables).index(kind) for kind in self.kind], int)

    @cached_property
    def _lengths(self) -> np.ndarray:
        return link_lengths(self.tables[LINKS], self._plane) if LINKS in self.tables else np.empty(0)

    @property
    def _node_counts(self) -> np.ndarray:
        return np.clip(np.ceil(self._lengths / _NODE_KM), 1, _MOST_NODES).astype(int)

    @cached_property
    def terms(self) -> np.ndarray:
        """(names, sources): what each parameter is multiplied by."""
        columns = {"one": np.ones(len(self)), "log length": np.zeros(len(self)), "silence": np.zeros(len(self))}
        columns["log length"][self.is_link] = np.log(np.maximum(self._lengths, _SHORT_KM) / _USUAL_KM)
        if PERSONAL in self.tables:
            columns["silence"][~self.is_link] = np.log1p(self.tables[PERSONAL][SILENCE].values)
        rows = [columns[EFFECTS[name][2]] * (self.kind == EFFECTS[name][0]) for name in self.names]
        return np.reshape(rows, (len(self.names), len(self)))

    def paths(self, xy: np.ndarray, first: int) -> Paths | None:
        """Of all sites, among which the sources start at `first`. None without links."""
        if LINKS not in self.tables:
            return None
        counts, is_link = np.ones(len(xy), int), np.zeros(len(xy), bool)
        is_link[first : first + len(self)] = self.is_link
        counts[is_link] = self._node_counts
        nodes = np.repeat(xy, counts, axis=0)
        nodes[np.repeat(is_link, counts)] = points_on_links(self.tables[LINKS], self._plane, self._node_counts).xy
        return Paths(nodes, counts)

    def link_patches(self, grid: SmoothedGrid, reach: int) -> np.ndarray:
        counts = self._node_counts * _POINTS_A_NODE
        return grid.mean_patches(points_on_links(self.tables[LINKS], self._plane, counts), counts, reach)
