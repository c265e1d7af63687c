"""A scene as the censored field sees it: its priors, and the arrays that its sampler works on."""

from functools import cached_property
from typing import Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.models.censored.drift import TERRAIN_TERMS, SmoothedGrid, StaticTerms
from hyetos.models.censored.sampler.density import Problem
from hyetos.models.censored.sampler.kernel import FULL_SWEEPS, CensoredKernel, Parameter
from hyetos.spatial.covariance import network_scales
from hyetos.spatial.vecchia import earlier_neighbours, spread_order

EXACT_UP_TO = 130
_DEAR_FROM = 60  # gauges from which a sweep of the exact density costs most for its worth
# Of a grid's rain, detail, surroundings and nearby wetness. Censoring steepens the field, so the first exceeds 1.
_SLOPE_MEAN, _SLOPE_SD = np.array([1.1, 0.3, 0.3, 0.0]), np.array([0.4, 0.3, 0.3, 1.0])
DIMS = {
    "anisotropy": ("component",),
    "shift": ("grid", "axis"),
    "growth": ("cause",),
    "beta": ("term",),
    "error": ("station",),
    "suspect": ("station",),
    "amount": ("wet_station",),
    "dry_depth": ("dry_station",),
}


class Design:
    def __init__(self, scene: Scene, layers: tuple[str, ...], neighbours: int | None) -> None:
        self.gauges = scene.observations()
        self.lower, self.upper = self.gauges.interval()
        self.wet = self.lower > 0
        # Rain is counted in units of a typical wet reading, so that one set of priors serves hours and years.
        self.unit = float((self.gauges.precip[self.wet].sum() + 0.5) / (self.wet.sum() + 1))
        self.static = StaticTerms(scene, layers, self.gauges.sites)
        self.grids = {name: SmoothedGrid(scene.field(name), scene.plane, self.unit) for name in scene.grids}
        suffixes = ["rain", "detail", "surroundings", "wet nearby"]
        self.terms = [*self.static.names, *(f"{name} {suffix}" for name in self.grids for suffix in suffixes)]
        self.reach = max((grid.shift_limit for grid in self.grids.values()), default=0)
        count = len(self.gauges)
        self.neighbours = count - 1 if neighbours is None or count <= EXACT_UP_TO else min(neighbours, count - 1)

    @cached_property
    def patches(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Problem.patches` and `Problem.offsets`, in the gauges' own order."""
        side, count = 2 * self.reach + 2, len(self.gauges)
        patches = np.empty((count, len(self.grids), side, side, 4), np.float32)
        offsets = np.empty((count, len(self.grids), 2))
        for number, grid in enumerate(self.grids.values()):
            patches[:, number], offsets[:, number] = grid.patches(self.gauges.sites, self.reach)
        return patches, offsets

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The priors, in the order of the sampler's θ."""
        _, extent = network_scales(self.gauges.sites.xy)
        latent = 2 * (np.sqrt(self.gauges.precip / self.unit) - 1)
        among_wet = ((latent[self.wet] ** 2).sum() + 2) / (self.wet.sum() + 4)
        spread = max(float(np.sqrt(among_wet + 2 * (1 - self.wet.mean()))), 0.1)
        grids = len(self.grids)
        shares = _SLOPE_MEAN / max(grids, 1)
        smoothed = 2 * (self.patches[0][:, :, self.reach, self.reach, 1] - 1)
        intercept = float(np.mean(latent - shares[0] * smoothed.sum(axis=1)))
        static_sd = [spread * (0.15 if name in TERRAIN_TERMS else 0.3) for name in self.static.names[1:]]
        beta_mean = np.concatenate([[intercept], np.zeros(len(static_sd)), np.tile(shares, grids)])
        beta_sd = np.concatenate([[1.5 * max(spread, 0.5 * bool(grids))], static_sd, np.tile(_SLOPE_SD, grids)])
        shift_sd = np.array([[grid.shift_sd] * 2 for grid in self.grids.values()]).reshape(-1, 2)
        parameters = [
            Parameter("range_km", "log", np.log(0.3 * extent), 1.0),
            Parameter("nugget", "log", np.log(0.1), 1.2),
            Parameter("anisotropy", "identity", np.zeros(2), np.full(2, 0.4)),
            Parameter("smoothness", "logit", 0.0, 1.5),
            Parameter("broad_share", "logit", -1.0, 1.2),
            Parameter("power", "logit", 0.0, 0.4),
            Parameter("shift", "identity", 0 * shift_sd, shift_sd),
            Parameter("sd", "log", np.log(spread), 0.8),
            Parameter("beta", "identity", beta_mean, beta_sd),
            Parameter("growth", "identity", np.zeros(2), np.full(2, 0.4)),
        ]
        return [p for p in parameters if self.grids or p.name not in ("shift", "growth")]

    @cached_property
    def coords(self) -> dict[str, Any]:
        station = self.gauges.station
        return {
            "component": ["east-west", "northeast-southwest"],
            "grid": list(self.grids),
            "axis": ["north", "east"],
            "cause": ["wetness", "roughness"],
            "term": self.terms,
            "station": station,
            "wet_station": station[self.wet],
            "dry_station": station[~self.wet],
        }

    @cached_property
    def order(self) -> np.ndarray:
        return spread_order(self.gauges.sites.xy, self.wet)

    @cached_property
    def kernel(self) -> CensoredKernel:
        order, xy = self.order, self.gauges.sites.xy[self.order]
        problem = Problem(
            xy=xy,
            spacing=float(network_scales(xy)[0]),
            neighbours=earlier_neighbours(xy, self.neighbours),
            uncensored=int(self.wet.sum()),
            lower=self.lower[order] / self.unit,
            upper=self.upper[order] / self.unit,
            fixed_terms=self.static.design(self.gauges.sites)[order],
            patches=self.patches[0][order],
            offsets=self.patches[1][order],
            prior_mean=np.concatenate([np.ravel(parameter.mean) for parameter in self.parameters]),
            prior_sd=np.concatenate([np.ravel(parameter.sd) for parameter in self.parameters]),
        )
        sweeps = 2 if _DEAR_FROM < len(order) <= EXACT_UP_TO else FULL_SWEEPS
        return CensoredKernel(problem, self.parameters, order, self.unit, sweeps)
