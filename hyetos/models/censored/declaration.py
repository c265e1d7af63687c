"""The censored field in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom
from hyetos.models.censored.design import DIMS, Design
from hyetos.models.censored.sampler.density import GRID_TERMS, grid_features
from hyetos.spatial.covariance import DECAY, shape

_PRIORS = {"identity": pm.Normal, "log": pm.LogNormal, "logit": pm.LogitNormal}


def declare(design: Design) -> pm.Model:
    wet, dry = np.flatnonzero(design.wet), np.flatnonzero(~design.wet)
    with pm.Model(coords={dim: labels for dim, labels in design.coords.items() if len(labels)}) as model:
        theta = {p.name: _PRIORS[p.link](p.name, p.mean, p.sd, dims=DIMS.get(p.name)) for p in design.parameters}
        power, nugget = theta["power"], theta["nugget"]
        error = pm.StudentT("error", PCDegreesOfFreedom("nu"), dims="station")

        latent, log_jacobian = pt.zeros(len(design.gauges)), 0.0
        if wet.size:
            amount = pm.Uniform("amount", design.lower[wet], design.upper[wet], dims="wet_station") / design.unit
            latent = latent[wet].set((amount**power - 1) / power)
            log_jacobian = (power - 1) * pt.log(amount).sum()
        if dry.size:
            threshold = ((design.gauges.wet_threshold / design.unit) ** power - 1) / power
            latent = latent[dry].set(threshold - pm.HalfFlat("dry_depth", dims="dry_station"))

        trend, amplitude = _drift(design, theta)
        field = (latent - trend) / amplitude - pt.sqrt(nugget) * error
        covariance = _correlation(design.gauges.sites.xy, theta) + nugget * np.eye(len(design.gauges))
        density = pm.logp(pm.MvNormal.dist(np.zeros(len(design.gauges)), covariance), field)
        pm.Potential("precip", density - pt.log(amplitude).sum() + log_jacobian)
    return model


def _correlation(xy: np.ndarray, theta: dict[str, Any]) -> Any:
    """The squared distance is dᵀ exp(−[[a, b], [b, −a]]) d, for the anisotropy (a, b)."""
    east, north = np.moveaxis(xy[:, None] - xy, -1, 0)
    a, b = theta["anisotropy"][0], theta["anisotropy"][1]
    size = pt.sqrt(a**2 + b**2 + 1e-18)
    tilt = a * (east**2 - north**2) + 2 * b * east * north
    squared = pt.cosh(size) * (east**2 + north**2) - pt.sinh(size) / size * tilt
    t = pt.sqrt(squared + 1e-24) * DECAY["exponential"] / theta["range_km"]
    return shape(t, theta["smoothness"], 0.0, theta["broad_share"], pt)


def _drift(design: Design, theta: dict[str, Any]) -> tuple[Any, Any]:
    """The trend and the amplitude at the gauges."""
    columns, log_amplitude = list(design.static.design(design.gauges.sites).T), pt.zeros(len(design.gauges))
    patches, offsets = design.patches
    cells = np.arange(patches.shape[2])
    for grid in range(len(design.grids)):
        place = offsets[:, grid] + pt.clip(theta["shift"][grid], -design.reach, design.reach)
        rows, across = (pt.maximum(1 - pt.abs(place[:, axis, None] - cells), 0) for axis in (0, 1))
        layers = (patches[:, grid].astype(float) * (rows[:, :, None] * across[:, None])[..., None]).sum(axis=(1, 2))
        features = grid_features.py_func(*(layers[:, k] for k in range(patches.shape[-1])), theta["power"])
        columns += features[:GRID_TERMS]
        log_amplitude += theta["growth"] @ pt.stack(features[GRID_TERMS:]) / len(design.grids)
    return theta["beta"] @ pt.stack(columns), theta["sd"] * pt.exp(log_amplitude)
