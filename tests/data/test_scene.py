import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import hyetos as hy
from hyetos.data.sites import LONLAT, Plane, Sites


def gauges(lon, lat):
    return pd.DataFrame({"lon": lon, "lat": lat, "precip": np.arange(len(lon), dtype=float)})


@pytest.mark.parametrize(("lon", "lat"), [(8, 51), (-71, -33), (179, 64), (20, 78)])
def test_distances_are_those_on_the_ellipsoid(lon, lat):
    rng = np.random.default_rng(0)
    lons, lats = (lon + rng.uniform(-4, 4, 8) + 180) % 360 - 180, lat + rng.uniform(-3, 3, 8)
    first, second = np.triu_indices(8, 1)
    metres = pyproj.Geod(ellps="WGS84").inv(lons[first], lats[first], lons[second], lats[second])[2]
    np.testing.assert_allclose(pdist(hy.Scene(gauges(lons, lats)).gauge_sites.xy), metres / 1000, rtol=2e-3)


def test_steps_are_chosen_by_time_list_or_slice():
    scene = hy.datasets.simulate_storm(gauges=5, cells=8, steps=16).scene
    assert scene.sel(time="2000-06-01T15:00+02:00").times.tolist() == [pd.Timestamp("2000-06-01T13:00")]
    assert scene.sel(time=slice("2000-06-01T22:00", "2000-06-01")).times.size == 2
    assert scene.sel(time=scene.times[[3, 1]]).grids["radar"].sizes["time"] == 2
    for wrong in ({"time": "2001-01-01"}, {"time": "soon"}, {"station": "nobody"}):
        with pytest.raises(hy.InputError):
            scene.sel(**wrong)


@pytest.mark.parametrize("options", [{"members": 10_001}, {"members": -1}, {"resolution": 1e-4}])
def test_a_request_beyond_the_limits_is_refused(options):
    fit = hy.IDW().fit(hy.Scene(gauges([7, 8, 9, 8, 7], [50, 51, 50, 52, 51])))
    with pytest.raises(hy.InputError, match="limit"):
        fit.predict(**options)


def test_every_public_name_loads():
    for package in (hy, hy.datasets, hy.diagnostics, hy.inference, hy.spatial):
        for name in set(package.__all__) - {"datasets", "diagnostics", "inference", "spatial"}:
            assert callable(getattr(package, name)) and getattr(package, name).__doc__, name


@pytest.mark.parametrize("span", [8, 350], ids=["a country", "the globe"])
def test_the_cells_of_a_large_grid_are_placed_to_a_centimetre(span):
    axes = {"y": np.linspace(40, 55, 70), "x": np.linspace(-span / 2, span / 2, 90)}
    grid = xr.DataArray(np.zeros((70, 90)), axes, attrs={"crs": LONLAT})
    cells = Sites.of_grid(grid, Plane.around(np.zeros(1), np.full(1, 48.0)))
    np.testing.assert_allclose(cells[np.arange(6300)].xy, cells.xy, atol=2e-5, rtol=0)
