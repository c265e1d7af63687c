"""Gauges that stand apart from the others, or from the terrain."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy

AXIS = np.linspace(0, 0.5, 51)
DEM = xr.DataArray(
    400 + 600 * AXIS * np.ones((51, 1)), {"lat": 46 + AXIS, "lon": 8 + AXIS}, ("lat", "lon"), "elevation"
)
GAUGES = pd.DataFrame({"id": list("abcdef"), "lon": 8 + AXIS[::10], "lat": 46.2, "precip": 1.0})
TRUE = 400 + 600 * AXIS[::10]


@pytest.mark.parametrize(
    ("given", "used", "note"),
    [
        (TRUE / 0.3048, TRUE, "feet"),
        (1.5, TRUE, "above the ground"),
        (2 * TRUE, 2 * TRUE, "2 times"),
        (TRUE + 2000 * (TRUE == 400), TRUE + 2000 * (TRUE == 400), "'a' are far"),
    ],
)
def test_heights_are_checked_against_the_terrain(given, used, note):
    with pytest.warns(hy.DataWarning, match=note):
        scene = hy.Scene(GAUGES.assign(height=given), dem=DEM)
    np.testing.assert_allclose(scene.layer("elevation", scene.gauge_sites), used)
    assert hy.Scene(GAUGES.assign(height=TRUE + 40), dem=DEM).notes == []


def test_a_far_station_and_doubtful_values_are_named():
    with pytest.warns(hy.DataWarning, match="'f' of the gauges lie up to"):
        hy.Scene(GAUGES.replace({"lon": {8.5: 18.5}}))
    with pytest.warns(hy.DataWarning, match="'b' read 999.*missing=999"):
        hy.Scene(GAUGES.assign(precip=[1, 999, 2, 3, 0, 4]))
    with pytest.warns(hy.DataWarning, match="cell.*world record"):
        hy.Scene(grids={"g": hy.read_grid(DEM.rename("rain"), period="1h")})
