import shutil
from functools import cache

import h5py
import numpy as np
import pytest
import xarray as xr

import hyetos as hy
from hyetos.fitting.saving import FIT_FORMAT


@cache
def fit():
    storm = hy.datasets.simulate_storm(0, gauges=12, cells=8, steps=2).scene
    return hy.KrigingBlend().fit(hy.Scene(storm.gauges, {"a/b é": storm.grids["radar"]}, storm.dem), seed=1)


@pytest.fixture
def saved(tmp_path):
    fit().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_keeps_any_grid_name_and_can_be_saved_again(saved):
    hy.load(saved).save(saved)
    assert list(hy.load(saved).scene.grids) == ["a/b é"]
    xr.testing.assert_identical(hy.load(saved).predict(members=2), fit().predict(members=2))


def test_a_step_of_a_fit_equals_a_fit_of_the_step():
    time = fit().scene.times[1]
    alone = hy.KrigingBlend().fit(fit().scene.sel(time=time), seed=1)
    xr.testing.assert_identical(fit().sel(time=time).predict(members=2), alone.predict(members=2))


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["hyetos_format_version"] = np.int64(FIT_FORMAT + 1)
    with pytest.raises(hy.InputError, match="Upgrade"):
        hy.load(saved)


def test_other_and_damaged_files_are_refused(saved, tmp_path):
    hy.write(fit().predict(), tmp_path / "maps.nc")
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:20_000])
    shutil.copy(saved, tmp_path / "gutted.nc")
    with h5py.File(tmp_path / "gutted.nc", "r+") as file:
        del file["pieces/1"]
    for name in ("maps.nc", "cut.nc", "gutted.nc", "absent.nc"):
        with pytest.raises(hy.InputError, match=name):
            hy.load(tmp_path / name)


def test_a_failed_save_leaves_the_earlier_file_whole(saved, monkeypatch):
    def full_disk(self, path, **options):
        path.write(b"half")
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit().save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
