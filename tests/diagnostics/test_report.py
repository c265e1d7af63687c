import json
from dataclasses import dataclass
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import hyetos as hy
from hyetos.diagnostics import outputs, record_check
from hyetos.diagnostics.baselines import gains
from hyetos.diagnostics.held_out import HeldOutCheck
from hyetos.diagnostics.record import Record
from hyetos.diagnostics.report.skill import gain_box
from hyetos.fitting.contracts import model_from

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore::hyetos.DataWarning")

HOSTILE = "<script>$\\x$</script>"


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def read(path):
    page = Parsed(path.read_text(encoding="utf-8"))
    assert path.stat().st_size < 5e6 and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    return page


@cache
def scene():
    return hy.datasets.simulate_storm(0, gauges=50, cells=16).scene


@cache
def hostile_scene():
    """The grid, and a gauge that is far off, have names that would run as code."""
    gauges = scene().gauges.copy(deep=True)
    gauges["precip"][0, 0] = 10 * gauges["precip"][0, 0] + 30
    names = [HOSTILE, *gauges["station"].values[1:]]
    hostile = hy.Scene(gauges.assign_coords(station=names), {HOSTILE: scene().grids["radar"]}, scene().dem)
    return hostile.replace(notes=[f"Data: {HOSTILE}"])


def test_a_good_fit_passes_and_a_short_or_stuck_chain_fails():
    fit = hy.KrigingBlend().fit(scene(), seed=1)
    assert hy.diagnostics.verdict(fit).level == "pass"
    short = hy.diagnostics.verdict(hy.KrigingBlend().fit(scene(), seed=1, draws=10, tune=0))
    assert short.level == "fail" and "draws=250" in short.findings[0].remedy
    for values in fit.estimate_at(0).groups["posterior"].data_vars.values():
        values[0] = values[0, 0]
    del fit.estimate_at(0).convergence
    assert hy.diagnostics.verdict(fit).level == "fail"


def test_a_parameter_that_is_stuck_in_every_chain_fails():
    fit = hy.KrigingBlend().fit(scene(), seed=1)
    fit.estimate_at(0).groups["posterior"]["range_km"][:] = np.arange(4)[:, None] + 30
    del fit.estimate_at(0).convergence
    assert hy.diagnostics.verdict(fit).level == "fail"


def test_narrow_intervals_fail_and_a_point_estimate_gets_a_caution():
    narrow = hy.OK(sill=1e-3, range_km=50).fit(scene(), seed=1)
    assert hy.diagnostics.verdict(narrow).level == "fail"
    assert hy.diagnostics.verdict(hy.IDW().fit(scene())).level == "caution"


def test_the_variogram_check_passes_a_sound_model_and_catches_a_rough_one():
    @dataclass(frozen=True, kw_only=True, repr=False)
    class Rough(hy.OK):
        def krige(self, *arguments):
            mean, variance = super().krige(*arguments)
            return mean, 30 * variance

    def excess(model):
        _, (observed, members) = HeldOutCheck.of(model.fit(scene(), seed=1), 0).variogram()
        return members[:, 0].mean() / observed[0]

    assert 0.7 < excess(hy.KrigingBlend()) < 1.4 < excess(Rough())


SLOW = ["kriging", "fusion", "satellites", "moisture-flux", "varying-bias", "doe", "asoadek", "stridw"]


