import numpy as np
import pyproj
import pytest
import xarray as xr

import hyetos as hy
from hyetos.data.sites import Sites
from hyetos.data.terrain import Terrain, describe_terrain

EARTH = pyproj.Geod(ellps="WGS84")
GRIDS = {
    "lon/lat": ("EPSG:4326", np.linspace(9, 10, 41), np.linspace(60, 60.6, 31)),
    "date line": ("EPSG:4326", np.linspace(179.5, 180.5, 41), np.linspace(-40, -39.4, 31)),
    "utm": ("EPSG:32632", np.linspace(7e5, 7.6e5, 41), np.linspace(6.6e6, 6.66e6, 31)),
    "turned by 55 degrees": ("EPSG:3413", np.linspace(2.7e6, 2.76e6, 41), np.linspace(-1.9e6, -1.84e6, 31)),
    "mercator": ("EPSG:3857", np.linspace(1e6, 1.1e6, 41), np.linspace(8.4e6, 8.5e6, 31)),
}


def dem_of(heights, x, y, crs="EPSG:32632"):
    attrs = {"crs": pyproj.CRS(crs).to_wkt(), "units": "m"}
    return xr.DataArray(heights, {"y": y, "x": x}, ("y", "x"), "elevation", attrs)


def in_km(surface, cells=61, cell_km=1.0):
    axis = (np.arange(cells) - cells // 2) * cell_km
    return dem_of(surface(*np.meshgrid(axis, axis)) + 0.0, 5e5 + 1000 * axis, 1e6 + 1000 * axis)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_cone_faces_away_from_its_summit_on_any_map(grid):
    crs, x, y = GRIDS[grid]
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    to_summit, _, metres = EARTH.inv(lon, lat, np.full(lon.shape, lon[15, 20]), np.full(lon.shape, lat[15, 20]))
    terrain = describe_terrain(dem_of(4000 - 0.05 * metres, x, y, crs))
    ring = (metres > 12e3) & (metres < 22e3)
    # Central differences across a cone's curvature are good to about 1%.
    assert np.abs((terrain["aspect"].values - to_summit) % 360 - 180)[ring].max() < 1
    np.testing.assert_allclose(np.tan(np.radians(terrain["slope"].values[ring])), 0.05, rtol=0.02)


@pytest.mark.parametrize("cell_km", [1.0, 0.2])
def test_smoothing_damps_a_wave_as_a_gaussian_window_does(cell_km):
    wavenumber, scale_km, cells = 2 * np.pi / 40, 5.0, int(120 / cell_km) + 1
    dem = in_km(lambda east, north: 1000 + 300 * np.cos(wavenumber * east), cells, cell_km)
    summit = describe_terrain(dem, scale_km)["elevation"][cells // 2, cells // 2]
    assert summit - 1000 == pytest.approx(300 * np.exp(-((wavenumber * scale_km) ** 2) / 2), rel=0.02)


@pytest.mark.parametrize("scale_km", [0, 4, 30, 1e6])
def test_a_plane_keeps_its_slope_beside_edges_and_gaps(scale_km):
    dem = in_km(lambda east, north: 2000 + 20 * east)
    dem[20:30, 10:45] = np.nan
    terrain = describe_terrain(dem, scale_km)
    assert all((layer.isnull() == dem.isnull()).all() for layer in terrain.values())
    known = dem.notnull().values
    np.testing.assert_allclose(terrain["aspect"].values[known], 270, atol=0.1)
    np.testing.assert_allclose(terrain["slope"].values[known], np.degrees(np.arctan(0.02)), rtol=2e-3)


def test_flat_ground_has_no_aspect():
    terrain = describe_terrain(in_km(lambda east, north: 1234.5 + 0 * east), 3)
    assert terrain["aspect"].isnull().all() and (terrain["slope"] == 0).all()


def test_values_at_sites_are_interpolated_and_missing_off_the_dem():
    scene = hy.Scene(dem=in_km(lambda east, north: 2000 + 20 * east - 10 * north))
    sites = Sites(np.array([500_400.0, 9e5]), np.array([1e6, 1e6]), scene.dem.attrs["crs"], scene.plane)
    inside, outside = Terrain.of(scene.dem, scene.plane, 2.0).at(sites).T
    np.testing.assert_allclose(inside, [2008, 20, -10], rtol=1e-3)
    assert np.isnan(outside).all()


@pytest.mark.parametrize("scale_km", [-1, np.nan, "wide"])
def test_a_bad_scale_is_refused(scale_km):
    with pytest.raises(hy.InputError, match="scale_km"):
        describe_terrain(in_km(np.hypot), scale_km)
