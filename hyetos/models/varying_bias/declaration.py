"""The varying bias model in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.models.varying_bias.design import Design
from hyetos.models.varying_bias.sampler.density import BIAS_JITTER, LEVEL_SD, NUGGET_FLOOR, SILL_SHAPE
from hyetos.spatial.covariance import correlation


def declare(series: Design) -> pm.Model:
    problem = series.fitted()
    identity = np.eye(len(problem.distances))
    with pm.Model(coords=series.coords) as model:
        priors = {name: (np.log(median), log_sd) for name, (median, log_sd) in problem.priors.items()}
        range_km, nugget, bias_range_km = (
            pm.LogNormal(name, *priors[name]) for name in ("range_km", "nugget", "bias_range_km")
        )
        bias_sd = pm.Truncated("bias_sd", pm.LogNormal.dist(*priors["bias_sd"]), 0, problem.largest_bias_sd)
        level = pm.Normal("bias_level", 0, LEVEL_SD)
        among = correlation(problem.distances, bias_range_km, xp=pt) + BIAS_JITTER * identity
        log_bias = pm.MvNormal("log_bias", level * pt.ones(len(identity)), bias_sd**2 * among, dims="station")
        sill = pm.InverseGamma("sill", SILL_SHAPE, problem.sill_scale, dims="step")
        mean = pt.exp(log_bias) * problem.predictor
        field = correlation(problem.distances, range_km, xp=pt) + (nugget + NUGGET_FLOOR) * identity
        # A missing reading stands as a zero from an independent unit normal, which adds a constant.
        both = problem.present[:, :, None] & problem.present[:, None, :]
        covariance = pt.where(both, sill[:, None, None] * field, identity)
        pm.MvNormal("precip", mean, covariance, observed=problem.values, dims=("step", "station"))
    return model
