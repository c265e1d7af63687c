"""A scene's readings, terrain and priors, as the settings of `MoistureFlux` make them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.fitting.orography import Orography
from hyetos.inference.distributions.bounded import Bounded
from hyetos.models.moisture_flux.sampler import DirectionProblem
from hyetos.spatial.circular import Neighbourhood
from hyetos.spatial.covariance import network_scales

if TYPE_CHECKING:
    from hyetos.models.moisture_flux.model import MoistureFlux

_LIFTED_TO = 0.25  # share of the mean wet reading
_SMALLEST_SPREAD = 0.05
_CEILING = 10.0  # times the largest reading: a lognormal with an uncertain variance has no finite mean


class Design:
    def __init__(self, model: "MoistureFlux", scene: Scene) -> None:
        self.model, self.gauges = model, scene.observations()
        self.orography = Orography(scene, self.gauges.sites, model.scale_km, model.flat_slope)
        self.neighbourhood = Neighbourhood.of(self.gauges.sites.xy, model.radius_km)
        precip, self._threshold = self.gauges.precip, self.gauges.wet_threshold
        self._dry = precip < self._threshold
        typical = self.gauges.resolution if self._dry.all() else precip[~self._dry].mean()
        self.offset = max(_LIFTED_TO * typical - precip.min(), 0.0) if model.offset is None else model.offset
        self._highest = float(self.to_log(_CEILING * max(precip.max(), typical)))

    def to_log(self, rain: np.ndarray | float) -> np.ndarray:
        """Dry goes to the censoring limit."""
        return np.log(np.maximum(rain, self._threshold) + self.offset)

    def to_rain(self, latent: np.ndarray) -> np.ndarray:
        rain = np.exp(np.minimum(latent, self._highest)) - float(self.offset)
        return np.where(rain >= self._threshold, rain, 0)

    @property
    def coords(self) -> dict[str, Any]:
        dry = {"dry_station": self.gauges.station[self._dry]} if self._dry.any() else {}
        return {"term": self.orography.terms, "station": self.gauges.station, **dry}

    @cached_property
    def problem(self) -> DirectionProblem:
        sites, values = self.gauges.sites, self.to_log(self.gauges.precip)
        slopes, variance = len(self.orography.terms) - 1, max(values.std(), _SMALLEST_SPREAD) ** 2
        spacing, extent = network_scales(sites.xy)
        ranges = min(spacing / 2, extent / 50), 4 * extent
        if self.model.priors == "published":
            relative_sd, shape, scale = np.full(slopes + 2, 100.0), 0.01, 0.01 * variance
            range_km, nugget = Bounded(*ranges), Bounded(1e-3, 3.0)
        else:
            relative_sd, shape, scale = np.array([3.0, *[2.0] * slopes, 4.0]), 2.0, 0.1 * variance
            range_km, nugget = Bounded(*ranges, extent / 3, 1.2), Bounded(1e-3, 30.0, 0.15, 1.5)
        return DirectionProblem(
            places=sites.xy,
            values=values,
            dry=np.flatnonzero(self._dry),
            design=self.orography.design(sites),
            tilt=self.orography.tilt(sites),
            coupling=self.model.gamma * self.neighbourhood.weights(),
            beta_mean=np.array([values.mean(), *[0.0] * slopes]),
            relative_sd=relative_sd,
            sill_shape=shape,
            sill_scale=scale,
            range_km=range_km,
            nugget=nugget,
        )
