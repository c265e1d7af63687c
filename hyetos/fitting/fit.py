"""A fitted model: its posterior, its predictions and its file."""

import json
import warnings
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

import hyetos
from hyetos.data import limits
from hyetos.data.read.origins import as_record
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.data.targets import Target, choose_target
from hyetos.data.write.atomic import PathLike
from hyetos.display import html_summary
from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.fitting.estimate import Estimate, derive_seed
from hyetos.fitting.gaps import describe_step, sources_note, warn_of_unseen_storm
from hyetos.fitting.groups import all_groups
from hyetos.fitting.labelling import at_steps, step_dataset
from hyetos.fitting.prediction import QUANTILES, Prediction, Request, checked_levels
from hyetos.fitting.saving import save
from hyetos.inference.convergence import GOOD_ESS, GOOD_RHAT, LONGER_RUNS
from hyetos.inference.sampling import Sampling, single_threaded
from hyetos.progress import track

if TYPE_CHECKING:
    from hyetos.fitting.contracts import Model

HISTORIES = {"member_kind": "whole histories"}


class Fit:
    """The result of `model.fit(scene)`. It has `model`, `scene` and `seed`.

    Examples
    --------
    >>> town = {"station": ["Town"], "lon": [9.0], "lat": [50.1], "elevation": [300]}
    >>> import pandas as pd
    >>> fit.predict(at=pd.DataFrame(town), quantiles=[0.025, 0.975])["precip_quantile"].sizes["quantile"]
    2
    """

    def __init__(self, model: "Model", scene: Scene, sampling: Sampling, estimates: list[Estimate]) -> None:
        self.model, self.scene, self.seed = model, scene, sampling.seed
        self.sampling, self.estimates = sampling, estimates

    @cached_property
    def idata(self) -> xr.DataTree:
        """The posterior, sampler statistics, readings, log-likelihood, replicates and log prior, for ArviZ.

        `log_likelihood` and `posterior_predictive` are those of each reading given the others. The replicates and
        `log_prior` are computed when they are first read. Steps that were fitted one by one are stacked along `time`,
        and their readings along `reading`. `sel` gives one step.
        """
        return xr.DataTree.from_dict(all_groups(self.scene, self.estimates))

    def sel(self, *, time: Any) -> "Fit":
        """The fit of some of the time steps."""
        if self.model.fits_series:
            raise InputError(
                f"{type(self.model).__name__} fits all steps together, so its fit cannot be split. "
                "Use fit.predict(time=...)."
            )
        index = self.scene.find_steps(time)
        return Fit(self.model, self.scene.take_steps(index), self.sampling, [self.estimates[i] for i in index])

    def extend(self, scene: Scene, *, seed: int | None = None) -> "Fit":
        """The fit of later steps, from what this one learnt. It can be extended in turn, and learns no more."""
        model: Any = self.model
        later = self.carried_to(scene, seed)
        with single_threaded():
            groups = model.complete(later.seen, later.groups, later.sampling)
        return Fit(model, later.scene, later.sampling, [replace(later, groups=groups)])

    def carried_to(self, scene: Scene, seed: int | None) -> Estimate:
        """What later steps follow, without draws of their own yet."""
        model: Any = self.model
        if not hasattr(model, "carry_over"):
            raise InputError(
                f"{type(model).__name__} learns nothing that later steps could use. Fit it to them, or use "
                "SpaceTimeField."
            )
        model.check_scene(scene)
        if (learnt := self.estimates[0]).dry:
            raise InputError("The fitted record is dry throughout, so nothing was learnt. Fit one with rain.")
        sampling = (
            self.sampling if seed is None else replace(self.sampling, seed=model.sampling_options(seed=seed).seed)
        )
        with single_threaded():
            scene, groups = model.carry_over(learnt.seen, learnt.groups, scene, sampling.seed)
        for note in filter(None, (sources_note(model, scene), model.fit_note(groups))):
            warnings.warn(note, DataWarning, stacklevel=3)
        return Estimate(model, scene, sampling, groups)

    def predict(
        self,
        at: Any = None,
        *,
        members: int = 0,
        time: Any = None,
        resolution: float | None = None,
        seed: int | None = None,
        quantiles: Any = None,
    ) -> xr.Dataset:
        """Predict rain in mm: on a grid the rain itself, at points what a gauge there would read.

        Parameters
        ----------
        at
            Points (a table, or its file, with coordinates and optionally `station` and `elevation`) or a grid.
            By default the scene's first grid, else its DEM, else a grid over the gauges.
        members
            The number of joint draws of the whole field.
        time
            Some of the fitted steps; by default all.
        resolution
            The cell size in km of a grid over the gauges.
        seed
            By default the fit's, so that a prediction repeats.
        quantiles
            The probabilities of `precip_quantile`, such as [0.025, 0.975]; by default 0.05, 0.25, 0.5, 0.75 and 0.95.
        """
        if not isinstance(members, int | np.integer):
            raise InputError(f"members must be a whole number, not {members!r}.")
        target, levels = choose_target(self.scene, at, resolution), checked_levels(quantiles)
        steps = np.arange(self.scene.step_count) if time is None else self.scene.find_steps(time)
        limits.check_result(len(target.sites), steps.size, members)
        seed = self.seed if seed is None else self.model.sampling_options(seed=seed).seed
        shown = track(steps.tolist(), "Predicting", self.sampling.progressbar)
        rain = at_steps([self._untimed(target, step, members, seed, levels) for step in shown], self.scene, steps)
        rain.encoding |= as_record([*self.scene.files, *target.files])
        return rain

    def estimate_at(self, step: int) -> Estimate:
        return self.estimates[0 if self.model.fits_series else step]

    def predict_step(
        self, sites: Sites, step: int, members: int, seed: int, joint: bool = True, levels: np.ndarray = QUANTILES
    ) -> Prediction:
        times = self.scene.times
        rng = np.random.default_rng(derive_seed(seed, None if times is None else times[step], "predict"))
        return self.estimate_at(step).predict(
            sites, Request(rng, members, joint, step if self.model.fits_series else 0, levels, seed)
        )

    def step_dataset(
        self, target: Target, step: int, members: int, seed: int, levels: np.ndarray = QUANTILES
    ) -> xr.Dataset:
        return at_steps([self._untimed(target, step, members, seed, levels)], self.scene, [step])

    def _untimed(self, target: Target, step: int, members: int, seed: int, levels: np.ndarray) -> xr.Dataset:
        prediction = self.predict_step(target.sites, step, members, seed, levels=levels)
        if members and prediction.members is None:
            warnings.warn(
                f"{type(self.model).__name__} gives no members. Choose a Bayesian model for them.",
                DataWarning,
                stacklevel=2,
            )
        rain = step_dataset(prediction, target, self.estimate_at(step).convergence if self._sampled else None, levels)
        rain.attrs |= self.provenance() | {"seed": seed}
        return rain

    @property
    def _sampled(self) -> bool:
        return bool(self.sampling.sampler)

    def provenance(self) -> dict[str, Any]:
        return provenance(self.model, self.sampling)

    def save(self, path: PathLike) -> None:
        """Write the model, its data and its posterior to one netCDF file, which `hy.load` opens."""
        save(self, path)

    def describe(self) -> list[tuple[str, str]]:
        rows = [("seed", str(self.seed)), *self.scene.describe()]
        figures = [estimate.convergence for estimate in self.estimates if not estimate.dry]
        if self._sampled and figures:
            rows.append(("largest R-hat", f"{max(f.rhat_max for f in figures):.3f}"))
            rows.append(("smallest bulk ESS", f"{min(f.ess_bulk_min for f in figures):.0f}"))
        notes = sources_note(self.model, self.scene), self.model.fit_note(self.estimates[0].groups)
        rows += [("note", note) for note in notes if note]
        return rows + ([("note", _sampled_from_declaration(self.model))] if self.model.sampler_note else [])

    def __repr__(self) -> str:
        return "\n".join(
            [f"Fit of {self.model.constructor_call()}", *(f"  {label}: {text}" for label, text in self.describe())]
        )

    def _repr_html_(self) -> str:
        return html_summary(f"Fit of {self.model.constructor_call()}", self.describe())


