"""Merging with the space-time field. Blocks are shortened, so that a small record has several."""

import json
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import hyetos as hy
from hyetos.archive import records, stores
from hyetos.models.space_time import learning
from tests.models.space_time.source_simulation import CRS, summed

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning", "ignore:Gauges that seem faulty")

QUICK = {"seed": 3, "draws": 12, "tune": 12, "chains": 1}
STEPS, BLOCK, STUCK = 34, 8, "S004"
MAPS = {"members": 2}


@pytest.fixture(scope="module", autouse=True)
def short_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "BLOCK_STEPS", BLOCK)
        patch.setattr(learning, "_LEARNING_STEPS", (12, 12))
        yield


@cache
def whole():
    """A gauge is stuck from the eleventh step on, and one step is dry."""
    scene = hy.datasets.simulate_storm(gauges=30, cells=12, steps=STEPS + 3).scene
    gauges, grid = scene.gauges.copy(deep=True), scene.grids["radar"].astype(np.float32)
    # Rain nearly everywhere, under which a stuck gauge shows within a few steps.
    gauges["precip"] += np.float32(3) * (np.arange(STEPS + 3) % 4 != 3)[:, None]
    gauges["precip"][10:, 4] = 0
    gauges["precip"][16] = grid[16] = 0
    return scene.replace(gauges=gauges, grids={"radar": grid})


def record():
    return whole().take_steps(np.arange(STEPS))


def later(*steps):
    return whole().take_steps(STEPS + np.array(steps))


@cache
def fitted():
    return hy.SpaceTimeField().fit(record(), **QUICK)


@pytest.fixture(scope="module")
def merged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("record")
    with pytest.warns(hy.DataWarning, match=f"{STUCK} stuck at zero from 2000-06-01T22:00 to 2000-06-02T21:00"):
        hy.merge("space-time", record(), folder / "rain.zarr", save_fit=folder / "fit.nc", **MAPS, **QUICK)
    return folder


def opened(path):
    return xr.load_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf")


def assert_holds(path, rain):
    xr.testing.assert_equal(opened(path)[list(rain.data_vars)].sel(time=rain["time"].values), rain)


def test_a_record_in_blocks_equals_its_fit_in_memory(merged):
    assert_holds(merged / "rain.zarr", fitted().predict(**MAPS, time=record().times[[0, 7, 8, 16, 33]]))


def test_the_output_and_the_fits_list_the_faulty_spells(merged):
    spells = hy.gauge_health(merged / "rain.zarr")
    assert spells[["station", "fault"]].values.tolist() == [[STUCK, "stuck at zero"]]
    assert json.loads(opened(merged / "rain.zarr").attrs["gauge_health"])[0]["start"] == "2000-06-01T22:00:00"
    for source in (fitted(), hy.load(merged / "fit.nc"), opened(merged / "rain.zarr")):
        pd.testing.assert_frame_equal(hy.gauge_health(source), spells)
    assert STUCK in repr(fitted())
    for source in (hy.IDW().fit(later(0)), xr.Dataset(), 3):
        with pytest.raises(hy.InputError, match="no record of the gauges' health"):
            hy.gauge_health(source)


def test_the_saved_fit_goes_on_as_the_whole_one_does(merged, tmp_path):
    saved = hy.load(merged / "fit.nc")
    assert saved.scene.step_count == 1
    assert_holds(merged / "rain.zarr", saved.predict(**MAPS))
    hy.merge(saved, later(0, 1), tmp_path / "next.nc", save_fit=tmp_path / "fit.nc", **MAPS)
    extended = fitted().extend(later(0, 1))
    assert_holds(tmp_path / "next.nc", extended.predict(**MAPS))
    hy.merge(hy.load(tmp_path / "fit.nc"), later(2), tmp_path / "last.zarr", **MAPS)
    assert_holds(tmp_path / "last.zarr", extended.extend(later(2)).predict(**MAPS))
    # One step could not show it.
    assert hy.gauge_health(tmp_path / "last.zarr")[["station", "start", "end"]].values.tolist() == [
        [STUCK, whole().times[10], whole().times[-1]]
    ]
    with pytest.raises(hy.InputError, match="differs in its fit"):
        hy.merge(saved, later(2), tmp_path / "last.zarr", resume=True, **MAPS)


