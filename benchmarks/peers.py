"""The rival tools, set up as the accuracy table documents. Each maps one step of a scene to the given sites."""

import contextlib
import io
import warnings
from functools import partial
from unittest import mock

import numpy as np
import xarray as xr

from hyetos.data.sites import Sites, cell_index


def _layers(scene):
    return [*scene.grids, *(["elevation"] if scene.dem is not None else [])]


def _drift(scene, sites):
    return np.column_stack([scene.layer(name, sites) for name in _layers(scene)])


def _cells(scene):
    grid = scene.field(next(iter(scene.grids)))
    return Sites.of_grid(grid, scene.plane), grid


def pykrige_ok(scene, sites, **fitting):
    from pykrige import OrdinaryKriging

    gauges = scene.observations()
    if np.ptp(gauges.precip) == 0:
        return np.full(len(sites), gauges.precip[0]), np.zeros(len(sites))
    kriging = OrdinaryKriging(*gauges.sites.xy.T, gauges.precip, "exponential", pseudo_inv=True, **fitting)
    mean, variance = kriging.execute("points", *sites.xy.T)
    return np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))


def pykrige_ked(scene, sites, **fitting):
    from pykrige import OrdinaryKriging, UniversalKriging

    gauges = scene.observations()
    drift, target = _drift(scene, gauges.sites), _drift(scene, sites)
    varying = np.ptp(drift, axis=0) > 1e-6  # a drift that is constant at the gauges would explode elsewhere
    if not varying.any() or np.ptp(gauges.precip) == 0:
        return pykrige_ok(scene, sites, **fitting)
    design = np.column_stack([np.ones(len(gauges)), drift[:, varying]])
    residual = gauges.precip - design @ np.linalg.lstsq(design, gauges.precip)[0]
    of_residuals = OrdinaryKriging(*gauges.sites.xy.T, residual, "exponential", **fitting)
    sill, length, nugget = of_residuals.variogram_model_parameters
    # The constructor's fit statistics cost O(n⁴) and play no part in the estimate.
    with mock.patch("pykrige.uk._find_statistics", return_value=(np.ones(2),) * 3):
        kriging = UniversalKriging(
            *gauges.sites.xy.T,
            gauges.precip,
            "exponential",
            {"psill": sill, "range": length, "nugget": nugget},
            drift_terms=["specified"],
            specified_drift=list(drift[:, varying].T),
            pseudo_inv=True,
        )
    mean, variance = kriging.execute("points", *sites.xy.T, specified_drift_arrays=list(target[:, varying].T))
    return np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))


pykrige_ok_weighted = partial(pykrige_ok, nlags=15, weight=True)
pykrige_ked_weighted = partial(pykrige_ked, nlags=15, weight=True)


def _wradlib_adjust(method, scene, sites):
    import wradlib

    gauges, name = scene.observations(), next(iter(scene.grids))
    places = np.concatenate([sites.xy, gauges.sites.xy])
    raw = np.concatenate([scene.layer(name, sites), scene.layer(name, gauges.sites)])
    with warnings.catch_warnings(action="ignore"):
        adjusted = getattr(wradlib.adjust, method)(gauges.sites.xy, places, nnear_raws=1)(gauges.precip, raw)
    return np.where(np.isfinite(adjusted), adjusted, raw)[: len(sites)], None


def wradlib_add(scene, sites):
    return _wradlib_adjust("AdjustAdd", scene, sites)


def wradlib_mixed(scene, sites):
    return _wradlib_adjust("AdjustMixed", scene, sites)


def wradlib_ked_map(scene):
    import wradlib

    gauges, (cells, grid) = scene.observations(), _cells(scene)
    at_gauges = np.nan_to_num(gauges.sites.sample(grid))
    with warnings.catch_warnings(action="ignore"):
        kriging = wradlib.ipol.ExternalDriftKriging(
            gauges.sites.xy,
            cells.xy,
            "1.0 Exp(30.)",
            nnearest=12,
            src_drift=at_gauges,
            trg_drift=np.nan_to_num(grid.values.ravel()),
        )
        return kriging(gauges.precip)


def random_forest(scene, sites):
    from scipy.spatial.distance import cdist
    from sklearn.ensemble import RandomForestRegressor

    gauges = scene.observations()

    def features(places):
        distances = cdist(places.xy, gauges.sites.xy)
        return np.column_stack([_drift(scene, places), distances]) if _layers(scene) else distances

    forest = RandomForestRegressor(100, max_features=1 / 3, random_state=0).fit(features(gauges.sites), gauges.precip)
    return forest.predict(features(sites)), None


def _mergeplg(method, scene, cells, values):
    """The adjusted `values` of the first grid's `cells`, in their two-dimensional shape."""
    import mergeplg

    gauges, time = scene.observations(), {"time": scene.times[0]}
    flat = {"x_grid": cells.x, "y_grid": cells.y, "lon": cells.lonlat[:, 0], "lat": cells.lonlat[:, 1]}
    coords = {name: (("y", "x"), column.reshape(values.shape)) for name, column in flat.items()}
    axes = {name: np.arange(size) for name, size in zip("yx", values.shape, strict=True)}
    radar = xr.DataArray(values.astype(float), coords | axes | time, ("y", "x"))
    x, y = gauges.sites.coordinates(cells.crs)
    places = {"x": x, "y": y, "lon": gauges.sites.lonlat[:, 0], "lat": gauges.sites.lonlat[:, 1]}
    coords = {name: ("id", column) for name, column in places.items()} | {"id": gauges.station} | time
    readings = xr.DataArray(gauges.precip.copy(), coords, "id")
    variogram = {"sill": 1.0, "range": 30_000, "nugget": 0.3}
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        merger = getattr(mergeplg.merge, method)(
            radar, ds_gauges=readings, variogram_model="spherical", variogram_parameters=variogram, nnear=12
        )
        return merger(radar, da_gauges=readings)["rainfall"].values


def mergeplg_ked_map(scene):
    cells, grid = _cells(scene)
    return _mergeplg("MergeKrigingExternalDrift", scene, cells, grid.values)


def _mergeplg_at(method, scene, sites):
    """mergeplg maps a whole grid, so it is given one that holds only the cells of the sites and the gauges."""
    cells, grid = _cells(scene)
    places = np.hstack([part.coordinates(cells.crs) for part in (sites, scene.observations().sites)])
    row, column, _ = cell_index(grid, *places)
    used, index = np.unique(row * grid.shape[1] + column, return_inverse=True)
    return _mergeplg(method, scene, cells[used], grid.values.ravel()[used][None])[0, index[: len(sites)]], None


def mergeplg_ked(scene, sites):
    return _mergeplg_at("MergeKrigingExternalDrift", scene, sites)


def mergeplg_additive(scene, sites):
    return _mergeplg_at("MergeDifferenceOrdinaryKriging", scene, sites)
