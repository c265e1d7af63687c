"""MoistureFlux and ASOADeK: the two-direction simulation, real mountains, and the samplers' speed.

python -m benchmarks.moisture_flux [simulated] [convergence] [accuracy] [speed]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import hyetos as hy
from benchmarks import protocol
from benchmarks.timing import timed
from hyetos.datasets.moisture_flux import simulate_mountain_rain
from hyetos.diagnostics.directions import direction_summary
from hyetos.diagnostics.gamma_choice import paired_difference
from hyetos.diagnostics.scores import summarise
from hyetos.inference.convergence import check_convergence

SCORES = ["rmse", "mae", "crps", "cover90"]
CONSTANT = hy.MoistureFlux(gamma=1e4)


def angular_error(degrees, truth):
    return np.abs((np.asarray(degrees) - np.asarray(truth) + 180) % 360 - 180)


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).T.to_string(float_format='{:.3g}'.format)}", flush=True)


def paired_table(predictions, reference):
    """Pooled scores, and each model's absolute error against that of the reference, station by station."""
    return {
        label: {**summarise(rows)[SCORES], **paired_difference(rows, predictions[reference])}
        for label, rows in predictions.items()
    }


def simulated(seeds=range(3)):
    worlds, recovery = [simulate_mountain_rain(seed) for seed in seeds], {}
    for gamma in (1, 8, 100, 1e4):
        rows = []
        for scene, _, truth in worlds:
            fit = hy.MoistureFlux(gamma=gamma).fit(scene, seed=1, chains=1)
            at_gauges = truth.sel(x=scene.gauges["x"], y=scene.gauges["y"], method="nearest")
            mapped = fit.predict(at=scene.dem[::4, ::4])["moisture_direction"]
            angles = fit.idata["posterior"]["direction"].values
            rows.append(
                {
                    "error at gauges": angular_error(direction_summary(fit)["mean"], at_gauges).mean(),
                    "error on the map": angular_error(mapped, truth[::4, ::4]).mean(),
                    "spread of the field": np.degrees(stats.circstd(angles, axis=-1)).mean(),
                }
            )
        recovery[f"gamma {gamma:g}"] = pd.DataFrame(rows).mean()
    show("Two directions, in degrees", recovery)

    def held_out(model):
        tables = [hy.cross_validate(model, world.scene, 10).predictions for world in worlds]
        return pd.concat(table.assign(station=f"{i}" + table["station"]) for i, table in enumerate(tables))

    models = {"gamma 1": hy.MoistureFlux(gamma=1), "gamma 8": hy.MoistureFlux(gamma=8), "ASOADeK": hy.ASOADeK()}
    show("Ten folds", paired_table({label: held_out(model) for label, model in models.items()}, "gamma 8"))


def real_scenes():
    folder = protocol.DATA / "colorado_newmexico_jja"
    summer = hy.Scene(hy.read_gauges(folder / "gauges.csv"), dem=hy.read_grid(folder / "dem.nc"))
    return {
        "colorado": (protocol.load_scene("colorado"), 5),
        "summer": (summer, 5),
        "sic97": (protocol.load_scene("sic97"), "split"),
    }


def convergence():
    """Default fits to all gauges, and their maps."""
    table = {}
    for name, (scene, _) in real_scenes().items():
        for step in range(scene.step_count):
            seconds, fit = timed(lambda one=scene.step(step): hy.MoistureFlux().fit(one, seed=1))  # noqa: B008
            map_seconds, rain = timed(fit.predict)
            posterior = fit.estimate_at(0).groups["posterior"]
            resultant = np.exp(1j * posterior["direction"].values).mean()
            table[f"{name} {step + 1}"] = {
                "R-hat": f"{rain['rhat_max'].item():.3f}",
                "ESS": round(rain["ess_bulk_min"].item()),
                "gain": posterior["windward_gain"].median().item(),
                "from": np.degrees(np.angle(resultant)) % 360,
                "resultant": abs(resultant),
                "largest mm": round(rain["precip_mean"].max().item()),
                "fit s": seconds,
                "map s": map_seconds,
            }
    show("Convergence", table)


def accuracy():
    models = {
        "MoistureFlux": hy.MoistureFlux(),
        "one direction": CONSTANT,
        "ASOADeK": hy.ASOADeK(),
        "ASOADeK, published": hy.ASOADeK.published(),
        "KED": hy.KED(),
    }
    for name, (scene, folds) in real_scenes().items():
        predictions = {label: hy.cross_validate(model, scene, folds).predictions for label, model in models.items()}
        show(name, paired_table(predictions, "one direction"))


def speed():
    """The smallest bulk ESS per CPU second, with tuning and without compilation, at 83 gauges."""
    import nutpie
    import pymc as pm

    model, options = hy.MoistureFlux(), {"draws": 300, "tune": 300, "chains": 2, "cores": 1}

    def under_nutpie(scene):
        compiled = nutpie.compile_pymc_model(model.build(scene))
        return lambda: nutpie.sample(compiled, seed=1, progress_bar=False, save_warmup=False, **options)["posterior"]

    def under_pymc_nuts(scene):
        with model.build(scene) as declared:
            run = {"step": pm.NUTS(), "model": declared, "progressbar": False, "compute_convergence_checks": False}
        pm.sample(2, tune=2, chains=1, **run)
        return lambda: pm.sample(random_seed=1, **run, **options)["posterior"]

    def under_the_kernel(scene):
        model.fit(scene, draws=10, tune=0, chains=1)
        return lambda: model.fit(scene, seed=1).estimate_at(0).groups["posterior"]

    colorado = protocol.load_scene("colorado")
    mountains = colorado.gauges["station"].values[np.argsort(colorado.gauge_sites.xy[:, 0])[:83]]
    scenes = {
        "simulated": simulate_mountain_rain().scene,
        "western Colorado, January": colorado.sel(time=colorado.times[0], station=mountains),
    }
    for name, scene in scenes.items():
        for prepare in (under_the_kernel, under_nutpie, under_pymc_nuts):
            seconds, posterior = timed(prepare(scene))
            draws = xr.Dataset({variable: posterior[variable] for variable in model.prior_text()})
            figures = check_convergence(model.monitored(draws))
            ess, rhat = figures.ess_bulk_min, figures.rhat_max
            print(
                f"{name}, {prepare.__name__}: {seconds:.1f} s, R-hat {rhat:.3f}, {ess / seconds:.2f} ESS a second",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (simulated, convergence, accuracy, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
