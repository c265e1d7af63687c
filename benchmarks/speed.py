"""KrigingBlend and CensoredField beside their peers: whole maps, the sampler, and members.

python -m benchmarks.speed [nrw] [germany] [sampler] [members]
python -m benchmarks.speed start RELEASED_CHECKOUT

Compilation is not timed, and imports only in `start`. mergeplg needs 8 GB on germany.
"""

import importlib
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import hyetos as hy
from benchmarks import peers
from benchmarks.protocol import DATA, load_scene, wettest
from benchmarks.timing import isolated, timed
from hyetos.inference.convergence import check_convergence
from hyetos.models.kriging.design import Design

PEERS = {"mergeplg": ("mergeplg.merge", peers.mergeplg_ked_map), "wradlib": ("wradlib.ipol", peers.wradlib_ked_map)}
MODELS = {"KrigingBlend": hy.KrigingBlend(), "CensoredField": hy.CensoredField()}


def map_seconds(job, name):
    """A peer's map, or a default fit with its convergence check and all its maps."""
    warnings.simplefilter("ignore")
    scene, repeats = wettest(load_scene(name)), 2 if name == "nrw" else 1
    if job in PEERS:
        module, krige = PEERS[job]
        importlib.import_module(module)
        return timed(lambda: krige(scene), repeats)[0], ""
    MODELS[job].fit(hy.datasets.simulate_storm(gauges=520).scene, draws=10, tune=10, chains=1).predict()
    seconds, rain = timed(lambda: MODELS[job].fit(scene, seed=1).predict(), repeats)
    return seconds, f"R-hat {rain['rhat_max'].item():.3f}, ESS {rain['ess_bulk_min'].item():.0f}"


def maps(name):
    reference = {}
    for job in (*PEERS, *MODELS):
        (seconds, figures), memory = isolated(map_seconds, job, name)
        ratios = ", ".join(f"{seconds / other:.2f} × {peer}" for peer, other in reference.items())
        print(f"{name:8} {job:14} {seconds:6.1f} s {memory:5.2f} GB  {ratios}  {figures}", flush=True)
        reference |= {job: seconds} if job in PEERS else {}


def sampler(gauges=300):
    """The smallest bulk ESS per second, tuning included, with the same priors and data."""
    import nutpie
    import pymc as pm

    model, scene = hy.KrigingBlend(elevation=False), hy.datasets.simulate_storm(gauges=gauges).scene
    data = Design(model, scene)
    prior = data.prior
    with pm.Model() as declared:
        sill = pm.InverseGamma("sill", prior.shape, prior.scale)
        range_km, nugget = (
            pm.Truncated(name, pm.LogNormal.dist(np.log(one.median), one.log_sd), one.lower, one.upper)
            for name, one in (("range_km", prior.range_km), ("nugget", prior.nugget))
        )
        beta = pm.Normal("beta", prior.mean, sill**0.5 * prior.relative_sd)
        process = pm.gp.Marginal(
            mean_func=lambda _: data.at_gauges @ beta, cov_func=sill * pm.gp.cov.Matern12(2, ls=range_km / 3)
        )
        process.marginal_likelihood("precip", data.gauges.sites.xy, data.values, (sill * nugget) ** 0.5)
    compiled, rates = nutpie.compile_pymc_model(declared), {}
    model.fit(scene, draws=10)
    options = {"draws": 1000, "tune": 400, "chains": 2, "cores": 1, "seed": 1}
    jobs = {
        "gp.Marginal, nutpie": lambda: nutpie.sample(compiled, progress_bar=False, **options)["posterior"].to_dataset(),
        "collapsed": lambda: model.estimate(scene, model.sampling_options(**options))["posterior"],
    }
    for label, job in jobs.items():
        seconds, posterior = timed(job)
        rates[label] = check_convergence(posterior[["beta", "sill", "range_km", "nugget"]]).ess_bulk_min / seconds
        print(f"{label:20} {seconds:6.2f} s, {rates[label]:8.1f} ESS a second", flush=True)
    print(f"ratio: {rates['collapsed'] / rates['gp.Marginal, nutpie']:.0f}")


def members(count=50):
    """The cost of one more member of the wettest nrw hour, with set-up excluded on both sides."""
    import gstools

    scene = wettest(load_scene("nrw"))
    gauges, (cells, _) = scene.observations(), peers._cells(scene)
    kriging = gstools.krige.Ordinary(gstools.Exponential(2, len_scale=30), gauges.sites.xy.T, np.sqrt(gauges.precip))
    field = gstools.CondSRF(kriging)
    field(cells.xy.T, seed=0)
    theirs = timed(lambda: field(seed=1))[0]
    print(f"GSTools CondSRF {theirs:.2f} s a member")
    for label, model in MODELS.items():
        fit = model.fit(scene, seed=1)
        few, many = (timed(partial(fit.predict, members=n), 2)[0] for n in (1, count + 1))
        print(f"{label} {(many - few) / count:.3f} s a member: {theirs * count / (many - few):.0f} times faster")


def start(released, repeats=3):
    """A whole command for one small hour, with warm caches, here and in a checkout of the first release."""
    folder, least = DATA.resolve() / "openmrg_2015-07", {}
    inputs = ["--gauges", folder / "gauges.csv", "--grid", f"radar={folder / 'radar.nc'}", "--time", "2015-07-26T04:00"]
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "hyetos", "merge", *inputs, "--seed", "1", "--out", f"{scratch}/rain.nc"]
        for checkout in [Path(released).resolve(), Path(hy.__file__).parents[1]] * (repeats + 1):
            before = sum(os.times()[2:4])
            subprocess.run(command, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
            least[checkout] = min(least.get(checkout, np.inf), sum(os.times()[2:4]) - before)
    theirs, ours = least.values()
    print(f"released {theirs:.2f} s, now {ours:.2f} s: {ours / theirs:.2f} of it")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["start"]:
        sys.exit(start(sys.argv[2]))
    parts = {"nrw": partial(maps, "nrw"), "germany": partial(maps, "germany"), "sampler": sampler, "members": members}
    for wanted in sys.argv[1:] or parts:
        parts[wanted]()
