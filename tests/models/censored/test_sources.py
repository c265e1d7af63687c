import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.spatial.conditioning import PathConditioner
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.paths import Paths
from hyetos.spatial.vecchia_gradient import empty_regressions, places_of, set_regressions
from tests.models.censored.simulation import with_sources

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")

SHORT = {"seed": 0, "chains": 1, "draws": 200}
CORRELATION = Correlation(12.0, smooth=0.4, broad=0.2)


def random_paths(count):
    """Also their means as a matrix, and their covariance with a nugget of 0.1."""
    rng = np.random.default_rng(0)
    counts, ends = rng.integers(1, 5, count), rng.uniform(0, 20, (count, 2))
    nodes = np.concatenate(
        [np.linspace(end, end + rng.normal(0, 3, 2), k) for end, k in zip(ends, counts, strict=True)]
    )
    means = (np.repeat(np.arange(count), counts) == np.arange(count)[:, None]) / counts[:, None]
    return Paths(nodes, counts), means, means @ CORRELATION.between(nodes, nodes) @ means.T + 0.1 * np.eye(count)


@pytest.mark.parametrize("neighbours", [6, 36])
def test_regressions_use_the_covariance_of_the_paths_means(neighbours):
    (paths, means, covariance), order = random_paths(37), np.random.default_rng(1).permutation(37)
    places = places_of((means @ paths.nodes)[order], neighbours, paths, order)
    set_regressions(places, (1 / 16, 0.0, 1 / 16, 0.4, 0.2, 0.1, 0.0, 0.0), fitted := empty_regressions(places))
    for i in range(1, 37):
        near, own = order[places.neighbours[i, : min(i, neighbours)]], order[i]
        weights = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, own])
        np.testing.assert_allclose(fitted.weights[i, : near.size], weights, atol=1e-4)
        np.testing.assert_allclose(fitted.sd[i] ** 2, covariance[own, own] - weights @ covariance[near, own], atol=1e-4)


@pytest.mark.parametrize(("targets", "tolerance"), [(50, 1e-4), (3000, 0.05)], ids=["exact", "tiles"])
def test_kriging_from_paths_is_that_of_their_means(targets, tolerance):
    (paths, means, covariance), rng = random_paths(40), np.random.default_rng(2)
    places, values = rng.uniform(0, 20, (targets, 2)), np.linalg.cholesky(covariance) @ rng.standard_normal(40)
    cross = means @ CORRELATION.between(paths.nodes, places)
    weights, (mean, variance) = (
        np.linalg.solve(covariance, cross),
        PathConditioner(paths, places).moments(CORRELATION, values, 0.1),
    )
    assert np.abs(mean - values @ weights).mean() < tolerance
    assert np.abs(variance - 1 + (cross * weights).sum(axis=0)).mean() < tolerance


def test_members_averaged_along_a_path_give_its_value():
    (paths, means, _), rng = random_paths(10), np.random.default_rng(3)
    values = rng.standard_normal(10)
    member = PathConditioner(paths, paths.nodes).simulate(CORRELATION, values, 1e-6, rng)
    np.testing.assert_allclose(means @ member, values, atol=0.02)


def test_a_link_sees_the_grid_along_its_path_and_not_at_its_middle():
    axis = np.arange(500.0, 20_000, 1000)
    radar = xr.DataArray(np.where(axis > 14_000, 8.0, 0.0) * np.ones((20, 1)), {"y": axis, "x": axis}, ("y", "x"))
    ends = {
        "x0_m": [2000, 10_000, 3000],
        "x1_m": [18_000, 10_000, 3500],
        "y0_m": [9000, 1000, 0],
        "y1_m": [9000, 17_000, 0],
    }
    design = hy.CensoredField().design(hy.Scene(None, {"radar": radar}, links=pd.DataFrame(ends).assign(precip=2.0)))
    rain = design.link.unit * design.patches[0][:, 0, design.reach, design.reach, 0] ** 2
    np.testing.assert_allclose(rain, [2, 0, 0], atol=0.1)


def test_links_and_radar_alone_make_a_map_that_is_saved_and_reported(tmp_path):
    storm = simulate_storm(4, gauges=54, cells=20)
    scene = hy.Scene(None, storm.scene.grids, links=with_sources(storm.scene, 5, 44).links)
    fit = hy.CensoredField().fit(scene, **SHORT)
    fit.save(tmp_path / "fit.nc")
    rain = fit.predict(members=2)
    xr.testing.assert_equal(hy.load(tmp_path / "fit.nc").predict(members=2), rain)
    ours, radar = (
        np.squeeze(m.values) - np.squeeze(storm.truth.values) for m in (rain["precip_mean"], scene.grids["radar"])
    )
    assert (ours**2).mean() < (radar**2).mean() and abs(ours.mean()) < abs(radar.mean()) / 2
    hy.report(fit, tmp_path / "report.html")
    assert "Distrusted" in (tmp_path / "report.html").read_text()


def test_false_zeros_and_spikes_are_distrusted_and_the_rest_improve_held_out_gauges():
    gauges = simulate_storm(4, gauges=70, cells=20).scene.gauges
    # A zero can be told false only where the stations around it are wet.
    wave = np.sin(gauges["x"] / 12e3) * np.cos(gauges["y"] / 15e3)
    gauges["precip"].values[:] = np.round(np.random.default_rng(0).normal(2 + wave, 0.05) ** 2, 1)
    official, personal = gauges.isel(station=slice(10)), gauges.isel(station=slice(10, None)).copy(deep=True)
    rain = personal["precip"].values.reshape(-1)
    broken = np.argsort(-rain)[[5, 12, 20]]
    rain[broken] = 0, 0, 500
    scene = hy.Scene(official, personal=personal)
    rows = hy.diagnostics.distrust(hy.CensoredField().fit(scene, **SHORT)).set_index("station")["probability"]
    assert (rows[personal["station"].values[broken]] > 0.7).all()
    assert rows.drop(personal["station"].values[broken]).mean() < 0.1
    crps = [hy.cross_validate("censored", one, 2, draws=100).scores["crps"] for one in (scene, hy.Scene(official))]
    assert crps[0] < 0.8 * crps[1]
