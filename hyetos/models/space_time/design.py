"""A record as the space-time field sees it: which steps and gauges take part, and each step's design."""

import json
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.scene import Observations, Scene, gauge_resolution
from hyetos.data.sites import Sites
from hyetos.data.terrain import fractional_index
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.gaps import is_unseen
from hyetos.inference.priors import Quantity
from hyetos.inference.sampling import Trace, spread_indices
from hyetos.models.censored.design import DIMS as STEP_DIMS
from hyetos.models.censored.design import Design
from hyetos.models.censored.drift import StaticTerms, interpolate, smoothed_root
from hyetos.models.censored.model import CensoredField
from hyetos.models.censored.priors import BETA_MEAN, BETA_SD, EXTENT, SPREAD, Parameter, named
from hyetos.models.censored.sampler.problem import UNREAD
from hyetos.models.censored.sources import Sources
from hyetos.models.space_time import network
from hyetos.models.space_time.health import assess
from hyetos.models.space_time.heights import Heights
from hyetos.models.space_time.regressors import Regressors, regressor_facts
from hyetos.models.space_time.sampler.series import EFFECTS
from hyetos.models.space_time.spells import HEALTH
from hyetos.models.space_time.totals import Totals, totals_facts
from hyetos.spatial.covariance import Correlation, network_scales

_PROBED_STEPS = 9
_SLACK = 2.5  # so that with eight wet gauges, an intercept is about as free as in a lone step
_NEIGHBOUR_SD, _HEIGHT_SD, _LOADING_SD = 0.25, 0.3, 0.4


def stamps_of(scene: Scene) -> pd.DatetimeIndex:
    """A lone step without a time gets one, as a label."""
    return pd.DatetimeIndex([0]) if scene.times is None else scene.times.as_unit("ns")


def facts_of(scene: Scene, layers: tuple[str, ...], fewest: int, earlier: xr.DataArray | None = None) -> xr.Dataset:
    """What holds for a whole record, so that any part of it is read in the same way. It is the group "record".

    A layer that mostly covers under the `fewest` gauges is dropped, and so are gauges in a gap of one that lasts.
    """
    stamps, sites, usable = stamps_of(scene), network.sites_of(scene), network.has_readings(scene)
    probes = [scene.step(step) for step in np.unique(spread_indices(scene.step_count, _PROBED_STEPS))]
    dropped = []
    for name in layers:
        known = np.isfinite([step.layer(name, sites) for step in (probes if name in scene.grids else probes[:1])])
        if np.median((known & usable).sum(axis=1)) < fewest:
            dropped.append(name)
        elif name not in scene.grids:
            usable &= known[0]
    lengths = np.diff(stamps) if scene.intervals is None else scene.intervals.length
    health, spells = assess(scene, earlier)
    attrs = {
        HEALTH: spells,
        "layers": json.dumps([name for name in layers if name not in dropped]),
        "step_seconds": pd.TimedeltaIndex(lengths).min().total_seconds() if len(lengths) else 3600.0,
    }
    coords = {"time": stamps, "station": scene.gauges["station"].values, "site": network.labels_of(scene)}
    variables = {
        "health": (("time", "station"), health),
        "learnt": ("site", usable),
        "used": ("site", usable),
    }
    totals, rain = totals_facts(scene), [np.where(health == 0, scene.readings, np.nan)]
    rain += [np.atleast_2d(table["precip"]) for table in scene.sources.values() if table is not scene.totals]
    kinds = regressor_facts(np.hstack(rain + ([totals["total_guess"].values] if totals else [])), stamps)
    return xr.Dataset(variables, coords, attrs | kinds.attrs).assign(totals).assign(kinds)


