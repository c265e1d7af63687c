"""One sweep: latent-probit and conjugate updates, reversible jumps on both surfaces, and a Hamiltonian move.

The Gibbs updates alone crawl where it is dry, since there they condition on latents that the data hardly
constrain. The Hamiltonian move conditions on none of those, and carries whole dry regions at once.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from hyetos.inference.distributions.mars import Predictors, Spline
from hyetos.inference.sampling import Kernel, State, Stats, Trace, stack
from hyetos.inference.steps.reversible_jump import KNOWN_VARIANCE, MOVES, Errors, Jumper, Workspace
from hyetos.models.satellites.sampler.conjugate import update_sensors, update_values
from hyetos.models.satellites.sampler.density import Target, leapfrog
from hyetos.models.satellites.sampler.metric import Metric
from hyetos.models.satellites.sampler.readings import SLOPE, HurdlePrior, Readings, sensor_table
from hyetos.models.satellites.sampler.surface import MarsField
from hyetos.spatial.predictive_process import PredictiveProcess

SURFACES = ("amount", "occurrence")
_AMOUNT_MOVES, _OCCURRENCE_MOVES = 4, 8
_PATH_LENGTH = 1.5  # a quarter turn, were the posterior the normal that the mass matrix describes
_LEAPS_FOR_FEW_SITES, _LEAPS_FOR_MANY_SITES, _FEW_SITES = 12, 4, 1000
_SWEEPS_FOR_MANY_SITES = 3
_TARGET_ACCEPTANCE = 0.75
_DRAWS_PER_LESSON = 10
_SETTLING_DRAWS = 20
_STRETCHES = 3


@dataclass(eq=False)
class Parameters:
    """A state without the field's values at the sites."""

    amount: Spline
    occurrence: Spline
    field: np.ndarray
    range_index: int
    sill: float
    coupling: float
    bias: np.ndarray
    noise: np.ndarray

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(
            Spline.from_state("amount", state),
            Spline.from_state("occurrence", state),
            np.asarray(state["knot_field"], float),
            int(state.get("range_index", 0)),
            float(state["sill"]),
            float(state["coupling"]),
            np.array(state.get("bias", np.empty((0, 2))), float),
            np.array(state["noise_variance"], float, ndmin=1),
        )

    def to_state(self) -> State:
        return {
            **self.amount.to_state("amount"),
            **self.occurrence.to_state("occurrence"),
            "knot_field": self.field,
            "range_index": self.range_index,
            "sill": self.sill,
            "coupling": self.coupling,
            "noise_variance": self.noise,
            **({"bias": self.bias} if self.bias.size else {}),
        }

    @property
    def table(self) -> np.ndarray:
        return sensor_table(self.bias, self.noise)

    @property
    def position(self) -> np.ndarray:
        weights = [self.field, self.amount.weights, self.occurrence.weights]
        return np.concatenate([*weights, [self.coupling, np.log(self.sill)], self.bias.ravel(), np.log(self.noise)])

    @position.setter
    def position(self, position: np.ndarray) -> None:
        rank = self.field.size
        middle = rank + 1 + self.amount.count
        end = middle + 1 + self.occurrence.count
        self.field, self.amount.weights = position[:rank], position[rank:middle]
        self.occurrence.weights, self.coupling = position[middle:end], position[end]
        # The idle coefficients follow σ, so that they remain draws from their prior.
        sill = np.exp(position[end + 1])
        self.amount.coefficients[self.amount.count :] *= np.sqrt(sill / self.sill)
        self.sill, self.noise = sill, np.exp(position[-self.noise.size :])
        self.bias = position[end + 2 : -self.noise.size].reshape(self.bias.shape)


