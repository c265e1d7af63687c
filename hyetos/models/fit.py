"""A fitted model: its posterior, its predictions and its file."""

import json
import warnings
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import hyetos
from hyetos.data import limits
from hyetos.data.atomic import PathLike
from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.data.targets import Target, choose_target
from hyetos.display import html_summary
from hyetos.errors import ConvergenceWarning, DataWarning, InputError
from hyetos.inference.sampling import Sampling
from hyetos.models.base import Model
from hyetos.models.coverage import describe_step
from hyetos.models.layout import join_steps, step_dataset
from hyetos.models.piece import Piece, derive_seed, dithered, readings_group
from hyetos.models.prediction import Prediction, Request
from hyetos.progress import track


class Fit:
    """The result of `model.fit(scene)`. It has `model`, `scene` and `seed`."""

    def __init__(self, model: Model, scene: Scene, sampling: Sampling, pieces: list[Piece]) -> None:
        self.model, self.scene, self.seed = model, scene, sampling.seed
        self._sampling, self._pieces = sampling, pieces

    @cached_property
    def idata(self) -> xr.DataTree:
        """The posterior, sampler statistics, readings and pointwise log-likelihood, for ArviZ.

        Steps that were fitted one by one are stacked along `time`, and their readings along `reading`. `sel` gives
        one step.
        """
        if len(self._pieces) == 1:
            return xr.DataTree.from_dict(self._pieces[0].tree)
        groups = {}
        for name in dict.fromkeys(name for piece in self._pieces for name in piece.groups):
            steps = [p.groups[name].expand_dims(time=p.scene.times) for p in self._pieces if name in p.groups]
            joined = xr.concat(steps, "time", join="outer", coords="minimal", compat="override")
            groups[name] = joined.transpose("chain", "draw", ..., missing_dims="ignore")
        return xr.DataTree.from_dict(groups | self._readings_of_all_steps())

    def _readings_of_all_steps(self) -> dict[str, xr.Dataset]:
        observed = readings_group(self.scene)
        scored = [piece.tree.get("log_likelihood") for piece in self._pieces]
        template = next((group["precip"] for group in scored if group is not None), None)
        if template is None:
            return {"observed_data": observed}
        # A step that is dry everywhere is predicted dry with certainty.
        columns = [
            dithered(np.zeros((*template.shape[:2], np.isfinite(piece.scene._readings).sum())))
            if group is None
            else group["precip"].values
            for piece, group in zip(self._pieces, scored, strict=True)
        ]
        coords = {**observed.coords, "chain": template["chain"], "draw": template["draw"]}
        pointwise = xr.Dataset({"precip": (("chain", "draw", "reading"), np.concatenate(columns, axis=-1))}, coords)
        return {"observed_data": observed, "log_likelihood": pointwise}

    def sel(self, *, time: Any) -> "Fit":
        """The fit of some of the time steps."""
        if self.model._series:
            raise InputError(
                f"{type(self.model).__name__} fits all steps together, so its fit cannot be split. "
                "Use fit.predict(time=...)."
            )
        index = self.scene._find_steps(time)
        return Fit(self.model, self.scene._take_steps(index), self._sampling, [self._pieces[i] for i in index])

    def predict(
        self,
        at: Any = None,
        *,
        members: int = 0,
        time: Any = None,
        resolution: float | None = None,
        seed: int | None = None,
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
        """
        if not isinstance(members, int | np.integer):
            raise InputError(f"members must be a whole number, not {members!r}.")
        target = choose_target(self.scene, at, resolution)
        steps = np.arange(self.scene._step_count) if time is None else self.scene._find_steps(time)
        limits.check_result(len(target.sites), steps.size, members)
        seed = self.seed if seed is None else self.model._sampling(seed=seed).seed
        shown = track(steps.tolist(), "Predicting", self._sampling.progressbar)
        return join_steps([self._step_dataset(target, step, members, seed) for step in shown])

    def _piece(self, step: int) -> Piece:
        return self._pieces[0 if self.model._series else step]

    def _predict_step(self, sites: Sites, step: int, members: int, seed: int, joint: bool = True) -> Prediction:
        times = self.scene.times
        rng = np.random.default_rng(derive_seed(seed, None if times is None else times[step], "predict"))
        return self._piece(step).predict(sites, Request(rng, members, joint, step if self.model._series else 0))

    def _step_dataset(self, target: Target, step: int, members: int, seed: int) -> xr.Dataset:
        prediction = self._predict_step(target.sites, step, members, seed)
        if members and prediction.members is None:
            warnings.warn(
                f"{type(self.model).__name__} gives no members. Choose a Bayesian model for them.",
                DataWarning,
                stacklevel=2,
            )
        rain = step_dataset(prediction, target, self._piece(step).convergence if self._sampled else None)
        rain.attrs |= self._provenance() | {"seed": seed}
        return rain if self.scene.times is None else rain.expand_dims(time=self.scene.times[[step]])

    @property
    def _sampled(self) -> bool:
        return bool(self._sampling.sampler)

    def _provenance(self) -> dict[str, Any]:
        return provenance(self.model, self._sampling)

    def save(self, path: PathLike) -> None:
        """Write the model, its data and its posterior to one netCDF file, which `hy.load` opens."""
        from hyetos.models.storage import save

        save(self, path)

    def _describe(self) -> list[tuple[str, str]]:
        rows = [("seed", str(self.seed)), *self.scene._describe()]
        figures = [piece.convergence for piece in self._pieces if not piece.dry]
        if self._sampled and figures:
            rows.append(("largest R-hat", f"{max(f.rhat_max for f in figures):.3f}"))
            rows.append(("smallest bulk ESS", f"{min(f.ess_bulk_min for f in figures):.0f}"))
        return rows

    def __repr__(self) -> str:
        return "\n".join([f"Fit of {self.model._call()}", *(f"  {label}: {text}" for label, text in self._describe())])

    def _repr_html_(self) -> str:
        return html_summary(f"Fit of {self.model._call()}", self._describe())


def provenance(model: Model, sampling: Sampling) -> dict[str, Any]:
    """The attributes that say how a result was made."""
    record = model._to_record()
    attrs = {"model": record["model"], "settings": json.dumps(record["settings"]), "seed": sampling.seed}
    if sampling.sampler:
        options = asdict(sampling)
        attrs["sampling"] = json.dumps({key: options[key] for key in ("sampler", "draws", "tune", "chains")})
    return attrs | {"hyetos_version": hyetos.__version__}


def fit_scene(model: Model, scene: Scene, sampling: Sampling, check: bool = True) -> Fit:
    """Fit each step, or the series. `check` warns of chains that have not converged."""
    model._check(scene)
    count = 1 if model._series else scene._step_count
    pieces = []
    for step in track(range(count), "Fitting", sampling.progressbar and sampling.sampler != "nuts"):
        piece = Piece.fit(model, scene if model._series else scene._step(step), sampling)
        if check and (problems := piece.convergence.problems()):
            warnings.warn(
                f"{type(model).__name__} has not converged{describe_step(piece.scene)}: {'; '.join(problems)}. "
                "Raise draws and tune before you rely on its intervals.",
                ConvergenceWarning,
                stacklevel=3,
            )
        pieces.append(piece)
    return Fit(model, scene, sampling, pieces)
