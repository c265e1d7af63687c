"""No run loses a file: not by its choice of names, a full disk, a second run or a signal."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.archive import steps, stores
from hyetos.cli import main
from hyetos.products import export

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.skipif(os.name != "posix", reason="needs POSIX")]

RAW = ["merge", "--model", "raw", "--grid", "radar=radar/*.nc"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(hy.__file__).parents[1]))
    cells = {"lat": np.linspace(50, 51, 90), "lon": np.linspace(7, 8, 90)}
    times = pd.date_range("2024-07-01", periods=3, freq="h")
    rain = xr.DataArray(np.random.default_rng(0).random((3, 90, 90)), {"time": times, **cells}, name="precip")
    Path("radar").mkdir()
    for step in range(3):
        rain[[step]].to_netcdf(f"radar/{step}.nc", engine="h5netcdf")
    stations = pd.DataFrame({"station": list("abc"), "lon": [7.1, 7.5, 7.9], "lat": [50.1, 50.9, 50.5]})
    stations.to_csv("stations.csv", index=False)
    stations[["station"]].merge(pd.DataFrame({"time": times, "precip": 1.0}), "cross").to_csv("g1.csv", index=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(arguments))
    return stopped.value.code, "".join(capsys.readouterr())


GAUGES = ["--gauges", "g?.csv", "--read", "gauges.stations=stations.csv"]


@pytest.mark.parametrize(
    "arguments",
    [
        [*RAW, "--out", "radar/1.nc"],
        [*RAW, "--out", "link.nc"],
        [*RAW, *GAUGES, "--out", "g1.csv"],
        [*RAW, *GAUGES, "--out", "stations.csv"],
        [*RAW, *GAUGES, "--out", "a.nc", "--report", "g1.csv"],
        [*RAW, "--at", "stations.csv", "--out", "stations.csv"],
        ["compare", *GAUGES, "--out", "stations.csv"],
    ],
)
def test_an_output_never_replaces_an_input(arguments, capsys):
    os.link("radar/2.nc", "link.nc")
    before = contents()
    status, printed = run(capsys, *arguments)
    assert status == 2 and "also an input" in printed and contents() == before


def test_the_files_of_several_steps_are_named_and_guarded(capsys):
    assert "Wrote 3 files, t_20240701T000000.tif to t_20240701T020000.tif" in run(capsys, *RAW, "--out", "t.tif")[1]
    for outputs in (["--out", "t.tif"], ["--out", "a.nc", "--geotiff", "t.tif"]):
        status, printed = run(capsys, "merge", "--model", "raw", "--grid", "r=t_*.tif", *outputs)
        assert status == 2 and "t_20240701T000000.tif is also an input" in printed


def test_the_library_guards_its_inputs_too():
    before = contents()
    with xr.open_dataset("radar/0.nc", engine="h5netcdf") as opened:
        for source in ("radar/*.nc", opened, hy.read_grid("radar/*.nc", period="2h", label="start")):
            scene = hy.Scene(grids={"radar": source})
            fit = hy.RawGrid().fit(scene)
            for write in (lambda out: hy.merge("raw", scene, out), fit.save, lambda out: hy.write(fit.predict(), out)):  # noqa: B023
                with pytest.raises(hy.InputError, match="also an input"):
                    write("radar/0.nc")
    assert contents() == before
    fit.save("fit.nc")
    assert str(Path.cwd()).encode() not in Path("fit.nc").read_bytes()


def test_a_full_disk_gives_one_line_and_leaves_the_old_file():
    script = f"""
import contextlib, io, json, resource
import hyetos as hy
from hyetos.cli import main

