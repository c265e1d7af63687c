"""ASOADeK: regression on terrain with one moisture direction, plus kriged residuals (Shetiya 2005, section 1.1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from hyetos.data.scene import ELEVATION, Scene
from hyetos.data.sites import Sites
from hyetos.fitting.orography import DIRECTION_TITLE, Orography, SlopeDegrees
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.fitting.settings import NonNegative
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.classical.kriging import OK, variogram_from
from hyetos.spatial.circular import compass_degrees
from hyetos.spatial.kriging import krige

_ASPECT_TERMS = ["cos aspect", "sin aspect"]
_FEWEST_FOR_ASPECT = 8  # six slopes, a variance, and one gauge to spare
_WEAKEST = 0.01  # a combination of terms that varies less than this at the gauges gets no slope


@dataclass(frozen=True, kw_only=True, repr=False)
class ASOADeK(OK):
    """Least squares on position, elevation and aspect, plus ordinary kriging of the residuals (Shetiya 2005, 1.2).

        rain = β₀ + β₁·east + β₂·north + β₃·elevation + β₄ cos(aspect − W) + residual

    W is one direction for the whole region. The model takes the settings of `OK`, for the residuals, and:

    Parameters
    ----------
    scale_km
        The smoothing of the DEM before its aspect is taken.
    flat_slope
        The slope in degrees below which the aspect term fades out.

    Examples
    --------
    >>> maps = hy.ASOADeK(scale_km=15).fit(scene).predict()
    """

    scale_km: NonNegative = 10.0
    flat_slope: SlopeDegrees = 0.5

    needs = ("dem",)

    @classmethod
    def published(cls) -> Self:
        """The thesis's method: the aspect of the DEM as it is, in full on any slope."""
        return cls(scale_km=0, flat_slope=0)

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return () if scene.dem is None else (ELEVATION,)

    def _terms(self, scene: Scene, sites: Sites) -> dict[str, np.ndarray]:
        gauges = scene.observations().sites
        orography = Orography(scene, gauges, self.scale_km, self.flat_slope)
        columns = dict(zip(orography.terms, orography.design(sites).T, strict=True))
        if scene.dem is not None and len(gauges) >= _FEWEST_FOR_ASPECT:
            tilt = orography.tilt(sites)
            return columns | dict(zip(_ASPECT_TERMS, (tilt.real, tilt.imag), strict=True))
        wanted = ["intercept", *self.optional_layers(scene), *(["east", "north"] if len(gauges) > 5 else [])]
        return {name: columns[name] for name in wanted}

    def drift(self, scene: Scene, sites: Sites) -> np.ndarray:
        return np.column_stack(list(self._terms(scene, sites).values()))

    def regression(self, scene: Scene) -> xr.Dataset:
        gauges = scene.observations()
        terms = self._terms(scene, gauges.sites)
        # The mean comes out first, so that dropping a weak combination cannot shift the level.
        design, level = np.column_stack(list(terms.values())), gauges.precip.mean()
        centre = np.append(0, design[:, 1:].mean(axis=0))
        beta = np.linalg.lstsq(design - centre, gauges.precip - level, rcond=_WEAKEST)[0]
        beta[0] += level - centre @ beta
        effect = complex(*beta[-2:]) if _ASPECT_TERMS[0] in terms else 0j
        direction = compass_degrees(effect) if abs(effect) > 1e-9 * level else np.nan
        summary = {"beta": ("term", beta), "windward_gain": abs(effect), "moisture_direction": direction}
        return xr.Dataset(summary, {"term": list(terms)})

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return {**super().estimate(scene, sampling), "regression": self.regression(scene)}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        gauges, beta = scene.observations(), groups["regression"]["beta"].values
        residual, variance = krige(
            variogram_from(groups["variogram"]),
            gauges.sites.xy,
            gauges.precip - self.drift(scene, gauges.sites) @ beta,
            sites.xy,
            neighbours=self.neighbours,
            noisy=sites.gauge_like,
        )
        estimate = self.drift(scene, sites) @ beta + residual
        result = Prediction.from_normal(estimate, np.sqrt(variance), request, gauges.wet_threshold)
        direction = np.full(len(sites), groups["regression"]["moisture_direction"].item())
        result.extras["moisture_direction"] = Extra(direction, "degree", DIRECTION_TITLE)
        return result
