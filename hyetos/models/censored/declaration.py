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
from hyetos.models.censored.priors import PRIORS
from hyetos.models.censored.sampler.problem import ERROR_SCALE, FACTOR, FALSE_ZERO, FLOOR, GRID_TERMS, TRAITS
from hyetos.models.censored.sampler.trend import grid_features
from hyetos.models.censored.sources import EFFECTS, Sources
from hyetos.spatial.conditioning import Conditioner, PathConditioner
from hyetos.spatial.covariance import DECAY, shape
from hyetos.spatial.paths import Paths

_FREE = {"Normal": pt.as_tensor, "LogNormal": pt.log, "LogitNormal": pm.math.logit}
_NO_KNEE = 1e9  # a source's spike may be of any size


def declare(design: Design, data: Places) -> pm.Model:
    priors = design.model.chosen_priors(design.figures)
    with pm.Model(coords={dim: labels for dim, labels in design.coords.items() if len(labels)}) as model:
        theta = {name: priors[name].declare(name, dims=DIMS.get(name)) for name in design.names}
        power, nugget, half_nu = theta["power"], theta["nugget"], theta["nu"] / 2
        field = pm.MvNormal("field", 0, covariance(design.sites.xy, theta, design.paths), dims="station")
        gauge_error = theta.get("gauge_error", 1.0)
        trend, amplitude = drift(design, data.sites, theta)
        trend += added_trend(data)[0]

        if data.precip is not None:
            # A normal error of this variance is Student-t.
            error_variance = pm.InverseGamma("error_variance", half_nu, half_nu, dims="station")
            count, error = len(data), pt.sqrt(nugget * error_variance)
            latent, error_sd = trend + amplitude * field[:count], amplitude * error[:count] * gauge_error
            dim = "gauge" if design.sources else "station"
            model.add_coords(
                {"gauge": design.gauges.station, "source": design.sources.labels} if design.sources else {}
            )
            Readings("precip", latent, error_sd, power, design.link, observed=data.precip, dims=dim)
            if sources := design.sources:
                trend, amplitude = drift_at_sites(design, np.arange(count, len(design.sites)), theta)
                latent, error_sd = trend + amplitude * field[count:], amplitude * error[count:]
                given = latent, error_sd, power, traits_of(sources, theta), design.link.unit, sources.wet_threshold
                SourceReadings("source_precip", *given, observed=sources.precip, dims="source")
        else:
            variance = pm.InverseGamma.dist(half_nu, half_nu, shape=len(data)) * float(data.sites.gauge_like)
            white = pt.sqrt(nugget + pt.minimum(nugget * variance * gauge_error**2, 1)) * pm.Normal.dist(
                shape=len(data)
            )
            latent = trend + amplitude * (_field_elsewhere(design, data, theta, field) + white)
            pm.Deterministic("precip", design.link.rain(latent, power, pt))
    return model


def _rounded_rain(link: PowerLink) -> tuple[Any, Any, Any]:
    """The draw, the log probability and the log distribution function of `Readings`."""
    half = link.wet_threshold

    def draw(latent: Any, sd: Any, power: Any, size: Any) -> Any:
        return pt.round(link.rain(pm.Normal.dist(latent, sd, size=size), power, pt) / (2 * half)) * (2 * half)

    def logcdf(value: Any, latent: Any, sd: Any, power: Any) -> Any:
        return normal_lcdf(latent, sd, link.latent(pt.where(value < half, half, value + half), power, pt))

    def logp(value: Any, latent: Any, sd: Any, power: Any) -> Any:
        bounds = pt.maximum(value, half) + half, pt.maximum(value - half, half)
        wet = log_diff_normal_cdf(latent, sd, *(link.latent(bound, power, pt) for bound in bounds))
        return pt.where(value < half, logcdf(value, latent, sd, power), wet)

    return draw, logp, logcdf


def Readings(name: str, latent: Any, sd: Any, power: Any, link: PowerLink, **options: Any) -> Any:
    """The rain of a normal latent value, in mm and rounded. Its density is the probability of what rounds to it."""
    draw, logp, logcdf = _rounded_rain(link)
    return pm.CustomDist(name, latent, sd, power, dist=draw, logp=logp, logcdf=logcdf, class_name="Readings", **options)


def traits_of(sources: Sources, theta: dict[str, Any]) -> Any:
    """(TRAITS, sources)."""
    traits = [pt.zeros(len(sources))] * TRAITS
    for name, column in zip(sources.names, sources.terms, strict=True):
        traits[EFFECTS[name][1]] += _FREE[PRIORS[name].family](theta[name]) * column
    return pt.stack(traits)


