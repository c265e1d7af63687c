"""The moisture flux model in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from hyetos.inference.distributions.von_mises_field import VonMisesField
from hyetos.models.moisture_flux.design import Design
from hyetos.spatial.covariance import correlation


def declare(design: Design) -> pm.Model:
    data = design.problem
    with pm.Model(coords=design.coords) as model:
        sill = pm.InverseGamma("sill", data.sill_shape, data.sill_scale)
        range_km, nugget = data.range_km.declare("range_km"), data.nugget.declare("nugget")
        beta = pm.Normal("beta", data.beta_mean, pt.sqrt(sill) * data.relative_sd[:-1], dims="term")
        gain = pm.HalfNormal("windward_gain", pt.sqrt(sill) * data.relative_sd[-1])
        direction = VonMisesField(
            "direction", data.places, design.model.gamma, radius_km=design.model.radius_km, dims="station"
        )
        trend = data.design @ beta + gain * np.abs(data.tilt) * pt.cos(np.angle(data.tilt) - direction)
        field = correlation(cdist(data.places, data.places), range_km, "exponential", pt)
        covariance = sill * (field + nugget * np.eye(data.values.size))
        if data.dry.size:
            latent = pt.as_tensor(data.values)[data.dry].inc(-pm.HalfFlat("dry_depth", dims="dry_station"))
            pm.Potential("precip", pm.logp(pm.MvNormal.dist(trend, covariance), latent))
        else:
            pm.MvNormal("precip", trend, covariance, observed=data.values, dims="station")
    return model
