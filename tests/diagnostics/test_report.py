from dataclasses import dataclass
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pytest

import hyetos as hy
from hyetos.diagnostics.held_out import HeldOutCheck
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
    return hy.Scene(gauges.assign_coords(station=names), {HOSTILE: scene().grids["radar"]}, scene().dem)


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
    assert HOSTILE in page.text and "To reproduce" in page.text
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
    hy.write(table, tmp_path / "study.csv")
    assert "\n'=1+1," in (tmp_path / "study.csv").read_text()


def test_notebook_displays_keep_names_as_text():
    model = hy.RawGrid(grid=HOSTILE)
    for shown in (hostile_scene(), model, model.fit(hostile_scene()), hy.cross_validate(model, hostile_scene())):
        page = Parsed(shown._repr_html_())
        assert "script" not in page.tags and "<script>" in page.text
