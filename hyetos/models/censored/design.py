"""A scene as the censored field sees it: its scales, its priors, and the arrays that its sampler works on."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hyetos.data.scene import Scene, rounding_interval
from hyetos.data.sites import Sites
from hyetos.inference.adaptation import tail_prior_table
from hyetos.inference.priors import Quantity
from hyetos.models.censored.drift import TERRAIN_TERMS, SmoothedGrid, StaticTerms
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.priors import BETA_MEAN, BETA_SD, EXTENT, PRIORS, SHIFT_SD, SPREAD, Parameter
from hyetos.models.censored.sampler.kernel import CensoredKernel
from hyetos.models.censored.sampler.problem import FALSE_ZERO, NEVER, TRAITS, Problem, uses_of
from hyetos.models.censored.sources import EFFECTS, GAUGES, Sources, joined_sites
from hyetos.spatial.covariance import network_scales
from hyetos.spatial.lanes import padded
from hyetos.spatial.paths import Paths
from hyetos.spatial.vecchia import spread_order
from hyetos.spatial.vecchia_gradient import places_of

if TYPE_CHECKING:
    from hyetos.fitting.contracts import BayesianModel

EXACT_UP_TO = 40
# Of a grid's rain, detail, surroundings and nearby wetness. Censoring steepens the field, so the first exceeds 1.
_SLOPE_MEAN, _SLOPE_SD = np.array([1.1, 0.3, 0.3, 0.0]), np.array([0.4, 0.3, 0.3, 1.0])
_SOUND_SHARE = 0.98  # of the sources' wet readings; larger ones do not set the scales
_DRY_DEPTH = 1.2
# Rain that no gauge has checked keeps its peaks and its place, give or take.
_UNCHECKED_SHIFT = 0.3
_UNCHECKED_MEAN, _UNCHECKED_SD = np.array([1.1, 1.1, 0.3, 0.0]), np.array([0.4, 0.6, 0.3, 1.0])
DIMS = {
    "anisotropy": ("component",),
    "shift": ("grid", "axis"),
    "growth": ("cause",),
    "beta": ("term",),
    **dict.fromkeys(["field", "error_variance", "error", "suspect"], ("station",)),
    "amount": ("wet_station",),
    "dry_depth": ("dry_station",),
}


class Design:
    """The sites are the gauges and then the `sources`.

    `first_format` gives the scales of the fits in files of format 1, which the gauges alone set.
    """

    keeps_unread_sources = False

    def __init__(
        self, model: "BayesianModel", scene: Scene, neighbours: int | None, first_format: bool = False
    ) -> None:
        self.model, self.scene, self._first_format = model, scene, first_format
        self.gauges, self.sources = scene.observations(), Sources(scene, self.keeps_unread_sources)
        self.sites = joined_sites(self.gauges.sites, self.sources.sites)
        of_sources = rounding_interval(self.sources.precip, self.sources.wet_threshold)
        self.lower, self.upper = np.hstack([self.gauges.interval(), of_sources])
        self.wet = self.lower > 0
        count = len(self.sites)
        self.neighbours = count - 1
        if neighbours is not None and count > EXACT_UP_TO:
            self.neighbours = min(math.ceil(neighbours / (1 + self.sources.is_link.sum() / count)), count - 1)

    @cached_property
    def _wet_threshold(self) -> float:
        return self.gauges.wet_threshold if len(self.gauges) else float(self.sources.wet_threshold.min())

    @cached_property
    def _amounts(self) -> np.ndarray:
        """The readings, without the sources' spikes."""
        others = self.sources.precip
        most = np.quantile(others[others > 0], _SOUND_SHARE, method="lower") if (others > 0).any() else 0
        return np.append(self.gauges.precip, np.minimum(others, most))

    @cached_property
    def _grid_rain(self) -> dict[str, np.ndarray]:
        """The amounts of each grid's wet cells."""
        fields = {name: self.scene.field(name).values for name in self.scene.grids}
        return {name: values[values >= self._wet_threshold] for name, values in fields.items()}

    @cached_property
    def link(self) -> PowerLink:
        """Rain is counted in units of a typical wet reading, so that one set of priors serves hours and years."""
        cells = [rain for rain in self._grid_rain.values() if rain.size]
        typical = float(np.mean([rain.mean() for rain in cells])) if cells and not self._first_format else 0.5
        unit = float((self._amounts[self.wet].sum() + typical) / (self.wet.sum() + 1))
        largest = float(max(self._amounts.max() + self._wet_threshold, 2 * unit, *(rain.max() for rain in cells)))
        return PowerLink(unit, largest * (10 if self._first_format else 2), self._wet_threshold)

    @cached_property
    def static(self) -> StaticTerms:
        return StaticTerms(self.scene, self.model.optional_layers(self.scene), self.sites)

    @cached_property
    def extent(self) -> float:
        return network_scales(self.sites.xy)[1]

    def fixed_terms(self, sites: Sites) -> np.ndarray:
        """(sites, terms): the columns of the trend that no parameter changes."""
        return self.static.design(sites)

    @cached_property
    def grids(self) -> dict[str, SmoothedGrid]:
        return {
            name: SmoothedGrid(self.scene.field(name), self.scene.plane, self.link.unit) for name in self.scene.grids
        }

    @cached_property
    def reach(self) -> int:
        return max((grid.shift_limit for grid in self.grids.values()), default=0)

    @cached_property
    def patches(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Problem.patches` and `Problem.offsets`, in the sites' own order."""
        side, count = 2 * self.reach + 2, len(self.sites)
        links = len(self.gauges) + np.flatnonzero(self.sources.is_link)
        patches = np.empty((count, len(self.grids), side, side, 4), np.float32)
        offsets = np.empty((count, len(self.grids), 2))
        for number, grid in enumerate(self.grids.values()):
            patches[:, number], offsets[:, number] = grid.patches(self.sites, self.reach)
            if links.size:
                patches[links, number], offsets[links, number] = self.sources.link_patches(grid, self.reach), self.reach
        return patches, offsets

    @cached_property
    def paths(self) -> Paths | None:
        return self.sources.paths(self.sites.xy, len(self.gauges))

    def unchecked(self, name: str) -> float:
        """The share of a grid's rain that lies above its largest value at any gauge."""
        rain, seen = self._grid_rain[name], np.nanmax(self.scene.layer(name, self.sites), initial=0)
        return float(np.maximum(rain - seen, 0).sum() / rain.sum()) if rain.size else 0.0

    @cached_property
    def figures(self) -> dict[Quantity, Any]:
        """What the default priors take from the scene."""
        latent = 2 * (np.sqrt(self._amounts / self.link.unit) - 1)
        among_wet = ((latent[self.wet] ** 2).sum() + 2) / (self.wet.sum() + 4)
        spread, grids = max(float(np.sqrt(among_wet + 2 * (1 - self.wet.mean()))), 0.1), len(self.grids)
        doubt = np.array([self.unchecked(name) ** 2 for name in self.grids])[:, None]
        slopes = (_SLOPE_MEAN + doubt * (_UNCHECKED_MEAN - _SLOPE_MEAN)) / max(grids, 1)
        smoothed = 2 * (self.patches[0][:, :, self.reach, self.reach, 1] - 1)
        intercept = float(np.mean(latent - smoothed @ slopes[:, 0]))
        if grids:
            # The dry gauges lie below their threshold, which lowers the trend where the grids are dry.
            depth = _DRY_DEPTH * (1 - self.wet.mean()) * (1 - doubt.max())
            intercept, slopes[:, -1] = intercept - depth, depth / grids
        static_sd = [spread * (0.15 if name in TERRAIN_TERMS else 0.3) for name in self.static.names[1:]]
        # A freer intercept lets an off-centre field times its amplitude stand in for the trend, as a second mode.
        widths = [[0.75 * max(spread, bool(grids))], static_sd, *(_SLOPE_SD + doubt * (_UNCHECKED_SD - _SLOPE_SD))]
        shift_sd = np.array([[grid.shift_sd] * 2 for grid in self.grids.values()]).reshape(-1, 2)
        return {
            EXTENT: self.extent,
            SPREAD: spread,
            BETA_MEAN: np.concatenate([[intercept], np.zeros(len(static_sd)), *slopes]),
            BETA_SD: np.concatenate(widths),
            SHIFT_SD: shift_sd * (1 + doubt * (_UNCHECKED_SHIFT - 1)),
        }

    @property
    def names(self) -> list[str]:
        """Of the parameters that this scene has."""
        absent = (EFFECTS.keys() - self.sources.names) | (set() if self.scene.grids else {"shift", "growth"})
        return [name for name in PRIORS if name not in absent]

    @cached_property
    def parameters(self) -> list[Parameter]:
        priors, coords = self.model.priors_for_kernel(self.figures), self.coords
        shapes = {name: tuple(len(coords[dim]) for dim in DIMS.get(name, ())) for name in self.names[:-1]}
        return [Parameter.of(name, priors[name], shape) for name, shape in shapes.items()]

    @cached_property
    def coords(self) -> dict[str, Any]:
        station = np.append(self.gauges.station, self.sources.labels) if self.sources else self.gauges.station
        suffixes = ["rain", "detail", "surroundings", "wet nearby"]
        return {
            "component": ["east-west", "northeast-southwest"],
            "grid": list(self.grids),
            "axis": ["north", "east"],
            "cause": ["wetness", "roughness"],
            "term": [*self.static.names, *(f"{name} {suffix}" for name in self.grids for suffix in suffixes)],
            "station": station,
            "wet_station": station[self.wet],
            "dry_station": station[~self.wet],
        }

    @cached_property
    def order(self) -> np.ndarray:
        return spread_order(self.sites.xy, self.wet)

    def source_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Problem.traits` and `Problem.source_terms`, in the sites' own order."""
        traits, terms = np.zeros((TRAITS, len(self.sites))), np.zeros((len(self.sources.names), len(self.sites)))
        theirs = len(self.gauges) + np.arange(len(self.sources))
        traits[FALSE_ZERO], terms[:, theirs] = NEVER, self.sources.terms
        terms[[EFFECTS[name][0] == GAUGES for name in self.sources.names], : len(self.gauges)] = 1
        traits[FALSE_ZERO, theirs[self.sources.read]] = 0
        return traits, terms

    @cached_property
    def problem(self) -> Problem:
        order, xy = self.order, self.sites.xy[self.order]
        places, (traits, terms) = places_of(xy, self.neighbours, self.paths, order), self.source_arrays()

        def in_lanes(rows: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.pad(rows[:, order], [(0, 0), (0, padded(len(xy)) - len(xy))]), np.float32)

        traits = in_lanes(traits)
        traits[FALSE_ZERO, len(xy) :] = NEVER
        return Problem(
            places,
            float(network_scales(xy)[0]),
            int(self.wet.sum()),
            self.lower[order] / self.link.unit,
            self.upper[order] / self.link.unit,
            in_lanes(self.fixed_terms(self.sites).T),
            self.patches[0][order],
            self.patches[1][order],
            np.concatenate([np.ravel(parameter.mean) for parameter in self.parameters]),
            np.concatenate([np.ravel(parameter.sd) for parameter in self.parameters]),
            tail_prior_table(**self.model.priors_for_kernel(self.figures)["nu"].arguments),
            *uses_of(places.neighbours),
            traits if len(self.sites) > len(self.gauges) else traits[:, :0].copy(),
            in_lanes(terms),
            np.array([EFFECTS[name][1] for name in self.sources.names], int),
        )

    @cached_property
    def kernel(self) -> CensoredKernel:
        return CensoredKernel(self.problem, self.parameters, self.order, self.link.unit)
