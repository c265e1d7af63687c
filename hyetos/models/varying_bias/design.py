"""A series as `VaryingBias` sees it."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from hyetos.data.scene import Scene
from hyetos.errors import InputError
from hyetos.fitting.drift import to_scale
from hyetos.models.classical.blending import grid_at_gauges
from hyetos.models.varying_bias.sampler.density import BiasProblem
from hyetos.spatial.covariance import network_scales

if TYPE_CHECKING:
    from hyetos.models.varying_bias.model import VaryingBias
_SMALLEST_SPREAD = 0.1
# Of the log of the factor on rain. Unbounded, it would grow to fit a few dry gauges and then flood the map.
LARGEST_BIAS_SD = 0.7


class Design:
    """A scene's readings and satellite values on the model's scale.

    Only `steps` with a wet gauge inform the fit: a row of zeros would pass for a perfectly smooth field.
    """

    def __init__(self, model: "VaryingBias", scene: Scene) -> None:
        self._model, self._scene = model, scene
        self._values = to_scale(scene.readings, model.transform)
        self._predictor = to_scale(grid_at_gauges(scene, model.grid), model.transform)
        self._present = np.isfinite(self._values + self._predictor)
        wet = (self._present & (self._values > 0)).any(axis=1)
        self.steps = np.flatnonzero(wet if wet.any() else self._present.any(axis=1))
        self.coords = {"step": self.steps, "station": scene.gauges["station"].values}

    def fitted(self) -> BiasProblem:
        if (count := int(self._present.any(axis=0).sum())) < self._model.min_gauges:
            raise InputError(
                f"VaryingBias needs a minimum of {self._model.min_gauges} gauges with a reading where the grid has "
                f"a value, but there are {count}. Use a grid that covers the gauges, or the model 'kriging'."
            )
        return self.problem(self.steps)

    def problem(self, steps: np.ndarray) -> BiasProblem:
        present, xy = self._present[steps], self._scene.gauge_sites.xy
        values, predictor = (np.where(present, part[steps], 0) for part in (self._values, self._predictor))
        count = np.maximum(present.sum(axis=1), 1)
        mean = values.sum(axis=1) / count
        variance = np.maximum((values**2).sum(axis=1) / count - mean**2, np.maximum(0.05 * mean, _SMALLEST_SPREAD) ** 2)
        extent = network_scales(xy)[1]
        priors = {
            "range_km": (extent / 3, 1.0),
            "nugget": (0.15, 1.5),
            "bias_sd": (0.3 / self._model.power, 0.8),
            "bias_range_km": (extent / 2, 1.0),
        }
        return BiasProblem(
            values, predictor, present, cdist(xy, xy), 0.3 * variance, priors, LARGEST_BIAS_SD / self._model.power
        )
