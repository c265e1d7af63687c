"""The multi-satellite merger: python -m benchmarks.satellites [speed] [recovery] [pixels] [study] [valparaiso]."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hyetos as hy
from benchmarks.protocol import validate
from benchmarks.timing import isolated, timed
from hyetos.data.sites import Sites
from hyetos.datasets.satellites import simulate_swaths
from hyetos.inference.distributions.mars import MarsPrior, Predictors, Spline
from hyetos.inference.steps.reversible_jump import Jumper
from hyetos.models.satellites.design import Design
from hyetos.models.satellites.sampler.kernel import Parameters
from hyetos.models.satellites.sampler.surface import MarsField
from hyetos.spatial.predictive_process import PredictiveProcess, spread_knots


def _tuned_chain(rows, columns):
    """Jobs that go on with a tuned chain, and its sites × pp-knots matrix in double precision."""
    design = Design(hy.SatelliteMerger(max_pixels=100_000), simulate_swaths(rows=rows, columns=columns).scene)
    kernel, rng = design.kernel(), np.random.default_rng(0)
    state = kernel.start(rng)
    now, values = Parameters.from_state(state), state["log_rain"]

    def sweeps(count):
        nonlocal values
        for _ in range(count):
            values = kernel._gibbs(now, values, kernel.field, rng)[0]

    def draws(count, tuning=False):
        nonlocal values
        for _ in range(count):
            values = kernel._advance(now, values, rng, tuning)[0]

    for index in range(kernel.field.ranges.size):
        kernel.field.at(index)  # set-up, done once for all chains
    draws(80, tuning=True)
    return {"sweep": sweeps, "draw": draws}, kernel.field.at(now.range_index).errors.basis.astype(float)


def speed():
    """A sweep updates every variable once. A stored draw is three sweeps and a Hamiltonian move.

    Rounds alternate between the jobs, so that all meet the same load; the median round counts.
    """
    (small, matrix), (large, tall) = _tuned_chain(80, 120), _tuned_chain(253, 380)
    vector = np.ones(matrix.shape[1])
    for job in small:
        rounds = []
        for _ in range(11):
            product = timed(lambda: [matrix @ vector for _ in range(200)])[0] / 200
            rounds.append((product, timed(partial(small[job], 60))[0] / 60, timed(partial(large[job], 8))[0] / 8))
        product, own, larger = np.transpose(rounds)
        print(f"a {job}: {np.median(own) * 1e3:.2f} ms, or {np.median(own / product):.1f} products with {matrix.shape}")
        print(f"  {len(tall) / len(matrix):.1f} times the sites cost {np.median(larger / own):.1f} times the time")


def _recover(seed):
    from arviz_stats.base import array_stats

    simulation, model = simulate_swaths(seed), hy.SatelliteMerger()
    seconds, fit = timed(lambda: model.fit(simulation.scene, seed=1))
    rain, estimate, rows = fit.predict(members=100), fit.estimates[0], {}
    posterior = estimate.groups["posterior"].sel(sensor="amsu")
    for name in (*simulation.parameters, "amount_count", "occurrence_count", "range_km"):
        draws = posterior[name].values.astype(float)
        interval = dict(zip(("5%", "median", "95%"), np.quantile(draws, [0.05, 0.5, 0.95]), strict=True))
        rows[name] = {"truth": simulation.parameters.get(name), **interval}
        rows[name] |= {"rhat": float(array_stats.rhat(draws)), "ess": float(array_stats.ess(draws))}

    # Each draw's expected rain in each cell, with the cell's own noise integrated out, since it would flatter R-hat.
    predictive, rhat = model.predictive(estimate.seen, estimate.groups), []
    cells = Sites.of_grid(simulation.scene.grids["tmi"], simulation.scene.plane)
    for chunk, local in predictive.locals(cells, np.arange(predictive.total)):
        wet = ndtr(local._replace(mean=local.mean + local.variance).probit(0)[0])
        expected = wet * np.exp(local.mean + local.variance / 2)
        rhat += list(array_stats.rhat(expected.T.reshape(chunk.size, *posterior["sill"].shape)))
    lower, upper = rain["expected_rain_quantile"].values[[0, -1]]
    truth = simulation.truth["expected_rain"].values
    return (
        f"seed {seed}: fitted in {seconds:.1f} s\n{pd.DataFrame(rows).T.astype(float).round(3)}\n"
        f"R-hat of the rain field: median {np.median(rhat):.3f}, 99% {np.quantile(rhat, 0.99):.3f}, "
        f"largest {max(rhat):.3f}; its 90% intervals cover {np.mean((lower < truth) & (truth < upper)):.3f}"
    )


def recovery():
    for seed in range(3):
        text, memory = isolated(_recover, seed)
        print(f"{text}\npeak memory {memory:.2f} GB\n")


def pixels():
    print(hy.cross_validate("satellites", simulate_swaths().scene, 5, hold_out="wet_pixels", chains=2))


def _study_data(name, rng):
    """§5.1. The paper omits its constants: here every β is 1, σ₀ = 0.1, and Ω₀ has 1 on its diagonal and 0.5 off it."""
    x = rng.random((1000, 4))
    if name == "A":
        return x, 1 + x @ rng.multivariate_normal(np.zeros(4), (np.eye(4) + 1) / 2) + rng.normal(0, 0.1, 1000)
    x1, x2, x3, x4 = x.T
    smooth = 1 + x1**5 + np.log(1 + x2**2) + x3 * np.sin(np.pi * x1**2) + (x3 - 0.75) ** 2 * x4
    return x, smooth + (x4 < 0.5) * (x4 - 0.2) ** 2 * np.exp(x2 + 3)


def _study_fit(x, y, new, max_terms, knots, rng, tune=600, draws=300):
    """Predictive draws at `new` from the merger's block for Y, here observed directly."""
    ladder, process, prior = Predictors.of(x), PredictiveProcess(spread_knots(x, knots)), MarsPrior(max_terms=max_terms)
    jumper = Jumper(ladder.scaled(x), ladder.knots, prior, (2.0, 0.01), moves=20)
    field = MarsField(jumper, process, process.distances(x), np.geomspace(0.25, 16, 13))
    bases = [process.basis(process.distances(new), km) for km in field.ranges]
    spline, index, predictions = Spline.from_prior(prior, jumper.knots, 1.0, rng), 6, []
    for sweep in range(tune + draws):
        index, jump = field.update(y, spline, index, rng)
        spline, (basis, correction) = jump.spline, bases[index]
        if sweep >= tune:
            mean = spline(ladder.scaled(new), jumper.knots) + basis @ jump.field
            predictions.append(rng.normal(mean, np.sqrt(jump.variance * correction)))
    return np.array(predictions)


