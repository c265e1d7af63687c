"""Predictions from saved draws. Each place takes the draw's smooth field, and then the readings that cover it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, ndtr, ndtri

from hyetos.data.scene import Observations, Scene
from hyetos.data.sites import Sites
from hyetos.fitting.prediction import Extra, Prediction, Request
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Groups, Trace, flat_draws, spread_indices
from hyetos.models.satellites.design import Design, Frame, positions
from hyetos.models.satellites.sampler.kernel import Parameters
from hyetos.models.satellites.sampler.leave_one_out import without_each
from hyetos.models.satellites.sampler.readings import GAIN, LEVEL, NOISE, OFFSET, SLOPE
from hyetos.models.satellites.sensors import GAUGES, Sensor

# How many draws are mixed, and how many quasi-random points each gets.
_FOR_FEW_SITES, _FOR_MANY_SITES = (256, 8), (64, 6)
_FEW_SITES = 2000
_CHUNK_VALUES = 2**21
_LATTICE = np.array([0.7548776662466927, 0.5698402909980532])  # powers of the plastic number fill a square evenly

_SENSOR_LEVELS = (0.05, 0.5, 0.95)
_OUTPUTS = {
    "potential_rain": ("mm", "posterior median of the potential rain, exp(Y)"),
    "expected_rain": ("mm", "posterior mean of the expected rain, P(rain) exp(Y)"),
    "expected_rain_quantile": ("mm", "posterior quantile of the expected rain"),
    "amount_surface": ("1", "posterior mean of the MARS surface of log rain in mm"),
    "occurrence_surface": ("1", "posterior mean of the MARS surface in the probit of rain"),
    "sensor_mean": ("mm", "predictive mean of a new reading by the sensor"),
    "sensor_prob_wet": ("1", "probability that a new reading by the sensor is wet"),
    "sensor_lower": ("mm", "5% quantile of a new reading by the sensor"),
    "sensor_median": ("mm", "median of a new reading by the sensor"),
    "sensor_upper": ("mm", "95% quantile of a new reading by the sensor"),
}


class Local(NamedTuple):
    """Given each draw, y is N(mean, variance). All broadcast to (draws, places), as does `table[sensor, term]`."""

    mean: np.ndarray
    variance: np.ndarray
    amount: np.ndarray
    occurrence: np.ndarray
    coupling: np.ndarray
    table: np.ndarray

    def given_amount(self, sensor: int, log_amount: np.ndarray) -> "Local":
        """NaN stands for no amount."""
        own, wet = self.table[sensor], np.isfinite(log_amount)
        gain = wet * own[SLOPE] * self.variance / (own[NOISE] + own[SLOPE] ** 2 * self.variance)
        error = np.where(wet, log_amount, 0) - own[LEVEL] - own[SLOPE] * self.mean
        return self._replace(mean=self.mean + gain * error, variance=self.variance * (1 - gain * own[SLOPE]))

    def probit(self, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """The probit of the sensor being wet, with y integrated out, and its derivative by the mean."""
        own = self.table[sensor]
        slope = own[GAIN] * self.coupling
        spread = np.sqrt(1 + slope**2 * self.variance)
        return (own[OFFSET] + own[GAIN] * self.occurrence + slope * self.mean) / spread, slope / spread

    def given_occurrence(self, sensor: int, side: np.ndarray) -> "Local":
        """`side` is 1 for wet, −1 for dry and 0 for no reading. A normal with the exact mean and variance results."""
        score, slope = (side * part for part in self.probit(sensor))
        mills = np.exp(-score * score / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
        shrink = 1 - self.variance * slope**2 * np.clip(mills * (mills + score), 0, 1)
        return self._replace(mean=self.mean + self.variance * slope * mills, variance=self.variance * shrink)

    def given_readings(self, amounts: list[np.ndarray]) -> "Local":
        """Each sensor's amounts over the typical one: zero where it is dry, and NaN where it does not see."""
        local = self
        for number, values in enumerate(amounts):
            local = local.given_amount(number, np.log(np.where(values > 0, values, np.nan)))
        for number, values in enumerate(amounts):
            local = local.given_occurrence(number, (values > 0) * 1.0 - (values == 0))
        return local

    def chance(self, sensor: int, values: np.ndarray) -> np.ndarray:
        own = self.table[sensor]
        return ndtr(own[OFFSET] + own[GAIN] * (self.occurrence + self.coupling * values))

    def log_reading(self, sensor: int, values: np.ndarray, error: np.ndarray) -> np.ndarray:
        own = self.table[sensor]
        return own[LEVEL] + own[SLOPE] * values + np.sqrt(own[NOISE]) * error


