"""A scene's readings, terrain and priors, as the settings of `MoistureFlux` make them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.fitting.field_priors import network_figures
from hyetos.fitting.orography import Orography
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.links import Link
from hyetos.inference.priors import Quantity
from hyetos.models.moisture_flux.sampler import DirectionProblem
from hyetos.spatial.circular import Neighbourhood

if TYPE_CHECKING:
    from hyetos.models.moisture_flux.model import MoistureFlux

_LIFTED_TO = 0.25  # share of the mean wet reading
_SMALLEST_SPREAD = 0.05
_CEILING = 10.0  # times the largest reading: a lognormal with an uncertain variance has no finite mean
_INTERCEPT_SD, _SLOPE_SD = 3.0, 2.0

SD, VARIANCE = Quantity("√sill"), Quantity("the variance of the log readings")
BETA_MEAN = Quantity("the mean log reading for the intercept and 0 for the standardised terms")
BETA_SD = Quantity(f"{_INTERCEPT_SD:g} √sill for the intercept and {_SLOPE_SD:g} √sill for the rest")


class Design:
    def __init__(self, model: "MoistureFlux", scene: Scene) -> None:
        self.model, self.gauges = model, scene.observations()
        self.orography = Orography(scene, self.gauges.sites, model.scale_km, model.flat_slope)
        self.neighbourhood = Neighbourhood.of(self.gauges.sites.xy, model.radius_km)
        precip, threshold = self.gauges.precip, self.gauges.wet_threshold
        self._dry = precip < threshold
        typical = self.gauges.resolution if self._dry.all() else precip[~self._dry].mean()
        offset = max(_LIFTED_TO * typical - precip.min(), 0.0) if model.offset is None else model.offset
        link = Link("log", threshold, float(offset), censored=True)
        self.link = replace(link, highest=float(link.latent(_CEILING * max(precip.max(), typical))))
        self.values = link.latent(precip)

    def figures(self, sd: Any = 1.0) -> dict[Quantity, Any]:
        """What the priors take from this scene, given √sill."""
        slopes = len(self.orography.terms) - 1
        return network_figures(self.gauges.sites.xy) | {
            SD: sd,
            VARIANCE: max(self.values.std(), _SMALLEST_SPREAD) ** 2,
            BETA_MEAN: np.array([self.values.mean(), *[0.0] * slopes]),
            BETA_SD: sd * np.array([_INTERCEPT_SD, *[_SLOPE_SD] * slopes]),
        }

    @property
    def coords(self) -> dict[str, Any]:
        dry = {"dry_station": self.gauges.station[self._dry]} if self._dry.any() else {}
        return {"term": self.orography.terms, "station": self.gauges.station, **dry}

    @cached_property
    def problem(self) -> DirectionProblem:
        sites, priors = self.gauges.sites, self.model.priors_for_kernel(self.figures())
        beta_mean, beta_sd = np.broadcast_arrays(priors["beta"]["mu"], priors["beta"]["sigma"])
        return DirectionProblem(
            places=sites.xy,
            values=self.values,
            dry=np.flatnonzero(self._dry),
            design=self.orography.design(sites),
            tilt=self.orography.tilt(sites),
            coupling=self.model.gamma * self.neighbourhood.weights(),
            beta_mean=beta_mean,
            relative_sd=np.append(beta_sd, priors["windward_gain"]["sigma"]),
            sill_shape=priors["sill"]["alpha"],
            sill_scale=priors["sill"]["beta"],
            range_km=Bounded.of(priors["range_km"]),
            nugget=Bounded.of(priors["nugget"]),
        )
