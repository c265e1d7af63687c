"""Power-transformed rain as a Gaussian field that is censored where it is dry."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.fitting.contracts import BayesianModel, DriftModel
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.settings import Neighbours
from hyetos.inference.priors import Prior, Priors
from hyetos.inference.sampling import Groups, Sampling, as_draws, flat_draws, sample_kernel, stack, states_of
from hyetos.models.censored.design import DIMS, Design
from hyetos.models.censored.held_out import HeldOut
from hyetos.models.censored.predict import predict
from hyetos.models.censored.priors import PRIORS


@dataclass(frozen=True, kw_only=True, repr=False)
class CensoredField(DriftModel, BayesianModel):
    """A latent Gaussian field with dry areas, displaced grids, terrain, and gauges that may be broken.

        z(s) = trend(s) + amplitude(s)·x(s),   rain = unit·(1 + power·z)^(1 / power), and dry below a threshold
        a gauge reads the rain of  z + amplitude·√nugget·error,   error ~ StudentT(ν),   rounded to its resolution

    Above twice the largest measured amount, rain grows only as the log of that power.

    The trend regresses on each grid at three smoothing scales after an unknown `shift`, and on terrain and
    covariates. The amplitude grows with the grids' wetness and roughness. The field x has two scales, anisotropy
    and a nugget. The posterior mean of `suspect` is the probability that a gauge is broken.

    Personal stations and links are further sites, with a factor, a floor, an error scale and false zeros of their own.
    A link reads the mean of the field, and of the grids' rain, along its path. Beside them, the gauges' errors are
    scaled by `gauge_error`.

    Parameters
    ----------
    elevation
        Whether terrain enters the trend; by default, when the scene has a DEM.
    neighbours
        Above 40 gauges, each is conditioned on this many near ones (Vecchia 1988), of which a link counts as two.
        None keeps the exact density.
    priors
        Distributions by name, which replace the default priors.

    Examples
    --------
    >>> fit = hy.CensoredField(elevation=False).fit(scene, seed=1)
    >>> broken = fit.idata["posterior"]["suspect"].mean(["chain", "draw"]) > 0.5
    """

    elevation: bool | None = None
    neighbours: Neighbours | None = 15
    priors: Priors | None = None

    sources = ("personal", "links")
    samplers = ("censored", "nuts")
    sampling_defaults: ClassVar[dict[str, int]] = {"draws": 500, "tune": 100}
    fold_defaults: ClassVar[dict[str, int]] = {"chains": 1, "draws": 400, "tune": 130}
    unmonitored = ("field", "error_variance", "error", "suspect", "amount", "dry_depth")
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {name: (prior.kind,) for name, prior in PRIORS.items()}
    fades_into_gaps = True

    def default_priors(self) -> dict[str, Prior]:
        return PRIORS

    def kernel_takes(self, name: str, prior: Prior) -> bool:
        return prior.kind in self.kernel_priors.get(name, ())

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        if self.neighbours is None:
            self.check_exact_size(scene)

    def design(self, scene: Scene, groups: Groups | None = None) -> Design:
        return Design(self, scene, self.neighbours, groups is not None and "field" not in groups["posterior"])

    def declare(self, data: Places) -> Any:
        from hyetos.models.censored.declaration import declare

        self.check_exact_size(data.scene)
        return declare(self.design(data.scene), data)

    def fast_steps(self, scene: Scene, model: Any) -> Any:
        from hyetos.inference.steps.kernel_step import KernelStep

        design = Design(self, scene, neighbours=None)
        moved = [model[name] for name in (*design.names, "field", "error_variance")]
        return KernelStep(moved, design.kernel, model=model)

    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        design = self.design(scene)
        if sampling.sampler != "nuts":
            return sample_kernel(design.kernel, sampling, DIMS, design.coords)
        groups = self.sample_declaration(scene, sampling, target_accept=0.9)
        if self.predictor(scene) is self:
            posterior, rng = groups["posterior"], np.random.default_rng(sampling.seed)
            rows = stack([design.kernel.details(state, rng) for state in states_of(posterior)])
            shaped = {name: v.reshape(sampling.chains, -1, v.shape[1]) for name, v in rows.items() if v.size}
            groups["posterior"] = posterior.assign(as_draws(shaped, DIMS, design.coords).data_vars)
        return groups

    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        return predict(self.design(scene, groups), flat_draws(groups["posterior"]), sites, request)

    def _held_out(self, scene: Scene, groups: Groups) -> HeldOut:
        return HeldOut.of(self.design(scene, groups), flat_draws(groups["posterior"]))

    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        values = self._held_out(scene, groups).log_probability(*scene.observations().interval())
        return values.reshape(*groups["posterior"]["sd"].shape, -1)

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        return self._held_out(scene, groups).replicate(rng).reshape(*groups["posterior"]["sd"].shape, -1)
