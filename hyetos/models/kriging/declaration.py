"""Bayesian kriging in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.inference.distributions.gaussian_rain import ConditionedField, GaussianRain
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.sampler import NO_NUGGET
from hyetos.spatial.covariance import correlation


def declare(design: Design, data: Places) -> pm.Model:
    priors, family = design.priors(), design.model.covariance
    with pm.Model(coords={"term": design.terms, "station": design.gauges.station}) as model:
        sill, range_km = priors["sill"].declare("sill"), priors["range_km"].declare("range_km")
        nugget = priors["nugget"].declare("nugget") if design.model.nugget else NO_NUGGET
        sd = pt.sqrt(sill)
        beta = design.priors(sd)["beta"].declare("beta", dims="term")
        added, added_at_gauges = added_trend(data)
        trend = design.at_gauges @ beta + added_at_gauges

        if data.precip is not None:
            covariance = sill * (correlation(design.distances, range_km, family, pt) + nugget * np.eye(len(data)))
            GaussianRain("precip", trend, covariance, design.link, data.precip, dims="station")
        else:
            residual = (design.values - trend) / sd
            field = ConditionedField("field", data.gauges.xy, data.xy, range_km, residual, nugget, family)
            noise = pt.sqrt(nugget) * pm.Normal("noise", shape=len(data)) * float(data.sites.gauge_like)
            latent = design.design(data.sites) @ beta + added + sd * (field + noise)
            pm.Deterministic("precip", design.link.rain(latent, pt))
    return model