class Predictive:
    def __init__(self, scene: Scene, groups: Groups, sensors: list[Sensor]) -> None:
        self._scene, self.sensors, self.frame = scene, sensors, Frame.from_dataset(groups["constant_data"])
        self._trace = flat_draws(groups["posterior"])
        self.total, self._log_typical = self._trace["sill"].size, float(np.log(self.frame.typical_mm))

    def locals(self, sites: Sites, indices: np.ndarray, width: int = 1) -> Iterator[tuple[np.ndarray, Local]]:
        """Chunks of the sites, each with y there for some draws. A chunk leaves room for `width` values a draw."""
        draws = [_draw(self._trace, index) for index in indices]
        frame, knots = self.frame, self.frame.ladder.knots
        coupling, sill, ranges, fields = (
            np.array([getattr(draw, name) for draw in draws]) for name in ("coupling", "sill", "range_index", "field")
        )
        table = np.stack([draw.table for draw in draws], axis=-1)[..., None]
        scaled, where = frame.scaled(self._scene, sites), positions(sites)
        amounts = [sensor.amounts(sensor.covering(sites)) / frame.typical_mm for sensor in self.sensors]
        per_site = max(len(draws) * width, len(frame.process.knots))
        for chunk in np.array_split(np.arange(len(sites)), len(sites) * per_site // _CHUNK_VALUES + 1):
            here, distances = np.ascontiguousarray(scaled[:, chunk]), frame.process.distances(where[chunk])
            amount = np.array([draw.amount(here, knots) for draw in draws])
            occurrence = np.array([draw.occurrence(here, knots) for draw in draws])
            mean, variance = amount.copy(), np.empty(amount.shape)
            for index in np.unique(ranges):
                basis, correction = frame.process.basis(distances, frame.ranges[index])
                mean[ranges == index] += fields[ranges == index] @ basis.T
                variance[ranges == index] = sill[ranges == index, None] * correction
            local = Local(mean, variance, amount, occurrence, coupling[:, None], table)
            yield chunk, local.given_readings([values[chunk] for values in amounts])

    def millimetres(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.exp(np.minimum(values + self._log_typical, 50)), self.frame.ceiling_mm)

    def _points(self, sites: Sites) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The draws to mix, and for each some normal scores for y and for the noise, and uniforms for being wet."""
        draws, each = _FOR_FEW_SITES if len(sites) <= _FEW_SITES else _FOR_MANY_SITES
        rank = np.arange(draws * each) + 0.5
        noise, wet = np.outer(_LATTICE, rank) % 1
        # Shuffled, so that the draws of one chain do not all get the low scores.
        order = np.random.default_rng(0).permutation(draws)
        score, noise, wet = (
            part.reshape(each, draws, 1)[:, order].astype(np.float32)
            for part in (ndtri(rank / rank.size), ndtri(noise), wet)
        )
        return spread_indices(self.total, draws), score, noise, wet

    def rain(self, sites: Sites, request: Request) -> Prediction:
        """The rain, or at gauge-like sites a new reading by the reference sensor."""
        indices, score, noise, uniform = self._points(sites)
        parts, levels = [], np.append(request.levels, _SENSOR_LEVELS)
        for chunk, exact in self.locals(sites, indices, len(score)):
            local = Local(*(part.astype(np.float32) for part in exact))
            values = local.mean + np.sqrt(local.variance) * score
            chances = [local.chance(number, values) for number in range(len(self.sensors))]
            readings = [
                _summary(chance, self.millimetres(local.log_reading(number, values, noise)), uniform, levels)
                for number, chance in enumerate(chances)
            ]
            potential = self.millimetres(values)
            expected = Prediction.from_draws(_flat(chances[0] * potential), request.levels)
            lower, median, upper = np.stack([np.asarray(one.quantiles)[-3:] for one in readings], axis=1)
            maps = {
                "potential_rain": np.median(_flat(potential).T, axis=1),
                "expected_rain": expected.mean,
                "expected_rain_quantile": np.asarray(expected.quantiles),
                "amount_surface": local.amount.mean(axis=0) + self._log_typical,
                "occurrence_surface": (local.occurrence - local.coupling * self._log_typical).mean(axis=0),
                "sensor_mean": np.array([one.mean for one in readings]),
                "sensor_prob_wet": np.array([one.prob_wet for one in readings]),
                "sensor_lower": lower,
                "sensor_median": median,
                "sensor_upper": upper,
            }
            part = readings[0] if sites.gauge_like else _summary(chances[0], potential, uniform, levels)
            part.quantiles = np.asarray(part.quantiles)[:-3]
            for name, values in maps.items():
                if name.startswith("sensor"):
                    part.extras[name] = self._by_sensor(values, name)
                else:
                    axis = ("quantile", request.levels) if values.ndim > 1 else ()
                    part.extras[name] = Extra(values, *_OUTPUTS[name], *axis)
            parts.append((chunk, part))
        result = Prediction.assemble(parts, len(sites))
        if request.members:
            result.members = self._members(sites, request)
        return result

    def _by_sensor(self, values: np.ndarray, output: str) -> Extra:
        """A row for each of the scene's sensors, so that all steps have the same labels; NaN if it has no data."""
        scene = self._scene
        names = [*[GAUGES] * bool(scene.gauges.sizes["station"]), *scene.grids, *scene.swaths]
        rows = np.full((len(names), values.shape[1]), np.nan)
        rows[[names.index(sensor.name) for sensor in self.sensors]] = values
        return Extra(rows, *_OUTPUTS[output], "sensor", np.array(names))

    def _members(self, sites: Sites, request: Request) -> np.ndarray:
        members, rng = np.empty((request.members, len(sites)), np.float32), request.rng
        for chunk, local in self.locals(sites, spread_indices(self.total, request.members)):
            values = rng.normal(local.mean, np.sqrt(local.variance))
            wet = rng.random(values.shape) < local.chance(0, values)
            if sites.gauge_like:
                values = local.log_reading(0, values, rng.standard_normal(values.shape))
            members[:, chunk] = wet * self.millimetres(values)
        return members

    def reading(self, sensor: int, sites: Sites, request: Request, given_wet: bool) -> Prediction:
        """A new reading by any sensor, with members that are not joint."""
        indices, score, noise, uniform = self._points(sites)
        parts = []
        for chunk, local in self.locals(sites, indices, len(score)):
            values = local.mean + np.sqrt(local.variance) * score
            chance, amount = local.chance(sensor, values), self.millimetres(local.log_reading(sensor, values, noise))
            pool = _resample(_flat(amount), _flat(chance)) if given_wet else _flat(amount * (uniform < chance))
            part = (
                Prediction.from_draws(pool, request.levels)
                if given_wet
                else _summary(chance, amount, uniform, request.levels)
            )
            picks = request.rng.integers(len(pool), size=(request.members, chunk.size))
            part.members = np.take_along_axis(pool, picks, axis=0)
            parts.append((chunk, part))
        return Prediction.assemble(parts, len(sites))


def held_out_gauges(design: Design, posterior: xr.Dataset) -> Local:
    """(draws, gauges): y at each gauge, given the draw and all other readings."""
    kernel, chosen, rng, trace = design.kernel(), design.gauge_readings, np.random.default_rng(0), flat_draws(posterior)
    rows, tables = [], []
    for index in range(trace["sill"].size):
        draw, values = _draw(trace, index), trace["log_rain"][index].astype(float) if "log_rain" in trace else None
        rows.append(without_each(kernel, draw, values, chosen, rng))
        tables.append(draw.table)
    (mean, variance, occurrence), table = np.stack(rows, axis=1), np.stack(tables, axis=-1)[..., None]
    return Local(mean, variance, np.empty(0), occurrence, trace["coupling"][:, None], table)


def gauge_log_likelihood(design: Design, gauges: Observations, local: Local) -> np.ndarray:
    """The log probability of each rounded reading."""
    lower, upper = (np.log(np.maximum(bound / design.frame.typical_mm, 1e-300)) for bound in gauges.interval())
    readings, chosen = design.readings, design.gauge_readings
    amount = normal_interval_logp(lower, upper, local.mean, np.sqrt(local.variance + local.table[0, NOISE]))
    seen = log_ndtr(local.given_amount(0, readings.log_amount[chosen]).probit(0)[0])
    return np.where(readings.wet[chosen], amount + seen, log_ndtr(-local.probit(0)[0]))


def gauge_replicates(design: Design, local: Local, rng: np.random.Generator) -> np.ndarray:
    values = rng.normal(local.mean, np.sqrt(local.variance))
    amounts = design.frame.typical_mm * np.exp(local.log_reading(0, values, rng.standard_normal(values.shape)))
    return amounts * (rng.random(values.shape) < local.chance(0, values))


def _draw(trace: Trace, index: int) -> Parameters:
    return Parameters.from_state({name: values[index] for name, values in trace.items()})


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _summary(chance: np.ndarray, amount: np.ndarray, uniform: np.ndarray, levels: np.ndarray) -> Prediction:
    """Moments from the chances themselves, which is less noisy than from the wet and dry outcomes."""
    weighted = _flat(chance * amount)
    mean = weighted.mean(axis=0)
    sd = np.sqrt(np.maximum((weighted * _flat(amount)).mean(axis=0) - mean**2, 0))
    quantiles = Prediction.from_draws(_flat(amount * (uniform < chance)), levels).quantiles
    return Prediction(mean, sd, quantiles, _flat(chance).mean(axis=0))


def _resample(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Equally weighted values with the same distribution as each weighted column."""
    order = values.argsort(axis=0)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=0) + 1e-300, axis=0)
    levels = (np.arange(len(values)) + 0.5) / len(values)
    picks = np.column_stack([np.searchsorted(column, levels * column[-1]) for column in cumulative.T])
    return np.take_along_axis(np.take_along_axis(values, order, axis=0), picks, axis=0)
