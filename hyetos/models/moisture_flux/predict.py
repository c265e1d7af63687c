"""The posterior prediction of `MoistureFlux`, with the direction drawn at every ungauged place."""

from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import xarray as xr
from scipy.special import ndtri

from hyetos.data.scene import ELEVATION
from hyetos.data.sites import Sites
from hyetos.fitting.latent import LatentDraw, predict_latent, simulate_member
from hyetos.fitting.orography import DIRECTION_TITLE
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.inference.intervals import leave_one_out
from hyetos.inference.links import HeldOutNormal
from hyetos.inference.sampling import State, spread_indices, states_of
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.sampler import covariance_ratio, exposure
from hyetos.spatial.circular import circular_sd_degrees, compass_degrees, von_mises_angle, von_mises_resultant
from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.spectral import WaveField

_GOLDEN = (np.sqrt(5) - 1) / 2
_RESULTANT_VALUES, _RESULTANT_DRAWS = 4_000_000, (32, 400)


class DirectionField:
    """The von Mises conditional of the direction at fixed places, given the directions at the gauges."""

    def __init__(self, design: Design, sites: Sites) -> None:
        self._neighbourhood, self._gamma, self._xy = design.neighbourhood, design.model.gamma, sites.xy
        self._reach = design.neighbourhood.reach(sites.xy)

    def pull(self, state: State) -> np.ndarray:
        return self._gamma * self._neighbourhood.pull(state["direction"], self._xy, self._reach)

    @cached_property
    def _waves(self) -> WaveField:
        return WaveField(self._xy)

    def smooth_scores(self, rng: np.random.Generator) -> np.ndarray:
        return self._waves.draw(Correlation(self._neighbourhood.radius_km / 2, "matern32"), rng)

    def resultant(self, states: list[State]) -> np.ndarray:
        """The posterior mean of exp(iW)."""
        used = min(int(np.clip(_RESULTANT_VALUES // len(self._xy), *_RESULTANT_DRAWS)), len(states))
        total = np.zeros(len(self._xy), complex)
        for index in spread_indices(len(states), used):
            total += von_mises_resultant(self.pull(states[index]))
        return total / used


def _posterior_mean(states: list[State]) -> State:
    mean = {name: np.mean([state[name] for state in states], axis=0) for name in states[0]}
    return mean | {"direction": np.angle(np.mean([np.exp(1j * state["direction"]) for state in states], axis=0))}


def predict(design: Design, states: list[State], sites: Sites, request: Request) -> Prediction:
    """A direction is the von Mises quantile at a normal score.

    For the summaries a draw has one score at all places, and the scores are spread evenly over the draws, so the
    maps have no speckle. For a member the scores are a smooth Gaussian field, so neighbouring cells turn together.
    """
    data, field, plug_in = design.problem, DirectionField(design, sites), design.model.prediction == "kriging"
    posterior, states = states, [_posterior_mean(states)] if plug_in else states
    columns, tilt = design.orography.design(sites), design.orography.tilt(sites)

    def draw(state: State, score: np.ndarray | float) -> LatentDraw:
        direction = np.angle(field.pull(state)) if plug_in else von_mises_angle(field.pull(state), score)
        sd, nugget = np.sqrt(state["sill"]), state["nugget"]
        trend = columns @ state["beta"] + state["windward_gain"] * exposure(tilt, direction)
        residual, noise_sd = data.residual(state) / sd, sd * np.sqrt(nugget)
        return LatentDraw(Correlation(state["range_km"]), residual, nugget, trend, sd, noise_sd, design.link.rain)

    def stratified(index: int) -> LatentDraw:
        return draw(states[index], ndtri(next(shares)))

    shares = ((0.5 + _GOLDEN * turn) % 1 for turn in count())
    marginal = replace(request, members=0) if request.joint else request
    result = predict_latent(stratified, len(states), design.gauges.sites, sites, marginal)
    if request.members and request.joint:
        conditioner, rng = Conditioner(data.places, sites.xy), request.rng
        result.members = np.empty((request.members, len(sites)), np.float32)
        for member, index in enumerate(spread_indices(len(states), request.members)):
            result.members[member] = simulate_member(
                draw(states[index], field.smooth_scores(rng)), conditioner, sites, rng
            )
    if plug_in:
        one = draw(states[0], 0.0)
        signal, _ = Conditioner(data.places, sites.xy).moments(one.correlation, one.residual, one.noise_ratio)
        result.mean = design.link.rain(one.trend + one.amplitude * signal)
    if ELEVATION in design.orography.terms:
        resultant = field.resultant(posterior)
        result.extras = {
            "moisture_direction": Extra(compass_degrees(resultant), "degree", DIRECTION_TITLE),
            "moisture_direction_sd": Extra(circular_sd_degrees(resultant), "degree", "circular sd of that direction"),
        }
    return result


def held_out(design: Design, posterior: xr.Dataset) -> HeldOutNormal:
    data, rows = design.problem, []
    for state in states_of(posterior):
        residual = data.residual(state)
        mean, sd = leave_one_out(covariance_ratio(data.places, state["range_km"], state["nugget"]), residual)
        rows.append((data.latent(state) - residual + mean, sd * np.sqrt(state["sill"])))
    return HeldOutNormal(design.link, *np.stack(rows, 1).reshape(2, *posterior["sill"].shape, -1))
