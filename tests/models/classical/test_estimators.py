"""OK, KED, SOE, DOE and Verdin's classical blends, as a user meets them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from benchmarks import protocol
from hyetos.datasets.storm import simulate_storm
from hyetos.datasets.varying_bias import simulate_biased_series
from hyetos.diagnostics.reductions import percent_reductions
from hyetos.diagnostics.validation import CrossValidation
from hyetos.diagnostics.variograms import plot_variograms

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

GIVEN = {"family": "spherical", "sill": 2.0, "range_km": 40.0, "nugget": 0.1}


@cache
def storm(steps=1):
    return simulate_storm(1, gauges=50, cells=20, steps=steps).scene


def with_readings(scene, readings):
    return hy.Scene(scene.gauges.assign(precip=scene.gauges["precip"].copy(data=readings)), scene.grids, scene.dem)


def test_ked_with_a_given_variogram_matches_pykrige():
    pykrige = pytest.importorskip("pykrige")
    scene, points = (
        storm().sel(station=storm().gauges["station"][:40]),
        storm().sel(station=storm().gauges["station"][40:]),
    )
    rain = hy.KED(**GIVEN, elevation=False).fit(scene).predict(at=points.gauges)
    gauges, targets = scene.gauge_sites, points.gauge_sites
    peer = pykrige.UniversalKriging(
        *gauges.xy.T, scene.readings[0], "spherical", {"psill": 2.0, "range": 40.0, "nugget": 0.1},
        drift_terms=["specified"], specified_drift=[scene.layer("radar", gauges)],
    )  # fmt: skip
    mean, variance = peer.execute("points", *targets.xy.T, specified_drift_arrays=[scene.layer("radar", targets)])
    np.testing.assert_allclose(rain["precip_mean"][0], np.maximum(mean, 0), atol=1e-6)
    np.testing.assert_allclose(rain["precip_sd"][0] ** 2, variance, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: hy.OK(sill=1),
        lambda: hy.OK(**GIVEN | {"family": "auto"}),
        lambda: hy.KED(**GIVEN, anisotropy=True),
        lambda: hy.KED().fit(hy.Scene(storm().gauges)),
        lambda: hy.DOE(occurrence=(1.5, 30)),
        lambda: hy.SOE(correlograms_from="sonar").fit(storm()),
        lambda: hy.CoKriging().fit(hy.Scene(storm().gauges)),
        lambda: hy.LocalPolynomial(grid="sonar").fit(storm()),
        lambda: hy.SeriesBlend(factor_limits=(2, 0.5)),
        lambda: plot_variograms(hy.IDW().fit(storm())),
    ],
)
def test_unusable_settings_are_refused(make):
    with pytest.raises(hy.InputError):
        make()


@pytest.mark.parametrize(
    "model",
    [
        hy.OK(**GIVEN, anisotropy=(2, 30), neighbours=8),
        hy.KED(family="auto", method="wls", anisotropy=True),
        hy.DOE(occurrence=(0.9, 50), correlograms_from="radar"),
        hy.LocalPolynomial(order=1, neighbours=12),
    ],
)
def test_settings_survive_saving(model, tmp_path):
    fit = model.fit(storm())
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(hy.load(tmp_path / "fit.nc").predict(), fit.predict())


def test_the_variogram_plot_draws_the_fitted_model():
    figure = plot_variograms(hy.OK(**GIVEN).fit(storm(3)), time=storm(3).times[1])
    assert figure.axes[0].lines[0].get_ydata()[[0, -1]] == pytest.approx([0.1, 2.1])
    assert len(figure.axes[1].collections) == 4


@pytest.mark.parametrize("model", [hy.SOE, hy.DOE])
def test_estimates_below_the_detection_limit_are_zero(model):
    given = {"occurrence": (0.9, 60), "amount": (0.9, 40)}
    whole, cut = (model(detection_limit=limit, **given).fit(storm()).predict()["precip_mean"] for limit in (0, 0.25))
    assert ((whole > 0) & (whole < 0.25)).any()
    xr.testing.assert_equal(cut, whole.where(whole >= 0.25, 0))


def test_doe_draws_have_its_mean_and_probability_of_rain():
    fit = hy.DOE(detection_limit=0).fit(storm())
    found = fit.predict_step(storm().gauge_sites, 0, 20_000, 0, joint=False)
    np.testing.assert_allclose((found.members > 0).mean(axis=0), np.where(found.mean > 0, found.prob_wet, 0), atol=0.02)
    np.testing.assert_allclose(found.members.mean(axis=0), found.mean, rtol=0.03, atol=0.02)


def test_correlograms_from_a_grid_ignore_the_gauges():
    shuffled = with_readings(storm(3), storm(3).readings[:, ::-1])
    for source, same in (("radar", True), ("gauges", False)):
        first, second = (hy.SOE(correlograms_from=source).fit(s).idata["correlograms"] for s in (storm(3), shuffled))
        assert first["range_km"].equals(second["range_km"]) == same


@pytest.mark.parametrize("model", [hy.DOE(), hy.SeriesBlend()])
def test_a_step_without_readings_is_missing_with_a_note(model):
    readings = storm(3).readings * [[1], [np.nan], [1]]
    with pytest.warns(hy.DataWarning, match="1 of 3 steps"):
        rain = model.fit(with_readings(storm(3), readings)).predict()["precip_mean"]
    assert rain[1].isnull().all() and rain[[0, 2]].notnull().all()


@pytest.mark.parametrize("model", [hy.CoKriging, hy.LocalPolynomial])
def test_blends_use_elevation_when_the_error_follows_it(model):
    sites = storm().gauge_sites
    rough = storm().dem.copy(data=np.random.default_rng(0).uniform(0, 2000, (20, 20)))
    scene = hy.Scene(storm().gauges, storm().grids, rough)
    scene = with_readings(scene, (scene.layer("radar", sites) + scene.layer("elevation", sites) / 200)[None])
    truth = scene.grids["radar"].values + rough.values / 200
    errors = [abs(model(elevation=used).fit(scene).predict()["precip_mean"] - truth).mean() for used in (None, False)]
    assert errors[0] < 0.25 * errors[1]


def test_series_blend_screens_stations_season_by_season():
    scene = simulate_biased_series(gauges=10, cells=8, steps=72).scene
    factor = np.where(scene.times.month == 1, 1.5, 0.8)[:, None]
    readings = factor * scene.gauge_sites.sample(scene.grids["satellite"])
    readings[:, 0] *= 3  # beyond the limits in every season
    readings[:36, 1] = np.nan  # half complete
    readings[:24, 2] = np.nan  # two thirds complete
    fit = hy.SeriesBlend().fit(with_readings(scene, readings))
    factors = fit.idata["factors"]["bias_factor"]
    np.testing.assert_allclose(factors.sel(season=[1, 7]), np.outer([1.5, 0.8], [np.nan] * 2 + [1] * 8))
    np.testing.assert_allclose(
        fit.predict(time=scene.times[[12, 13]])["bias_factor"].mean(["y", "x"]), [1.5, 0.8], 1e-5
    )


def test_series_blend_recovers_a_simulated_bias_field():
    scene, truth, bias = simulate_biased_series(cells=20)
    rain = hy.SeriesBlend(season="all").fit(scene).predict(time=scene.times[:4])
    assert np.corrcoef(rain["bias_factor"][0].values.ravel(), bias.values.ravel())[0, 1] > 0.85
    errors = [
        abs(grid.values[:4] - truth.values[:4]).mean() for grid in (rain["precip_mean"], scene.grids["satellite"])
    ]
    assert errors[0] < 0.6 * errors[1]


def test_percent_reductions_by_hand():
    def validation(mean):
        rows = {"fold": 0, "station": list("abcd"), "observed": [0, 0, 4, 4], "nearest_km": [1, 9, 1, 9], "mean": mean}
        return CrossValidation(hy.IDW(), pd.DataFrame(rows))

    ours, reference = validation([1, 1, 3, 5]), validation([2, 2, 0, 0])
    table = percent_reductions(ours, reference)
    assert table.index.tolist() == ["all", "≤ 0 mm", "2.5 to 5 mm"]
    np.testing.assert_allclose(table, [[4, 50, 100 * (1 - 0.1**0.5)], [2, 50, 50], [2, 100, 75]])
    assert percent_reductions(ours, reference, "distance", [5])["PRiAME"].tolist() == [50, 100, 0]
    with pytest.raises(hy.InputError, match="different readings"):
        percent_reductions(ours, CrossValidation(hy.IDW(), reference.predictions[1:]))


@pytest.mark.slow
def test_soe_and_doe_beat_inverse_distance_on_openrainer(real_data):
    idw, soe, doe = (protocol.validate(name, "openrainer").scores["rmse"] for name in ("idw", "soe", "doe"))
    assert max(soe, doe) < idw


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cokriging", "local-polynomial", "series-blend", "varying-bias"])
def test_blends_beat_the_satellite_on_valparaiso_pentads(name, real_data):
    scene = protocol.load_scene("valparaiso").aggregate("pentad")
    times = protocol.scored_times("valparaiso", scene)
    raw, blend = (hy.cross_validate(model, scene, time=times, chains=2).scores for model in ("raw", name))
    assert blend["n"] == raw["n"] and blend["rmse"] < raw["rmse"] and blend["crps"] < raw["crps"]
