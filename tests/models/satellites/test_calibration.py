import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

from hyetos.inference.distributions.mars import MarsPrior, Predictors, Spline
from hyetos.models.satellites.beside_nuts import JumpKernel
from hyetos.models.satellites.sampler.kernel import HurdleKernel, Parameters
from hyetos.models.satellites.sampler.readings import HurdlePrior, Readings
from hyetos.spatial.predictive_process import PredictiveProcess, spread_knots
from tests.geweke import assert_keeps_joint
from tests.ranks import assert_uniform

REPLICATES, TUNE, DRAWS, THIN = 300, 80, 19, 16
MARS = MarsPrior(max_terms=4, mean_terms=2.0, scale=(4.0, 12.0), intercept_variance=0.5)
PRIOR = HurdlePrior(
    amount=MARS,
    occurrence=MARS,
    sill=(5.0, 4.0),
    coupling=(1.0, 0.4),
    bias_mean=np.array([[0.3, 0.9, -0.2, 1.1]]),
    bias_sd=np.array([[0.5, 0.25, 0.5, 0.25]]),
    noise=np.array([[4.0, 0.6], [4.0, 1.0]]),
)
PLACES = np.random.default_rng(0).random((24, 2))
PROCESS, RANGES = PredictiveProcess(spread_knots(PLACES, 5)), np.array([0.3, 0.6, 1.2, 2.4])
SITE, SENSOR = np.r_[0:16, 8:24], np.repeat([0, 1], 16)
LADDER = Predictors.of(PLACES)
AT_SITES = LADDER.scaled(PLACES), LADDER.knots


def prior(rng):
    sill = PRIOR.sill[1] / rng.gamma(PRIOR.sill[0])
    truth = Parameters(
        Spline.from_prior(MARS, LADDER.knots, sill, rng),
        Spline.from_prior(MARS, LADDER.knots, 1.0, rng),
        rng.normal(0, np.sqrt(sill), 5),
        rng.integers(RANGES.size),
        sill,
        rng.normal(*PRIOR.coupling),
        rng.normal(PRIOR.bias_mean, PRIOR.bias_sd),
        PRIOR.noise[:, 1] / rng.gamma(PRIOR.noise[:, 0]),
    )
    basis, correction = PROCESS.basis(PROCESS.distances(PLACES), RANGES[truth.range_index])
    y = rng.normal(truth.amount(*AT_SITES) + basis @ truth.field, np.sqrt(sill * correction))
    return truth.to_state() | {"log_rain": y}


def simulate(state, rng):
    truth, y = Parameters.from_state(state), state["log_rain"]
    level, slope, offset, gain, noise = truth.table[SENSOR].T
    wet = rng.random(SITE.size) < ndtr(offset + gain * (truth.occurrence(*AT_SITES) + truth.coupling * y)[SITE])
    amounts = np.where(wet, rng.normal(level + slope * y[SITE], np.sqrt(noise)), np.nan)
    return Readings.of(SITE, SENSOR, amounts)


def quantities(state):
    draw = Parameters.from_state(state)
    scalars = ("sill", "coupling", "range_index", "amount_count", "occurrence_count", "amount_scale")
    return {
        **{name: state[name] for name in scalars},
        **dict(zip(("level", "slope", "offset", "gain"), draw.bias[0], strict=True)),
        "reference noise": draw.noise[0],
        "other noise": draw.noise[1],
        "knot": draw.field[0],
        "y": state["log_rain"][10],
        "spread of y": state["log_rain"].std(),
        "amount surface": draw.amount(*AT_SITES)[3],
        "occurrence surface": draw.occurrence(*AT_SITES)[20],
    }


def kernel_for(readings):
    return HurdleKernel(readings, PLACES, PROCESS, PROCESS.distances(PLACES), RANGES, PRIOR)


def misfits(state, readings):
    """How well each level of the model explains the next, and the sizes of the weights under their priors."""
    draw, y = Parameters.from_state(state), state["log_rain"]
    basis, correction = PROCESS.basis(PROCESS.distances(PLACES), RANGES[draw.range_index])
    level, slope, offset, gain, noise = draw.table[readings.sensor].T
    score = offset + gain * (draw.occurrence(*AT_SITES) + draw.coupling * y)[readings.site]
    return {
        "fit of y": np.mean((y - draw.amount(*AT_SITES) - basis @ draw.field) ** 2 / correction) / draw.sill,
        "fit of the readings": log_ndtr(np.where(readings.wet, score, -score)).sum()
        - (readings.wet * (readings.log_amount - level - slope * y[readings.site]) ** 2 / noise).sum() / 2,
        "amount weights": np.mean(draw.amount.coefficients**2) / (draw.amount.scale * draw.sill),
        "occurrence weights": np.mean(draw.occurrence.coefficients**2) / draw.occurrence.scale,
    }


def test_the_sweep_keeps_the_joint_distribution():
    rng = np.random.default_rng(5)
    tuned = kernel_for(simulate(prior(rng), rng))
    tuned.run(rng, 30, 1)

    def move(state, readings, rng):
        kernel = kernel_for(readings)
        kernel.start(rng)
        kernel.field, kernel._metric = tuned.field, tuned._metric  # a mass that was learnt from other data
        kernel._leap_size = 0.5  # large enough for rejections to matter
        return kernel.sweep(state, rng, False)[0]

    assert_keeps_joint(prior, simulate, move, chains=300, steps=8, watch=lambda s, r: quantities(s) | misfits(s, r))


def test_the_stretch_keeps_the_joint_distribution():
    """By itself, since the rest of a sweep would repair what it spoils."""

    def move(state, readings, rng):
        kernel, now, y = kernel_for(readings), Parameters.from_state(state), state["log_rain"]
        for _ in range(10):
            y = y * kernel._stretch(now, y, rng)
        return now.to_state() | {"log_rain": y}

    def watch(state, readings):
        return {"sill": state["sill"], "coupling": state["coupling"], "spread of y": state["log_rain"].std()}

    assert_keeps_joint(prior, simulate, move, chains=1200, steps=1, watch=watch)


def test_the_jumps_beside_nuts_keep_the_joint_distribution():
    moved = ("range_index", "amount_count", "occurrence_count", "knot", "amount surface", "occurrence surface")

    def move(state, readings, rng):
        return JumpKernel(kernel_for(readings)).sweep(state, rng, False)[0]

    def watch(state, readings):
        return {name: quantities(state)[name] for name in moved} | misfits(state, readings)

    assert_keeps_joint(prior, simulate, move, chains=300, steps=1, watch=watch)


@pytest.mark.slow
def test_ranks_are_uniform():
    rng, ranks = np.random.default_rng(1), []
    for _ in range(REPLICATES):
        truth = prior(rng)
        kernel = kernel_for(simulate(truth, rng))
        state, kept = kernel.start(rng), []
        for sweep in range(-TUNE, DRAWS * THIN):
            state, _ = kernel.sweep(state, rng, sweep < 0)
            if sweep >= 0 and (sweep + 1) % THIN == 0:
                kept.append(list(quantities(state).values()))
        true = np.array(list(quantities(truth).values()))
        ranks.append((kept < true).sum(axis=0) + rng.integers((kept == true).sum(axis=0) + 1))
    assert_uniform(dict(zip(quantities(truth), np.transpose(ranks), strict=True)), DRAWS)