def provenance(model: "Model", sampling: Sampling) -> dict[str, Any]:
    """The attributes that say how a result was made."""
    record = model.to_record()
    attrs = {"model": record["model"], "settings": json.dumps(record["settings"]), "seed": sampling.seed}
    if sampling.sampler:
        options = asdict(sampling) | ({"draws": "auto"} if sampling.auto else {})
        attrs["sampling"] = json.dumps({key: options[key] for key in ("sampler", "draws", "tune", "chains")})
    return attrs | (HISTORIES if model.whole_histories else {}) | {"hyetos_version": hyetos.__version__}


def _sampled_from_declaration(model: "Model") -> str:
    return f"{model.sampler_note} The declaration is sampled with NUTS, which is slower."


def _convergence_advice(estimate: Estimate) -> str:
    name, when, found = type(estimate.model).__name__, describe_step(estimate.scene), estimate.convergence
    if problems := found.problems():
        remedy = "Raise draws and tune" if estimate.sampling.auto else 'Raise draws and tune, or set draws="auto",'
        return f"{name} has not converged{when}: {'; '.join(problems)}. {remedy} before you rely on its intervals."
    if estimate.sampling.auto and not found.meets_standard:
        return (
            f"{name} stopped{when} at {LONGER_RUNS[-1] * estimate.sampling.draws:,} draws a chain, the most for "
            f'draws="auto", with R-hat {found.rhat_max:.3f} and ESS {found.ess_bulk_min:.0f} (the aim is {GOOD_RHAT} '
            f"and {GOOD_ESS}). Give a larger number of draws, or more chains."
        )
    return ""


def fit_scene(
    model: "Model", scene: Scene, sampling: Sampling, check: bool = True, kind: type[Estimate] = Estimate
) -> Fit:
    """Fit each step, or the series. `check` warns of chains that have not converged."""
    model.check_scene(scene)
    if check and (note := sources_note(model, scene)):
        warnings.warn(note, DataWarning, stacklevel=3)
    if check and model.sampler_note:
        warnings.warn(_sampled_from_declaration(model), DataWarning, stacklevel=3)
    count = 1 if model.fits_series else scene.step_count
    estimates = []
    for step in track(range(count), "Fitting", sampling.progressbar and sampling.sampler != "nuts"):
        estimate = kind.fit(model, scene if model.fits_series else scene.step(step), sampling)
        if check and (advice := _convergence_advice(estimate)):
            warnings.warn(advice, ConvergenceWarning, stacklevel=3)
        if check and (note := model.fit_note(estimate.groups)):
            warnings.warn(note, DataWarning, stacklevel=3)
        if check and not model.bayesian:
            warn_of_unseen_storm(model, estimate.scene)
        estimates.append(estimate)
    return Fit(model, scene, sampling, estimates)
