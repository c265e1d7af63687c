"""The work of one step of a merge: a fit, its maps, and their products."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.targets import Target
from hyetos.data.write import cf
from hyetos.fitting.contracts import BayesianModel, Model
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.inference.sampling import Sampling
from hyetos.products.catchments import weighted_totals
from hyetos.products.cell_weights import CellWeights
from hyetos.products.exceedance import exceedance

PRODUCT_MEMBERS = 200


class StepInput(NamedTuple):
    """A single-step scene to fit; or else the fit of a series, and the step of it to predict."""

    source: Scene | Fit
    step: int = 0
    keep_fit: bool = False


class StepOutput(NamedTuple):
    maps: xr.Dataset
    fit: Fit | None


@dataclass(frozen=True, eq=False)
class StepWork:
    """All that the steps of a run share. Steps that are to be `summed` get their products only after that."""

    model: Model
    sampling: Sampling
    target: Target
    members: int
    thresholds: np.ndarray
    catchments: CellWeights | None
    levels: np.ndarray
    summed: bool = False

    @property
    def members_drawn(self) -> int:
        """Products need members even where none are to be written."""
        needed = self.thresholds.size or self.catchments is not None or (self.summed and self.model.bayesian)
        return self.members or (PRODUCT_MEMBERS if needed else 0)

    @property
    def fewest_maps(self) -> int:
        """Of a step's output; a model may add its own."""
        bayesian = 3 + self.levels.size + self.members + self.thresholds.size
        return bayesian if isinstance(self.model, BayesianModel) else 1

    def __call__(self, given: StepInput) -> StepOutput:
        fit = given.source if isinstance(given.source, Fit) else fit_scene(self.model, given.source, self.sampling)
        rain = fit.step_dataset(self.target, given.step, self.members_drawn, self.sampling.seed, self.levels)
        rain = rain.isel(time=0, drop=True, missing_dims="ignore")
        maps = rain if self.summed else self.with_products(rain, timed=fit.scene.times is not None)
        return StepOutput(maps, fit if given.keep_fit else None)

    def with_products(self, rain: xr.Dataset, timed: bool = True) -> xr.Dataset:
        if self.thresholds.size:
            rain["prob_exceed"] = exceedance(rain, self.thresholds)
        if self.catchments is not None:
            rain = rain.merge(weighted_totals(rain, self.catchments, self.thresholds), join="exact", compat="override")
        if not self.members:
            rain = rain.drop_dims("member", errors="ignore")
        return cf.described(rain, timed=timed)
