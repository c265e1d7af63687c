"""The accuracy table: Hyetos and its peers on the held-out gauges of every real data set.

python -m benchmarks.accuracy [SET]... [--only ROW]... [--workers N]
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hyetos as hy
from benchmarks import peers
from benchmarks.forest import PooledForest
from benchmarks.protocol import SETS, validate
from hyetos.diagnostics.scores import summarise
from hyetos.fitting.contracts import Model
from hyetos.fitting.prediction import Prediction

MEMBERS = 1000
RADAR_SETS = ("nrw", "germany", "openmrg")
GRID_SETS = (*RADAR_SETS, "valparaiso", "lima")
SERIES = ("nrw", "openmrg", "openrainer", "valparaiso", "colorado", "lima")
DRIFT_SETS = (*GRID_SETS, "sic97", "colorado")


@dataclass(frozen=True, kw_only=True, repr=False)
class Peer(Model):
    """A function of `peers` under our cross-validation. Where it gives no value, the first grid stands in."""

    function: str

    def estimate(self, scene, sampling):
        return {}

    def predict_sites(self, scene, groups, sites, request):
        mean, sd = getattr(peers, self.function)(scene, sites)
        if scene.grids:
            mean = np.where(np.isfinite(mean), mean, scene.layer(next(iter(scene.grids)), sites))
        if sd is None:
            return Prediction(np.maximum(mean, 0))
        return Prediction.from_normal(mean, sd, request, scene.observations().wet_threshold)


ROWS = {
    "CensoredField": (hy.CensoredField(), SETS),
    "SpaceTimeField": (hy.SpaceTimeField(), SERIES),
    "KrigingBlend": (hy.KrigingBlend(), SETS),
    "raw grid": (hy.RawGrid(), GRID_SETS),
    "PyKrige OK": (Peer(function="pykrige_ok"), SETS),
    "PyKrige KED": (Peer(function="pykrige_ked"), DRIFT_SETS),
    "PyKrige OK, weighted": (Peer(function="pykrige_ok_weighted"), SETS),
    "PyKrige KED, weighted": (Peer(function="pykrige_ked_weighted"), DRIFT_SETS),
    "wradlib Add": (Peer(function="wradlib_add"), GRID_SETS),
    "wradlib Mixed": (Peer(function="wradlib_mixed"), GRID_SETS),
    "mergeplg KED": (Peer(function="mergeplg_ked"), RADAR_SETS),
    "mergeplg additive": (Peer(function="mergeplg_additive"), RADAR_SETS),
    "random forest": (Peer(function="random_forest"), SETS),
    "pooled forest": (PooledForest(), SETS),
}


def cells(rows):
    scores, wettest = summarise(rows), summarise(rows[rows["mean"] >= rows["mean"].quantile(0.9)])
    return {
        "RMSE / CRPS, mm": f"{scores['rmse']:#.3g} / {scores['crps']:#.3g}",
        "90% cover: all / wettest tenth of the predictions": f"{scores['cover90']:.3f} / {wettest['cover90']:.2f}",
        "Readings": f"{scores['n']:.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--only", action="append", choices=ROWS)
    parser.add_argument("--workers", type=int)
    options, found = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in options.sets:
        for label in options.only or ROWS:
            model, sets = ROWS[label]
            if name in sets:
                found[label, name] = cells(
                    validate(model, name, members=MEMBERS, seed=1, workers=options.workers).predictions
                )
                print(name, label, *found[label, name].values(), sep=" | ", flush=True)
    for title, column in pd.DataFrame(found).T.items():
        table = column.unstack().reindex(index=options.only or list(ROWS), columns=options.sets).fillna("")
        lines = [[title, *table], ["---"] * (len(options.sets) + 1), *table.itertuples()]
        print("", *(f"| {' | '.join(line)} |".replace("nan / nan", "") for line in lines), sep="\n")


if __name__ == "__main__":
    main()