def study():
    rivals = {"MARS, 30 pp-knots": (30, 30), **{f"{knots} pp-knots": (0, knots) for knots in (30, 60, 90)}}
    rng, rows = np.random.default_rng(0), []
    for name in "AB":
        x, y = _study_data(name, rng)
        for _ in range(10):
            test, train = np.split(rng.permutation(y.size), [y.size // 10])
            for label, settings in rivals.items():
                draws = _study_fit(x[train], y[train], x[test], *settings, rng)
                low, high = np.quantile(draws, [0.05, 0.95], axis=0)
                scores = np.abs(draws.mean(axis=0) - y[test]), high - low, (low < y[test]) & (y[test] < high)
                rows.append((name, label, *np.mean(scores, axis=1)))
    table = pd.DataFrame(rows, columns=["data", "model", "absolute error", "width90", "cover90"])
    print(table.groupby(["data", "model"], sort=False).mean().round(3))


def valparaiso():
    models = {name: hy.RawGrid(grid=name) for name in ("persiann_cdr", "chirps")} | {"merger": hy.SatelliteMerger()}
    rows = {}
    for name, model in models.items():
        seconds, result = timed(partial(validate, model, "valparaiso"))
        rows[name] = {**result.scores[["n", "rmse", "crps", "cover90", "bias_percent"]], "seconds": seconds}
    print(pd.DataFrame(rows).T.round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hy.DataWarning)
    parts = {part.__name__: part for part in (speed, recovery, pixels, study, valparaiso)}
    for wanted in sys.argv[1:] or parts:
        print(f"== {wanted}")
        parts[wanted]()
