"""Whether RobustFusion keeps the storm: its peak, total and held-out scores against its input's, at 12 km.

    python -m benchmarks.fusion_storm [--published] [--fine] [--maps-only]

The radar is averaged to 12 km first. With --fine it stays at 1 km under a 12 km lattice, and maps are compared there.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks.protocol import load_scene, wettest
from hyetos.data.sites import Sites
from hyetos.diagnostics.scores import summarise

CELL_KM = 12
SHORT = {"chains": 2, "draws": 100, "tune": 30}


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
        fit = model.fit(hour, seed=1, **SHORT)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--fine", action="store_true")
    parser.add_argument("--maps-only", action="store_true", help="skip the cross-validation")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    model = (hy.RobustFusion.published if options.published else hy.RobustFusion)(cell_km=CELL_KM)
    scenes = {name: storm_scene(name, options.fine) for name in ("nrw", "germany")}
    for name, scene in scenes.items():
        print(name, kept_shares(model, scene).round(3).to_string(), sep="\n", flush=True)
    if not options.maps_only:
        print(held_out(model, scenes).round(3).to_string())


if __name__ == "__main__":
    main()
