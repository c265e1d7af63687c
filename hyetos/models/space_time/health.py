"""Spells in which a gauge is stuck at zero, reads high or low, or is a day out of step.

Each gauge has a hidden Markov chain of such states. A sound gauge is wet, and reads amounts, as regressions on its
neighbours say: those are fitted to the network, and shifted to the gauge's own climate. The likeliest path is kept.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numba import njit
from scipy.spatial import KDTree
from scipy.special import expit

from hyetos.data.scene import Scene
from hyetos.models.space_time.spells import COLUMNS, as_text

STATES = ("sound", "stuck at zero", "reading high", "reading low", "early", "late")
SOUND, STUCK, HIGH, LOW, EARLY, LATE = range(len(STATES))

_FEWEST_STEPS, _FEWEST_GAUGES, _FEWEST_WET = 20, 6, 100
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 8, 3
_CALIBRATION_READINGS, _CALIBRATION_RUN = 200_000, 24
# A wrong calibration, and a wrong unit, have a hidden state each.
_LOG_FACTORS = np.log([1, 3, 10, 1 / 3, 1 / 10])[:, None]
_HIDDEN = (SOUND, HIGH, HIGH, LOW, LOW, STUCK, EARLY, LATE)
# Minus the log odds that a gauge has a spell, and that the spell ends. A false alarm costs readings, so both are high.
_ONSET, _RECOVERY = 4.0, 2.0
_DOMINANT = 0.4  # of the squared errors of all gauges
_SURPRISE = 0.01  # the least chance of a wet or a dry reading, so that no single one makes a spell
_WET_SHIFTS, _AMOUNT_SHIFTS = np.linspace(-7, 7, 29), np.linspace(-3, 3, 41)


def screen(scene: Scene) -> np.ndarray:
    """The index in `STATES` of each reading, (steps, stations). Missing readings and short records count as sound."""
    readings, times = scene.readings, scene.times
    states = np.zeros(readings.shape, np.int8)
    if times is None or times.size < _FEWEST_STEPS or readings.shape[1] < _FEWEST_GAUGES:
        return states
    network = _Network(readings, scene.gauge_sites.xy, times)
    # A faulty gauge casts doubt on its neighbours, which the second pass judges without it.
    for _ in range(2):
        calibration = _Calibration.of(network, states)
        if calibration is None:
            break
        states = np.column_stack([_history(network, calibration, states, g) for g in range(readings.shape[1])])
        if not states.any():
            break
    return states


def spells(times: pd.DatetimeIndex, stations: np.ndarray, states: np.ndarray, readings: np.ndarray) -> pd.DataFrame:
    """A row for each run of one fault: the times of its first and last reading, and how many it has."""
    rows = []
    for gauge in np.flatnonzero(states.any(axis=0)):
        steps = np.flatnonzero(np.isfinite(readings[:, gauge]))
        for run in np.split(steps, np.flatnonzero(np.diff(states[steps, gauge])) + 1):
            if run.size and (state := states[run[0], gauge]):
                rows.append((str(stations[gauge]), STATES[state], times[run[0]], times[run[-1]], run.size))
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def assess(scene: Scene, earlier: xr.DataArray | None = None) -> tuple[np.ndarray, str]:
    """The states of the scene's readings, and the spells that reach into it. `earlier` readings add evidence."""
    if scene.times is None:
        return screen(scene), "[]"
    judged = scene
    if earlier is not None:
        readings = xr.concat([earlier, scene.gauges["precip"].reset_coords(drop=True)], "time", join="exact")
        judged = scene.replace(gauges=scene.gauges.drop_dims("time").assign(precip=readings))
    states = screen(judged)
    found = spells(judged.gauges.indexes["time"], scene.gauges["station"].values, states, judged.readings)
    return states[-scene.step_count :], as_text(found[found["end"] >= scene.times[0]])


