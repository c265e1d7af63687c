"""The contract that every model keeps."""

import dataclasses
import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from pydantic_core import core_schema

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.display import html_summary
from hyetos.errors import InputError
from hyetos.fitting.drift import check_elevation, drift_layers
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.fitting.gaps import check_gauge_count, covered, sparse_layers
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.registry import MODELS, model_class
from hyetos.fitting.settings import validated
from hyetos.inference.sampling import Groups, Sampling


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """Immutable settings, from which `fit` makes a `Fit`.

    A model is a frozen dataclass with two hooks, `estimate` and `predict_sites`. All that the first learns is in
    the groups it returns, so that a reloaded fit predicts like a fresh one.
    """

    bayesian: ClassVar[bool] = False
    fits_series: ClassVar[bool] = False  # fitted on all steps at once, not on each by itself
    min_gauges: ClassVar[int] = 3
    max_gauges: ClassVar[int] = limits.MAX_GAUGES
    needs: ClassVar[tuple[str, ...]] = ()  # of "grid", "dem" and "times"
    samplers: ClassVar[tuple[str, ...]] = ("",)  # the first is the default
    sampling_defaults: ClassVar[dict[str, int]] = {}
    fold_defaults: ClassVar[dict[str, int]] = {}  # cross-validation needs predictions, not convergence checks

    def __post_init__(self) -> None:
        for name, value in validated(type(self), self.settings()).items():
            object.__setattr__(self, name, value)

    def fit(
        self,
        scene: Scene,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        sampler: str | None = None,
        progressbar: bool = False,
    ) -> Fit:
        """Fit every time step of the scene.

        `draws`, `tune`, `chains` and `cores` are PyMC's, with defaults that suit the model; methods that do not
        sample ignore them. `sampler="nuts"` samples the declaration of a Bayesian model with plain NUTS.
        Without a `seed`, one is drawn and kept in `fit.seed`.
        """
        lengths = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        sampling = self.sampling_options(seed=seed, sampler=sampler, progressbar=progressbar, **lengths)
        return fit_scene(self, scene, sampling)

    @abstractmethod
    def estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        """Learn from one step, or from all for a series model. The groups must be able to go to netCDF."""

    @abstractmethod
    def predict_sites(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        """Predict one step at the sites."""

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        """The grids, covariates and "elevation" that a single-step model can do without.

        The hooks never see a gap in these: where one is missing, the model is fitted again without it.
        """
        return ()

    def check_scene(self, scene: Scene) -> None:
        """Refuse a scene that lacks what the model needs at every step."""
        name = type(self).__name__
        if not isinstance(scene, Scene):
            raise InputError(f"{name} needs a Scene, not a {type(scene).__name__}. Make one with hy.Scene(...).")
        if "grid" in self.needs and not scene.grids:
            raise InputError(f"{name} needs a radar or satellite grid. Add one (--grid), or choose another model.")
        if "dem" in self.needs and scene.dem is None:
            raise InputError(f"{name} needs a DEM. Add one (--dem), or choose another model.")
        if "times" in self.needs and scene.times is None:
            raise InputError(f"{name} needs a series, but the inputs have no times. Choose another model.")
        limits.check_gauges(scene.gauges.sizes["station"], self.max_gauges, name)

    def check_exact_size(self, scene: Scene) -> None:
        """Refuse a network whose dense covariance matrix would take hours."""
        user = f"the exact density of {type(self).__name__}; its default settings and sampler take more"
        limits.check_gauges(scene.gauges.sizes["station"], limits.MAX_EXACT_GAUGES, user)

    def fold_sampling(self, **given: Any) -> Sampling:
        return self.sampling_options(**self.fold_defaults | {k: v for k, v in given.items() if v is not None})

    def sampling_options(self, **given: Any) -> Sampling:
        options: dict[str, Any] = {
            "sampler": self.samplers[0],
            "seed": secrets.randbits(31),
            **self.sampling_defaults,
        }
        options |= {name: value for name, value in given.items() if value is not None}
        minimum = {"seed": 0, "draws": 1, "tune": 0, "chains": 1, "cores": 1}
        if unknown := options.keys() - {*minimum, "sampler", "progressbar"}:
            raise InputError(f"There is no option {min(unknown)!r}. Use {', '.join(minimum)} or sampler.")
        for name in minimum.keys() & options.keys():
            if not isinstance(options[name], Integral) or not minimum[name] <= int(options[name]) < 2**63:
                raise InputError(f"{name} must be a whole number of at least {minimum[name]}, not {options[name]!r}.")
            options[name] = int(options[name])
        if self.samplers == ("",):
            options["sampler"] = ""
        if options["sampler"] not in self.samplers:
            raise InputError(
                f"{type(self).__name__} has no sampler {options['sampler']!r}. "
                f"Choose one of: {', '.join(self.samplers)}."
            )
        return Sampling(**options)

    @property
    def registered_name(self) -> str:
        """The name on the command line and in saved files."""
        own = (type(self).__module__, type(self).__name__)
        return next((name for name, entry in MODELS.items() if (entry.module, entry.class_name) == own), own[1])

    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def to_record(self) -> dict[str, Any]:
        """The model as JSON data, from which `model_from` makes it again."""
        settings = {k: v.to_record() if isinstance(v, Model) else v for k, v in self.settings().items()}
        return {"model": self.registered_name, "settings": settings}

    def constructor_call(self) -> str:
        """The constructor call, with every setting."""
        shown = (f"{k}={v.constructor_call() if isinstance(v, Model) else repr(v)}" for k, v in self.settings().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def prior_text(self) -> dict[str, str]:
        """Each parameter's prior in words, for display."""
        return {}

    def __repr__(self) -> str:
        return "\n".join(
            [self.constructor_call(), *(f"  {name} ~ {prior}" for name, prior in self.prior_text().items())]
        )

    def _repr_html_(self) -> str:
        return html_summary(
            self.constructor_call(), ((f"{name} ~", prior) for name, prior in self.prior_text().items())
        )

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        # A setting that is itself a model may be given as an instance, a name or a record.
        return core_schema.no_info_plain_validator_function(model_from)


@dataclass(frozen=True, kw_only=True, repr=False)
class BayesianModel(Model):
    """A model that is defined by its PyMC declaration. A step that is dry everywhere is not sampled."""

    bayesian = True
    unmonitored: ClassVar[tuple[str, ...]] = ()  # large latents, and labels whose R-hat means nothing

    def build(self, scene: Scene) -> Any:
        """The `pm.Model` for one time step (for a series model, all steps), to inspect, extend or sample."""
        return self.declaration(self.usable(scene))

    def step_method(self, scene: Scene, model: Any = None) -> Any:
        """The custom step method, or a list of them, for `pm.sample(step=...)` on `build(scene)`.

        It knows only the model's own density, so it refuses added variables or potentials that depend on it.
        """
        import pymc as pm
        from pytensor.graph.traversal import ancestors

        scene, model = self.usable(scene), pm.modelcontext(model)
        own = self.declared_names(scene)
        sampled = {rv for rv in model.free_RVs if rv.name in own}
        for term in (*model.basic_RVs, *model.potentials):
            if term.name not in own and sampled.intersection(ancestors([term])):
                raise InputError(
                    f"The step method of {type(self).__name__} would ignore the added {term.name!r}. "
                    "Sample the extended model without it."
                )
        return self.fast_steps(scene, model)

    def declared_names(self, scene: Scene) -> set[str]:
        import pymc as pm

        with pm.Model(model=None):  # or they would be declared again in the caller's open model
            return set(self.declaration(scene).named_vars)

    def usable(self, scene: Scene) -> Scene:
        self.check_scene(scene)
        if not self.fits_series:
            scene.require_one_step()
        check_gauge_count(self, scene)
        return covered(self, scene, sparse_layers(self, scene))

    @abstractmethod
    def declaration(self, scene: Scene) -> Any:
        """The `pm.Model`."""

    @abstractmethod
    def fast_steps(self, scene: Scene, model: Any) -> Any:
        """The fast sampler as PyMC step methods on `model`."""

    @abstractmethod
    def log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        """log P(a reading falls in its `Observations.interval()` | the other gauges, the draw).

        (chain, draw, reading). The readings are those that are not missing, step after step.
        """

    def monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        """The quantities whose R-hat and ESS decide whether the fit has converged."""
        return posterior.drop_vars(self.unmonitored, errors="ignore")


class DriftModel(Model):
    """A model that regresses on all grids and covariates and, as its setting says, on elevation."""

    elevation: bool | None

    def check_scene(self, scene: Scene) -> None:
        super().check_scene(scene)
        check_elevation(scene, self.elevation)

    def optional_layers(self, scene: Scene) -> tuple[str, ...]:
        return drift_layers(scene, self.elevation)


def model_from(source: Any) -> Model:
    """A model from an instance, its name, or a record of its name and settings."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str):
        return model_class(source)()
    if isinstance(source, dict) and "model" in source:
        owner = model_class(source["model"])
        return owner(**validated(owner, source.get("settings", {})))
    raise InputError(f"{source!r} is not a model. Pass one such as hy.KrigingBlend(), or its name.")
