"""The contract that every model keeps."""

import dataclasses
import secrets
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic_core import core_schema

from hyetos.data import limits
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.display import html_summary
from hyetos.errors import InputError
from hyetos.fitting.drift import check_elevation, chosen_grid, drift_layers
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.fitting.gaps import check_gauge_count, covered, sparse_layers
from hyetos.fitting.places import Places
from hyetos.fitting.prediction import Prediction, Request
from hyetos.fitting.registry import model_class, name_of
from hyetos.fitting.settings import validated
from hyetos.inference.priors import Prior, Priors, Quantity
from hyetos.inference.sampling import Groups, Sampling, sample_model

_NUTS_FOLDS = {"draws": 300, "tune": 300, "chains": 1}


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """Immutable settings, from which `fit` makes a `Fit`.

    A model is a frozen dataclass with two hooks, `estimate` and `predict_sites`. All that the first learns is in
    the groups it returns, so that a reloaded fit predicts like a fresh one.
    """

    bayesian: ClassVar[bool] = False
    fits_series: ClassVar[bool] = False  # fitted on all steps at once, not on each by itself
    fades_into_gaps: ClassVar[bool] = False  # whether it predicts a little beyond a grid's edge, from the cells there
    min_gauges: ClassVar[int] = 3
    whole_histories: ClassVar[bool] = False  # whether a member's errors persist, so that its steps can be summed
    max_gauges: ClassVar[int] = limits.MAX_GAUGES
    needs: ClassVar[tuple[str, ...]] = ()  # of "grid", "dem" and "times"
    sources: ClassVar[tuple[str, ...]] = ()  # which of "personal", "links" and "totals" it reads
    samplers: ClassVar[tuple[str, ...]] = ("",)  # the first is the default
    sampling_defaults: ClassVar[dict[str, int]] = {}
    auto_defaults: ClassVar[dict[str, int]] = {}  # where draws="auto" starts, if not from the `sampling_defaults`
    nuts_defaults: ClassVar[dict[str, int]] = {"draws": 500, "tune": 500}  # for samplers named "nuts..."
    fold_defaults: ClassVar[dict[str, int]] = {}  # cross-validation needs predictions, not convergence checks

    def __post_init__(self) -> None:
        for name, value in validated(type(self), self.settings()).items():
            object.__setattr__(self, name, value)

    def fit(
        self,
        scene: Scene,
        *,
        seed: int | None = None,
        draws: int | Literal["auto"] | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        sampler: str | None = None,
        progressbar: bool = False,
    ) -> Fit:
        """Fit every time step of the scene.

        `draws`, `tune`, `chains` and `cores` are PyMC's, with defaults that suit the model; methods that do not
        sample ignore them. `sampler="nuts"` samples the declaration of a Bayesian model with plain NUTS.
        `draws="auto"` doubles the chains' length until R-hat ≤ 1.01 and ESS ≥ 400, up to 16 times the default.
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

    def calibrated_grids(self, scene: Scene) -> tuple[str, ...]:
        """The rain grids whose errors the model learns from the gauges."""
        return (chosen_grid(scene, getattr(self, "grid", None)),) if "grid" in self.needs and self.min_gauges else ()

    def usable_gauges(self, scene: Scene) -> Scene:
        """The scene without the gauges that lie in a gap of a layer which the model cannot do without."""
        return scene

    def predictor(self, scene: Scene) -> Any:
        """What gives `predict_sites`, and for a Bayesian model `log_likelihood` and `replicate`."""
        return self

    def fit_note(self, groups: Groups) -> str:
        """What a series model has found that its user should know, if anything."""
        return ""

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
        given = {name: value for name, value in given.items() if value is not None}
        defaults = self.fold_defaults
        if str(given.get("sampler", self.default_sampler)).startswith("nuts"):
            defaults = _NUTS_FOLDS
        return self.sampling_options(**defaults | given)

    @property
    def default_sampler(self) -> str:
        return self.samplers[0]

    @property
    def sampler_note(self) -> str:
        """Why the model's fast sampler cannot serve these settings, if it cannot."""
        return ""

    def sampling_options(self, **given: Any) -> Sampling:
        given = {name: value for name, value in given.items() if value is not None}
        auto = isinstance(given.get("draws"), str) and given["draws"] == "auto" and bool(given.pop("draws"))
        sampler = given.get("sampler", self.default_sampler)
        lengths = self.sampling_defaults | (self.auto_defaults if auto else {})
        lengths = self.nuts_defaults if str(sampler).startswith("nuts") else lengths
        options: dict[str, Any] = {"sampler": sampler, "seed": secrets.randbits(31), **lengths, **given}
        minimum = {"seed": 0, "draws": 1, "tune": 0, "chains": 1, "cores": 1}
        if unknown := options.keys() - {*minimum, "sampler", "progressbar"}:
            raise InputError(f"There is no option {min(unknown)!r}. Use {', '.join(minimum)} or sampler.")
        for name in minimum.keys() & options.keys():
            if not isinstance(options[name], Integral) or not minimum[name] <= int(options[name]) < 2**63:
                allowed = f"a whole number of at least {minimum[name]}" + (' or "auto"' if name == "draws" else "")
                raise InputError(f"{name} must be {allowed}, not {options[name]!r}.")
            options[name] = int(options[name])
        if self.samplers == ("",):
            options["sampler"] = ""
        if options["sampler"] not in self.samplers:
            raise InputError(
                f"{type(self).__name__} has no sampler {options['sampler']!r}. "
                f"Choose one of: {', '.join(self.samplers)}."
            )
        if self.sampler_note and not options["sampler"].startswith("nuts"):
            raise InputError(f"{self.sampler_note} Leave out sampler={options['sampler']!r}.")
        return Sampling(**options, auto=auto and self.bayesian)

    @property
    def registered_name(self) -> str:
        """The name on the command line and in saved files."""
        return name_of(type(self))

    def settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def to_record(self) -> dict[str, Any]:
        """The model as JSON data, from which `model_from` makes it again."""
        settings = {k: v.to_record() if isinstance(v, Model | Priors) else v for k, v in self.settings().items()}
        for field in dataclasses.fields(self):
            added = field.metadata.get("added") or (field.name == "priors" and field.default is None)
            if added and settings[field.name] == field.default:
                del settings[field.name]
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
    kernel_priors: ClassVar[dict[str, tuple[str, ...]]] = {}  # the `Prior.kind`s that the fast sampler takes

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_extended:
            self._check_prior_names(list(self.default_priors()))
        self.chosen_priors()

    def default_priors(self) -> dict[str, Prior]:
        """The priors that `priors={name: ...}` may replace. Each is written here and nowhere else."""
        return {}

    @property
    def given_priors(self) -> Priors:
        given = getattr(self, "priors", None)
        return given if isinstance(given, Priors) else Priors({})

    def chosen_priors(self, figures: dict[Quantity, Any] | None = None) -> dict[str, Prior]:
        """The defaults, with the scene's `figures` filled in, and in their place those that the user gave."""
        defaults = self.default_priors()
        chosen = {name: prior.at(figures or {}) for name, prior in defaults.items()}
        for name, prior in self.given_priors.items():
            try:
                chosen[name] = prior.within_support_of(defaults[name]) if name in defaults else prior
            except InputError as error:
                raise InputError(f"{type(self).__name__} cannot take this prior for {name}: {error}.") from None
        return chosen

    def _check_prior_names(self, known: list[str]) -> None:
        if unknown := [name for name in self.given_priors if name not in known]:
            raise InputError(
                f"{type(self).__name__} has no prior named {unknown[0]!r}. Its priors are: {', '.join(known)}."
            )

    def prior_text(self) -> dict[str, str]:
        return {name: str(prior) for name, prior in self.chosen_priors().items()}

    def kernel_takes(self, name: str, prior: Prior) -> bool:
        return prior.is_scalar and prior.kind in self.kernel_priors.get(name, ())

    def priors_for_kernel(self, figures: dict[Quantity, Any]) -> dict[str, Prior]:
        """`chosen_priors`, with the default standing in for any that the kernel cannot hold, and then does not use."""
        beyond, chosen = self._priors_beyond_kernel(), self.chosen_priors(figures)
        return {name: p.at(figures) if name in beyond else chosen[name] for name, p in self.default_priors().items()}

    def _priors_beyond_kernel(self) -> list[str]:
        chosen = self.chosen_priors()
        return [name for name in self.given_priors if not self.kernel_takes(name, chosen[name])]

    @property
    def _built_in(self) -> Any:
        return next(owner for owner in type(self).__mro__ if owner.__module__.startswith("hyetos."))

    @property
    def is_extended(self) -> bool:
        """Whether a user's class has written or extended the declaration."""
        return type(self).declare is not self._built_in.declare

    @property
    def sampler_note(self) -> str:
        if self.samplers[0].startswith("nuts"):
            return ""
        if self.is_extended:
            return f"{type(self).__name__} has its own declaration, which the fast sampler does not implement."
        if names := self._priors_beyond_kernel():
            kinds = self.kernel_priors.get(names[0])
            takes = f" (it takes: {', '.join(kinds)})" if kinds else ""
            return f"The fast sampler of {type(self).__name__} does not implement this prior for {names[0]}{takes}."
        return ""

    @property
    def default_sampler(self) -> str:
        return next(name for name in self.samplers if name.startswith("nuts") or not self.sampler_note)

    @abstractmethod
    def declare(self, data: Places) -> Any:
        """The `pm.Model` on the places. A subclass may extend it: `with super().declare(data) as model: ...`."""

    def declared(self, data: Places) -> Any:
        """`declare`, outside any open model, checked, and with the user's priors for variables that a subclass adds."""
        import pymc as pm

        from hyetos.inference.evaluation import outside_models, with_priors

        name, fitting = type(self).__name__, data.precip is not None
        with outside_models():
            model = self.declare(data)
            if not isinstance(model, pm.Model):
                raise InputError(f"{name}.declare must return its pm.Model, but it returned {model!r}.")
            if "precip" not in model.named_vars or (fitting and model["precip"] not in model.observed_RVs):
                raise InputError(f"{name}.declare must declare a variable named 'precip', with observed=data.precip.")
            free, own = [rv.name for rv in model.free_RVs], self.default_priors()
            if fitting:
                self._check_prior_names(list(dict.fromkeys([*own, *free])))
            added = {key: prior for key, prior in self.given_priors.items() if key in free and key not in own}
            return with_priors(model, added) if added else model

    def declaration(self, scene: Scene) -> Any:
        """The `pm.Model` on the gauges of a usable scene."""
        return self.declared(Places.of_gauges(scene))

    def declared_readings(self, scene: Scene) -> np.ndarray | slice:
        """Which of the scene's readings the declaration's `precip` holds."""
        return slice(None)

    def build(self, scene: Scene) -> Any:
        """The `pm.Model` for one time step (for a series model, all steps), to inspect, extend or sample."""
        return self.declaration(self.usable(scene))

    def sample_prior(self, scene: Scene, draws: int = 200, seed: int | None = None) -> xr.DataTree:
        """The groups `prior`, `prior_predictive`, with `precip` in mm at the gauges, and `observed_data`."""
        from hyetos.fitting.declared import sample_prior

        if isinstance(draws, str):
            raise InputError(f"draws must be a whole number of at least 1, not {draws!r}.")
        options = self.sampling_options(seed=seed, draws=draws)
        return sample_prior(self.build(scene), options.draws, options.seed)

    def step_method(self, scene: Scene, model: Any = None) -> Any:
        """The custom step method, or a list of them, for `pm.sample(step=...)` on `build(scene)`.

        It knows one density, so it refuses a model whose data, priors or added terms change that.
        """
        import pymc as pm

        scene, model = self.usable(scene), pm.modelcontext(model)
        if names := self._priors_beyond_kernel():
            raise InputError(f"The step method does not implement this prior for {names[0]}. Sample without it.")
        self.require_own_density(scene, model)
        return self.fast_steps(scene, model)

    def own_declaration(self, scene: Scene) -> Any:
        """The declaration that the built-in samplers and predictions implement, whatever a subclass adds."""
        from hyetos.inference.evaluation import outside_models

        with outside_models():
            return self._built_in.declare(self, Places.of_gauges(scene))

    def require_own_density(self, scene: Scene, model: Any, moved: list[str] | None = None) -> None:
        """Refuse a model in which the `moved` variables, by default all, have another conditional density."""
        from hyetos.inference.evaluation import first_difference

        own = self.own_declaration(scene)
        if term := first_difference(own, model, moved):
            change = f"your change to {term!r}" if term in own.named_vars else f"the added {term!r}"
            raise InputError(
                f"The step method of {type(self).__name__} would ignore {change}. Sample this model without it."
            )

    def usable(self, scene: Scene) -> Scene:
        self.check_scene(scene)
        if not self.fits_series:
            scene.require_one_step()
        check_gauge_count(self, scene)
        return self.usable_gauges(covered(self, scene, sparse_layers(self, scene)))

    def usable_gauges(self, scene: Scene) -> Scene:
        return self.from_declaration().usable_gauges(scene) if self.is_extended and not self.fits_series else scene

    def sample_declaration(self, scene: Scene, sampling: Sampling, **options: Any) -> Groups:
        return sample_model(self.declaration(scene), sampling, **options)

    def from_declaration(self) -> Any:
        from hyetos.fitting.declared import FromDeclaration

        return FromDeclaration(self)

    def predictor(self, scene: Scene) -> Any:
        """The built-in predictions serve a subclass that only adds terms, or changes priors."""
        if not self.is_extended:
            return self
        from hyetos.inference.evaluation import first_difference

        own = self.own_declaration(scene)
        terms = [term.name for term in (*own.basic_RVs, *own.potentials) if term.name not in self.default_priors()]
        return self.from_declaration() if first_difference(own, self.declaration(scene), terms=terms) else self

    def replicate(self, scene: Scene, groups: Groups, rng: np.random.Generator) -> np.ndarray:
        """(chain, draw, reading): mm drawn from the distribution that `log_likelihood` scores."""
        return self.from_declaration().replicate(scene, groups, rng)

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

    def calibrated_grids(self, scene: Scene) -> tuple[str, ...]:
        return tuple(scene.grids)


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