class _Around(NamedTuple):
    """A gauge's neighbours at each step: the share that is wet, and the mean and sd of their log amounts."""

    share: np.ndarray
    level: np.ndarray
    scatter: np.ndarray

    def terms(self) -> np.ndarray:
        share, level, scatter = self
        return np.column_stack([np.ones_like(share), share > 0, share, share**2, level, share * level, scatter])


class _Network:
    def __init__(self, readings: np.ndarray, xy: np.ndarray, times: pd.DatetimeIndex) -> None:
        self.readings = readings
        count = min(_NEIGHBOURS, len(xy) - 1)
        distances, nearest = KDTree(xy).query(xy, count + 1)
        # Among gauges at one place, a gauge need not be its own nearest.
        others = np.argsort(nearest == np.arange(len(xy))[:, None], axis=1, kind="stable")[:, :count]
        distances, self.neighbours = (np.take_along_axis(part, others, 1) for part in (distances, nearest))
        # The offset keeps any one neighbour from deciding alone.
        self.weights = (distances + 0.5 * distances[:, 2:3] + 1e-6) ** -2.0
        day = pd.Timedelta(days=1)
        self.adjacent_days = np.array([times.get_indexer(times + day), times.get_indexer(times - day)])

    def around(self, gauge: int, states: np.ndarray, steps: np.ndarray) -> _Around:
        """From the sound neighbours. The share is NaN where too few have a reading."""
        block = np.ix_(steps, self.neighbours[gauge])
        values = self.readings[block]
        usable = np.isfinite(values) & (states[block] == SOUND)
        wet = usable & (values > 0)
        logs, weights = np.log(np.where(wet, values, 1.0)), self.weights[gauge]
        wet_weight = wet @ weights
        share = wet_weight / np.where(usable.sum(axis=1) >= _FEWEST_NEIGHBOURS, usable @ weights, np.nan)
        level, square = (power @ weights / np.where(wet_weight > 0, wet_weight, 1) for power in (logs, logs**2))
        return _Around(share, level, np.sqrt(np.maximum(square - level**2, 0)))


