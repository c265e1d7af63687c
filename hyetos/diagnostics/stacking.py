"""A mixture of fits, weighted to predict left-out gauges best (Yao et al. 2018)."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import hyetos
from hyetos.data import limits
from hyetos.data.sites import Sites
from hyetos.data.targets import choose_target
from hyetos.diagnostics.comparison import labels_for
from hyetos.diagnostics.leave_one_out import loo
from hyetos.display import html_summary
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.fitting.labelling import at_steps, step_dataset
from hyetos.fitting.prediction import Prediction, checked_levels
from hyetos.inference.sampling import spread_indices

_POOL = 400  # members behind the quantiles
_NEGLIGIBLE = 0.5 / _POOL


@dataclass(frozen=True, eq=False)
class Stack:
    """The `fits` by label, and the `table` of `az.compare`, which holds their weights."""

    fits: dict[str, Fit]
    table: pd.DataFrame

    @property
    def weights(self) -> pd.Series:
        return self.table["weight"].astype(float)

    def predict(
        self,
        at: Any = None,
        *,
        members: int = 0,
        time: Any = None,
        resolution: float | None = None,
        seed: int = 0,
        quantiles: Any = None,
    ) -> xr.Dataset:
        """The mixture's prediction, in the form of `Fit.predict`. Each member comes whole from one of the fits."""
        first = next(iter(self.fits.values()))
        scene, seed = first.scene, first.model.sampling_options(seed=seed).seed
        target, levels = choose_target(scene, at, resolution), checked_levels(quantiles)
        steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
        limits.check_result(len(target.sites), steps.size, members)
        limits.check_result(len(target.sites), 1, members + _POOL)
        maps = [
            step_dataset(self._mixture(target.sites, step, members, seed, levels), target, None, levels)
            for step in steps.tolist()
        ]
        parts = {label: fit.model.to_record() | {"weight": self.weights[label]} for label, fit in self.fits.items()}
        made = {"model": "stack", "settings": json.dumps(parts), "seed": seed, "hyetos_version": hyetos.__version__}
        return at_steps(maps, scene, steps).assign_attrs(made)

    def _mixture(self, sites: Sites, step: int, members: int, seed: int, levels: np.ndarray) -> Prediction:
        weights = self.weights[self.weights > _NEGLIGIBLE]
        weights, count = weights / weights.sum(), max(members, _POOL)
        shares = np.diff(np.round(count * np.append(0, weights.cumsum()))).astype(int)
        mean, square, wet, pool = *np.zeros((3, len(sites))), []
        for number, (label, weight) in enumerate(weights.items()):
            part = self.fits[label].predict_step(sites, step, shares[number], seed + number, joint=members > 0)
            mean += weight * part.mean
            square += weight * (part.mean**2 + np.asarray(part.sd) ** 2)
            wet += weight * np.asarray(part.prob_wet)
            pool += [] if part.members is None else [part.members]
        drawn = np.concatenate(pool)
        chosen = np.random.default_rng(seed).permutation(spread_indices(count, members))
        sd, quantiles = np.sqrt(np.maximum(square - mean**2, 0)), Prediction.from_draws(drawn, levels).quantiles
        return Prediction(mean, sd, quantiles, np.minimum(wet, 1), drawn[chosen] if members else None)

    def __repr__(self) -> str:
        return f"Stack\n{self.table.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return html_summary("Stack", ()) + self.table.to_html(float_format="{:.4g}".format)


def stack(fits: Sequence[Fit] | Mapping[str, Fit], *, refits: int = 20, progressbar: bool = False) -> Stack:
    """Weigh Bayesian fits of the same gauges by their `loo` results, to which the options go.

    Parameters
    ----------
    fits
        Two or more.
    refits
        As for `loo`.

    Examples
    --------
    >>> stacked = hy.stack([fit, hy.KrigingBlend().fit(scene, seed=1)], refits=0)
    >>> round(float(sum(stacked.weights)), 2)
    1.0
    """
    import arviz as az

    listed = list(fits.values() if isinstance(fits, Mapping) else fits) if np.iterable(fits) else []
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("stack needs two or more fits, as a list or as a mapping from labels to them.")
    labels = [str(label) for label in fits] if isinstance(fits, Mapping) else labels_for([fit.model for fit in listed])
    for label, fit in zip(labels, listed, strict=True):
        own, first = (one.scene.gauges["precip"].reset_coords(drop=True) for one in (fit, listed[0]))
        if not own.equals(first):
            raise InputError(f"{label} and {labels[0]} were fitted to different readings. Fit both to one scene.")
    named = dict(zip(labels, listed, strict=True))
    results = {label: loo(fit, refits=refits, progressbar=progressbar) for label, fit in named.items()}
    return Stack(named, az.compare(results, method="stacking", round_to="none"))
