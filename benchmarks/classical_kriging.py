"""Local kriging of the wettest step's whole grid, beside wradlib and mergeplg. Each job has its own process.

    python -m benchmarks.classical_kriging [nrw|germany]... [--without PEER]...

Every KED job has 12 neighbours and starts from the loaded scene, so it includes the map projection. Ours runs
through `fit` and `predict`, and also gives quantiles and the probability of rain. Imports are not timed.
"""

import argparse
import importlib
import warnings

import hyetos as hy
from benchmarks import peers
from benchmarks.protocol import load_scene, wettest
from benchmarks.timing import isolated, timed

VARIOGRAM = {"family": "spherical", "sill": 0.7, "nugget": 0.3, "range_km": 30.0}
MODELS = {
    "KED": hy.KED(neighbours=12, **VARIOGRAM),
    "KED, fitted variogram": hy.KED(neighbours=12),
    "OK, 15 neighbours": hy.OK(neighbours=15, **VARIOGRAM),
    "DOE, 15 neighbours": hy.DOE(),
}
PEERS = {"wradlib": ("wradlib.ipol", peers.wradlib_ked_map), "mergeplg": ("mergeplg.merge", peers.mergeplg_ked_map)}


def measure(job, name):
    warnings.simplefilter("ignore")
    scene = wettest(load_scene(name))
    if job in PEERS:
        module, krige = PEERS[job]
        importlib.import_module(module)
        return timed(lambda: krige(scene))[0]
    MODELS[job].fit(scene).predict(at=scene.gauges)  # loads compiled code
    return timed(lambda: MODELS[job].fit(scene).predict())[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["nrw", "germany"])
    parser.add_argument("--without", action="append", default=[], choices=PEERS, help="mergeplg needs 8 GB on germany")
    options = parser.parse_args()
    for name in options.sets:
        seconds = {}
        for job in (job for job in (*MODELS, *PEERS) if job not in options.without):
            seconds[job], memory = isolated(measure, job, name)
            base = "OK, 15 neighbours" if job.startswith(("OK", "DOE")) else "KED"
            ratio = seconds[job] / seconds[base]
            print(f"{name:8} {job:22} {seconds[job]:7.2f} s {memory:5.2f} GB {ratio:6.1f} × {base}", flush=True)


if __name__ == "__main__":
    main()
