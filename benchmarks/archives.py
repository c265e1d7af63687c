"""How merging scales with workers, steps, gauges and cells.

python -m benchmarks.archives [workers] [steps] [record] [gauges] [cells] [approximation]

`workers` is measured by the clock, so it needs two idle cores.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

import hyetos as hy
from benchmarks.protocol import load_scene, validate
from benchmarks.timing import isolated, timed

MODELS = {"KrigingBlend": hy.KrigingBlend, "CensoredField": hy.CensoredField}


def separate_scheduler(stack, folder):
    """The address of a scheduler with two workers, started by Dask's own commands."""
    import json

    contact = folder / "scheduler.json"
    common = ["--scheduler-file", str(contact), "--host", "127.0.0.1", "--no-dashboard"]
    commands = [
        ["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"],
        *[["worker", "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"]] * 2,
    ]
    for command in commands:
        process = subprocess.Popen([sys.executable, "-m", "dask", *command, *common], stderr=subprocess.DEVNULL)
        stack.enter_context(process)
        stack.callback(process.terminate)
        while not (contact.exists() and contact.stat().st_size):
            time.sleep(0.2)
    return json.loads(contact.read_text())["address"]


def workers():
    """KrigingBlend on all 47 nrw hours, with the start of the cluster included."""
    scene, seconds = load_scene("nrw"), {}
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        runs = {"one worker": {"workers": 1}, "two workers": {"workers": 2}, "one process": {}, "scheduler": None}
        for label, options in runs.items():
            options = {"scheduler": separate_scheduler(stack, folder)} if options is None else options
            start = time.perf_counter()
            summary = hy.merge("kriging", scene, folder / f"{label}.zarr", seed=1, **options)
            seconds[label] = time.perf_counter() - start
            equal = xr.open_zarr(summary.path).equals(xr.open_zarr(folder / "one worker.zarr"))
            print(f"{label:12} {summary.merged} steps, {seconds[label]:.0f} s, equal: {equal}", flush=True)
    print(f"two workers are {seconds['one worker'] / seconds['two workers']:.2f} times as fast as one")


def merge_from_files(folder, count, model, options):
    warnings.simplefilter("ignore")
    scene = hy.Scene(Path(folder, f"gauges{count}.nc"), {"radar": Path(folder, f"radar{count}.nc")})
    hy.merge(model, scene.sel(time=scene.times[:2]), Path(folder, f"warm{count}.zarr"), seed=1, **options)
    return timed(lambda: hy.merge(model, scene, Path(folder, f"{count}.zarr"), seed=1, **options))[0]


def steps(counts=(20, 200), model="kriging", cells=150, **options):
    scene = hy.datasets.simulate_storm(steps=max(counts), cells=cells).scene
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            for name, data in (("gauges", scene.gauges), ("radar", scene.grids["radar"])):
                data.isel(time=slice(count)).to_netcdf(Path(folder, f"{name}{count}.nc"), engine="h5netcdf")
        (short, low), (long, high) = (isolated(merge_from_files, folder, count, model, options) for count in counts)
    print(f"{counts} steps: {short:.1f} s and {long:.1f} s ({long / short:.1f} ×), {low:.2f} GB and {high:.2f} GB")


def record():
    """Both outlast the sample that is learnt from. One short chain keeps that fixed cost from hiding the rest."""
    steps((80, 800), "space-time", cells=64, chains=1, draws=32, tune=20)


def fit_and_map(label, gauges, cells, members=0):
    warnings.simplefilter("ignore")
    model = MODELS[label](elevation=False)
    model.fit(hy.datasets.simulate_storm(gauges=520).scene, draws=10, tune=10, chains=1).predict(members=1)
    scene = hy.datasets.simulate_storm(gauges=gauges, cells=cells).scene
    return timed(lambda: model.fit(scene, seed=1, chains=1).predict(members=members))[0]


def gauges():
    """One default chain, and maps of 90,000 cells."""
    for label in MODELS:
        (few, _), (many, memory) = (isolated(fit_and_map, label, count, 300) for count in (1000, 10_000))
        print(f"{label}: {few:.1f} s for 1,000 gauges, {many:.1f} s for 10,000 ({many / few:.1f} ×), {memory:.2f} GB")


def cells():
    for label in MODELS:
        seconds, memory = isolated(fit_and_map, label, 300, 1000, 100)
        print(f"{label}: 100 members on a million cells take {seconds:.0f} s and {memory:.2f} GB", flush=True)


def approximation():
    """The exact censored field would take hours on germany, so four times the neighbours stand in for it."""
    for label, reference in (("KrigingBlend", None), ("CensoredField", 60)):
        near, far = (
            validate(model, "germany", members=4000).scores["crps"]
            for model in (MODELS[label](), MODELS[label](neighbours=reference))
        )
        print(f"{label}: CRPS {near:.4f}, and {far:.4f} with neighbours={reference}: {near / far - 1:+.1%}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (workers, steps, record, gauges, cells, approximation)}
    for wanted in sys.argv[1:] or parts:
        parts[wanted]()
