"""What sources add to a chain: the lasting effects of personal stations and links, and each step's part of a total.

To the moves of a step, such a part is a reading that is exact, or dry.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from hyetos.inference.sampling import State
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.priors import Parameter
from hyetos.models.censored.sampler import moves
from hyetos.models.censored.sampler.kernel import SUSPECT_BEYOND
from hyetos.models.censored.sampler.problem import AMPLITUDE, ERROR_SCALE, FACTOR, FLOOR, NUGGET, POWER, TREND, UNREAD
from hyetos.models.space_time.priors import TOTAL_SD
from hyetos.models.space_time.sampler import series
from hyetos.models.space_time.sampler.pooled import walk
from hyetos.models.space_time.sampler.series import EFFECT_NU, EFFECTS, Fields, Pieces
from hyetos.models.space_time.sampler.steps import Shared, Step
from hyetos.models.space_time.totals import Totals

_PASSES = 8
_DOUBT = 0.3  # the sd of the √mm of a guessed part, as a share of its total's


class StepSources(NamedTuple):
    """`kinds` gives each personal station and link its column of `source_sd`. They follow the `totals`' stations.

    A total that goes on beyond the steps that are `kept` is divided as guessed, so that the parts add up.
    """

    link: PowerLink
    totals: Totals
    kinds: np.ndarray
    source_sd: Parameter
    kept: bool = False


def pieces_of(sources: Sequence[StepSources]) -> Pieces:
    """The totals above zero, as far as these steps hold them. Stations count from the first that has totals."""
    number, guess, precip, length = (np.array(part).T for part in zip(*(one.totals for one in sources), strict=True))
    station, step = np.nonzero(precip > 0)
    number, kept = number[station, step], np.array([one.kept for one in sources])[step]
    first = np.flatnonzero(np.diff(2 * number + kept, prepend=-1))
    count, at = np.diff(first, append=step.size), (station[first], step[first])
    lacking = 1 - count / length[at]
    amount = np.where(lacking > 0, np.add.reduceat(guess[station, step].astype(float), first), precip[at])
    sd = TOTAL_SD + _DOUBT * np.sqrt(lacking * precip[at]) * ~kept[first]
    return Pieces(station[first], np.sqrt(amount), sd, np.append(first, step.size), step.copy())


def first_rain(sources: Sequence[StepSources], pieces: Pieces) -> np.ndarray:
    """(stations, steps): the guess, with the drizzle of each piece moved to its wetter steps. NaN outside them."""
    guess, threshold = np.array([s.totals.guess for s in sources]).T, np.array([s.link.wet_threshold for s in sources])
    rain = np.full(guess.shape, np.nan)
    for station, root, steps in zip(
        pieces.station, pieces.root, np.split(pieces.steps, pieces.first[1:]), strict=False
    ):
        own = guess[station, steps]
        own = (own + 1e-12) * ((own > threshold[steps]) | (np.arange(own.size) == own.argmax()))
        rain[station, steps] = own * root**2 / own.sum()
    return rain


class SourceMoves:
    """It changes the steps' problems, which must be the chain's own. The steps need to be settled after each call."""

    def __init__(self, sources: Sequence[StepSources], steps: Sequence[Step]) -> None:
        self._sources, self._steps, self._kinds = sources, steps, sources[0].kinds
        size, totals = steps[0].order.size, sources[0].totals.guess.size
        self._first_source = size - self._kinds.size
        self._totals = np.arange(self._first_source - totals, self._first_source)
        self._place = np.argsort([step.order for step in steps], axis=1)
        pieces = pieces_of(sources)
        self._pieces, rain = pieces._replace(station=self._totals[pieces.station]), first_rain(sources, pieces)
        self._summed, self._learning = np.isfinite(rain), self._kinds.size > 0
        for t, (one, step) in enumerate(zip(sources, steps, strict=True)):
            power = expit(step.chain.theta[POWER])
            self._impute(t, one.link.latent(np.fmax(rain[:, t], one.link.wet_threshold / 10), power))
        self.lasting: State = {}
        if self._kinds.size:
            self.lasting = {
                "source_sd": np.exp(sources[0].source_sd.mean),
                "source_effect": np.zeros((len(EFFECTS), self._kinds.size)),
            }

    @cached_property
    def _graph(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problems = [step.problem for step in self._steps]
        users, first_use = np.array([p.users for p in problems]), np.array([p.first_use for p in problems])
        return np.array([p.places.neighbours for p in problems]), users, first_use

    def _impute(self, t: int, latent: np.ndarray) -> None:
        """Let a step read these latent values at the stations of the totals."""
        step, link, summed = self._steps[t], self._sources[t].link, self._summed[:, t]
        power, at, bound = expit(step.chain.theta[POWER]), self._place[t, self._totals[summed]], link.wet_threshold
        value = np.maximum(1 + power * latent[summed], 0) ** (1 / power)
        step.problem.lower[at] = value * (value >= bound / link.unit)
        step.problem.upper[at] = step.chain.values[at] = np.maximum(value, bound / link.unit)
        step.latent[at] = latent[summed]

    def _set_effects(self) -> None:
        for step, place in zip(self._steps, self._place[:, self._first_source :], strict=True):
            if place.size:
                step.problem.traits[[[FACTOR], [ERROR_SCALE], [FLOOR]], place] = self.lasting["source_effect"]

    def hold(self, state: State, learning: bool = False) -> None:
        """Take the lasting effects of a state."""
        self.lasting = {name: np.array(state[name], float) for name in self.lasting}
        self._learning = learning and self._kinds.size > 0
        self._set_effects()

    def _sites(self, renewal: np.ndarray) -> np.ndarray:
        """(stations, rows, steps), as `series` takes them."""
        rows = np.empty((len(self._steps), series.WET + 1, size := self._place.shape[1]))
        for t, (step, row) in enumerate(zip(self._steps, rows, strict=True)):
            (drift, traits), values = (step.work.drift[:, :size], step.work.traits[:, :size]), step.chain.values
            row[series.TREND], row[series.SLOPE] = drift[TREND], drift[AMPLITUDE] / renewal[t]
            row[series.NOISE] = drift[AMPLITUDE] * traits[ERROR_SCALE] * np.exp(step.chain.theta[NUGGET] / 2)
            row[series.ERROR], row[series.WET] = step.chain.errors, step.problem.lower > 0
            row[series.VALUE] = np.where(values < UNREAD / 2, values / np.exp(traits[FACTOR]), UNREAD)
        return np.ascontiguousarray(np.take_along_axis(rows, self._place[:, None], 2).T)

    def _figures(self, persistence: float) -> np.ndarray:
        """(rows, steps), as `series` takes them."""
        rows = []
        for step, (link, *_) in zip(self._steps, self._sources, strict=True):
            carry, power, nu = (
                step.follows * persistence,
                expit(step.chain.theta[POWER]),
                2 + np.exp(step.chain.tail[0]),
            )
            rows.append([carry, np.sqrt(1 - carry**2), power, nu, link.unit, link.knee, link.wet_threshold])
        return np.ascontiguousarray(np.transpose(rows))

    def move(self, shared: Shared, rng: np.random.Generator) -> bool:
        """Whether there was anything to move."""
        if not self._learning and not self._pieces.station.size:
            return False
        weights, sd = (np.array([step.work.regressions[k] for step in self._steps]) for k in (0, 1))
        fields = Fields(weights, sd, *self._graph, self._place, shared.fields.T.copy())
        figures = self._figures(shared.persistence)
        sites = self._sites(figures[series.RENEWAL])
        if self._pieces.station.size:
            series.move_totals(fields, figures, sites, self._pieces, _PASSES, rng)
        if self._learning:
            effects, sds = self.lasting["source_effect"].copy(), self.lasting["source_sd"]
            series.move_effects(fields, figures, sites, effects, np.ascontiguousarray(sds[:, self._kinds]), rng)
            self.lasting = {"source_sd": self._moved_sds(effects, rng), "source_effect": effects}
            self._set_effects()
        trend, slope, noise, errors = sites.swapaxes(0, 1)[: series.VALUE]
        latent = trend + slope * fields.x[:, 1:] + noise * errors
        for t, step in enumerate(self._steps):
            step.latent[:], step.chain.errors[:] = latent[step.order, t], errors[step.order, t]
            self._impute(t, latent[self._totals, t])
        return True

    def _moved_sds(self, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        prior = self._sources[0].source_sd
        members = self._kinds[:, None] == np.arange(prior.mean.shape[1])

        def density(free: np.ndarray) -> np.ndarray:
            own = free[:, self._kinds]
            each = -own - (EFFECT_NU + 1) / 2 * np.log1p((effects / np.exp(own)) ** 2 / EFFECT_NU)
            return each @ members - ((free - prior.mean) / prior.sd) ** 2 / 2

        step = 2 / np.sqrt(members.sum(axis=0) + prior.sd**-2)
        return np.exp(walk(np.log(self.lasting["source_sd"]), density, step, rng))

    def take(self, state: State) -> None:
        """Impute as a state of the declaration says. The steps must be settled at its θ."""
        if not self._totals.size:
            return
        figures, field = self._figures(state["persistence"]), 0.0
        trend, slope, noise = self._sites(figures[series.RENEWAL])[self._totals, : series.ERROR].T.swapaxes(0, 1)
        errors = state["total_score"] * np.sqrt(state["error_variance"][:, self._totals])
        for t, innovation in enumerate(state["innovation"][:, self._totals]):
            field = figures[series.CARRY, t] * field + figures[series.RENEWAL, t] * innovation
            self._impute(t, trend[t] + slope[t] * field + noise[t] * errors[t])

    def draw(self, rows: np.ndarray, rng: np.random.Generator) -> State:
        """What the sources add to the steps' draw, from what their moves have `RECORDED`."""
        found: State = {}
        if self._kinds.size or self._totals.size:
            rows = np.take_along_axis(rows, self._place[:, None], 2)
        if self._kinds.size:
            found["suspect"] = (np.abs(rows[:, moves.SURPRISE]) > SUSPECT_BEYOND).astype(np.int8)
        if self._totals.size:
            rows, rain = rows[..., self._totals], np.empty(self._summed.T.shape, np.float32)
            for t, (step, (link, totals, *_)) in enumerate(zip(self._steps, self._sources, strict=True)):
                raised = link.unit * step.problem.lower[self._place[t, self._totals]]
                rain[t] = np.minimum(raised, link.knee) + link.knee * np.log(np.maximum(raised / link.knee, 1))
                rain[t, np.isnan(totals.precip)] = np.nan
            score = rows[:, moves.ERROR] / np.sqrt(rows[:, moves.VARIANCE])
            score = np.where(self._summed.T, score, rng.standard_normal(score.shape))
            found |= {"total_rain": rain, "total_score": score.astype(np.float32)}
        return found
