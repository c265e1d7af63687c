"""Rain at new places, from the censored field's posterior."""

from functools import partial

import numpy as np

from hyetos.data.sites import Sites
from hyetos.data.terrain import fractional_index
from hyetos.fitting.latent import LatentDraw, predict_latent
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import State, Trace
from hyetos.models.censored.design import Design
from hyetos.models.censored.drift import interpolate
from hyetos.models.censored.sampler.density import GRID_TERMS, grid_features
from hyetos.spatial.covariance import Correlation

_FLOOR = np.float32(1e-3)  # powers of zero are slow


def _to_rain(
    latent: np.ndarray, power: np.float32, unit: float, wet_threshold: float, rounding: np.random.Generator | None
) -> np.ndarray:
    """A gauge's rounding is added as noise, since a gauge that is not in the fit may have another resolution."""
    base = 1 + power * latent
    rain = np.float32(unit) * np.maximum(base, _FLOOR) ** (1 / power)
    wet = (base > _FLOOR) & (rain >= wet_threshold)
    if rounding is not None:
        rain = np.maximum(rain + wet_threshold * (2 * rounding.random(rain.shape, np.float32) - 1), wet_threshold)
    return rain * wet


def correlation_of(state: State) -> Correlation:
    a, b = state["anisotropy"]
    ratio, bearing = np.exp(np.hypot(a, b)), 90 - np.degrees(np.arctan2(b, a)) / 2
    return Correlation(state["range_km"], "exponential", ratio, bearing, state["smoothness"], state["broad_share"])


def predict(design: Design, posterior: Trace, sites: Sites, request: Request) -> Prediction:
    static = design.static.design(sites)
    places = [fractional_index(grid.grid, sites) for grid in design.grids.values()]
    rounding = request.rng if sites.gauge_like else None

    def draw(index: int) -> LatentDraw:
        state = {name: values[index] for name, values in posterior.items()}
        power, nugget = np.float32(state["power"]), state["nugget"]
        fixed, slopes = np.split(state["beta"], [static.shape[1]])
        trend, log_amplitude = static @ fixed, 0.0
        for number, grid in enumerate(design.grids.values()):
            shift = np.clip(state["shift"][number], -design.reach, design.reach)
            layers = interpolate(grid.layers, places[number], *shift)
            features = np.array(grid_features.py_func(*layers, power))
            trend += slopes.reshape(-1, GRID_TERMS)[number].astype(np.float32) @ features[:GRID_TERMS]
            log_amplitude += state["growth"].astype(np.float32) @ features[GRID_TERMS:] / len(places)
        amplitude, noise_sd = state["sd"] * np.exp(log_amplitude), 0.0
        if sites.gauge_like:
            # A sound gauge's error is at most of the field's size. Under ν near 2 the mean would be infinite.
            mixing = state["nu"] / request.rng.chisquare(state["nu"], len(sites))
            noise_sd = amplitude * np.minimum(np.sqrt(nugget * mixing), 1.0)
        link = partial(
            _to_rain, power=power, unit=design.unit, wet_threshold=design.gauges.wet_threshold, rounding=rounding
        )
        residual = design.kernel.unpack(state)[1].field
        roughness_sd = amplitude * np.sqrt(nugget)
        return LatentDraw(correlation_of(state), residual, nugget, trend, amplitude, noise_sd, link, roughness_sd)

    return predict_latent(draw, posterior["sd"].size, design.gauges.sites[design.order], sites, request)
