"""Rain at new places, from the censored field's posterior."""

import math
from functools import partial

import numpy as np

from hyetos.data.sites import Sites
from hyetos.data.terrain import fractional_index
from hyetos.fitting.latent import LatentDraw, predict_latent
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.sampling import State, Trace
from hyetos.models.censored.design import Design
from hyetos.models.censored.drift import add_grid
from hyetos.models.censored.sampler.problem import GRID_TERMS
from hyetos.spatial.covariance import Correlation

SHAPE_NAMES = ("range_km", "anisotropy", "smoothness", "broad_share")


def correlation_of(state: State) -> Correlation:
    range_km, (a, b), smooth, broad = (state[name] for name in SHAPE_NAMES)
    ratio, bearing = math.exp(math.hypot(a, b)), 90 - math.degrees(math.atan2(b, a)) / 2
    return Correlation(float(range_km), "exponential", ratio, bearing, float(smooth), float(broad))


class Surface:
    """What a posterior draw says of some sites."""

    def __init__(self, design: Design, sites: Sites) -> None:
        self._design, self._sites = design, sites
        self._fixed = np.ascontiguousarray(design.fixed_terms(sites).T, np.float32)
        self._places = [fractional_index(grid.grid, sites) for grid in design.grids.values()]

    def drift(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The trend and the amplitude."""
        design, fixed, slopes = self._design, state["beta"][: len(self._fixed)], state["beta"][len(self._fixed) :]
        trend, log_amplitude = fixed.astype(np.float32) @ self._fixed, np.zeros(len(self._sites), np.float32)
        for number, grid in enumerate(design.grids.values()):
            shift = np.minimum(np.maximum(state["shift"][number], -design.reach), design.reach, dtype=float)
            weights = np.concatenate([slopes.reshape(-1, GRID_TERMS)[number], state["growth"] / len(design.grids)])
            add_grid(grid.layers, self._places[number], shift, float(state["power"]), weights, trend, log_amplitude)
        return trend, np.float32(state["sd"]) * np.exp(log_amplitude)

    def draw(self, state: State, drift: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> LatentDraw:
        """The state's field is in the order of the sites that it will be kriged from."""
        (trend, amplitude), nugget, gauge_like = drift, float(state["nugget"]), self._sites.gauge_like
        noise_sd = 0.0
        if gauge_like:
            # A sound gauge's error is at most of the field's size.
            mixing = state["nu"] / rng.chisquare(state["nu"], len(self._sites))
            noise_sd = amplitude * np.minimum(np.sqrt(nugget * mixing) * state.get("gauge_error", 1.0), 1.0)
        link = partial(self._design.link.amounts, power=state["power"], rounding=rng if gauge_like else None)
        roughness_sd = amplitude * nugget**0.5
        return LatentDraw(correlation_of(state), state["field"], nugget, trend, amplitude, noise_sd, link, roughness_sd)


def with_field(design: Design, state: State) -> State:
    """Files of format 1 hold each gauge's error and transformed value, from which its field follows."""
    if "field" in state:
        return state
    trend, amplitude = Surface(design, design.gauges.sites).drift(state)
    amounts, depths = design.upper.copy(), np.zeros(design.wet.size)
    amounts[design.wet], depths[~design.wet] = state.get("amount", ()), state.get("dry_depth", ())
    latent = design.link.latent(amounts, state["power"]) - depths
    return state | {"field": (latent - trend) / amplitude - np.sqrt(state["nugget"]) * state["error"]}


def predict(design: Design, posterior: Trace, sites: Sites, request: Request) -> Prediction:
    surface, order = Surface(design, sites), np.arange(len(design.sites)) if design.paths else design.order

    def draw(index: int) -> LatentDraw:
        state = with_field(design, {name: values[index] for name, values in posterior.items()})
        return surface.draw(state | {"field": state["field"][order]}, surface.drift(state), request.rng)

    return predict_latent(draw, posterior["sd"].size, design.sites[order], sites, request, paths=design.paths)
