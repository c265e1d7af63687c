"""Local polynomial regression of the satellite's error (Verdin 2013, section 2.3.2)."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.fitting.settings import added_setting
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.classical.blending import FEWEST_PAIRS, Blend, grid_at_gauges, warn_of_unpaired_steps
from hyetos.spatial.kriging import Kriged
from hyetos.spatial.local_regression import Smoother, all_subsets, choose_smoother

COVARIATES = ["east", "north", "elevation"]


def smoother_from(group: xr.Dataset) -> Smoother:
    return Smoother(tuple(np.flatnonzero(group["used"])), int(group["order"]), int(group["neighbours"]))


@dataclass(frozen=True, kw_only=True, repr=False)
class LocalPolynomial(Blend):
    """The satellite plus a local polynomial of gauge minus satellite (Verdin 2013, chapter 2).

    The K nearest gauges get weights (1 − (d / d_K)²)². The covariates (position, elevation or both)
    are chosen by generalised cross-validation, as are K and the order p unless they are given.

    Parameters
    ----------
    grid
        The grid to correct; by default the first.
    elevation
        Whether elevation is a candidate; by default, when the scene has a DEM.
    order
        p: 0, 1 or 2.
    neighbours
        K.
    subsets
        "paired" keeps east and north together. "all" tries every subset of the covariates, as the thesis does.

    Examples
    --------
    >>> maps = hy.LocalPolynomial(order=1).fit(scene).predict()
    """

    order: Annotated[int, Field(ge=0, le=2)] | None = None
    neighbours: Annotated[int, Field(ge=3)] | None = None
    subsets: Literal["paired", "all"] = added_setting("paired")

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        warn_of_unpaired_steps(scene, self.grid, np.isfinite(scene.readings + grid_at_gauges(scene, self.grid)))
        places, errors = self.paired_errors(scene)
        if errors.size < FEWEST_PAIRS:
            return {}
        subsets = all_subsets(places.shape[1]) if self.subsets == "all" else None
        smoother = choose_smoother(places, errors, self.order, self.neighbours, subsets)
        score, variance = smoother.assess(places, errors)
        chosen = {"order": smoother.order, "neighbours": smoother.neighbours, "gcv": score, "error_variance": variance}
        used = ("covariate", np.isin(range(len(COVARIATES)), smoother.columns))
        return {"smoother": xr.Dataset({**chosen, "used": used}, {"covariate": COVARIATES})}

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        if not groups:
            return self._blend(scene, sites, request, None)
        chosen = groups["smoother"]
        error, relative = smoother_from(chosen).predict(*self.paired_errors(scene), self._places(scene, sites))
        mean, variance = self._satellite(scene, sites) + error, float(chosen["error_variance"])
        standard_error = np.where(np.isnan(mean), np.nan, np.sqrt(variance * relative))
        result = self._blend(scene, sites, request, Kriged(mean, variance * (1 + relative)))
        result.extras["standard_error"] = Extra(standard_error, "mm", "standard error of the fitted correction")
        return result
