"""Programs and files of earlier releases keep working. Each folder here was written by a release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hyetos as hy
from tests.released.surface import surface

HERE = Path(__file__).parent
FIRST = HERE / "format1"


def label(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.parametrize("record", sorted(HERE.glob("*/surface.json")), ids=label)
def test_released_names_take_their_released_arguments(record):
    today = surface()
    for name, released in json.loads(record.read_text()).items():
        if name == "Fit":  # made by `fit` and `load` alone: the reference gives it no constructor
            assert name in today
            continue
        now = [argument.rstrip("=") for argument in today[name]]
        for place, argument in enumerate(released):
            if argument.startswith("*"):
                assert {argument.rstrip("="), argument.strip("*=")} & set(now), (name, argument)
            else:
                assert now[place] == argument.rstrip("="), (name, argument)
        required = {argument for argument in today[name] if not argument.endswith("=")}
        assert required <= set(released), name


@pytest.mark.filterwarnings("ignore:.*gives no members")
@pytest.mark.parametrize("path", sorted(HERE.glob("*/fit-*.nc")), ids=label)
def test_a_released_fit_predicts_as_it_did(path, tmp_path):
    hy.load(path).save(tmp_path / "again.nc")
    then = xr.load_dataset(path.with_name(path.name.replace("fit-", "rain-")))
    for fit in (hy.load(path), hy.load(tmp_path / "again.nc")):
        now = fit.predict(members=2)
        for name in then.data_vars.keys() - {"crs"}:
            # Single precision, rounded differently by other processors.
            np.testing.assert_allclose(now[name], then[name], rtol=2e-3, atol=2e-3, err_msg=name)


def test_released_outputs_are_read_as_grids(tmp_path):
    shutil.unpack_archive(FIRST / "merged.zarr.zip", tmp_path / "merged.zarr")
    expected = xr.load_dataset(FIRST / "merged.nc")["precip_mean"]
    for path in (FIRST / "merged.nc", tmp_path / "merged.zarr"):
        grid = hy.read_grid(path, variable="precip_mean")
        np.testing.assert_array_equal(grid, expected)
        np.testing.assert_array_equal(grid["time"], expected["time"])
