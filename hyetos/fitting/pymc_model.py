"""The base class of users' own models."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.priors import Priors
from hyetos.inference.sampling import Groups, Sampling


@dataclass(frozen=True, kw_only=True, repr=False)
class PyMCModel(BayesianModel):
    """A model of your own: write `declare(data)`, and it is fitted, mapped, compared and saved like the others.

    For settings, make the subclass a `@dataclass(frozen=True, kw_only=True, repr=False)` with annotated fields.

    Parameters
    ----------
    priors
        Distributions by name, which replace those that `declare` gives to its variables.

    Examples
    --------
    >>> import pymc as pm
    >>> class Scaled(hy.PyMCModel):
    ...     def declare(self, data):
    ...         with pm.Model() as model:
    ...             mean = pm.Normal("level", 0, 1) + pm.Normal("slope", 1, 1) * data.layer("radar")
    ...             amount = pm.Normal.dist(mean, pm.HalfNormal("sd", 2))
    ...             pm.Censored("precip", amount, lower=0, upper=None, observed=data.precip)
    ...         return model
    >>> [variable.name for variable in Scaled().build(scene).free_RVs]
    ['level', 'slope', 'sd']
    """

    priors: Priors | None = None

    samplers = ("nuts",)

    @abstractmethod
    def declare(self, data: Places) -> Any:
        """A `pm.Model` with the variable `precip`, in mm, for which `observed=data.precip`.

        `data` has `len(data)`, `xy` in km, `layer(name)`, `precip`, and `gauges`, which is the same for the fitted
        gauges. For a map it holds the cells, and its `precip` is None. A variable with an entry for each place is then
        drawn anew, and the others come from the posterior.
        """

    def declared(self, data: Places) -> Any:
        model = super().declared(data)
        if data.precip is not None:
            observed = model.rvs_to_values[model["precip"]].eval(mode="FAST_COMPILE")
            if observed.shape != data.precip.shape or not np.allclose(observed, data.precip, atol=data.wet_threshold):
                raise InputError(
                    f"{type(self).__name__} must declare precip in mm, with observed=data.precip. To work on another "
                    "scale, transform the distribution and not the readings, as pm.CustomDist does."
                )
        return model

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        raise InputError(f"{type(self).__name__} has no step method of its own. Call pm.sample without one.")

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        return self.sample_declaration(scene, sampling)

    def predictor(self, scene: Scene) -> Any:
        return self

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return self.from_declaration().predict_sites(scene, groups, sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        return self.from_declaration().log_likelihood(scene, groups)
