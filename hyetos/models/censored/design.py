"""A scene as the censored field sees it: its scales, its priors, and the arrays that its sampler works on."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.inference.adaptation import tail_prior_table
from hyetos.inference.priors import Quantity
from hyetos.models.censored.drift import TERRAIN_TERMS, SmoothedGrid, StaticTerms
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.priors import BETA_MEAN, BETA_SD, EXTENT, PRIORS, SHIFT_SD, SPREAD, Parameter
from hyetos.models.censored.sampler.kernel import CensoredKernel
from hyetos.models.censored.sampler.problem import Problem, uses_of
from hyetos.spatial.covariance import network_scales
from hyetos.spatial.lanes import padded
from hyetos.spatial.vecchia import spread_order
from hyetos.spatial.vecchia_gradient import places_of

if TYPE_CHECKING:
    from hyetos.fitting.contracts import BayesianModel

EXACT_UP_TO = 40
# Of a grid's rain, detail, surroundings and nearby wetness. Censoring steepens the field, so the first exceeds 1.
_SLOPE_MEAN, _SLOPE_SD = np.array([1.1, 0.3, 0.3, 0.0]), np.array([0.4, 0.3, 0.3, 1.0])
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
    """`first_format` gives the scales of the fits in files of format 1, which the gauges alone set."""

    def __init__(
        self, model: "BayesianModel", scene: Scene, neighbours: int | None, first_format: bool = False
    ) -> None:
        self.model, self.scene, self._first_format = model, scene, first_format
        self.gauges = scene.observations()
        self.lower, self.upper = self.gauges.interval()
        self.wet = self.lower > 0
        count = len(self.gauges)
        self.neighbours = count - 1 if neighbours is None or count <= EXACT_UP_TO else min(neighbours, count - 1)

    @cached_property
    def _grid_rain(self) -> dict[str, np.ndarray]:
        """The amounts of each grid's wet cells."""
        fields = {name: self.scene.field(name).values for name in self.scene.grids}
        return {name: values[values >= self.gauges.wet_threshold] for name, values in fields.items()}

    @cached_property
    def link(self) -> PowerLink:
        """Rain is counted in units of a typical wet reading, so that one set of priors serves hours and years."""
        cells = [rain for rain in self._grid_rain.values() if rain.size]
        typical = float(np.mean([rain.mean() for rain in cells])) if cells and not self._first_format else 0.5
        unit = float((self.gauges.precip[self.wet].sum() + typical) / (self.wet.sum() + 1))
        largest = float(max(self.upper.max(), 2 * unit, *(rain.max() for rain in cells)))
        return PowerLink(unit, largest * (10 if self._first_format else 2), self.gauges.wet_threshold)

    @cached_property
    def static(self) -> StaticTerms:
        return StaticTerms(self.scene, self.model.optional_layers(self.scene), self.gauges.sites)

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
        """As `Problem.patches` and `Problem.offsets`, in the gauges' own order."""
        side, count = 2 * self.reach + 2, len(self.gauges)
        patches = np.empty((count, len(self.grids), side, side, 4), np.float32)
        offsets = np.empty((count, len(self.grids), 2))
        for number, grid in enumerate(self.grids.values()):
            patches[:, number], offsets[:, number] = grid.patches(self.gauges.sites, self.reach)
        return patches, offsets

    def unchecked(self, name: str) -> float:
        """The share of a grid's rain that lies above its largest value at any gauge."""
        rain, seen = self._grid_rain[name], np.nanmax(self.scene.layer(name, self.gauges.sites), initial=0)
        return float(np.maximum(rain - seen, 0).sum() / rain.sum()) if rain.size else 0.0

    @cached_property
    def figures(self) -> dict[Quantity, Any]:
        """What the default priors take from the scene."""
        latent = 2 * (np.sqrt(self.gauges.precip / self.link.unit) - 1)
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
            EXTENT: network_scales(self.gauges.sites.xy)[1],
            SPREAD: spread,
            BETA_MEAN: np.concatenate([[intercept], np.zeros(len(static_sd)), *slopes]),
            BETA_SD: np.concatenate(widths),
            SHIFT_SD: shift_sd * (1 + doubt * (_UNCHECKED_SHIFT - 1)),
        }

    @property
    def names(self) -> list[str]:
        """Of the parameters that this scene has."""
        return [name for name in PRIORS if self.scene.grids or name not in ("shift", "growth")]

    @cached_property
    def parameters(self) -> list[Parameter]:
        priors, coords = self.model.priors_for_kernel(self.figures), self.coords
        shapes = {name: tuple(len(coords[dim]) for dim in DIMS.get(name, ())) for name in self.names[:-1]}
        return [Parameter.of(name, priors[name], shape) for name, shape in shapes.items()]

    @cached_property
    def coords(self) -> dict[str, Any]:
        station, suffixes = self.gauges.station, ["rain", "detail", "surroundings", "wet nearby"]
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
        return spread_order(self.gauges.sites.xy, self.wet)

    @cached_property
    def problem(self) -> Problem:
        order, xy = self.order, self.gauges.sites.xy[self.order]
        places, fixed = places_of(xy, self.neighbours), self.fixed_terms(self.gauges.sites)[order]
        return Problem(
            places,
            float(network_scales(xy)[0]),
            int(self.wet.sum()),
            self.lower[order] / self.link.unit,
            self.upper[order] / self.link.unit,
            np.ascontiguousarray(np.pad(fixed, [(0, padded(len(xy)) - len(xy)), (0, 0)]).T, np.float32),
            self.patches[0][order],
            self.patches[1][order],
            np.concatenate([np.ravel(parameter.mean) for parameter in self.parameters]),
            np.concatenate([np.ravel(parameter.sd) for parameter in self.parameters]),
            tail_prior_table(**self.model.priors_for_kernel(self.figures)["nu"].arguments),
            *uses_of(places.neighbours),
        )

    @cached_property
    def kernel(self) -> CensoredKernel:
        return CensoredKernel(self.problem, self.parameters, self.order, self.link.unit)