@pytest.mark.parametrize("name", ["censored", "ked", "idw", *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_a_report_is_self_contained_and_keeps_names_as_text(name, tmp_path):
    fit = model_from(name).fit(hostile_scene(), seed=1, draws=30, tune=60, chains=2)
    page = read(hy.report(fit, tmp_path / "report.html"))
    assert f"Against the raw {HOSTILE}: its RMSE is" in page.text and "Not checked: places" in page.text
    assert HOSTILE in page.text.rpartition("Notes on the inputs")[2].partition("Maps")[0]
    if name == "censored":
        assert "Do not trust" in page.text and page.tags.count("img") == 7
        assert HOSTILE in page.text.rpartition("Suspect gauges")[2].partition("own view")[0]


def test_a_dry_step_and_a_fit_without_gauges_have_reports(tmp_path):
    dry = hy.Scene(scene().gauges.copy(data={"precip": np.zeros((1, 50))}))
    assert "nothing was sampled" in read(hy.report(hy.CensoredField().fit(dry), tmp_path / "dry.html")).text
    bare = hy.RawGrid().fit(hy.Scene(grids=scene().grids))
    assert "Too few gauges" in read(hy.report(bare, tmp_path / "bare.html")).text


def test_a_comparison_report_shows_labels_and_failures_as_text(tmp_path):
    radar_only = hy.Scene(scene().gauges, scene().grids)
    table = hy.compare({HOSTILE: "ked", "=1+1": "idw", "hills": "asoadek"}, radar_only)
    page = read(hy.report(table, tmp_path / "study.html"))
    assert f"{HOSTILE} predicts" in page.text and "hills: ASOADeK needs a DEM" in page.text
    assert page.tags.count("img") == 7 and "has no map" not in page.text
    hy.write(table, tmp_path / "study.csv")
    assert "\n'=1+1," in (tmp_path / "study.csv").read_text()


@pytest.mark.slow
def test_a_dry_record_has_a_report_and_a_comparison(tmp_path):
    gauges = hy.datasets.simulate_storm(gauges=8, cells=8, steps=3).scene.gauges
    dry = hy.Scene(gauges.copy(data={"precip": np.zeros((3, 8))}))
    assert "Detection" not in read(hy.report(hy.compare(["idw", "ok"], dry), tmp_path / "study.html")).text
    hy.merge("censored", dry, tmp_path / "rain.nc", resolution=20, report=tmp_path / "record.html")
    assert "No input shows any rain" in read(tmp_path / "record.html").text


@pytest.mark.slow
def test_a_long_series_is_refitted_on_part_of_its_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(record_check, "_SPANS", 1)
    monkeypatch.setattr(record_check, "_WHOLE_SERIES", 10)
    monkeypatch.setattr(hy.SpaceTimeField, "fold_defaults", {"chains": 1, "draws": 8, "tune": 8})
    series = hy.datasets.simulate_biased_series(gauges=12, cells=6, steps=12).scene
    options = {"seed": 1, "draws": 8, "tune": 8, "chains": 2, "report": tmp_path / "record.html"}
    hy.merge("space-time", series, tmp_path / "rain.zarr", **options)
    text = read(tmp_path / "record.html").text
    assert "steps only, so" in text and "One fit serves all steps" in text and "own view" in text


def test_the_gains_are_those_of_cross_validation_on_the_same_folds():
    check = HeldOutCheck.of(hy.KED().fit(scene(), seed=1), 0)
    rmse = {name: hy.cross_validate(name, scene()).scores["rmse"] for name in ("ked", "raw", "ok", "idw")}
    found = gains(check.rows, check.baselines)["gain"]
    np.testing.assert_allclose(found, 1 - rmse["ked"] / np.array([rmse["raw"], min(rmse["ok"], rmse["idw"])]))
    box = gain_box(check.rows.assign(mean=check.rows["mean"] + 30), check.baselines, "")
    assert box.level == "caution" and "times as high" in box.findings[0].text


def test_the_interval_of_a_gain_covers_the_true_one():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        shared, own, other = rng.standard_normal((3, 150))
        rows = pd.DataFrame({"station": np.arange(150), "observed": 0.0, "mean": shared + own})
        found = gains(rows, pd.DataFrame({"twice": 2 * (shared + other)})).iloc[0]
        covered.append((found["low"] < 0.5 < found["high"], found["high"] - found["low"]))
    share, width = np.mean(covered, axis=0)
    # The log of the ratio has the variance (1 - r²) / n, and the errors correlate with r = 0.5.
    assert share >= 0.88 and width == pytest.approx(0.5 * 2 * 1.976 * np.sqrt(0.75 / 150), rel=0.05)


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Its satellite has half the gauges' rain, one gauge is blocked in the second year, and one step fails."""
    scene, truth, _ = hy.datasets.simulate_biased_series(gauges=15, cells=8, steps=24)
    readings = scene.gauge_sites.sample(truth)
    readings[12:, 0], readings[5, 1:] = 0, np.nan
    gauges = scene.gauges.copy(data={"precip": readings})
    scene = hy.Scene(gauges.assign_coords(station=[HOSTILE, *gauges["station"].values[1:]]), {HOSTILE: truth / 2})
    path = tmp_path_factory.mktemp("record") / "rain.nc"
    basin = hy.read_catchments({HOSTILE: shapely.box(9, 49, 10, 50)}, crs=4326)
    hy.merge("ked", scene, path, catchments=basin, seed=1)
    return scene, path


def test_a_record_is_summed_in_blocks_and_matched_to_its_scene(record, monkeypatch):
    scene, path = record
    monkeypatch.setattr(outputs, "_VALUES_A_BLOCK", 5 * 64)
    whole = xr.load_dataset(path, engine="h5netcdf")
    with outputs.opened(path, "precip_mean", "") as output:
        found = Record(output, scene)
        np.testing.assert_allclose(found.totals.by_place, whole["precip_mean"].sum("time").values.ravel(), rtol=1e-5)
        np.testing.assert_allclose(found.totals.by_step, whole["precip_mean"].mean(["y", "x"]), rtol=1e-5)
        raw = scene.grids[HOSTILE].drop_isel(time=5).sum("time").values.ravel()
        np.testing.assert_allclose(found.grids[HOSTILE].by_place, raw, rtol=1e-5)
        assert not output["precip_mean"].variable._in_memory
    years = hy.accumulate(hy.RawGrid().fit(scene.take_steps(np.arange(12))).predict(), "all")
    assert Record(years, scene).scene.times.equals(scene.times[:12])
    with pytest.raises(hy.InputError, match="none of the record's"):
        hy.report(years, path.with_name("wrong.html"), scene=scene.take_steps([20, 21]))
    with pytest.raises(hy.InputError, match="also an input"):
        hy.report(path, path)


def test_a_records_report_has_its_skill_bias_faults_and_failures(record, tmp_path, monkeypatch):
    monkeypatch.setattr(record_check, "_SPANS", 2)
    text = read(hy.report(record[1], tmp_path / "record.html", scene=record[0])).text
    assert "Against the gauges alone" in text and "intervals cover" in text
    assert f"{HOSTILE} has 50% of the gauges' rain" in text and f"{HOSTILE}stuck at zero2001-01-01" in text
    assert "1 of 24 steps failed" in text and "2000-06-01 00:00:00KED needs a minimum" in text


def test_a_records_report_needs_no_scene_for_its_chains_and_stored_faults(record, tmp_path):
    rain = xr.load_dataset(record[1], engine="h5netcdf").drop_dims("catchment")
    rain["rhat_max"], rain["ess_bulk_min"] = (("time", np.full(24, value)) for value in (1.0, 500.0))
    rain["rhat_max"][[2, 3]], rain["status"][-2:] = [1.2, 1.02], 0
    spell = {"station": HOSTILE, "fault": "late", "start": "2000-02-01", "end": "2000-04-01", "readings": 3}
    text = read(hy.report(rain.assign_attrs(gauge_health=json.dumps([spell])), tmp_path / "record.html")).text
    assert "not converged in 1 of 21" in text and "ESS 400 in 1 of 21" in text and "2 of 24 steps are not" in text
    assert "2000-03-01 00:00:00the chains disagree" in text and f"{HOSTILE}late" in text and "That is unknown" in text


def test_notebook_displays_keep_names_as_text():
    model = hy.RawGrid(grid=HOSTILE)
    for shown in (hostile_scene(), model, model.fit(hostile_scene()), hy.cross_validate(model, hostile_scene())):
        page = Parsed(shown._repr_html_())
        assert "script" not in page.tags and "<script>" in page.text
