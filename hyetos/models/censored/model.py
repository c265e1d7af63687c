"""Power-transformed rain as a Gaussian field that is censored where it is dry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel, DriftModel
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Neighbours
from hyetos.inference.sampling import Groups, Sampling, flat_draws, sample_kernel, sample_model
from hyetos.models.censored.design import DIMS, Design
from hyetos.models.censored.predict import predict
from hyetos.models.censored.sampler.kernel import SUSPECT_BEYOND
from hyetos.models.censored.sampler.leave_one_out import interval_logp, surprise


@dataclass(frozen=True, kw_only=True, repr=False)
class CensoredField(DriftModel, BayesianModel):
    """A latent Gaussian field with dry areas, displaced grids, terrain, and gauges that may be broken.

        z(s) = trend(s) + amplitude(s)·x(s),   rain = unit·(1 + power·z)^(1 / power), and dry below a threshold
        a gauge reads the rain of  z + amplitude·√nugget·error,   error ~ StudentT(ν),   rounded to its resolution

    The trend regresses on each grid at three smoothing scales after an unknown `shift`, and on terrain and
    covariates. The amplitude grows with the grids' wetness and roughness. The field x has two scales, anisotropy
    and a nugget. The posterior mean of `suspect` is the probability that a gauge is broken.

    Parameters
    ----------
    elevation
        Whether terrain enters the trend; by default, when the scene has a DEM.
    neighbours
        Above 130 gauges, each is conditioned on this many near ones (Vecchia 1988). None keeps the exact density.
    """

    elevation: bool | None = None
    neighbours: Neighbours | None = 15

    samplers = ("censored", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 470, "tune": 230}
    fold_defaults: ClassVar[dict[str, int]] = {"chains": 1, "draws": 200, "tune": 150}
    unmonitored = ("error", "suspect", "amount", "dry_depth")

    def prior_text(self) -> dict[str, str]:
        return {
            "power": "LogitNormal(median 0.5, logit sd 0.4)",
            "beta": "Normal: the grids share a slope near 1; terrain and covariates are centred on 0",
            "shift": "Normal(0, 1.5 cells, or km for finer cells) north and east, for each grid",
            "sd": "LogNormal(median the spread of the transformed readings, log sd 0.8)",
            "growth": "Normal(0, 0.4), for wetness and for roughness",
            "range_km": "LogNormal(median 0.3 × the network's extent, log sd 1)",
            "anisotropy": "Normal(0, 0.4): its length is the log of the ratio of the ranges",
            "smoothness": "LogitNormal(median 0.5, logit sd 1.5)",
            "broad_share": "LogitNormal(median 0.27, logit sd 1.2)",
            "nugget": "LogNormal(median 0.1, log sd 1.2)",
            "nu": "penalised complexity, P(ν < 10) = 0.5",
        }

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if self.neighbours is None:
            self.check_exact_size(scene)

    def design(self, scene: Scene) -> Design:
        return Design(scene, self.optional_layers(scene), self.neighbours)

    def declaration(self, scene: Scene) -> Any:
        from hyetos.models.censored.declaration import declare

        self.check_exact_size(scene)
        return declare(self.design(scene))

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        design = Design(scene, self.optional_layers(scene), neighbours=None)
        own = {"nu", "error", "amount", "dry_depth", *(parameter.name for parameter in design.parameters)}
        return KernelStep([rv for rv in model.free_RVs if rv.name in own], design.kernel, model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design = self.design(scene)
        if sampling.sampler != "nuts":
            return sample_kernel(design.kernel, sampling, DIMS, design.coords)
        groups = sample_model(self.declaration(scene), sampling, target_accept=0.9)
        suspect = np.abs(_at_each_draw(surprise, design, groups["posterior"])) > SUSPECT_BEYOND
        groups["posterior"]["suspect"] = (("chain", "draw", "station"), suspect.astype(np.int8))
        return groups

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(self.design(scene), flat_draws(groups["posterior"]), sites, request)

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        return _at_each_draw(interval_logp, self.design(scene), groups["posterior"])


def _at_each_draw(function: Callable[..., np.ndarray], design: Design, posterior: xr.Dataset) -> np.ndarray:
    """(chain, draw, gauge) values of a function of the sampler's problem and state."""
    draws, kernel = flat_draws(posterior), design.kernel
    states = ({name: values[index] for name, values in draws.items()} for index in range(draws["sd"].size))
    rows = np.array([function(kernel.problem, *kernel.unpack(state)) for state in states])
    return rows[:, np.argsort(design.order)].reshape(*posterior["sd"].shape, -1)
