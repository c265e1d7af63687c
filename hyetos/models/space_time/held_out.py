"""Each reading's distribution given the field at the other gauges, and at its own in the other steps."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hyetos.inference.sampling import Trace, flat_draws
from hyetos.models.censored.held_out import HeldOut
from hyetos.models.censored.priors import named
from hyetos.models.censored.sampler.density import refresh
from hyetos.models.censored.sampler.problem import AMPLITUDE, TREND, Chain, allocate, alone
from hyetos.models.space_time.design import Record, StepDesign
from hyetos.models.space_time.sampler.steps import set_pattern_terms
from hyetos.spatial.vecchia import given_the_rest


def held_out(record: Record, posterior: xr.Dataset) -> Iterator[tuple[int, HeldOut]]:
    """For each fitted step, from the last to the first."""
    later = None
    for stamp in posterior.indexes["time"][::-1]:
        step, here = record.stamps.get_loc(stamp), posterior.sel(time=stamp)
        design, draws = record.design(step), flat_draws(here)
        assert design is not None
        trend, amplitude, shortfall, sd = _within_step(design, design.wetness(record.sites), draws)
        rho = draws["persistence"][:, None] * bool(here["follows"])
        renewal = np.sqrt(1 - rho**2)
        # Gaussian factors on how far the field lies from its draw.
        precision, pull = (renewal * sd) ** -2, shortfall / (renewal * sd**2)
        total, combined = (precision, pull) if later is None else (precision + later[0], pull + later[1])
        later = rho**2 * precision, -rho * pull
        state = named(design.parameters, draws["theta"])
        mean, scale = trend + amplitude * (draws["field"] + combined / total), renewal * state["nugget"][:, None] ** 0.5
        scale = scale * np.reshape(state.get("gauge_error", 1.0), (-1, 1))
        power, nu = state["power"][:, None], draws["nu"][:, None]
        mean, sd, scale = np.array([mean, amplitude / np.sqrt(total), amplitude * scale])[..., : record.stations.size]
        yield step, HeldOut(design.link, mean, sd, scale, power, nu)


def _within_step(design: StepDesign, wetness: np.ndarray, draws: Trace) -> np.ndarray:
    """The trend, the amplitude, and how far each innovation falls short of what the others say, with its sd."""
    problem, order, size = design.problem, design.order, design.order.size
    work, context, rows = allocate(problem), alone(size), np.empty((4, len(draws["nu"]), size))
    for index, (theta, pattern, innovation) in enumerate(
        zip(draws["theta"], draws["pattern"], draws["innovation"], strict=True)
    ):
        set_pattern_terms(problem.fixed_terms, order, wetness, np.array(pattern[0], float))
        context.patterns[1, :size] = pattern[1, order]
        field = innovation[order].astype(float)
        refresh(problem, context, Chain(np.array(theta), problem.upper, np.zeros(size), np.zeros(1), field), work, True)
        mean, sd = given_the_rest(work.regressions.weights, problem.places.neighbours, work.regressions.sd, field)
        rows[:, index, order] = *work.drift[[TREND, AMPLITUDE], :size], mean - field, sd
    return rows
