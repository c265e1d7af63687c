"""The varying bias model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.inference.distributions.gaussian_rain import ConditionedField, GaussianRain
from hyetos.models.varying_bias.design import Design
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, NUGGET_FLOOR
from hyetos.spatial.covariance import correlation


def declare(series: Design, data: Places) -> pm.Model:
    problem, priors, read = series.fitted(), series.priors(series.steps), np.isfinite(data.scene.readings)
    identity = np.eye(len(problem.distances))
    with pm.Model(coords=series.coords | {"reading": np.flatnonzero(series.is_fitted[read])}) as model:
        range_km, nugget, bias_range_km, bias_sd, level = (
            priors[name].declare(name) for name in ("range_km", "nugget", "bias_range_km", "bias_sd", "bias_level")
        )
        among = correlation(problem.distances, bias_range_km, xp=pt) + BIAS_JITTER * identity
        log_bias = pm.MvNormal("log_bias", level * pt.ones(len(identity)), bias_sd**2 * among, dims="station")
        sill = priors["sill"].declare("sill", dims="step")
        added, added_at_gauges = added_trend(data)
        added_by_step = pt.zeros(read.shape)[read.nonzero()].set(added_at_gauges)

        if data.precip is not None:
            mean = pt.where(problem.present, pt.exp(log_bias) * problem.predictor + added_by_step[series.steps], 0)
            field = correlation(problem.distances, range_km, xp=pt) + (nugget + NUGGET_FLOOR) * identity
            readings = data.scene.readings[series.is_fitted]
            GaussianRain("precip", mean, sill[:, None, None] * field, series.link, readings, "reading", problem.present)
        else:
            latent = _latent_at(series, data, model, added_by_step[data.steps[0]]) + added
            pm.Deterministic("precip", series.link.rain(latent, pt))
    return model


def _latent_at(series: Design, data: Places, model: pm.Model, added_at_stations: Any) -> Any:
    """The corrected grid and the residual field at the places, at their step. NaN if no gauge is under the grid."""
    step, stations = data.steps[:1], data.scene.gauge_sites.xy
    now, grid = series.problem(step), series.link.latent(data.layer(series.grid))
    if not (paired := np.flatnonzero(now.present[0])).size:
        return pt.full(len(data), np.nan)
    level, bias_sd, log_bias = model["bias_level"], model["bias_sd"], model["log_bias"]
    scores = (log_bias - level) / bias_sd
    bias = ConditionedField("bias", stations, data.xy, model["bias_range_km"], scores, BIAS_JITTER, "exponential")
    if step[0] in series.steps:
        sill = model["sill"][np.searchsorted(series.steps, step[0])]
    else:
        sill = series.priors(step)["sill"].declare("dry_step_sill", shape=(1,))[0]
    sd, nugget = pt.sqrt(sill), model["nugget"] + NUGGET_FLOOR
    residual = (now.values[0] - pt.exp(log_bias) * now.predictor[0] - added_at_stations)[paired] / sd
    field = ConditionedField("field", stations[paired], data.xy, model["range_km"], residual, nugget, "exponential")
    noise = pt.sqrt(nugget) * pm.Normal("noise", shape=len(data)) * float(data.sites.gauge_like)
    return pt.exp(level + bias_sd * bias) * grid + sd * (field + noise)
