"""The PyMC model: equation (6) of the paper, with the probit latents integrated out.

`log_rain` is Y − log(`typical_mm`). `precip` is the reference sensor's readings, and `other_precip` those of the rest.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.inference.distributions.standardised import Standardised
from hyetos.inference.steps.mars_model import declare_surface
from hyetos.models.satellites.design import Design, positions
from hyetos.models.satellites.predict import Local
from hyetos.models.satellites.sampler.readings import UNBIASED


def declare(design: Design, data: Places) -> pm.Model:
    frame, fitting = design.frame, data.precip is not None
    distances = design.distances if fitting else frame.process.distances(positions(data.sites))
    scaled = frame.ladder.scaled(design.predictors) if fitting else frame.scaled(data.scene, data.sites)
    bases, corrections = zip(*(frame.process.basis(distances, km) for km in frame.ranges), strict=True)
    with pm.Model(coords=design.coords) as model:
        sill = design.priors()["sill"].declare("sill")
        priors = design.priors(pt.sqrt(sill))
        index = pm.DiscreteUniform("range_index", 0, frame.ranges.size - 1) if frame.ranges.size > 1 else 0
        index = pt.clip(index, 0, frame.ranges.size - 1)  # Metropolis also tries values that the prior rules out
        pm.Deterministic("range_km", pt.constant(frame.ranges)[index])
        knot_field = pm.Normal("knot_field", 0, pt.sqrt(sill), dims="pp_knot", transform=Standardised())
        surface = frame.ladder, scaled, design.max_terms, priors
        mean = declare_surface("amount", *surface, sill) + pt.constant(np.array(bases, float))[index] @ knot_field
        variance = sill * pt.constant(np.array(corrections))[index]
        occurrence, coupling = declare_surface("occurrence", *surface, 1.0), priors["coupling"].declare("coupling")

        table = pt.constant(np.tile(UNBIASED, (len(design.sensors), 1)))
        if len(design.sensors) > 1:
            bias = priors["bias"].declare("bias", dims=("other_sensor", "bias_term"))
            table = table[1:, : len(design.coords["bias_term"])].set(bias)
        level, slope, offset, gain = (table[:, term] for term in range(4))
        pm.Deterministic("additive_bias", level + (1 - slope) * np.log(frame.typical_mm), dims="sensor")
        pm.Deterministic("multiplicative_bias", slope, dims="sensor")
        noise = priors["noise_variance"].declare("noise_variance", dims="noise_source")
        noise = noise[np.arange(len(design.sensors)) % len(design.coords["noise_source"])]
        added = added_trend(data)[0]

        if not fitting:
            table = pt.concatenate([table, noise[:, None]], axis=1)
            log_rain = _given_readings(design, data, mean, variance, occurrence, coupling, table)
            error = pt.sqrt(noise[0]) * pm.Normal("error", shape=len(data)) * float(data.sites.gauge_like)
            wet = pm.Normal("probit_latent", occurrence + coupling * log_rain) > 0
            amount = frame.typical_mm * pt.exp(log_rain + added + error)
            pm.Deterministic("precip", wet * pt.minimum(amount, frame.ceiling_mm))
            return model

        log_rain = pm.Normal("log_rain", mean, pt.sqrt(variance), dims="site", transform=Standardised())
        link = occurrence + coupling * log_rain
        pm.Deterministic("mean_rain", frame.typical_mm * pt.mean(pm.math.invprobit(link) * pt.exp(log_rain)))
        for name, part in design.observed.items():
            sensor, site, shift = part.sensor, part.site, added if part.dim == "station" else 0
            log_median = np.log(frame.typical_mm) + level[sensor] + slope[sensor] * log_rain[site] + shift
            score = offset[sensor] + gain[sensor] * link[site]
            _hurdle(name, score, log_median, pt.sqrt(noise[sensor]), part.threshold, observed=part.mm, dims=part.dim)
    return model


def _hurdle(name: str, score: Any, log_median: Any, sd: Any, threshold: np.ndarray, **data: Any) -> None:
    """Rain in mm that is wet with the chance Φ(score), and then lognormal."""

    def draw(score: Any, log_median: Any, sd: Any, size: Any) -> Any:
        return (pm.Normal.dist(score, size=size) > 0) * pm.LogNormal.dist(log_median, sd, size=size)

    def logp(value: Any, score: Any, log_median: Any, sd: Any) -> Any:
        wet = (value >= threshold) & (value > 0)
        log_value = pt.log(pt.switch(wet, value, 1.0))
        # A normal below zero has the probit's probability, and keeps its accuracy far into the tails.
        occurs = pm.logcdf(pm.Normal.dist(), pt.switch(wet, 1.0, -1.0) * score)
        return occurs + wet * (pm.logp(pm.Normal.dist(log_median, sd), log_value) - log_value)

    def logcdf(value: Any, score: Any, log_median: Any, sd: Any) -> Any:
        dry, wet = (pm.logcdf(pm.Normal.dist(), side * score) for side in (-1, 1))
        lower = wet + pm.logcdf(pm.LogNormal.dist(log_median, sd), value)
        return pt.switch(value > threshold, pt.logaddexp(dry, lower), dry)

    pm.CustomDist(name, score, log_median, sd, dist=draw, logp=logp, logcdf=logcdf, **data)


def _given_readings(design: Design, data: Places, *parameters: Any) -> Any:
    """y at the places, given the readings that cover them. It can only be drawn."""
    amounts = [sensor.amounts(sensor.covering(data.sites)) / design.frame.typical_mm for sensor in design.sensors]

    def random(mean: Any, variance: Any, occurrence: Any, coupling: Any, table: Any, rng: Any, size: Any) -> Any:
        local = Local(mean, variance, np.empty(0), occurrence, coupling, table).given_readings(amounts)
        return rng.normal(local.mean, np.sqrt(local.variance))

    return pm.CustomDist("local_log_rain", *parameters, random=random, signature="(n),(n),(n),(),(s,t)->(n)")