def test_a_resumed_run_follows_only_the_blocks_that_it_lacks(merged, tmp_path, monkeypatch):
    follow, followed = records._follow, []
    # As a run leaves it that was killed: the last steps are not marked, and have no values.
    store = zarr.open_group(shutil.copytree(merged / "rain.zarr", tmp_path / "rain.zarr"), mode="r+")
    store["status"][27:], store["precip"][27:] = stores.PENDING, np.nan
    monkeypatch.setattr(records, "_follow", lambda *given: followed.append(given[-1]) or follow(*given))
    summary = hy.merge("space-time", record(), tmp_path / "rain.zarr", resume=True, **MAPS, **QUICK)
    assert (summary.kept, summary.merged, len(followed)) == (27, 7, 2)
    assert all(block.groups["record"].sizes["time"] <= BLOCK + 2 * learning.MARGIN for block in followed)
    xr.testing.assert_identical(opened(tmp_path / "rain.zarr"), opened(merged / "rain.zarr"))


@pytest.mark.slow
def test_workers_give_the_same_totals_across_blocks(merged, tmp_path):
    span = slice(*record().times[[1, -4]])
    hy.merge("space-time", record(), tmp_path / "totals.nc", time=span, total="6h", workers=2, **MAPS, **QUICK)
    totals = hy.accumulate(opened(merged / "rain.zarr").sel(time=span), "6h")
    assert_holds(tmp_path / "totals.nc", totals.drop_vars("time_bnds", errors="ignore"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hyetos.DataWarning")
def test_other_sources_run_in_blocks_that_hold_only_their_own_totals(tmp_path, monkeypatch):
    def scene_of(steps):
        gauges, personal, daily = (whole().gauges.isel(station=slice(at, at + 8)) for at in (5, 13, 21))
        grids = {"radar": whole().grids["radar"]}
        return hy.Scene(gauges, grids, personal=personal, totals=summed(daily, 4), crs=CRS).take_steps(steps)

    scene, later, follow, followed = scene_of(np.arange(32)), scene_of([32]), records._follow, []
    monkeypatch.setattr(records, "_follow", lambda *given: followed.append(given[-1]) or follow(*given))
    options = {"time": scene.times[[8, 15, 31]], **MAPS}
    hy.merge("space-time", scene, tmp_path / "rain.nc", save_fit=tmp_path / "fit.nc", **options, **QUICK)
    fit = hy.SpaceTimeField().fit(scene, **QUICK)
    assert_holds(tmp_path / "rain.nc", fit.predict(**options))
    for block in followed:
        assert 0 < block.window.totals.sizes["total"] <= 32 and block.groups["record"].sizes["total"] <= 33
    hy.merge(hy.load(tmp_path / "fit.nc"), later, tmp_path / "next.nc", **MAPS)
    assert_holds(tmp_path / "next.nc", fit.extend(later).predict(**MAPS))


def test_a_bad_grid_fails_its_own_step_alone(tmp_path):
    grid = record().grids["radar"].copy(deep=True)
    grid[[0, 12, 20]] = -3.0
    scene = record().replace(grids={"radar": grid})
    summary = hy.merge("space-time", scene, tmp_path / "rain.nc", time=scene.times[19:22], **QUICK)
    assert summary.merged == 2 and "egative" in summary.failed[scene.times[20]]


@pytest.mark.parametrize("scale", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_short_or_dry_record_needs_no_blocks(tmp_path, scale):
    scene = later(0, 1, 2)
    gauges = scene.gauges.copy(data={"precip": scale * scene.readings})
    scene = scene.replace(gauges=gauges, grids={"radar": scale * scene.grids["radar"]})
    hy.merge("space-time", scene, tmp_path / "rain.nc", save_fit=tmp_path / "fit.nc", **MAPS, **QUICK)
    assert_holds(tmp_path / "rain.nc", hy.SpaceTimeField().fit(scene, **QUICK).predict(**MAPS))
    assert_holds(tmp_path / "rain.nc", hy.load(tmp_path / "fit.nc").predict(**MAPS))
    assert hy.gauge_health(tmp_path / "rain.nc").empty and hy.gauge_health(hy.load(tmp_path / "fit.nc")).empty


def test_what_cannot_be_saved_or_followed_is_refused_before_the_work(tmp_path):
    for model, options, message in [
        ("censored", {"save_fit": tmp_path / "fit.nc"}, "neither save"),
        (hy.IDW().fit(later(0)), {}, "neither save"),
        ("space-time", {"save_fit": tmp_path / "fit.csv"}, ".nc"),
        ("space-time", {"save_fit": tmp_path / "rain.nc"}, "rain.nc"),
        (fitted(), {"draws": 99}, "has draws=12"),
        ("space-time", {"attrs": {"a": 1}}, "names to text"),
    ]:
        with pytest.raises(hy.InputError, match=message):
            hy.merge(model, later(0), tmp_path / "rain.nc", **options)
    assert not list(tmp_path.iterdir())
