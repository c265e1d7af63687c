"""A series as `VaryingBias` sees it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from hyetos.data.scene import Scene, gauge_resolution
from hyetos.errors import InputError
from hyetos.fitting.drift import chosen_grid
from hyetos.fitting.field_priors import network_figures
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.links import Link
from hyetos.inference.priors import Prior, Quantity
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.varying_bias.sampler.density import BiasProblem

if TYPE_CHECKING:
    from hyetos.models.varying_bias.model import VaryingBias
_SMALLEST_SPREAD = 0.1
_BOUNDED = ("range_km", "nugget", "bias_sd", "bias_range_km")

VARIANCE = Quantity("the variance of the step's transformed readings")


class Design:
    """A scene's readings and satellite values on the model's scale.

    Only `steps` with a wet gauge inform the fit: a row of zeros would pass for a perfectly smooth field.
    """

    def __init__(self, model: "VaryingBias", scene: Scene) -> None:
        self._model, self._scene, self.grid = model, scene, chosen_grid(scene, model.grid)
        self.link = Link(model.transform, gauge_resolution(scene.readings) / 2)
        self._values = self.link.latent(scene.readings)
        self._predictor = self.link.latent(grid_at_gauges(scene, model.grid))
        self._present = np.isfinite(self._values + self._predictor)
        wet = (self._present & (self._values > 0)).any(axis=1)
        self.steps = np.flatnonzero(wet if wet.any() else self._present.any(axis=1))
        self.coords = {"step": self.steps, "station": scene.gauges["station"].values}
        self.is_fitted = self._present & np.isin(np.arange(scene.step_count), self.steps)[:, None]

    def fitted(self) -> BiasProblem:
        if (count := int(self._present.any(axis=0).sum())) < self._model.min_gauges:
            raise InputError(
                f"VaryingBias needs a minimum of {self._model.min_gauges} gauges with a reading where the grid has "
                f"a value, but there are {count}. Use a grid that covers the gauges, or the model 'kriging'."
            )
        return self.problem(self.steps)

    def _figures(self, steps: np.ndarray) -> dict[Quantity, Any]:
        """What the priors take from these steps."""
        values = np.where(self._present[steps], self._values[steps], 0)
        count = np.maximum(self._present[steps].sum(axis=1), 1)
        mean = values.sum(axis=1) / count
        variance = np.maximum((values**2).sum(axis=1) / count - mean**2, np.maximum(0.05 * mean, _SMALLEST_SPREAD) ** 2)
        return network_figures(self._scene.gauge_sites.xy) | {VARIANCE: variance}

    def priors(self, steps: np.ndarray) -> dict[str, Prior]:
        return self._model.chosen_priors(self._figures(steps))

    def problem(self, steps: np.ndarray) -> BiasProblem:
        present, xy = self._present[steps], self._scene.gauge_sites.xy
        values, predictor = (np.where(present, part[steps], 0) for part in (self._values, self._predictor))
        priors = self._model.priors_for_kernel(self._figures(steps))
        sill = priors["sill"]["alpha"], np.full(steps.size, priors["sill"]["beta"])
        bounded = {name: Bounded.of(priors[name]) for name in _BOUNDED}
        level = priors["bias_level"]["mu"], priors["bias_level"]["sigma"]
        return BiasProblem(values, predictor, present, cdist(xy, xy), *sill, bounded, *level)
