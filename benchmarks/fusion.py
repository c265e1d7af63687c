"""RobustFusion: whether it keeps real storms, its errors against a known truth, and its samplers.

    python -m benchmarks.fusion storms [--published] [--fine] [--maps-only]
    python -m benchmarks.fusion simulated
    python -m benchmarks.fusion samplers [--seeds N] [--only SAMPLER ...]
    python -m benchmarks.fusion loo

For `storms` the radar is averaged to 12 km first. With --fine it stays at 1 km under a 12 km lattice.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks.protocol import load_scene, wettest
from benchmarks.timing import timed
from hyetos.data.sites import Sites
from hyetos.datasets.fusion import simulate_fusion
from hyetos.datasets.storm import simulate_storm
from hyetos.diagnostics.leave_one_out import refitted_log_probability
from hyetos.diagnostics.scores import summarise
from hyetos.inference.convergence import check_convergence
from hyetos.models.fusion.sampler.kernel import JITTER, FusionKernel

THESIS = hy.RobustFusion.published(input="raw")
SHORT = {"seed": 1, "draws": 100, "tune": 30, "chains": 1}
CELL_KM = 12
CELLS = 48


def storm_scene(name, fine=False):
    scene = wettest(load_scene(name), 10)
    if fine:
        return scene
    radar = scene.grids["radar"]
    # Whole blocks only, so that the coarse grid is regular.
    coarse = radar.coarsen(x=CELL_KM, y=CELL_KM, boundary="trim").mean().assign_attrs(radar.attrs)
    return hy.Scene(scene.gauges, {"radar": coarse})


def kept_shares(model, scene):
    """For each hour, the fused peak and total over the input's, where the radar sees."""
    rows = {}
    for time in scene.times:
        hour = scene.sel(time=time)
        radar = hour.field("radar")
        sites = Sites.of_grid(radar, hour.plane)[np.isfinite(radar.values).ravel()]
        fit = model.fit(hour, **SHORT | {"chains": 2})
        fused, given = (one.predict_step(sites, 0, 0, 1).mean for one in (fit, model.input.fit(hour, seed=1)))
        rhat = fit.estimates[0].convergence.rhat_max
        rows[time] = {"peak": fused.max() / given.max(), "total": fused.sum() / given.sum(), "rhat": rhat}
    return pd.DataFrame(rows).T


def held_out(model, scenes):
    """The scores of the input and of the fusion, for each set and pooled."""
    scores = {}
    for label, one in {"input": model.input, "fused": model}.items():
        rows = {name: hy.cross_validate(one, scene).predictions for name, scene in scenes.items()}
        rows["pooled"] = pd.concat(rows.values())
        scores |= {(name, label): summarise(table) for name, table in rows.items()}
    return pd.DataFrame(scores).T.sort_index()[["n", "rmse", "crps", "cover90", "bias_percent"]]


def storms(options):
    model = (hy.RobustFusion.published if options.published else hy.RobustFusion)(cell_km=CELL_KM)
    scenes = {name: storm_scene(name, options.fine) for name in ("nrw", "germany")}
    for name, scene in scenes.items():
        print(name, kept_shares(model, scene).round(3).to_string(), sep="\n", flush=True)
    if not options.maps_only:
        print(held_out(model, scenes).round(3).to_string())


def rmse(rain, truth):
    return float(np.sqrt(np.nanmean((rain["precip_mean"].values - truth.values) ** 2)))


def with_outliers(model, world, /, **sampling):
    """The RMSE of the input, NN and NT, where 3% of the input's cells read far too much."""
    scene, truth = simulate_fusion(world, errors="NN", outliers=0.03)
    models = {"input": model.input} | {errors: replace(model, errors=errors) for errors in ("NN", "NT")}
    return {label: rmse(one.fit(scene, **SHORT | sampling).predict(), truth) for label, one in models.items()}


def on_a_storm(model, seed):
    """RMSEs, and the 90% cover of the members' means over squares in which the input has rain."""
    scene, truth = simulate_storm(seed, gauges=60, cells=CELLS)
    rain, given = model.fit(scene, **SHORT).predict(members=60), model.input.fit(scene).predict()
    row = {"input rmse": rmse(given, truth), "fused rmse": rmse(rain, truth)}
    for side in (1, 4, 12, CELLS):
        members, true, wet = (
            values.coarsen(x=side, y=side).mean().values[0] for values in (rain["precip"], truth, given["precip_mean"])
        )
        lower, upper = np.quantile(members, [0.05, 0.95], axis=0, method="weibull")
        row[f"cover {100 * side / CELLS:.0f} km"] = ((lower <= true) & (true <= upper))[wet > 0.1].mean()
    return row


