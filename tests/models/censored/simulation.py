"""The censored field run forwards, without its sampler's code. Its priors are held at those of a template scene."""

import numpy as np

from hyetos.inference.distributions import pc_prior
from hyetos.models.censored.predict import Surface, correlation_of


def prior_draw(template, rng):
    state = {p.name: p.natural(rng.normal(p.mean, p.sd)) for p in template.parameters}
    nu, xy = pc_prior.quantile(rng.random()), template.gauges.sites.xy
    covariance = correlation_of(state).between(xy, xy) + state["nugget"] * np.eye(len(xy))
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(len(xy))
    return state | {"nu": nu, "field": field, "error_variance": nu / rng.chisquare(nu, len(xy))}


def readings_given(template, state, rng):
    trend, amplitude = Surface(template, template.gauges.sites).drift(state)
    latent = trend + amplitude * rng.normal(state["field"], np.sqrt(state["nugget"] * state["error_variance"]))
    return np.round(template.link.unit * np.maximum(1 + state["power"] * latent, 0) ** (1 / state["power"]), 1)


def design_for(template, readings):
    design = type(template).__new__(type(template))
    kept = ("model", "scene", "gauges", "neighbours", "link", "static", "grids", "patches", "figures", "parameters")
    design.__dict__ = {name: getattr(template, name) for name in kept}
    design.wet, design.lower, design.upper = readings > 0, np.maximum(readings - 0.05, 0), readings + 0.05
    return design