fit = hy.RawGrid().fit(hy.Scene(grids={{"radar": "radar/*.nc"}}))
results = []
for limit in (500, 20_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    for out in ("old.nc", "old.csv", "old.tif", f"{{limit}}.zarr"):
        with contextlib.redirect_stderr(io.StringIO()) as errors:
            try:
                main({RAW} + ["--time", "2024-07-01T01:00", "--out", out])
            except SystemExit as stop:
                results.append([stop.code, errors.getvalue().strip()])
    for write in (fit.save, lambda out: hy.write(fit.predict(), out)):
        try:
            write("old.nc")
        except OSError as error:
            results.append([1, f"Error: {{error}}"])
print(json.dumps(results))
"""
    old = [Path(f"old.{suffix}") for suffix in ("nc", "csv", "tif")]
    for path in old:
        path.write_text("good")
    # Without -B, Python 3.13.0 would leave truncated bytecode behind.
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, check=True)
    results = json.loads(done.stdout)
    assert len(results) == 12 and done.stderr == ""
    for status, line in results:
        assert status == 1 and line.startswith("Error: Cannot write") and "\n" not in line
    assert [path.read_text() for path in old] == ["good"] * 3 and not list(Path().glob(".*"))
    assert (
        hy.merge(
            "raw", hy.Scene(grids={"radar": "radar/*.nc"}), "20000.zarr", time="2024-07-01T01:00", resume=True
        ).merged
        == 1
    )


def test_the_csv_limit_is_checked_before_the_work(monkeypatch):
    scene, calls, real = (
        hy.Scene(hy.read_gauges("g1.csv", stations="stations.csv"), {"r": "radar/*.nc"}),
        [],
        steps.fit_scene,
    )
    monkeypatch.setattr(steps, "fit_scene", lambda *given: calls.append(1) or real(*given))
    for model, limit, fitted in (("kriging", 100_000, 0), ("ok", 30_000, 1)):
        monkeypatch.setattr(export, "MAX_CSV_VALUES", limit)
        with pytest.raises(hy.InputError, match="for CSV"):
            hy.merge(model, scene, "rain.csv")
        assert len(calls) == fitted


@contextmanager
def slow_run(*arguments):
    """A merge in a process group of its own, whose second step never ends."""
    Path("slow.py").write_text("""
import pathlib, sys, time
from hyetos.archive.steps import StepWork
from hyetos.cli import main

def slowly(work, given, real=StepWork.__call__):
    if given.source.times[0].hour:
        pathlib.Path("waiting").touch()
        time.sleep(120)
    return real(work, given)

StepWork.__call__ = slowly
if __name__ == "__main__":
    main(sys.argv[1:])
""")
    with subprocess.Popen(
        [sys.executable, "slow.py", *RAW, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not Path("waiting").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(capsys):
    with slow_run("--out", "rain.zarr"):
        for more in ([], ["--resume"]):
            status, printed = run(capsys, *RAW, "--out", "rain.zarr", *more)
            assert status == 2 and "Another run is writing" in printed
    assert "2 step(s) merged, 1 kept" in run(capsys, *RAW, "--out", "rain.zarr", "--resume")[1]
    assert not list(Path().glob(".*"))


def test_a_terminated_run_leaves_nothing_behind():
    with slow_run("--out", "rain.nc") as process:
        assert list(Path().glob(".rain*"))
        process.terminate()
        assert process.communicate(timeout=60)[1].strip().startswith("Stopped by SIGTERM. rain.nc is as it was")
    assert process.returncode == 143 and not list(Path().glob("*rain*"))


@pytest.mark.slow
def test_an_interrupt_with_workers_says_how_to_resume():
    with slow_run("--out", "rain.zarr", "--workers", "1") as process:
        os.killpg(process.pid, signal.SIGINT)
        (line,) = process.communicate(timeout=60)[1].strip().splitlines()
    assert process.returncode == 130 and "--resume" in line


def test_a_lost_scheduler_says_how_to_resume(capsys, monkeypatch):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        real = stores.ZarrStore.mark
        monkeypatch.setattr(stores.ZarrStore, "mark", lambda *given, **more: (real(*given, **more), cluster.close()))
        status, printed = run(capsys, *RAW, "--out", "rain.zarr", "--scheduler", cluster.scheduler_address)
    (line,) = printed.strip().splitlines()
    assert status == 1 and "scheduler was lost" in line and "--resume" in line


def test_compiled_code_needs_no_writable_installation_or_home(tmp_path):
    # A file in the way stops even the administrator, whom permissions do not.
    package = shutil.copytree(Path(hy.__file__).parent, "site/hyetos", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in Path(package).rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    script = "import hyetos.spatial.small_algebra, pytensor; print(pytensor.config.base_compiledir)"
    environment = {"PYTHONPATH": "site", "HOME": str(tmp_path / "g1.csv"), "TMPDIR": str(tmp_path), "PATH": os.defpath}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith(str(tmp_path / "hyetos-cache")), done.stderr
    assert list(tmp_path.glob("hyetos-cache-*/numba/*"))