class Record:
    """Some or all of a record's steps. Its sites are the `used` ones of the network, with a reading or without.

    In `scene` the stations of the totals are further gauges, which read zero in the steps of a total of zero.
    """

    def __init__(self, model: BayesianModel, lone: CensoredField, scene: Scene, facts: xr.Dataset) -> None:
        self.model, self.lone, self.facts, self.stamps = model, lone, facts, stamps_of(scene)
        self.given = scene
        self.layers = tuple(json.loads(facts.attrs["layers"]))
        self.step_seconds = float(facts.attrs["step_seconds"])
        steps, used = facts.indexes["time"].get_indexer(self.stamps), facts["used"].values
        health, count = facts["health"].values[steps], facts.sizes["station"]
        # Gauges in a gap of a lasting layer are left to the fits that fill it.
        self.whole = scene.with_readings(np.where(health == 0, scene.readings, np.nan))
        self.stations = np.flatnonzero(used[:count])
        unused = [name for name in lone.optional_layers(scene) if name not in self.layers]
        self.network = network.take_sites(self.whole.without(unused), used)
        self.totals = Totals.of(facts, steps, used[count : count + facts.sizes.get("total_station", 0)])
        self.scene = network.with_totals_as_gauges(self.network, np.where(self.totals.precip == 0, 0, np.nan))
        self.sites, self.sources = network.sites_of(self.scene), Sources(self.scene, every=True)
        self.paths = self.sources.paths(self.sites.xy, len(self.sites) - len(self.sources))
        self._learnt_sites = self.sites[facts["learnt"].values[used]]
        self.extent = network_scales(self._learnt_sites.xy)[1]
        self.regressors, self._parameters = Regressors(facts, steps), list[Parameter]()
        self.step, self.root = lru_cache(4)(self.scene.step), lru_cache(8)(self._smoothed_root)
        same = used.all() and not unused and scene.totals is None
        self.whole_step = self.step if same else self.whole.step

    @cached_property
    def static(self) -> StaticTerms:
        return StaticTerms(self.step(0), self.layers, self._learnt_sites)

    @cached_property
    def heights(self) -> Heights | None:
        wanted = self.lone.elevation is not False and self.given.dem is None
        return Heights.of(self._learnt_sites, Correlation(0.3 * self.extent, broad=0.3)) if wanted else None

    def follows(self, earlier: pd.Timestamp, later: pd.Timestamp) -> bool:
        """Months differ in length by a ninth."""
        return 0 < (later - earlier).total_seconds() < 1.2 * self.step_seconds

    def is_dry(self, step: int) -> bool:
        wet = (self.whole.readings[step] > 0).any() or (self.totals.precip[step] > 0).any()
        return not wet and self.step(step).is_dry()

    def named(self, design: "StepDesign", thetas: np.ndarray) -> Trace:
        """All steps name their θ alike, so only the first one that asks works out its priors."""
        self._parameters = self._parameters or design.parameters
        return named(self._parameters, thetas)

    def covered(self, step: int) -> np.ndarray:
        known = [np.isfinite(self.step(step).layer(name, self.sites)) for name in self.scene.grids]
        return np.all([np.ones(len(self.sites), bool), *known], axis=0)

    def design(self, step: int) -> "StepDesign | None":
        """None for a step that is dry, that has no data, or whose grids miss the gauges."""
        covered = self.covered(step)
        if self.is_dry(step) or covered.sum() < self.model.min_gauges:
            return None
        scene = network.blanked(self.step(step), ~covered)
        totals = self.totals.at(step, covered[self.stations.size : scene.readings.size])
        read = network.has_readings(scene).any() or np.isfinite(totals.guess).any()
        return StepDesign(self, step, scene, totals) if read or (scene.grids and scene.readings.size) else None

    def _smoothed_root(self, step: int, name: str) -> np.ndarray:
        return smoothed_root(self.step(step).field(name), self.scene.plane)

    def change_beside(self, step: int, side: int, name: str) -> np.ndarray:
        """A grid's smoothed √mm in the step on one side, less that in this one. Zero where there is none."""
        own, other = self.root(step, name), step + side
        if 0 <= other < self.stamps.size and self.follows(*sorted((self.stamps[step], self.stamps[other]))):
            return np.nan_to_num(self.root(other, name) - own)
        kept = f"earlier_{list(self.scene.grids).index(name)}"
        if side < 0 and kept in self.facts and self.stamps[step] == self.facts.indexes["time"][0]:
            return np.nan_to_num(self.facts[kept].values - own)
        return np.zeros_like(own)

    @property
    def figures(self) -> dict[Quantity, Any]:
        return self.regressors.figures | {EXTENT: self.extent}

    def coords(self, designs: list["StepDesign"]) -> dict[str, Any]:
        return {
            "regressor": self.regressors.names,
            "parameter": designs[0].labels,
            "kind": ["mean", "log spread"],
            "part": ["smooth", "local"],
            "time": pd.DatetimeIndex([design.stamp for design in designs]).values,
            "station": (labels := network.labels_of(self.scene)),
            "total_station": labels[self.stations.size : labels.size - len(self.sources)],
            "source": self.sources.labels,
            "source_kind": list(self.sources.tables),
            "trait": list(EFFECTS),
        }


