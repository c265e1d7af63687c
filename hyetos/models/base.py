"""The contract that every model keeps."""

import dataclasses
import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr
from pydantic_core import core_schema

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.display import html_summary
from hyetos.errors import InputError
from hyetos.inference.sampling import Groups, Sampling
from hyetos.models.prediction import Prediction, Request
from hyetos.models.registry import MODELS, model_class
from hyetos.models.settings import validated

if TYPE_CHECKING:
    from hyetos.models.fit import Fit


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """Immutable settings, from which `fit` makes a `Fit`.

    A model is a frozen dataclass with two hooks, `_estimate` and `_predict`. All that the first learns is in
    the groups it returns, so that a reloaded fit predicts like a fresh one.
    """

    _series: ClassVar[bool] = False  # fitted on all steps at once, not on each by itself
    _min_gauges: ClassVar[int] = 3
    _max_gauges: ClassVar[int] = limits.MAX_GAUGES
    _needs: ClassVar[tuple[str, ...]] = ()  # of "grid", "dem" and "times"
    _samplers: ClassVar[tuple[str, ...]] = ("",)  # the first is the default
    _sampling_defaults: ClassVar[dict[str, int]] = {}
    _fold_defaults: ClassVar[dict[str, int]] = {}  # cross-validation needs predictions, not convergence checks

    def __post_init__(self) -> None:
        for name, value in validated(type(self), self._settings()).items():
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
    ) -> "Fit":
        """Fit every time step of the scene.

        `draws`, `tune`, `chains` and `cores` are PyMC's, with defaults that suit the model; methods that do not
        sample ignore them. `sampler="nuts"` samples the declaration of a Bayesian model with plain NUTS.
        Without a `seed`, one is drawn and kept in `fit.seed`.
        """
        from hyetos.models.fit import fit_scene

        sampling = self._sampling(
            seed=seed,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            sampler=sampler,
            progressbar=progressbar,
        )
        return fit_scene(self, scene, sampling)

    @abstractmethod
    def _estimate(self, scene: Scene, sampling: Sampling) -> Groups:
        """Learn from one step, or from all for a series model. The groups must be able to go to netCDF."""

    @abstractmethod
    def _predict(self, scene: Scene, groups: Groups, sites: Sites, request: Request) -> Prediction:
        """Predict one step at the sites."""

    def _layers(self, scene: Scene) -> tuple[str, ...]:
        """The grids, covariates and "elevation" that a single-step model can do without.

        The hooks never see a gap in these: where one is missing, the model is fitted again without it.
        """
        return ()

    def _check(self, scene: Scene) -> None:
        """Refuse a scene that lacks what the model needs at every step."""
        name = type(self).__name__
        if not isinstance(scene, Scene):
            raise InputError(f"{name} needs a Scene, not a {type(scene).__name__}. Make one with hy.Scene(...).")
        if "grid" in self._needs and not scene.grids:
            raise InputError(f"{name} needs a radar or satellite grid. Add one (--grid), or choose another model.")
        if "dem" in self._needs and scene.dem is None:
            raise InputError(f"{name} needs a DEM. Add one (--dem), or choose another model.")
        if "times" in self._needs and scene.times is None:
            raise InputError(f"{name} needs a series, but the inputs have no times. Choose another model.")
        limits.check_gauges(scene.gauges.sizes["station"], self._max_gauges, name)

    def _check_exact_size(self, scene: Scene) -> None:
        """Refuse a network whose dense covariance matrix would take hours."""
        user = f"the exact density of {type(self).__name__}; its default settings and sampler take more"
        limits.check_gauges(scene.gauges.sizes["station"], limits.MAX_EXACT_GAUGES, user)

    def _fold_sampling(self, **given: Any) -> Sampling:
        return self._sampling(**self._fold_defaults | {k: v for k, v in given.items() if v is not None})

    def _sampling(self, **given: Any) -> Sampling:
        options: dict[str, Any] = {
            "sampler": self._samplers[0],
            "seed": secrets.randbits(31),
            **self._sampling_defaults,
        }
        options |= {name: value for name, value in given.items() if value is not None}
        minimum = {"seed": 0, "draws": 1, "tune": 0, "chains": 1, "cores": 1}
        if unknown := options.keys() - {*minimum, "sampler", "progressbar"}:
            raise InputError(f"There is no option {min(unknown)!r}. Use {', '.join(minimum)} or sampler.")
        for name in minimum.keys() & options.keys():
            if not isinstance(options[name], Integral) or not minimum[name] <= int(options[name]) < 2**63:
                raise InputError(f"{name} must be a whole number of at least {minimum[name]}, not {options[name]!r}.")
            options[name] = int(options[name])
        if self._samplers == ("",):
            options["sampler"] = ""
        if options["sampler"] not in self._samplers:
            raise InputError(
                f"{type(self).__name__} has no sampler {options['sampler']!r}. "
                f"Choose one of: {', '.join(self._samplers)}."
            )
        return Sampling(**options)

    @property
    def _name(self) -> str:
        """The name on the command line and in saved files."""
        own = (type(self).__module__, type(self).__name__)
        return next((name for name, entry in MODELS.items() if (entry.module, entry.class_name) == own), own[1])

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _to_record(self) -> dict[str, Any]:
        """The model as JSON data, from which `model_from` makes it again."""
        settings = {k: v._to_record() if isinstance(v, Model) else v for k, v in self._settings().items()}
        return {"model": self._name, "settings": settings}

    def _call(self) -> str:
        """The constructor call, with every setting."""
        shown = (f"{k}={v._call() if isinstance(v, Model) else repr(v)}" for k, v in self._settings().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _priors(self) -> dict[str, str]:
        """Each parameter's prior in words, for display."""
        return {}

    def __repr__(self) -> str:
        return "\n".join([self._call(), *(f"  {name} ~ {prior}" for name, prior in self._priors().items())])

    def _repr_html_(self) -> str:
        return html_summary(self._call(), ((f"{name} ~", prior) for name, prior in self._priors().items()))

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        # A setting that is itself a model may be given as an instance, a name or a record.
        return core_schema.no_info_plain_validator_function(model_from)


@dataclass(frozen=True, kw_only=True, repr=False)
class BayesianModel(Model):
    """A model that is defined by its PyMC declaration. A step that is dry everywhere is not sampled."""

    _unmonitored: ClassVar[tuple[str, ...]] = ()  # large latents, and labels whose R-hat means nothing

    def build(self, scene: Scene) -> Any:
        """The `pm.Model` for one time step (for a series model, all steps), to inspect, extend or sample."""
        return self._declare(self._usable(scene))

    def step_method(self, scene: Scene, model: Any = None) -> Any:
        """The custom step method, or a list of them, for `pm.sample(step=...)` on `build(scene)`.

        It knows only the model's own density, so it refuses added variables or potentials that depend on it.
        """
        import pymc as pm
        from pytensor.graph.traversal import ancestors

        scene, model = self._usable(scene), pm.modelcontext(model)
        own = self._declared_names(scene)
        sampled = {rv for rv in model.free_RVs if rv.name in own}
        for term in (*model.basic_RVs, *model.potentials):
            if term.name not in own and sampled.intersection(ancestors([term])):
                raise InputError(
                    f"The step method of {type(self).__name__} would ignore the added {term.name!r}. "
                    "Sample the extended model without it."
                )
        return self._step_method(scene, model)

    def _declared_names(self, scene: Scene) -> set[str]:
        import pymc as pm

        with pm.Model(model=None):  # or they would be declared again in the caller's open model
            return set(self._declare(scene).named_vars)

    def _usable(self, scene: Scene) -> Scene:
        from hyetos.models.coverage import check_gauge_count, covered, sparse_layers

        self._check(scene)
        if not self._series:
            scene._require_one_step()
        check_gauge_count(self, scene)
        return covered(self, scene, sparse_layers(self, scene))

    @abstractmethod
    def _declare(self, scene: Scene) -> Any:
        """The `pm.Model`."""

    @abstractmethod
    def _step_method(self, scene: Scene, model: Any) -> Any:
        """The fast sampler as PyMC step methods on `model`."""

    @abstractmethod
    def _log_likelihood(self, scene: Scene, groups: Groups) -> np.ndarray:
        """log P(a reading falls in its `Observations.interval()` | the other gauges, the draw).

        (chain, draw, reading). The readings are those that are not missing, step after step.
        """

    def _monitored(self, posterior: xr.Dataset) -> xr.Dataset:
        """The quantities whose R-hat and ESS decide whether the fit has converged."""
        return posterior.drop_vars(self._unmonitored, errors="ignore")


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
