"""Ordinary kriging, and kriging with external drift (Waken 2016, sections 2.1.2 and 4.2.1)."""

from dataclasses import asdict, dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.contracts import DriftModel, Model
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Finite, NonNegative, Positive
from hyetos.inference.sampling import Groups, Sampling
from hyetos.spatial.kriging import MOST_GLOBAL, Kriged, krige
from hyetos.spatial.variogram import FitMethod, Variogram, VariogramFamily, fit_variogram

Neighbours = Annotated[int, Field(ge=1, le=MOST_GLOBAL)]


def variogram_group(variogram: Variogram) -> xr.Dataset:
    return xr.Dataset(asdict(variogram))


def variogram_from(group: xr.Dataset) -> Variogram:
    return Variogram(**{str(name): value.item() for name, value in group.data_vars.items()})


@dataclass(frozen=True, kw_only=True, repr=False)
class OK(Model):
    """Ordinary kriging of the gauges: the best linear estimate whose weights sum to one. It uses no grid.

        γ(h) = nugget + sill·(1 − ρ(h / range_km))

    Parameters
    ----------
    family
        ρ: "exponential", "spherical", "gaussian", "matern32", "matern52", or "auto" for the most likely.
    method
        How the variogram is fitted at each step: "reml", or "wls" for weighted least squares.
    anisotropy
        False, True to estimate it, or (ratio of the ranges, bearing of the longer in degrees from north).
    neighbours
        The number of nearest gauges behind each estimate; by default all.
    sill, range_km, nugget
        A variogram to use and not fit: partial sill and nugget in mm², and the effective range.

    Examples
    --------
    >>> maps = hy.OK(sill=4, range_km=30, nugget=0.1).fit(scene).predict()
    """

    family: VariogramFamily | Literal["auto"] = "exponential"
    method: FitMethod = "reml"
    anisotropy: bool | tuple[Positive, Finite] = False
    neighbours: Neighbours | None = None
    sill: Positive | None = None
    range_km: Positive | None = None
    nugget: NonNegative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.sill, self.range_km, self.nugget) == (None, None, None):
            return
        if self.sill is None or self.range_km is None or self.family == "auto":
            raise InputError(
                "A given variogram needs sill, range_km and a family other than 'auto'. "
                "Give them, or leave out sill, range_km and nugget to have it fitted."
            )
        if self.anisotropy is True:
            raise InputError("anisotropy=True fits the variogram. For a given one, set anisotropy=(ratio, bearing).")

    def drift(self, scene: Scene, sites: Sites) -> np.ndarray | None:
        # Each slope costs a degree of freedom, and the constant and the variance need one each.
        layers = self.optional_layers(scene)[: len(scene.observations()) - 2]
        return np.column_stack([scene.layer(name, sites) for name in layers]) if layers else None

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return {"variogram": variogram_group(self.fitted_variogram(scene))}

    def fitted_variogram(self, scene: Scene) -> Variogram:
        if self.sill and self.range_km and self.family != "auto":
            ratio, bearing = self.anisotropy if isinstance(self.anisotropy, tuple) else (1.0, 0.0)
            return Variogram(self.sill, self.range_km, self.nugget or 0.0, self.family, ratio, bearing)
        gauges = scene.observations()
        return fit_variogram(
            gauges.sites.xy,
            gauges.precip,
            self.drift(scene, gauges.sites),
            family=self.family,
            method=self.method,
            anisotropy=self.anisotropy,
        )

    def krige(self, scene: Scene, variogram: Variogram, sites: Sites) -> Kriged:
        gauges = scene.observations()
        return krige(
            variogram,
            gauges.sites.xy,
            gauges.precip,
            sites.xy,
            self.drift(scene, gauges.sites),
            self.drift(scene, sites),
            neighbours=self.neighbours,
            noisy=sites.gauge_like,
        )

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        mean, variance = self.krige(scene, variogram_from(groups["variogram"]), sites)
        return Prediction.from_normal(mean, np.sqrt(variance), request, scene.observations().wet_threshold)


@dataclass(frozen=True, kw_only=True, repr=False)
class KED(DriftModel, OK):
    """Kriging with external drift: the mean is linear in the scene's grids and covariates.

    It takes the settings of `OK`, and its variogram is that of the residuals. `elevation` says whether
    elevation is a drift; by default it is when the scene has a DEM.

    Examples
    --------
    >>> maps = hy.KED(family="spherical", elevation=False).fit(scene).predict()
    """

    elevation: bool | None = None

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if not self.optional_layers(scene):
            raise InputError("KED needs a drift. Add a grid (--grid) or a DEM (--dem), or choose the model 'ok'.")
