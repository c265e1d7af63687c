"""The PyMC model: equation (6) of the paper, with the probit latents integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.inference.steps.mars_model import declare_surface
from hyetos.models.satellites.design import Design
from hyetos.models.satellites.sampler.readings import UNBIASED


def declare(design: Design) -> Any:
    readings, prior, frame = design.readings, design.prior, design.frame
    bases, corrections = zip(*(frame.process.basis(design.distances, km) for km in frame.ranges), strict=True)
    coords = design.coords | {"site": range(len(design.sites)), "pp_knot": range(len(frame.process.knots))}
    with pm.Model(coords=coords) as model:
        sill = pm.InverseGamma("sill", *prior.sill)
        index = pm.DiscreteUniform("range_index", 0, frame.ranges.size - 1) if frame.ranges.size > 1 else 0
        pm.Deterministic("range_km", pt.constant(frame.ranges)[index])
        field = pt.constant(np.array(bases))[index] @ pm.Normal("knot_field", 0, pt.sqrt(sill), dims="pp_knot")
        mean = declare_surface("amount", design.predictors, prior.amount, sill) + field
        log_rain = pm.Normal("log_rain", mean, pt.sqrt(sill * pt.constant(np.array(corrections))[index]), dims="site")
        link = declare_surface("occurrence", design.predictors, prior.occurrence, 1.0)
        link += pm.Normal("coupling", *prior.coupling) * log_rain

        table = pt.constant(np.tile(UNBIASED, (len(design.sensors), 1)))
        if prior.bias_sd.size:
            bias = pm.Normal("bias", prior.bias_mean, prior.bias_sd, dims=("other_sensor", "bias_term"))
            table = table[1:, : prior.bias_sd.shape[1]].set(bias)
        level, slope, offset, gain = (table[:, term] for term in range(4))
        pm.Deterministic("additive_bias", level + (1 - slope) * np.log(frame.typical_mm), dims="sensor")
        pm.Deterministic("multiplicative_bias", slope, dims="sensor")
        noise = pm.InverseGamma("noise_variance", *prior.noise.T, dims="noise_source")

        # A normal below zero has the probit's probability, and keeps its accuracy far into the tails.
        score = np.where(readings.wet, 1, -1) * (offset[readings.sensor] + gain[readings.sensor] * link[readings.site])
        pm.Potential("wet", pm.logcdf(pm.Normal.dist(), score))
        sensor, site = readings.sensor[readings.wet], readings.site[readings.wet]
        if site.size:
            expected, sd = level[sensor] + slope[sensor] * log_rain[site], pt.sqrt(noise[sensor % len(prior.noise)])
            pm.Normal("log_amount", expected, sd, observed=readings.log_amount[readings.wet])
    return model