def show(rows):
    means = {label: pd.DataFrame(runs).mean() for label, runs in rows.items()}
    print(pd.DataFrame(means).T.round(2).to_string(), flush=True)


def simulated(options):
    forms = {"published": THESIS, "local": hy.RobustFusion(input="raw")}
    show({label: [with_outliers(model, seed) for seed in range(3)] for label, model in forms.items()})
    inputs = {name: hy.RobustFusion(input=name, cell_km=8) for name in ("ridw", "raw")}
    show({label: [on_a_storm(model, seed) for seed in range(10)] for label, model in inputs.items()})


def as_printed(problem):
    """Equations 5.2 to 5.7 under nutpie, with a sparse ICAR and the gauges' correlation factorised once."""
    import pymc as pm

    whitener = np.linalg.inv(np.linalg.cholesky(problem.correlation + JITTER * np.eye(problem.readings.size)))
    start = problem.input + np.random.default_rng(0).normal(0, 0.1, problem.input.size)
    with pm.Model():
        own = {name: prior.declare(name) for name, prior in problem.priors.items()}
        field = hy.inference.ICAR("field", problem.lattice, own["field_variance"] ** 0.5, centre=start)
        variance = pm.LogNormal("variance", own["alpha0"] + own["alpha1"] * field, 1)
        pm.StudentT("input", nu=own["input_nu"], mu=field, sigma=variance**0.5, observed=problem.input)
        at_gauges = pm.Normal("at_gauges", field[problem.cell], own["support_variance"] ** 0.5)
        pm.Normal("precip", whitener @ at_gauges, own["gauge_variance"] ** 0.5, observed=whitener @ problem.readings)
        return pm.sample(500, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)


def seconds_per_draw(cells):
    kernel = FusionKernel(replace(THESIS, cell_km=CELL_KM).prepare(simulate_fusion(cells=cells).scene)[0].problem)
    return timed(lambda: kernel.run(np.random.default_rng(0), 10, 20), repeats=3)[0] / 30


def samplers(options):
    """Whole fits at their default lengths. R-hat and ESS are the worst of the parameters and the field."""
    small, large = seconds_per_draw(726), seconds_per_draw(7260)
    print(f"a draw: {1e3 * small:.1f} ms on 726 cells, {1e3 * large:.1f} ms on 7,260 ({large / small:.1f} times)")
    scene = simulate_fusion().scene
    problem = THESIS.prepare(scene)[0].problem

    def run(sampler, seed):
        return as_printed(problem) if sampler == "printed" else THESIS.fit(scene, seed=seed, sampler=sampler).idata

    for sampler in options.only:
        for seed in range(1, 1 + (options.seeds if sampler == "nuts+nu" else 1)):
            seconds, idata = timed(lambda sampler=sampler, seed=seed: run(sampler, seed))
            posterior = idata["posterior"].to_dataset()
            figures = check_convergence(posterior[[*problem.scalar_names, "field"]], idata["sample_stats"].to_dataset())
            medians = ", ".join(f"{name} {float(posterior[name].median()):.3g}" for name in problem.scalar_names)
            print(f"{sampler}, seed {seed}: {seconds:.0f} s, {figures}\n  {medians}", flush=True)


def loo_against_refits(model, scene, **sampling):
    """For each gauge, the log probability by `az.loo` and by a fit without it, and Pareto k."""
    import arviz as az

    fit = model.fit(scene, seed=1, **sampling)
    result = az.loo(fit.idata, pointwise=True)
    exact = [refitted_log_probability(fit, reading) for reading in range(result.elpd_i.size)]
    return pd.DataFrame({"loo": result.elpd_i, "refits": exact, "k": result.pareto_k})


def loo(options):
    for seed in range(3):
        table = loo_against_refits(hy.RobustFusion(), simulate_storm(seed, gauges=24, cells=12).scene)
        gaps, flagged = table["loo"] - table["refits"], table["k"] > 0.7
        print(
            f"az.loo {table['loo'].sum():.1f}, refits {table['refits'].sum():.1f}; {flagged.sum()} gauges have k > 0.7;"
            f" the others differ by {gaps[~flagged].sum():.2f} in all, and {gaps[~flagged].abs().max():.2f} at most",
            flush=True,
        )


def main():
    parts = {part.__name__: part for part in (storms, simulated, samplers, loo)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--fine", action="store_true")
    parser.add_argument("--maps-only", action="store_true", help="skip the cross-validation")
    parser.add_argument("--seeds", type=int, default=3, help="of nuts+nu")
    parser.add_argument("--only", nargs="+", default=[*THESIS.samplers, "printed"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[options.part](options)


if __name__ == "__main__":
    main()