class HurdleKernel(Kernel):
    """`predictors` is (sites, variables), and `distances` (sites, knots). The state calls y `log_rain`."""

    stat_names = (*(f"{name}_{move}_rate" for name in SURFACES for move in MOVES), "hamiltonian_rate", "leap_size")

    def __init__(
        self,
        readings: Readings,
        predictors: np.ndarray,
        process: PredictiveProcess,
        distances: np.ndarray,
        ranges: np.ndarray,
        prior: HurdlePrior,
    ) -> None:
        self.readings, self.prior = readings, prior
        self.sweeps_per_draw = 1 if len(predictors) <= _FEW_SITES else _SWEEPS_FOR_MANY_SITES
        ladder = Predictors.of(predictors)
        self.places = ladder.scaled(predictors), ladder.knots
        self.field = MarsField(
            Jumper(*self.places, prior.amount, prior.sill, _AMOUNT_MOVES), process, distances, ranges
        )
        self._settling = self.field.with_fixed_terms()
        self._occurrence = Jumper(*self.places, prior.occurrence, KNOWN_VARIANCE, _OCCURRENCE_MOVES)
        noises = np.zeros(len(prior.noise))
        self._scalar_mean = np.concatenate([[prior.coupling[0], 0], prior.bias_mean.ravel(), noises])
        self._scalar_precision = np.concatenate([[prior.coupling[1] ** -2, 0], prior.bias_sd.ravel() ** -2, noises])
        reference = readings.wet & (readings.sensor == 0)
        self._reference_sites, self._reference_amounts = readings.site[reference], readings.log_amount[reference]
        self._variances = np.vstack([prior.sill, prior.noise]).astype(float)

    def start(self, rng: np.random.Generator) -> State:
        self._metric, self._leap_size, self._tuned = Metric(), 0.2, 0
        self._amount_work, self._occurrence_work = Workspace(), Workspace()
        prior, readings, ranges = self.prior, self.readings, self.field.ranges.size
        amount, occurrence = (Spline.from_prior(p, self.places[1], 0.01, rng) for p in (prior.amount, prior.occurrence))
        bias = prior.bias_mean + rng.normal(0, 0.2, prior.bias_sd.shape)
        noise = rng.uniform(0.1, 0.5, len(prior.noise))
        field, range_index = np.zeros(self.field.distances.shape[1]), int(rng.uniform(0.25, 0.75) * ranges)
        now = Parameters(amount, occurrence, field, range_index, 1.0, rng.uniform(0.5, 1.5), bias, noise)
        typical = readings.log_amount[readings.wet].mean() if readings.wet.any() else 0.0
        guesses = np.where(readings.wet, readings.log_amount, typical - 1)
        values = guesses[readings.starts[:-1]] + rng.normal(0, 0.3, readings.starts.size - 1)
        return now.to_state() | {"log_rain": values}

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        now = Parameters.from_state(state)
        values, stats = self._advance(now, np.array(state["log_rain"], float), rng, tuning)
        return now.to_state() | {"log_rain": values}, dict(zip(self.stat_names, stats, strict=True))

    def run(self, rng: np.random.Generator, tune: int, draws: int) -> tuple[Trace, Trace]:
        """The trace has y in single precision, since it is large, and the sites' mean rain."""
        state = self.start(rng)
        now, values = Parameters.from_state(state), state["log_rain"]
        states, stats = [], []
        for sweep in range(tune + draws):
            values, rates = self._advance(now, values, rng, sweep < tune)
            if sweep >= tune:
                wet = ndtr(now.occurrence(*self.places) + now.coupling * values)
                rain = {"log_rain": values.astype(np.float32), "mean_rain": wet @ np.exp(values) / values.size}
                states.append(now.to_state() | rain)
                stats.append(rates)
        return stack(states), dict(zip(self.stat_names, np.transpose(stats), strict=True))

    def _advance(
        self, now: Parameters, values: np.ndarray, rng: np.random.Generator, tuning: bool
    ) -> tuple[np.ndarray, list[float]]:
        """Update `now` without writing into the arrays that it held, and return the new y and the statistics."""
        # Until y has settled, terms would be born to fit the first guess at it, and would be slow to die.
        field = self._settling if tuning and self._tuned < _SETTLING_DRAWS else self.field
        tallies = np.zeros((2, len(SURFACES) * len(MOVES)))
        for _ in range(self.sweeps_per_draw):
            values, mean, rates = self._gibbs(now, values, field, rng)
            tallies += np.isfinite(rates), np.fmax(rates, 0)

        target = self.target(now)
        if not self._metric.ready or (tuning and self._tuned % _DRAWS_PER_LESSON == 0):
            occurrence = now.occurrence(*self.places)
            self._metric.learn(target, self.readings, now.table, values, mean, occurrence, now.coupling, now.sill)
        values, acceptance = self._glide(now, values, target, rng)
        values = values * self._stretch(now, values, rng)
        if tuning:
            self._tuned += 1
            change = (acceptance - _TARGET_ACCEPTANCE) * min(0.5, 2 * self._tuned**-0.6)
            self._leap_size = min(self._leap_size * np.exp(change), 1.0)
        return values, [*(tallies[1] / np.where(tallies[0], tallies[0], np.nan)), acceptance, self._leap_size]

    def _gibbs(
        self, now: Parameters, values: np.ndarray, field: MarsField, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The paper's sweep, which updates every variable. Returns y, its prior mean and the jumps' acceptance."""
        now.range_index, amount = field.update(values, now.amount, now.range_index, rng, self._amount_work)
        now.amount, now.field, now.sill = amount.spline, amount.field, amount.variance

        prior, at, occurrence = self.prior, self.field.at(now.range_index), now.occurrence(*self.places)
        mean = now.amount(*self.places) + at.errors.basis @ now.field.astype(np.float32)
        now.bias, now.noise, link = now.bias.copy(), now.noise.copy(), occurrence + now.coupling * values
        priors = prior.bias_mean, prior.bias_sd, prior.noise
        latent = update_sensors(self.readings, values, link, now.bias, now.noise, *priors, rng)
        values, response, weights = update_values(
            self.readings, latent, now.table, mean, now.sill * at.correction, occurrence, now.coupling, rng
        )
        (centre, sd), errors, work = prior.coupling, Errors.independent(weights), self._occurrence_work
        self._occurrence.prepare(now.occurrence, response - centre * values, errors, work, ((values, sd**2),))
        jump = self._occurrence.move(now.occurrence, work, rng)
        now.occurrence, now.coupling = jump.spline, centre + jump.slopes[0]
        return values, mean, np.concatenate([amount.acceptance, jump.acceptance])

    def target(self, now: Parameters) -> Target:
        at, prior = self.field.at(now.range_index), self.prior
        precisions = [now.amount.precisions(prior.amount), now.occurrence.precisions(prior.occurrence)]
        precision = np.concatenate([np.ones(now.field.size), *precisions, self._scalar_precision])
        return Target(
            at.errors.basis,
            1 / at.errors.root_weights,
            now.amount.basis(*self.places),
            now.occurrence.basis(*self.places),
            np.concatenate([np.zeros(precision.size - self._scalar_mean.size), self._scalar_mean]),
            precision,
            self._variances,
            len(now.bias) + 1,
            now.bias.shape[1],
        )

    def _glide(
        self, now: Parameters, values: np.ndarray, target: Target, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        factor = self._metric.factor(target, now.range_index)
        if factor is None:
            return values, 0.0
        position, moved, size = now.position, values.copy(), self._leap_size * rng.uniform(0.6, 1.3)
        momentum = rng.standard_normal(position.size)
        affordable = _LEAPS_FOR_FEW_SITES if values.size <= _FEW_SITES else _LEAPS_FOR_MANY_SITES
        leaps = min(round(_PATH_LENGTH / self._leap_size), affordable)
        log_ratio = leapfrog(position, momentum, moved, target, self.readings, factor, size, leaps)
        acceptance = 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0)))
        if rng.random() >= acceptance:
            return values, acceptance
        now.position = position
        return moved, acceptance

    def _stretch(self, now: Parameters, values: np.ndarray, rng: np.random.Generator) -> float:
        """Multiply y and σ by a factor, which is returned, and divide β and the slopes by it.

        Only the reference's amounts and the priors notice. With few gauges, this is the posterior's longest ridge.
        """
        prior, seen = self.prior, values[self._reference_sites]
        square, product = seen @ seen / now.noise[0], seen @ self._reference_amounts / now.noise[0]
        slopes = np.append(now.bias[:, SLOPE], now.coupling)
        precision = np.append(prior.bias_sd[:, SLOPE], prior.coupling[1]) ** -2.0
        slope_square = slopes**2 @ precision
        slope_product = slopes * precision @ np.append(prior.bias_mean[:, SLOPE], prior.coupling[0])

        def log_density(log_factor: float) -> float:
            factor = math.exp(log_factor)
            shrinking = (slope_product - (slope_square / 2 + prior.sill[1] / now.sill) / factor) / factor
            return factor * (product - factor * square / 2) + shrinking - (2 * prior.sill[0] + slopes.size) * log_factor

        log_factor, width = 0.0, 2 / math.sqrt(seen.size + 4)
        for _ in range(_STRETCHES):
            proposal = log_factor + width * rng.random() * rng.standard_normal()
            if -rng.standard_exponential() < log_density(proposal) - log_density(log_factor):
                log_factor = proposal
        factor = math.exp(log_factor)
        now.field, now.sill, now.coupling = now.field * factor, now.sill * factor**2, now.coupling / factor
        now.amount.coefficients *= factor
        now.amount.intercept *= factor
        now.bias[:, SLOPE] /= factor
        return factor
