import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.cli import main
from hyetos.fitting.registry import MODELS

INPUTS = ["--gauges", "gauges.csv", "--grid", "radar=radar.nc"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder with a small storm's files, and returns its status, output and errors."""
    scene = hy.datasets.simulate_storm(1, gauges=25, cells=16, steps=3).scene
    monkeypatch.chdir(tmp_path)
    table = scene.gauges.to_dataframe().reset_index().replace({"S000": "=1+1"})
    table.to_csv("gauges.csv", index=False)
    table[["station", "x", "y"]].drop_duplicates()[::-1].to_csv("points.csv", index=False)
    scene.grids["radar"].to_netcdf("radar.nc", engine="h5netcdf")

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        return stopped.value.code, *capsys.readouterr()

    return call


def test_help_and_the_list_of_models_import_nothing_heavy():
    script = (
        "import sys, contextlib, hyetos.cli\n"
        "for words in (['--help'], ['merge', '--help'], ['compare', '--help'], ['models']):\n"
        "    with contextlib.suppress(SystemExit): hyetos.cli.main(words)\n"
        "assert not {'pymc', 'numba', 'xarray'} & set(sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(name in printed for name in MODELS)


def test_a_default_merge_imports_no_library_that_it_does_not_use(run):
    script = (
        "import sys, contextlib, hyetos.cli\n"
        "with contextlib.suppress(SystemExit): hyetos.cli.main()\n"
        "print({'matplotlib', 'dask', 'distributed', 'pymc', 'rich.progress'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, "merge", *INPUTS, "--time", "2000-06-01T13:00", "--out", "rain.nc"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "1 step(s) merged" in printed and printed.endswith("set()\n")


def test_the_demo_beats_its_radar_and_says_that_it_is_simulated(run, tmp_path):
    status, printed, _ = run("demo", "--out", "demo")
    radar, merged = (float(line.split()[-2]) for line in printed.splitlines() if line.startswith("RMSE"))
    assert status == 0 and merged < radar and "not real data" in printed
    assert (tmp_path / "demo/maps.png").exists() and "truth" in xr.load_dataset("demo/rain.nc")


def test_merge_equals_the_python_interface(run):
    options = ["--model", "kriging", "--set", "transform=log", "--set", "chains=2", "--seed", "4", "--members", "2"]
    assert run("merge", *INPUTS, *options, "--time", "2000-06-01T13:00", "--out", "rain.nc")[0] == 0
    with pytest.warns(hy.DataWarning):
        scene = hy.Scene("gauges.csv", {"radar": "radar.nc"}).sel(time="2000-06-01T13:00")
    expected = hy.KrigingBlend(transform="log").fit(scene, seed=4, chains=2).predict(members=2)
    np.testing.assert_array_equal(xr.load_dataset("rain.nc")["precip"], expected["precip"])


def test_points_keep_their_order_and_their_names_stay_text(run):
    assert run("merge", *INPUTS, "--model", "ked", "--at", "points.csv", "--out", "rain.csv")[0] == 0
    names = pd.read_csv("rain.csv")["station"][:25].tolist()
    assert names[0] == "S024" and names[-1] == "'=1+1"


def test_merge_writes_its_products_and_a_report(run, tmp_path):
    ring = [[8.5, 49.8], [9.2, 49.8], [9.2, 50.3], [8.5, 49.8]]
    feature = f'"properties": {{"name": "Nidda"}}, "geometry": {{"type": "Polygon", "coordinates": [{ring}]}}'
    (tmp_path / "basin.geojson").write_text(f'{{"type": "Feature", {feature}}}')
    products = ["--threshold", "1", "--catchments", "basin.geojson", "--catchments-out", "totals.csv"]
    files = ["--geotiff", "maps.tif", "--report", "report.html", "--out", "rain.nc"]
    assert run("merge", *INPUTS, "--model", "kriging", *products, *files)[0] == 0
    totals = pd.read_csv("totals.csv")
    np.testing.assert_allclose(totals["catchment_mean"], xr.load_dataset("rain.nc")["catchment_mean"][:, 0], rtol=1e-5)
    assert set(totals["catchment"]) == {"Nidda"} and len(list(tmp_path.glob("maps_*.tif"))) == 3
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(part in report for part in ("KrigingBlend", "All 3 steps have a map", "Wettest step: Suspect gauges"))


def test_a_failed_step_sets_the_status(run):
    table = pd.read_csv("gauges.csv")
    table.assign(precip=table["precip"].mask(table["time"] == table["time"][0])).to_csv("gauges.csv", index=False)
    status, _, errors = run("merge", *INPUTS, "--model", "ked", "--out", "rain.zarr")
    assert status == 1 and "2 step(s) merged, 1 failed" in errors


def test_compare_ranks_labelled_models_on_the_wettest_steps(run):
    models = ["--model", "ked", "--model", "steep=idw", "--set", "steep.power=4", "--model", "asoadek"]
    status, printed, _ = run("compare", *INPUTS, *models, "--wettest", "2", "--out", "table.csv")
    table = pd.read_csv("table.csv", index_col="model")
    assert status == 0 and "asoadek failed" in printed
    assert table.index.tolist() == ["ked", "steep", "asoadek"] and table.loc["ked", "n"] == 50


def test_the_version_is_shown(run):
    assert run("--version") == (0, f"hyetos {hy.__version__}\n", "")


RUN = """
gauges = "gauges.csv"
model = "idw"
out = "rain.nc"
time = [2000-06-01T13:00:00, "2000-06-01T14:00"]
resolution = 20
grid.radar = "absent.nc"
read.gauges.dayfirst = false
set = { power = 3 }

[compare]
model = { steep = "idw", ked = "ked" }
set.steep.power = 4
out = "table.csv"
"""


def test_flags_override_a_file_and_the_output_holds_a_file_that_repeats_the_run(run):
    Path("run.toml").write_text(RUN, encoding="utf-8-sig")
    flags = ["--config", "run.toml", "--grid", "radar.nc"]
    assert run("merge", *flags, "--set", "power=1", "--read", "radar.units=mm", "--at", "points.csv")[0] == 0
    rain = xr.load_dataset("rain.nc")
    assert dict(rain["precip_mean"].sizes) == {"time": 2, "station": 25}
    assert '"power": 1.0' in rain.attrs["settings"]
    recorded = tomllib.loads(rain.attrs["configuration"])
    assert recorded["read"] == ["gauges.dayfirst=false", "radar.units=mm"] and recorded["seed"] == rain.attrs["seed"]
    Path("again.toml").write_text(rain.attrs["configuration"])
    assert run("merge", "--config", "again.toml")[0] == 0
    xr.testing.assert_identical(xr.load_dataset("rain.nc"), rain)
    assert run("check", *flags)[0] == 0 and run("compare", *flags, "--folds", "2")[0] == 0
    assert set(pd.read_csv("table.csv")["model"]) == {"steep", "ked"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"colour = 1", "no option 'colour'"),
        (b"[compare]\nmembers = 1", "no option 'members' under [compare]"),
        (b"config = 'run.toml'", "no option 'config'"),
        (b"model = idw", "line 1"),
        (b"\xff\xfe", "not TOML"),
        (b"resume = 'yes'", "true or false"),
        (b"members = true", "must be N"),
        (b"members = [1, 2]", "one value"),
        (b"members = 'many'", "--members"),
        (b"[dem]\nfile = 'a.nc'", "cannot be a table"),
        (b"report = 'run.toml'", "also an input"),
        (None, "Cannot read run.toml"),
    ],
)
def test_a_bad_file_of_options_is_refused(tmp_path, monkeypatch, capsys, text, message):
    monkeypatch.chdir(tmp_path)
    if text:
        Path("run.toml").write_bytes(text)
    with pytest.raises(SystemExit, match="2"):
        main(["merge", "--config", "run.toml", "--out", "a.nc"])
    assert message in capsys.readouterr().err


def test_later_steps_are_merged_from_a_saved_fit(run):
    table = pd.read_csv("gauges.csv")
    last = table["time"] == table["time"].max()
    table[~last].to_csv("past.csv", index=False)
    table[last].to_csv("now.csv", index=False)
    Path("run.toml").write_text('model = "space-time"\ngrid = "radar.nc"\nset = {draws = 8, tune = 8, chains = 1}')
    merge = ["merge", "--config", "run.toml", "--out", "rain.nc"]
    assert run(*merge, "--gauges", "past.csv", "--save-fit", "fit.nc")[0] == 0
    later = [*merge, "--gauges", "now.csv", "--from-fit", "fit.nc"]
    assert run(*later)[0] == 0
    with pytest.warns(hy.DataWarning):
        expected = hy.load("fit.nc").extend(hy.Scene("now.csv", {"radar": "radar.nc"})).predict()
    np.testing.assert_array_equal(xr.load_dataset("rain.nc")["precip_mean"], expected["precip_mean"])
    for flags, message in [
        (["--model", "ked"], "not of 'ked'"),
        (["--set", "neighbours=4"], "another value of neighbours"),
        (["--draws", "9"], "has draws=8"),
        (["--save-fit", "fit.nc"], "also an input"),
    ]:
        status, _, errors = run(*later, *flags)
        assert status == 2 and message in errors


def test_the_default_model_points_to_space_time_on_a_long_record(run, monkeypatch):
    monkeypatch.setattr(sys.modules["hyetos.cli.merge"], "_LONG_RECORD", 3)
    merge = ["merge", *INPUTS, "--out", "a.nc", "--members", "20000"]  # refused just after the advice
    assert run(*merge)[2].count("--model space-time") == 1
    for flags in (["--model", "censored"], ["--time", "2000-06-01T13:00"]):
        assert "space-time" not in run(*merge, *flags)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["merge", "--gauges", "absent.csv", "--out", "a.nc"], "absent.csv"),
        (["merge", *INPUTS, "--out", "radar.nc"], "also an input"),
        (["merge", *INPUTS, "--out", "a.nc", "--model", "best"], "no model 'best'"),
        (["merge", *INPUTS, "--out", "a.nc", "--set", "colour=red"], "no setting 'colour'"),
        (["merge", *INPUTS, "--out", "a.nc", "--time", "2031-01-01"], "no time step"),
        (["merge", *INPUTS, "--out", "a.nc", "--members", "20000"], "limit"),
        (["compare", *INPUTS, "--set", "power=2"], "label of a --model"),
        (["compare", *INPUTS, "--min-wet", "99"], "No step has 99"),
        (["compare", *INPUTS, "--out", "a.xlsx"], ".csv"),
        (["compare", "--grid", "radar.nc"], "--gauges"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(run, arguments, message):
    status, _, errors = run(*arguments)
    assert status == 2 and message in errors and errors.count("Error:") == 1 and "Traceback" not in errors


def test_check_says_what_was_understood_and_draws_it(run, tmp_path):
    status, printed, _ = run("check", *INPUTS, "--plot", "inputs.png")
    largest = pd.read_csv("gauges.csv")["precip"].max()
    for text in (
        "station = station",
        "25 stations",
        "1h (",
        f"{largest:.6g} mm at",
        "3 of 3 are paired",
        "Note: No CRS",
    ):
        assert text in printed
    assert status == 0 and (tmp_path / "inputs.png").read_bytes().startswith(b"\x89PNG")


def test_a_refusal_points_to_check_which_shows_the_inputs_first(run):
    apart = [*INPUTS, "--read", "radar.shift=10D"]
    assert "`hyetos check`" in run("merge", *apart, "--out", "rain.nc")[2]
    status, printed, errors = run("check", *apart)
    assert status == 2 and "2000-06-11" in printed and "no overlap in time" in errors
