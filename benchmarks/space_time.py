"""SpaceTimeField on whole records: held-out totals, filled gaps, simulated catchments, and speed.

python -m benchmarks.space_time [totals] [gaps] [catchments] [seasons] [nrw] [lima]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks import peers
from benchmarks.protocol import load_scene
from benchmarks.timing import timed
from hyetos.diagnostics.scores import score_readings, summarise
from hyetos.fitting.prediction import Prediction

MODEL, MEMBERS = hy.SpaceTimeField(), 200
SERIES = {
    "lima": slice("2015-01-26", "2015-03-11"),
    "valparaiso": slice("1983-06-01", "1983-07-31"),
    "nrw": slice(None),
    "openrainer": slice("2022-08-17", "2022-08-19"),
    "colorado": slice(None),
}


def _members(model, scene, sites, count=MEMBERS):
    """(steps, members, sites), from the chains that a fold gets. SpaceTimeField's are its default ones."""
    fit = model.fit(scene, seed=1, **model.fold_defaults)
    return np.array([fit.predict_step(sites, step, count, 1).members for step in range(scene.step_count)])


def _scores(observed, members):
    prediction = Prediction(members.mean(axis=0), members=members)
    return score_readings(observed, prediction, np.random.default_rng(0))


def _shown(tables):
    scores = summarise(pd.concat(tables))
    return f"CRPS {scores['crps']:#.3g}, cover {scores['cover90']:.3f} of {scores['n']:.0f}"


def totals(names=SERIES, model=MODEL):
    """Each fold is held out in turn. Each member is summed over the readings of a gauge that has 80% of them."""
    for name in names:
        scene, steps, sums = load_scene(name).sel(time=SERIES[name]), [], []
        fold = np.arange(scene.gauges.sizes["station"]) % 5
        count = MEMBERS * (
            5 if fold.size < 100 else 1
        )  # one gauge of few, near its interval's end, moves the cover far
        for held in (fold == k for k in range(5)):
            members = _members(model, scene.take_stations(np.flatnonzero(~held)), scene.gauge_sites[held], count)
            observed = scene.readings[:, held]
            read = np.isfinite(observed)
            steps.append(_scores(observed[read], members.swapaxes(0, 1)[:, read]))
            whole, summed = read.mean(axis=0) >= 0.8, np.where(read[:, None], members, 0).sum(axis=0)
            sums.append(_scores(np.nansum(observed, axis=0)[whole], summed[:, whole]))
        print(f"{name}: steps {_shown(steps)}; totals {_shown(sums)}", flush=True)


def gaps(model=MODEL):
    """Each random fifth of the readings is blanked in turn, and predicted from the rest."""
    scene = load_scene("lima").sel(time=SERIES["lima"])
    turn = np.random.default_rng(0).integers(5, size=scene.readings.shape)
    for one in (model, hy.CensoredField()):
        tables = []
        for blank in ((turn == k) & np.isfinite(scene.readings) for k in range(5)):
            holed = scene.with_readings(np.where(blank, np.nan, scene.readings))
            members = _members(one, holed, scene.gauge_sites).swapaxes(0, 1)
            tables.append(_scores(scene.readings[blank], members[:, blank]))
        print(f"gaps, {type(one).__name__}: {_shown(tables)}", flush=True)


def catchments(storms=20, cells=32, steps=12):
    """The totals of squares over a moving storm, with randomised ranks."""
    rng, inside = np.random.default_rng(0), {side: [] for side in (cells // 8, cells // 4, cells // 2)}
    for seed in range(storms):
        scene, truth = hy.datasets.simulate_storm(seed, gauges=40, cells=cells, steps=steps, speed=15)
        members = MODEL.fit(scene, seed=1).predict(members=100)["precip"].sum("time")
        for side, found in inside.items():
            drawn, true = (values.coarsen(x=side, y=side).mean().values for values in (members, truth.sum("time")))
            rank = (drawn < true).sum(axis=0) + rng.random(true.shape) * ((drawn == true).sum(axis=0) + 1)
            found += list((np.abs(rank / 101 - 0.5) < 0.45)[true > 0.1])
    for side, found in inside.items():
        print(f"{100 * side / cells:.0f} km: {np.mean(found):.3f} of {len(found)} wet squares")


def speed(name, peer, turns):
    """A fit and all maps of all steps, against the peer's map of each step with five wet gauges.

    A shared machine's pace drifts, so both take turns, and each one's times are averaged.
    """
    scene = load_scene(name)
    wet = scene.find_steps(scene.times[(scene.readings > 0).sum(axis=1) >= 5])
    MODEL.fit(scene.take_steps(wet[:2]), draws=4, tune=10, chains=1).predict()
    peer(scene.step(wet[0]))
    seconds = []
    for _ in range(turns):
        fitting, fit = timed(partial(MODEL.fit, scene, seed=1))
        seconds.append([fitting, timed(fit.predict)[0], timed(lambda: [peer(scene.step(step)) for step in wet])[0]])
    (fitting, mapping, theirs), found = np.mean(seconds, axis=0), fit.estimates[0].convergence
    print(
        f"{name}: fit {fitting:.1f} s, maps {mapping:.1f} s, peer {theirs:.1f} s for {wet.size} steps: "
        f"{(fitting + mapping) / theirs:.2f} ×; R-hat {found.rhat_max:.3f}, ESS {found.ess_bulk_min:.0f}",
        flush=True,
    )


def seasons():
    catchments(storms=12, cells=16, steps=48)


def nrw():
    speed("nrw", peers.mergeplg_ked_map, turns=1)


def lima():
    speed("lima", lambda step: peers.pykrige_ked(step, peers._cells(step)[0]), turns=5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (totals, gaps, catchments, seasons, nrw, lima)}
    for wanted in sys.argv[1:] or parts:
        parts[wanted]()
