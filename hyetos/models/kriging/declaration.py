"""Bayesian kriging in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.models.kriging.design import Design
from hyetos.models.kriging.sampler import NO_NUGGET
from hyetos.spatial.covariance import correlation


def declare(data: Design) -> pm.Model:
    prior = data.prior
    with pm.Model(coords={"term": data.terms, "station": data.gauges.station}) as model:
        sill = pm.InverseGamma("sill", prior.shape, prior.scale)
        range_km = prior.range_km.declare("range_km")
        nugget = prior.nugget.declare("nugget") if prior.nugget else NO_NUGGET
        if data.model.priors == "published":
            beta = pm.Flat("beta", dims="term")
        else:
            beta = pm.Normal("beta", prior.mean, pt.sqrt(sill) * prior.relative_sd, dims="term")
        field = correlation(data.distances, range_km, data.model.covariance, pt)
        covariance = sill * (field + nugget * np.eye(len(data.gauges)))
        pm.MvNormal("precip", data.at_gauges @ beta, covariance, observed=data.values, dims="station")
    return model