class _Expected(NamedTuple):
    """The log odds of a wet reading, and the centre and scale of its log amount."""

    odds: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    def take(self, steps: np.ndarray) -> Self:
        return type(self)(*(part[steps] for part in self))

    def occurrence(self, values: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
        """Log probabilities of being wet or dry. A column of shifts gives a row for each."""
        return np.log(_SURPRISE + (1 - 2 * _SURPRISE) * expit(np.where(values > 0, 1, -1) * (self.odds + shift)))

    def amount(self, values: np.ndarray, shift: float | np.ndarray) -> np.ndarray:
        """Log densities of the wet readings' logs, which are Student's t with four degrees of freedom."""
        z = (np.log(np.where(values > 0, values, 1.0)) - self.centre - shift) / self.scale
        return (values > 0) * (np.log(0.375 / self.scale) - 2.5 * np.log1p(z**2 / 4))


@dataclass(frozen=True)
class _Calibration:
    """What the network says of sound gauges, how far their climates differ, and how much a step's evidence counts."""

    coefficients: np.ndarray
    wet_spread: float = 1.0
    amount_spread: float = 1.0
    temper: float = 1.0

    def expect(self, terms: np.ndarray) -> _Expected:
        odds, centre, scale = self.coefficients @ terms.T
        return _Expected(odds, centre, np.maximum(scale, 0.25))

    @classmethod
    def of(cls, network: _Network, states: np.ndarray) -> Self | None:
        """None where there is too little rain to tell."""
        rainy = np.flatnonzero((network.readings > 0).any(axis=1))
        count = states.shape[1]
        stride = 1 + rainy.size * count // _CALIBRATION_READINGS
        steps = rainy[np.arange(rainy.size) // _CALIBRATION_RUN % stride == 0][: _CALIBRATION_READINGS // count + 1]
        terms = np.concatenate([network.around(gauge, states, steps).terms() for gauge in range(count)])
        values = np.where(states[steps] == SOUND, network.readings[steps], np.nan).T.ravel()
        known = np.isfinite(values + terms.sum(axis=1))
        gauge, step = np.repeat(np.arange(count), steps.size)[known], np.tile(steps, count)[known]
        terms, values = terms[known], values[known]
        wet = values > 0
        if wet.sum() < _FEWEST_WET:
            return None
        logs = np.log(values[wet])
        centre = _regression(terms[wet], logs)
        scale = _regression(terms[wet], np.abs(logs - terms[wet] @ centre))  # the t's mean deviation is its scale
        coefficients = np.array([_logistic_regression(terms, wet), centre, scale])
        expected = cls(coefficients).expect(terms)
        chance, z = expit(expected.odds), (logs - expected.centre[wet]) / expected.scale[wet]
        wet_spread, of_wet = _gauge_effects(gauge, step, wet - chance, chance * (1 - chance))
        precision = expected.scale[wet] ** -2 / 2
        amount_spread, of_amount = _gauge_effects(gauge[wet], step[wet], z / expected.scale[wet] / 2, precision)
        persistence = np.clip(max(of_wet, of_amount), 0, 0.9)
        return cls(coefficients, max(wet_spread, 0.3), max(amount_spread, 0.1), (1 - persistence) / (1 + persistence))


def _regression(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(terms.T @ terms + 0.1 * np.eye(terms.shape[1]), terms.T @ values)


def _logistic_regression(terms: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    coefficients, ridge = np.zeros(terms.shape[1]), 0.1 * np.eye(terms.shape[1])
    for _ in range(8):
        chance = expit(terms @ coefficients)
        information = (terms.T * (chance * (1 - chance))) @ terms + ridge
        coefficients += np.linalg.solve(information, terms.T @ (outcomes - chance) - ridge @ coefficients)
    return coefficients


def _gauge_effects(gauge: np.ndarray, step: np.ndarray, score: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The scale of a Laplace law for the gauges' lasting shifts, and the correlation of successive errors."""
    shifts = np.bincount(gauge, score) / (np.bincount(gauge, weight) + 1)
    errors = score - weight * shifts[gauge]
    follows = (np.diff(step) == 1) & (np.diff(gauge) == 0)
    before, after = errors[:-1][follows], errors[1:][follows]
    # Where it always rains, a stuck gauge has nearly all the error, and would excuse itself as persistent.
    squares = np.bincount(gauge, errors**2)
    counted = squares[gauge[1:][follows]] <= _DOMINANT * squares.sum()
    persistence = (counted * before) @ after / (np.sqrt((before @ before) * (after @ after)) + 1e-12)
    return float(np.median(np.abs(shifts[np.unique(gauge)])) / np.log(2)), float(persistence)


def _history(network: _Network, calibration: _Calibration, states: np.ndarray, gauge: int) -> np.ndarray:
    """The gauge's states, given its neighbours'."""
    readings = network.readings[:, gauge]
    history = np.zeros(readings.size, np.int8)
    around = network.around(gauge, states, np.arange(readings.size))
    known, rainy = np.isfinite(around.share), around.share > 0
    judged = np.flatnonzero(np.isfinite(readings) & known & (rainy | (readings > 0)))
    values = readings[judged]
    # An early gauge reads tomorrow's rain today. Where that is unknown, it is as good as a sound one.
    days = [np.where((day >= 0) & known[day], day, judged) for day in network.adjacent_days[:, judged]]
    # Neighbours that are dry on most of a gauge's wet days, as hills are above a foggy coast, cannot judge it.
    alone = np.max([around.share[day[values > 0]] for day in (judged, *days)], axis=0) < 0.25
    if not judged.size or 2 * alone.sum() > max(alone.size, _FEWEST_STEPS):
        return history
    expected = calibration.expect(around.terms())
    now, *shifted = (expected.take(day) for day in (judged, *days))

    # A gauge that its neighbours tell nothing about may fit another day better by chance. It fits its own habits too.
    logs = np.log(values[values > 0]) if values.any() else np.zeros(1)
    odds = np.log(((values > 0).sum() + 1) / ((values == 0).sum() + 1))
    habit = _Expected(np.array(odds), np.array(logs.mean()), np.maximum(np.abs(logs - logs.mean()).mean(), 0.25))
    unrelated = habit.occurrence(values, 0) + habit.amount(values, 0)

    def decode(wet_shift: float, amount_shift: float) -> tuple[float, np.ndarray]:
        sound, *scaled = now.occurrence(values, wet_shift) + now.amount(values, amount_shift + _LOG_FACTORS)
        # Zeros are evidence of a blockage only while most neighbours are wet: a dry season is no fault.
        stuck = np.where(values > 0, -np.inf, np.where(around.share[judged] > 0.5, 0.0, sound))
        early, late = (day.occurrence(values, wet_shift) + day.amount(values, amount_shift) for day in shifted)
        score, path = _likeliest_path(calibration.temper * np.column_stack([sound, *scaled, stuck, early, late]))
        for run in _runs(path):
            shown = {EARLY: early, LATE: late}.get(_HIDDEN[path[run[0]]])
            if shown is not None and values[run].any() and (shown - unrelated)[run].sum() < 0:
                path[run] = SOUND
        return score - abs(wet_shift) / calibration.wet_spread - abs(amount_shift) / calibration.amount_spread, path

    climates = [
        (_WET_SHIFTS, now.occurrence(values, _WET_SHIFTS[:, None]), calibration.wet_spread),
        (_AMOUNT_SHIFTS, now.amount(values, _AMOUNT_SHIFTS[:, None]), calibration.amount_spread),
    ]

    def climate(sound: np.ndarray) -> tuple[float, ...]:
        return tuple(
            float(shifts[np.argmax(calibration.temper * (fits @ sound) - np.abs(shifts) / spread)])
            for shifts, fits, spread in climates
        )

    # A long fault can pass for the gauge's climate, so the search starts from the network's climate too.
    tried: dict[tuple[float, ...], tuple[float, np.ndarray]] = {}
    for shifts in (climate(np.ones(judged.size)), (0.0, 0.0)):
        while shifts not in tried and len(tried) < 8:
            tried[shifts] = decode(*shifts)
            shifts = climate(tried[shifts][1] == SOUND)
    path = max(tried.values(), key=lambda found: found[0])[1]
    for run in _runs(path):
        if fault := _HIDDEN[path[run[0]]]:
            history[judged[run[0]] : judged[run[-1]] + 1] = fault if values[run].any() else STUCK
    history[np.isnan(readings) | ((history == STUCK) & (readings > 0))] = SOUND
    return history


def _runs(path: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(path.size), np.flatnonzero(np.diff(path)) + 1)


@njit(cache=True)
def _likeliest_path(evidence: np.ndarray) -> tuple[float, np.ndarray]:
    """Viterbi's algorithm on log likelihoods (steps, states), for a chain whose faults begin and end in state 0."""
    steps, count = evidence.shape
    onset = _ONSET + np.log(steps)  # it may begin at any step
    came_from = np.zeros((steps, count), np.int8)
    score = np.full(count, -np.inf)
    score[0] = 0.0
    for step in range(steps):
        sound = score[0]
        for state in range(1, count):
            if score[state] - _RECOVERY > score[0]:
                score[0], came_from[step, 0] = score[state] - _RECOVERY, state
            # Ties go to the shorter spell.
            if score[state] > sound - onset:
                came_from[step, state] = state
            else:
                score[state] = sound - onset
            score[state] += evidence[step, state]
        score[0] += evidence[step, 0]
    path = np.zeros(steps, np.int8)
    last = 0
    for state in range(count):
        last = state if score[state] > score[last] else last
    best = score[last]
    for step in range(steps - 1, -1, -1):
        path[step] = last
        last = came_from[step, last]
    return best, path