class StepDesign(Design):
    """The censored field's design with all of the record's gauges as sites, and further kinds of term.

    Its scales and default priors are those that a lone step would have. The last fixed term is the lasting pattern and,
    with grids, the one before it the pattern's contrast times their `wetness`. The sampler fills in those columns.
    """

    keeps_unread_sources = True

    def __init__(self, record: Record, step: int, scene: Scene, totals: Totals) -> None:
        readings, self.totals = scene.readings[0], totals
        scaling, tip = np.append(readings[: record.stations.size], totals.guess), gauge_resolution(readings)
        scaling[record.stations.size :] = np.round(scaling[record.stations.size :] / tip) * tip
        if not np.isfinite(scaling).any() and not network.has_readings(scene).any():
            scaling = scene.layer(next(iter(scene.grids)), scene.gauge_sites)  # the grid sets the scales
        self.lone = Design(record.lone, scene.with_readings(scaling), None)
        self.lone.static = self.static = record.static
        self.lone.extent = record.extent
        super().__init__(record.lone, scene.with_readings(np.nan_to_num(readings)), record.lone.neighbours)
        self.gauges = Observations(self.gauges.station, self.gauges.sites, readings)
        read, scaled = (np.isfinite(np.append(part, self.sources.precip)) for part in (readings, scaling))
        self.link, self.grids = self.lone.link, self.lone.grids
        self.lower, self.upper = np.zeros(read.size), np.full(read.size, UNREAD * self.link.unit)
        self.lower[read], self.upper[read] = self.lone.lower[read[scaled]], self.lone.upper[read[scaled]]
        self.wet, self.read, self.stamp = self.lower > 0, read, record.stamps[step]
        self.regressors = record.regressors.values[step]
        self._changes = {name: [record.change_beside(step, side, name) for side in (-1, 1)] for name in self.grids}
        self._roots, self._heights = {name: record.root(step, name) for name in self.grids}, record.heights
        # The name, prior mean and prior sd of each. The height's sd counts in spreads.
        self._terms = [(f"{name} {side}", 0.0, _NEIGHBOUR_SD) for name in self.grids for side in ("before", "after")]
        self._terms += [("height", 0.0, _HEIGHT_SD)] if self._heights else []
        self._terms += [("pattern × wetness", 0.5, _LOADING_SD)] * bool(self.grids) + [("pattern", 1.0, _LOADING_SD)]
        self.pattern_term = len(self.static.names) + len(self._terms) - 1
        self.height_term = len(self.static.names) + 2 * len(self.grids)

    def fixed_terms(self, sites: Sites) -> np.ndarray:
        columns = [self.static.design(sites)]
        for name, grid in self.grids.items():
            change = interpolate(np.stack(self._changes[name], axis=-1), fractional_index(grid.grid, sites))
            columns.append(2 * change.T / np.sqrt(self.link.unit))
        columns += [self._heights.at(sites)] if self._heights else []
        return np.column_stack([*columns, np.zeros((len(sites), 1 + bool(self.grids)))])

    def wetness(self, sites: Sites) -> np.ndarray:
        """The grids' smoothed √(rain / unit) − 1. A bias of a grid is a factor, which matters where they are wet."""
        roots = [
            interpolate(self._roots[name][..., None], fractional_index(grid.grid, sites))[0]
            for name, grid in self.grids.items()
        ]
        return np.mean(roots, axis=0) / np.float32(self.link.unit**0.5) - 1 if roots else np.empty(0, np.float32)

    def pattern_loading(self, beta: Any, wetness: np.ndarray) -> Any:
        """Of the pattern less its mean over the record's sites. That mean has the loading at `pattern_term` alone."""
        plain = beta[self.pattern_term]
        return plain + beta[self.pattern_term - 1] * wetness if self.grids else plain

    @cached_property
    def figures(self) -> dict[Quantity, Any]:
        figures, place, means = self.lone.figures, len(self.static.names), [mean for _, mean, _ in self._terms]
        sds = [sd * (figures[SPREAD] if name == "height" else 1) for name, _, sd in self._terms]
        return figures | {
            BETA_MEAN: np.insert(figures[BETA_MEAN], place, means),
            BETA_SD: np.insert(figures[BETA_SD], place, sds),
        }

    @cached_property
    def coords(self) -> dict[str, Any]:
        coords, place = self.lone.coords, len(self.static.names)
        added = [name for name, _, _ in self._terms]
        return coords | {"term": [*coords["term"][:place], *added, *coords["term"][place:]]}

    @property
    def unseen(self) -> list[str]:
        """The grids with a storm that misses the gauges."""
        return [
            name for name in self.grids if is_unseen(self.scene.field(name).values, self.scene.layer(name, self.sites))
        ]

    @property
    def slack(self) -> np.ndarray:
        """An sd of each entry of θ about the pooled one that is not learnt, in sds of its lone prior.

        Where the gauges are wet, the intercept's prior is centred on their mean. So it seems to scatter little, though
        the mean of a few gauges says little of the rain between them. And what the record says of a grid's slope need
        not hold for a storm that misses all gauges.
        """
        wet, slack = self.lone.wet, {f"beta[{name} rain]": 1.0 for name in self.unseen}
        slack["beta[intercept]"] = _SLACK * wet.mean() ** 2 / np.sqrt(wet.size)
        return np.array([slack.get(label, 0.0) for label in self.labels])

    @property
    def labels(self) -> list[str]:
        """Of the entries of θ."""
        found = []
        for parameter in self.parameters:
            axes = [self.coords[dim] for dim in STEP_DIMS.get(parameter.name, ())]
            found += [f"{parameter.name}[{', '.join(at)}]" if at else parameter.name for at in product(*axes)]
        return found
