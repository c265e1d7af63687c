"""The varying bias model in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.places import Places
from hyetos.inference.distributions.gaussian_rain import GaussianRain
from hyetos.inference.priors import Prior
from hyetos.models.varying_bias.design import Design
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, NUGGET_FLOOR
from hyetos.spatial.covariance import correlation


def declare(series: Design, priors: dict[str, Prior], data: Places) -> pm.Model:
    problem, readings = series.fitted(), data.scene.readings[series.is_fitted]
    identity = np.eye(len(problem.distances))
    numbers = np.flatnonzero(series.is_fitted[np.isfinite(data.scene.readings)])
    with pm.Model(coords=series.coords | {"reading": numbers}) as model:
        range_km, nugget, bias_range_km, bias_sd, level = (
            priors[name].declare(name) for name in ("range_km", "nugget", "bias_range_km", "bias_sd", "bias_level")
        )
        among = correlation(problem.distances, bias_range_km, xp=pt) + BIAS_JITTER * identity
        log_bias = pm.MvNormal("log_bias", level * pt.ones(len(identity)), bias_sd**2 * among, dims="station")
        sill = priors["sill"].declare("sill", dims="step")
        mean = pt.exp(log_bias) * problem.predictor
        field = correlation(problem.distances, range_km, xp=pt) + (nugget + NUGGET_FLOOR) * identity
        GaussianRain("precip", mean, sill[:, None, None] * field, series.link, readings, "reading", problem.present)
    return model
