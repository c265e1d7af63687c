"""The censored field in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import log_diff_normal_cdf, normal_lcdf

from hyetos.data.sites import Sites
from hyetos.data.terrain import fractional_index
from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.models.censored.design import DIMS, Design
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.predict import SHAPE_NAMES, correlation_of
from hyetos.models.censored.sampler.problem import GRID_TERMS
from hyetos.models.censored.sampler.trend import grid_features
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import DECAY, shape


def declare(design: Design, data: Places) -> pm.Model:
    priors = design.model.chosen_priors(design.figures)
    with pm.Model(coords={dim: labels for dim, labels in design.coords.items() if len(labels)}) as model:
        theta = {name: priors[name].declare(name, dims=DIMS.get(name)) for name in design.names}
        power, nugget, half_nu = theta["power"], theta["nugget"], theta["nu"] / 2
        field = pm.MvNormal("field", 0, covariance(design.gauges.sites.xy, theta), dims="station")
        trend, amplitude = drift(design, data.sites, theta)
        trend += added_trend(data)[0]

        if data.precip is not None:
            # A normal error of this variance is Student-t.
            error_variance = pm.InverseGamma("error_variance", half_nu, half_nu, dims="station")
            latent, error_sd = trend + amplitude * field, amplitude * pt.sqrt(nugget * error_variance)
            Readings("precip", latent, error_sd, power, design.link, observed=data.precip, dims="station")
        else:
            variance = pm.InverseGamma.dist(half_nu, half_nu, shape=len(data)) * float(data.sites.gauge_like)
            white = pt.sqrt(nugget + pt.minimum(nugget * variance, 1)) * pm.Normal.dist(shape=len(data))
            latent = trend + amplitude * (_field_elsewhere(data, theta, field) + white)
            pm.Deterministic("precip", design.link.rain(latent, power, pt))
    return model


def Readings(name: str, latent: Any, sd: Any, power: Any, link: PowerLink, **options: Any) -> Any:
    """The rain of a normal latent value, in mm and rounded. Its density is the probability of what rounds to it."""
    half = link.wet_threshold

    def draw(latent: Any, sd: Any, power: Any, size: Any) -> Any:
        return pt.round(link.rain(pm.Normal.dist(latent, sd, size=size), power, pt) / (2 * half)) * (2 * half)

    def logcdf(value: Any, latent: Any, sd: Any, power: Any) -> Any:
        return normal_lcdf(latent, sd, link.latent(pt.where(value < half, half, value + half), power, pt))

    def logp(value: Any, latent: Any, sd: Any, power: Any) -> Any:
        bounds = pt.maximum(value, half) + half, pt.maximum(value - half, half)
        wet = log_diff_normal_cdf(latent, sd, *(link.latent(bound, power, pt) for bound in bounds))
        return pt.where(value < half, logcdf(value, latent, sd, power), wet)

    return pm.CustomDist(name, latent, sd, power, dist=draw, logp=logp, logcdf=logcdf, class_name="Readings", **options)


def covariance(xy: np.ndarray, theta: dict[str, Any]) -> Any:
    """The squared distance is dᵀ exp(−[[a, b], [b, −a]]) d, for the anisotropy (a, b)."""
    east, north = np.moveaxis(xy[:, None] - xy, -1, 0)
    a, b = theta["anisotropy"][0], theta["anisotropy"][1]
    size = pt.sqrt(a**2 + b**2 + 1e-18)
    tilt = a * (east**2 - north**2) + 2 * b * east * north
    squared = pt.cosh(size) * (east**2 + north**2) - pt.sinh(size) / size * tilt
    t = pt.sqrt(squared + 1e-24) * DECAY["exponential"] / theta["range_km"]
    return shape(t, theta["smoothness"], 0.0, theta["broad_share"], pt) + theta["nugget"] * np.eye(len(xy))


def drift(design: Design, sites: Sites, theta: dict[str, Any]) -> tuple[Any, Any]:
    """The trend and the amplitude."""
    columns, log_amplitude = list(design.fixed_terms(sites).T), pt.zeros(len(sites))
    for number, grid in enumerate(design.grids.values()):
        place = fractional_index(grid.grid, sites) + pt.clip(theta["shift"][number], -design.reach, design.reach)
        layers = _bilinear(grid.layers.astype(float), place)
        features = grid_features.py_func(*(layers[:, k] for k in range(grid.layers.shape[-1])), theta["power"])
        columns += features[:GRID_TERMS]
        log_amplitude += theta["growth"] @ pt.stack(features[GRID_TERMS:]) / len(design.grids)
    return theta["beta"] @ pt.stack(columns), theta["sd"] * pt.exp(log_amplitude)


def _bilinear(layers: np.ndarray, place: Any) -> Any:
    rows, columns, count = layers.shape
    place = pt.clip(place, 0, np.array([rows - 1, columns - 1]))
    corner = pt.floor(place).astype("int64")
    v, u = (place - corner)[:, :1], (place - corner)[:, 1:]
    cells = pt.as_tensor(np.pad(layers, [(0, 1), (0, 1), (0, 0)], mode="edge").reshape(-1, count))
    first = corner[:, 0] * (columns + 1) + corner[:, 1]
    below, above = ((1 - u) * cells[start] + u * cells[start + 1] for start in (first, first + columns + 1))
    return (1 - v) * below + v * above


def _field_elsewhere(data: Places, theta: dict[str, Any], at_gauges: Any) -> Any:
    """The field without its nugget, given that at the gauges. It can only be drawn."""
    conditioner = Conditioner(data.gauges.xy, data.xy)

    def random(*values: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        *shapes, nugget, known, _ = values
        return conditioner.simulate(correlation_of(dict(zip(SHAPE_NAMES, shapes, strict=True))), known, nugget, rng)

    given = [*(theta[name] for name in SHAPE_NAMES), theta["nugget"], at_gauges, np.zeros(len(data))]
    return pm.CustomDist("field_elsewhere", *given, random=random, signature="(),(a),(),(),(),(g),(n)->(n)")
