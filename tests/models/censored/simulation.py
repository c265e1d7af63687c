"""The censored field run forwards, without its sampler's code. Its priors are held at those of a template scene."""

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates
from scipy.special import expit, logit

import hyetos as hy
from hyetos.data.sources import link_lengths
from hyetos.inference.distributions import pc_prior
from hyetos.models.censored.predict import Surface, correlation_of
from hyetos.models.censored.sampler.trend import grid_features


def with_sources(scene, personal, links):
    """The last gauges become personal stations, some of them silent for a while, and links of up to 6 km."""
    rng, gauges = np.random.default_rng(0), scene.gauges.drop_vars("elevation", errors="ignore")
    paths, size = (
        gauges.isel(station=slice(-links, None)),
        np.ptp(gauges["x"].values) / np.ptp(scene.gauge_sites.xy[:, 0]),
    )
    spans = {name: ("station", size * rng.uniform(-4.5, 4.5, links)) for name in ("span_x", "span_y")}
    mixed = hy.Scene(
        gauges.isel(station=slice(-personal - links)),
        scene.grids,
        personal=gauges.isel(station=slice(-personal - links, -links)),
        links=paths.assign_coords(spans),
    )
    silence = mixed.personal["silence"].values
    silence[:] = rng.integers(0, 9, silence.shape)
    return mixed


def field_covariance(template, state):
    nodes, counts = template.paths or (template.sites.xy, [1] * len(template.sites))
    means = block_diag(*(np.full(count, 1 / count) for count in counts))
    return means @ correlation_of(state).between(nodes, nodes) @ means.T + state["nugget"] * np.eye(len(means))


def drift_at_sites(template, state):
    trend, amplitude = Surface(template, template.sites).drift(state)
    for i in len(template.gauges) + np.flatnonzero(template.sources.is_link):
        patch, place = (part[i, 0] for part in template.patches)
        place = place + np.clip(state["shift"][0], -template.reach, template.reach)
        layers = [map_coordinates(layer, place[:, None], order=1)[0] for layer in np.moveaxis(patch, -1, 0)]
        features = grid_features.py_func(*layers, state["power"])
        trend[i], amplitude[i] = (
            state["beta"] @ [1, *features[:4]],
            state["sd"] * np.exp(state["growth"] @ features[4:]),
        )
    return trend, amplitude


def traits_at_sites(template, state):
    """Each site's factor, floor, error scale and chance of a false zero."""
    scene, traits = template.scene, [(1, 0, state.get("gauge_error", 1), 0)] * len(template.gauges)
    for silence in () if scene.personal is None else scene.personal["silence"].values.ravel():
        chance = expit(logit(state["personal_false_zero"]) + state["personal_spell"] * np.log1p(silence))
        traits.append((state["personal_factor"], state["personal_floor"], state["personal_error"], chance))
    for length in () if scene.links is None else np.maximum(link_lengths(scene.links, scene.plane), 0.3) / 3:
        factor, error = (state[f"link_{name}"] * length ** state[f"link_{name}_power"] for name in ("factor", "error"))
        traits.append((factor, state["link_floor"], error, state["link_false_zero"]))
    return np.array(traits, float).T


def prior_draw(template, rng):
    state = {p.name: p.natural(rng.normal(p.mean, p.sd)) for p in template.parameters}
    nu, xy = pc_prior.quantile(rng.random()), template.sites.xy
    field = np.linalg.cholesky(field_covariance(template, state)) @ rng.standard_normal(len(xy))
    return state | {"nu": nu, "field": field, "error_variance": nu / rng.chisquare(nu, len(xy))}


def readings_given(template, state, rng):
    (trend, amplitude), (factor, floor, scale, chance) = (
        drift_at_sites(template, state),
        traits_at_sites(template, state),
    )
    error_sd = scale * np.sqrt(state["nugget"] * state["error_variance"])
    latent = trend - floor + amplitude * rng.normal(state["field"], error_sd)
    rain = factor * template.link.unit * np.maximum(1 + state["power"] * latent, 0) ** (1 / state["power"])
    return np.round(rain, 1) * (rng.random(rain.size) >= chance if chance.any() else 1)


def design_for(template, readings):
    design = type(template).__new__(type(template))
    kept = (
        "model",
        "scene",
        "gauges",
        "sources",
        "sites",
        "neighbours",
        "link",
        "static",
        "grids",
        "patches",
        "figures",
        "parameters",
    )
    design.__dict__ = {name: getattr(template, name) for name in kept}
    design.wet, design.lower, design.upper = readings > 0, np.maximum(readings - 0.05, 0), readings + 0.05
    return design
