"""Leave-one-out by Pareto-smoothed importance sampling (Vehtari et al. 2017), and by refitting where that fails."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hyetos.errors import ConvergenceWarning, InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.fit import Fit, fit_scene
from hyetos.inference.intervals import normal_interval_logp
from hyetos.progress import track

_MEMBERS, _COPIES = 250, 160
_ENOUGH_TO_COUNT = 200
_HARMLESS_RANGE = 0.5  # of a log-likelihood over the draws: weights this even need no tail, whatever k says


def loo(fit: Fit, *, refits: int = 20, progressbar: bool = False) -> Any:
    """ArviZ's pointwise leave-one-out result, which `az.compare` takes, with the unreliable readings refitted.

    Every Bayesian model scores the log probability of the interval that rounds to the reading, so all are comparable.
    Of the readings whose Pareto k is too high, the worst `refits` are left out and fitted again. `pareto_k` is zero
    for those, and `influence_pareto_k` keeps every reading's first value.

    Examples
    --------
    >>> hy.loo(fit, refits=0).elpd_i.size
    30
    """
    import arviz as az

    if not isinstance(fit, Fit) or not isinstance(fit.model, BayesianModel):
        raise InputError("loo needs the fit of a Bayesian model. For the others, use cross_validate(folds='loo').")
    if not isinstance(refits, int | np.integer) or refits < 0:
        raise InputError(f"refits must be a whole number, zero or more, not {refits!r}.")
    if "log_likelihood" not in fit.idata.children:
        raise InputError("The fit has no gauge to leave out, or no rain. Choose a step with both.")
    pointwise = fit.idata["log_likelihood"].to_dataset()["precip"]
    if pointwise.sizes["chain"] * pointwise.sizes["draw"] < 100:
        raise InputError("loo needs at least 100 draws. Fit again with more.")
    if pointwise.isnull().any():
        raise InputError(f"{type(fit.model).__name__} predicts nothing at some gauges. Leave them out of the scene.")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = az.loo(fit.idata, pointwise=True, reff=1.0)
    elpd, first_k = result.elpd_i.copy(), result.pareto_k
    harmless = np.ptp(pointwise.values, axis=(0, 1)) < _HARMLESS_RANGE
    k = np.where(harmless, np.fmin(first_k.values, 0), np.nan_to_num(first_k.values, nan=np.inf))
    unreliable = np.argsort(-k)[: (k > result.good_k).sum()]
    for reading in track(unreliable[:refits], "Refitting", progressbar):
        elpd.values[reading], k[reading] = refitted_log_probability(fit, reading), 0
    if left := unreliable[refits:].size:
        message = f"{left} readings keep a Pareto k above {result.good_k:.2g}. Raise refits, or use cross_validate."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    total = float(elpd.sum())
    return replace(
        result,
        elpd=total,
        se=float(elpd.std() * np.sqrt(elpd.size)),
        p=result.p + result.elpd - total,
        warning=bool(left),
        elpd_i=elpd,
        pareto_k=xr.DataArray(k, first_k.coords, first_k.dims),
        influence_pareto_k=first_k,
    )


def refitted_log_probability(fit: Fit, reading: int) -> float:
    """The log probability of one reading under a fit without it. Readings count as in `idata`."""
    step, station = np.argwhere(np.isfinite(fit.scene.readings))[reading]
    scene, step = (fit.scene, step) if fit.model.fits_series else (fit.scene.step(step), 0)
    place = np.isfinite(scene.readings[step, :station]).sum()
    lower, upper = (bounds[place] for bounds in scene.step(step).observations().interval())
    readings = scene.readings.copy()
    readings[step, station] = np.nan
    refit = fit_scene(fit.model, scene.with_readings(readings), fit.model.fold_sampling(seed=fit.seed), check=False)
    copies = scene.gauge_sites[np.full(_COPIES, station)]
    members = refit.predict_step(copies, step, _MEMBERS, fit.seed, joint=False).members
    return interval_log_probability(np.asarray(members).ravel(), lower, upper)


def interval_log_probability(members: np.ndarray, lower: float, upper: float) -> float:
    """From a count; or, where too few members fall inside, from a normal fitted to the roots of the nearest ones."""
    ordered = np.sort(members.astype(float))
    start, stop, dry = *np.searchsorted(ordered, [lower, upper]), np.searchsorted(ordered, 0, "right")
    first = max(min(int(start + stop - _ENOUGH_TO_COUNT) // 2, ordered.size - _ENOUGH_TO_COUNT), int(dry))
    near = np.arange(first, min(first + _ENOUGH_TO_COUNT, ordered.size))
    if stop - start >= _ENOUGH_TO_COUNT or near.size < 10 or np.ptp(ordered[near]) == 0:
        return float(np.log((stop - start + 0.5) / (ordered.size + 0.5)))
    sd, mean = np.polyfit(ndtri((near + 0.5) / ordered.size), np.sqrt(ordered[near]), 1)
    return float(normal_interval_logp(np.where(lower > 0, np.sqrt(lower), -np.inf), np.sqrt(upper), mean, sd))