def SourceReadings(
    name: str, latent: Any, sd: Any, power: Any, traits: Any, unit: Any, half: Any, **options: Any
) -> Any:
    """`Readings` of a factor times the rain of latent − floor, with another error; or else a false zero."""
    sound, sound_logp, _ = _rounded_rain(PowerLink(unit, _NO_KNEE, half))
    stretch = pt.exp(power * traits[FACTOR])
    latent, sd = stretch * (latent - traits[FLOOR] + 1 / power) - 1 / power, stretch * sd * pt.exp(traits[ERROR_SCALE])

    def draw(latent: Any, sd: Any, power: Any, log_odds: Any, size: Any) -> Any:
        return sound(latent, sd, power, size) * pm.Bernoulli.dist(logit_p=-log_odds, size=size)

    def logp(value: Any, latent: Any, sd: Any, power: Any, log_odds: Any) -> Any:
        own = sound_logp(value, latent, sd, power)
        return pt.where(value < half, pt.logaddexp(own, log_odds), own) - pt.softplus(log_odds)

    given = latent, sd, power, traits[FALSE_ZERO]
    return pm.CustomDist(name, *given, dist=draw, logp=logp, class_name="SourceReadings", **options)


def covariance(xy: np.ndarray, theta: dict[str, Any], paths: Paths | None = None) -> Any:
    """The squared distance is dᵀ exp(−[[a, b], [b, −a]]) d, for the anisotropy (a, b)."""
    nodes = paths.nodes if paths else xy
    east, north = np.moveaxis(nodes[:, None] - nodes, -1, 0)
    a, b = theta["anisotropy"][0], theta["anisotropy"][1]
    size = pt.sqrt(a**2 + b**2 + 1e-18)
    tilt = a * (east**2 - north**2) + 2 * b * east * north
    squared = pt.cosh(size) * (east**2 + north**2) - pt.sinh(size) / size * tilt
    t = pt.sqrt(squared + 1e-24) * DECAY["exponential"] / theta["range_km"]
    correlation = shape(t, theta["smoothness"], 0.0, theta["broad_share"], pt)
    if paths:
        means = pt.as_tensor(paths.means.toarray())
        correlation = means @ correlation @ means.T
    return correlation + theta["nugget"] * np.eye(len(xy))


def drift(design: Design, sites: Sites, theta: dict[str, Any]) -> tuple[Any, Any]:
    """The trend and the amplitude."""
    grids = [(grid.layers, fractional_index(grid.grid, sites)) for grid in design.grids.values()]
    return _drift(design, design.fixed_terms(sites), grids, theta)


def drift_at_sites(design: Design, index: np.ndarray, theta: dict[str, Any]) -> tuple[Any, Any]:
    """`drift` at some of the design's own sites. Their patches, one above the other, stand in for each grid."""
    patches, offsets = (np.moveaxis(part[index], 1, 0) for part in design.patches)
    corners = np.outer(np.arange(index.size), [patches.shape[2], 0])
    grids = [(np.concatenate(patch), corners + offset) for patch, offset in zip(patches, offsets, strict=True)]
    return _drift(design, design.fixed_terms(design.sites)[index], grids, theta)


def _drift(
    design: Design, fixed: np.ndarray, grids: list[tuple[np.ndarray, np.ndarray]], theta: dict[str, Any]
) -> tuple[Any, Any]:
    columns, log_amplitude = list(fixed.T), pt.zeros(len(fixed))
    for number, (cells, place) in enumerate(grids):
        layers = _bilinear(cells.astype(float), place + pt.clip(theta["shift"][number], -design.reach, design.reach))
        features = grid_features.py_func(*(layers[:, k] for k in range(cells.shape[-1])), theta["power"])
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


def _field_elsewhere(design: Design, data: Places, theta: dict[str, Any], at_gauges: Any) -> Any:
    """The field without its nugget, given that at the gauges. It can only be drawn."""
    conditioner = PathConditioner(design.paths, data.xy) if design.paths else Conditioner(design.sites.xy, data.xy)

    def random(*values: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        *shapes, nugget, known, _ = values
        return conditioner.simulate(correlation_of(dict(zip(SHAPE_NAMES, shapes, strict=True))), known, nugget, rng)

    given = [*(theta[name] for name in SHAPE_NAMES), theta["nugget"], at_gauges, np.zeros(len(data))]
    return pm.CustomDist("field_elsewhere", *given, random=random, signature="(),(a),(),(),(),(g),(n)->(n)")
