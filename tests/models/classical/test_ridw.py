"""The RIDW family against its equations, written out one place and one refit at a time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from benchmarks.protocol import validate
from hyetos.data.reflectivity import rain_rate
from hyetos.datasets.storm import simulate_storm

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")
POINTS = pd.DataFrame({"x": [4.71e5, 5.03e5, 5.32e5], "y": [5.52e6, 5.58e6, 5.55e6]})


def wet_scene(seed=0, steps=1, gauges=25, change=None):
    scene = simulate_storm(seed, gauges=gauges, cells=20, steps=steps).scene
    table, radar = scene.gauges.copy(deep=True), scene.grids["radar"] + 3
    table["precip"] += 4
    if change:
        change(table, radar)
    return hy.Scene(table, {"radar": radar.assign_attrs(scene.grids["radar"].attrs)})


def arrays(scene, step, without=None):
    sites, readings = scene.gauge_sites, scene.readings[step]
    design = np.column_stack([np.ones(len(sites)), scene.step(step).layer("radar", sites)])
    keep = np.isfinite(readings) & (np.arange(len(sites)) != without)
    return sites.xy[keep], design[keep], readings[keep]


def by_the_book(steps, place, covariates, weight):
    """Equations 3.2 and 3.3, which for one step are 2.4 and 2.6. `steps` runs back from the present."""
    weights = [weight(xy - place, lag) for lag, (xy, _, _) in enumerate(steps)]
    weights = [w / sum(map(np.sum, weights)) for w in weights]
    betas = [np.linalg.lstsq(design, values)[0] for _, design, values in steps]
    residuals = [values - design @ beta for (_, design, values), beta in zip(steps, betas, strict=True)]
    adjustment = sum(v @ e for v, e in zip(weights, residuals, strict=True))
    centre, variance = sum(v @ step[1] for v, step in zip(weights, steps, strict=True)), 0
    for (_, design, _), v, e in zip(steps, weights, residuals, strict=True):
        covariance = e @ e / (e.size - 2) * np.linalg.inv(design.T @ design)
        variance += v @ (e - adjustment) ** 2 + (covariates - centre) @ covariance @ (covariates - centre)
        variance += sum(share * d @ covariance @ d for share, d in zip(v, design - centre, strict=True))
    return covariates @ betas[0] + adjustment, np.sqrt(variance)


def tomczak(offset, lag, theta=np.pi / 2 - np.pi / 6, gamma=3):
    (m, q), cos, sin = offset.T, np.cos(theta), np.sin(theta)
    cross = 2 * (cos * sin / gamma**2 - sin * cos)
    return 1 / (((cos / gamma) ** 2 + sin**2) * m**2 + cross * m * q + ((sin / gamma) ** 2 + cos**2) * q**2)


def missing_readings(table, radar):
    table["precip"].values[[0, 1, 1], [3, 4, 7]] = np.nan


CASES = {
    "ridw": (hy.RIDW(), [2], lambda offset, lag: 1 / (offset**2).sum(axis=1)),
    "cubic": (hy.RIDW(power=3), [2], lambda offset, lag: np.hypot(*offset.T) ** -3),
    "dridw": (hy.DRIDW(angle=30, ratio=3), [2], tomczak),
    "stridw": (hy.STRIDW(power=2, theta=0.2), [2, 1, 0], lambda d, lag: 1 / (0.2 * np.hypot(*d.T) + 0.8 * lag)),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_downdates_and_predictions_equal_brute_force(case, seed):
    model, window, weight = CASES[case]
    scene = wet_scene(seed, steps=3, change=missing_readings)
    fit, (xy, design, values) = model.fit(scene), arrays(scene, 2)
    fitted = fit.idata["parameters"].to_dataset().isel(time=2)
    refits = [by_the_book([arrays(scene, k, i) for k in window], xy[i], design[i], weight) for i in range(len(xy))]
    estimate, spread = np.transpose(refits)
    np.testing.assert_allclose(fitted["loo_error"], values - estimate, atol=1e-8)
    np.testing.assert_allclose(fitted["loo_sd"], spread, rtol=1e-7)

    sites = type(scene.gauge_sites)(POINTS["x"].values, POINTS["y"].values, scene.gauges.attrs["crs"], scene.plane)
    places = zip(sites.xy, scene.step(2).layer("radar", sites), strict=True)
    steps = [arrays(scene, k) for k in window]
    mean, sd = np.transpose([by_the_book(steps, place, np.array([1, radar]), weight) for place, radar in places])
    kappa = np.quantile(np.abs(values - estimate) / spread, 0.9, method="weibull")
    rain = fit.predict(at=POINTS).isel(time=2)
    np.testing.assert_allclose(rain["precip_mean"], mean, rtol=1e-5)
    np.testing.assert_allclose(rain["precip_sd"], sd, rtol=1e-5)
    np.testing.assert_allclose(rain["precip_quantile"][[0, -1]], [mean - kappa * sd, mean + kappa * sd], rtol=1e-5)


def test_idw_is_the_weighted_mean_and_shared_places_average():
    table = pd.DataFrame({"station": list("abc"), "x": [0.0, 0, 3000], "y": [0.0, 0, 0], "precip": [1.0, 3, 8]})
    rain = hy.IDW().fit(hy.Scene(table)).predict(at=pd.DataFrame({"x": [0.0, 1000], "y": [0.0, 0]}))
    np.testing.assert_allclose(rain["precip_mean"], [2, (1 + 3 + 8 / 4) / 2.25], rtol=1e-6)


def test_the_tuned_angle_follows_bands_of_rain():
    def bands(table, radar):
        across = table["x"] * np.cos(np.radians(60)) - table["y"] * np.sin(np.radians(60))
        table["precip"][:] = 5 + 3 * np.sin(across.values / 6000)

    scene = wet_scene(gauges=200, change=bands)
    tuned, given = (model.fit(scene).idata["parameters"] for model in (hy.DRIDW(), hy.DRIDW(angle=150)))
    assert (tuned["angle"], given["angle"], given["ratio"]) == (60, 150, 1) and tuned["ratio"] >= 3


def test_theta_borrows_from_the_past_when_few_gauges_report_a_lasting_error():
    def lasting(table, radar):
        table["precip"][:] = 5 + 3 * np.sin(table["x"].values / 12_000)
        table["precip"][1, 12:], radar[:] = np.nan, 5

    scene = wet_scene(steps=2, gauges=150, change=lasting)
    tuned, alone = (hy.STRIDW(window=w).fit(scene).idata["parameters"].to_dataset().isel(time=1) for w in (2, 1))
    assert tuned["theta"] > 0.05 and tuned["loo_error"].std() < 0.6 * alone["loo_error"].std()


def test_steps_beyond_a_gap_or_in_the_future_play_no_part():
    scene = wet_scene(steps=5)
    scene = scene.sel(time=scene.times[[0, 3, 4]])
    series, single = (model.fit(scene).predict().isel(time=1)["precip_mean"] for model in (hy.STRIDW(), hy.RIDW()))
    np.testing.assert_allclose(series, single, rtol=1e-5)


def test_a_step_without_gauges_is_left_missing():
    scene = wet_scene(steps=3, change=lambda table, radar: table["precip"].values[1, 2:].fill(np.nan))
    with pytest.warns(hy.DataWarning, match="1 steps have fewer than 3"):
        rain = hy.STRIDW().fit(scene).predict()["precip_mean"]
    assert rain[1].isnull().all() and rain[[0, 2]].notnull().all()


def test_a_slope_that_the_gauges_cannot_tell_does_not_explode():
    def distant_storm(table, radar):
        table["x"].values[:] = np.minimum(table["x"].values, 5.2e5)
        radar[:] = 0.01 * (radar > radar.median())
        radar[..., -3:] = 30

    assert 30 < hy.RIDW().fit(wet_scene(change=distant_storm)).predict()["precip_mean"].max() < 45


def test_intervals_cover_held_out_gauges():
    cover = hy.cross_validate(hy.RIDW(), wet_scene(steps=3, gauges=300)).scores["cover90"]
    assert cover == pytest.approx(0.9, abs=0.03)  # 3 standard errors


def test_reflectivity_becomes_rain():
    grid = xr.DataArray([[30, np.nan]], dims=("y", "x"), attrs={"crs": "EPSG:4326", "units": "dBZ"})
    np.testing.assert_allclose(rain_rate(grid), [[0.017 * 1000**0.71, np.nan]])
    assert rain_rate(grid).attrs == {"crs": "EPSG:4326", "units": "mm/h"}
    assert rain_rate(10 * np.log10(200), coefficient=200**-0.625, exponent=0.625) == pytest.approx(1)
    with pytest.raises(hy.InputError, match="dBZ"):
        rain_rate([5000.0])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "idw_rmse"), [("nrw", 0.662), ("germany", 0.536)])
def test_on_real_rain_idw_matches_its_reference_and_ridw_beats_the_radar(real_data, name, idw_rmse):
    idw, raw, ridw = (validate(model, name).scores for model in ("idw", "raw", "ridw"))
    assert idw["rmse"] == pytest.approx(idw_rmse, abs=5e-4)
    assert ridw["rmse"] < raw["rmse"] and ridw["crps"] < raw["crps"]
