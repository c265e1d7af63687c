from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import hyetos as hy
from benchmarks import fusion
from hyetos.datasets.fusion import PARAMETERS, simulate_fusion
from hyetos.datasets.storm import simulate_storm
from hyetos.diagnostics.fusion_loss import balanced_loss, compare_errors
from hyetos.diagnostics.panels.fusion import panel
from hyetos.models.fusion.square_roots import ErrorScale, mean_preserving_centre, mean_square

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")
QUICK = {"seed": 1, "draws": 40, "tune": 20, "chains": 1}
THESIS = hy.RobustFusion.published(input="raw")


@cache
def small():
    return simulate_fusion(1, cells=40, gauges=15).scene


@cache
def storm():
    return simulate_storm(2, gauges=60, cells=48)


@pytest.mark.parametrize("model", [THESIS, hy.RobustFusion(input="raw")], ids=["published", "local"])
def test_with_outlying_cells_t_errors_beat_normal_ones(model):
    rmse = fusion.with_outliers(model, 3, **QUICK)
    # The default form reads a steep input as real detail, so it discounts an outlying cell less.
    assert rmse["NT"] < (0.9 if model.form == "published" else 1) * rmse["NN"]


def test_gauges_correct_a_biased_grid_and_areal_means_keep_their_uncertainty():
    model = hy.RobustFusion(input="raw", cell_km=8)
    scores = pd.DataFrame([fusion.on_a_storm(model, seed) for seed in range(2)]).mean()
    assert scores["fused rmse"] < 0.9 * scores["input rmse"]
    assert scores["cover 25 km"] > 0.7  # about 25 squares; white noise in the members covers under half


def test_a_large_grid_a_few_of_its_cells_and_points_there_agree():
    scene = simulate_storm(2, gauges=40, cells=80).scene
    fit, few = hy.RobustFusion(input="raw", cell_km=8).fit(scene, **QUICK | {"draws": 100}), slice(None, None, 8)
    whole, part = fit.predict().isel(x=few, y=few), fit.predict(at=scene.dem.isel(x=few, y=few))
    east, north = np.meshgrid(part["x"], part["y"])
    points = fit.predict(at=pd.DataFrame({"x": east.ravel(), "y": north.ravel()}))
    np.testing.assert_allclose(whole["precip_mean"], part["precip_mean"], rtol=0.02, atol=0.02)
    np.testing.assert_allclose(points["precip_mean"][0], part["precip_mean"].values.ravel(), rtol=1e-3, atol=1e-4)
    assert whole["precip_sd"].mean() == pytest.approx(float(part["precip_sd"].mean()), rel=0.1)


def test_the_fewest_gauges_still_give_held_out_errors():
    stations = small().gauges["station"].values
    fit = hy.RobustFusion().fit(small().sel(station=stations[:4]), **QUICK)
    gaps = fit.idata["constant_data"]["held_out_input"] - fit.idata["observed_data"]["precip"]
    assert (abs(gaps) > 1e-3).all()
    with pytest.raises(hy.InputError, match="leaves under its minimum of 4"):
        hy.RobustFusion(input=hy.RobustFusion(input="raw")).fit(fit.scene, **QUICK)


def test_independent_t_errors_discount_a_bad_gauge():
    scene, truth = simulate_fusion(4, errors="NN", cells=200, gauges=80)
    scene.gauges["precip"].values[0] += 60
    place = scene.gauges.isel(station=[0])
    true = truth.sel(x=place["x"], y=place["y"], method="nearest").item()
    points = pd.DataFrame({"x": place["x"].values, "y": place["y"].values})
    normal, robust = (
        replace(THESIS, errors=errors, gauge_tails="independent").fit(scene, **QUICK) for errors in ("NN", "TN")
    )
    assert (
        robust.idata["posterior"]["support_variance"].mean()
        < 0.2 * normal.idata["posterior"]["support_variance"].mean()
    )
    assert abs(robust.predict(at=points)["precip_mean"].item() - true) < 4


def test_a_fine_grid_is_coarsened_with_a_note_and_keeps_its_detail():
    with pytest.warns(hy.DataWarning, match="48 × 48 cells to a lattice of 24 × 24"):
        fit = hy.RobustFusion().fit(storm().scene, **QUICK)
    rain, given = fit.predict(members=200), hy.RIDW().fit(storm().scene).predict()["precip_mean"]
    assert fit.idata["posterior"].sizes["cell"] == 24 * 24 and rain["precip_mean"].shape == (1, 48, 48)
    assert np.corrcoef(*(m.diff("x")[..., ::2].values.ravel() for m in (rain["precip_mean"], given)))[0, 1] > 0.95
    low, high = rain["precip"].sum(["y", "x"]).quantile([0.05, 0.95])
    assert low < given.sum() < high  # the gauges may move the total, but only within its uncertainty
    assert rain["precip"].mean() == pytest.approx(float(rain["precip_mean"].mean()), rel=0.02)
    lower, upper = rain["precip_quantile"][0, [0, -1]].values
    wet = storm().truth.values[0] > 0.1
    assert 0.8 < ((storm().truth.values[0] >= lower) & (storm().truth.values[0] <= upper))[wet].mean() < 0.99


def test_cell_km_sets_the_lattice_and_the_thesis_maps_whole_cells():
    rain = replace(THESIS, cell_km=12.5).fit(storm().scene, **QUICK).predict()["precip_mean"].values[0]
    assert np.unique(rain[:6, :6]).size == 1 and 30 < np.unique(rain).size <= 64
    with pytest.raises(hy.InputError, match="two neighbouring cells"):
        hy.RobustFusion(cell_km=500).fit(storm().scene)


@pytest.mark.parametrize(("name", "count"), [("idw", 10), ("ridw", 20)])
def test_the_gauges_are_set_against_an_input_made_without_them(name, count):
    scene = storm().scene.sel(station=storm().scene.gauges["station"].values[:count])
    held_out = hy.RobustFusion(input=name).prepare(scene)[1]["constant_data"]["held_out_input"]
    expected = hy.cross_validate(name, scene, "loo").predictions.set_index("station")["mean"]
    np.testing.assert_allclose(held_out, expected[held_out["station"].values], rtol=1e-5, atol=1e-6)


def test_any_model_can_be_the_input_even_without_a_grid(tmp_path):
    fit = hy.RobustFusion(input=hy.IDW(power=3), cell_km=10).fit(hy.Scene(storm().scene.gauges), **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = hy.load(tmp_path / "fit.nc")
    assert loaded.model.input == hy.IDW(power=3)
    fused, given = (one.predict(resolution=4)["precip_mean"] for one in (loaded, fit.model.input.fit(fit.scene)))
    assert np.corrcoef(fused.values.ravel(), given.values.ravel())[0, 1] > 0.98
    with pytest.warns(hy.DataWarning, match="sees no other step"):
        hy.RobustFusion(input="stridw", cell_km=10).fit(storm().scene, **QUICK)


def test_members_at_points_share_the_correlated_error_and_match_the_summaries():
    fit, centre = THESIS.fit(small(), **QUICK | {"draws": 400}), {"x": 5e5 + 1000, "y": 5.5e6 + 1000}
    rain = fit.predict(at=pd.DataFrame([centre, centre]), members=1200)
    support = float(fit.idata["posterior"]["support_variance"].mean())
    assert float(rain["precip"].diff("station").var()) == pytest.approx(2 * support, rel=0.2)
    np.testing.assert_allclose(rain["precip"].std("member"), rain["precip_sd"], rtol=0.1)


def test_noise_on_square_roots_adds_no_rain():
    root, sd = np.array([0.05, 0.3, 1, 4, 30]), np.array([0.2, 0.5, 1, 0.5, 0.1])
    noise = np.linspace(-8, 8, 20_001)[:, None]
    weights, roots = np.exp(-(noise[:, 0] ** 2) / 2), np.maximum(mean_preserving_centre(root, sd) + sd * noise, 0)
    np.testing.assert_allclose(np.average(roots**2, 0, weights), root**2, rtol=2e-3)
    above = np.average(roots**2 * (roots > 0.2), 0, weights)
    np.testing.assert_allclose(mean_square(mean_preserving_centre(root, sd), sd, 0.2), above, rtol=5e-3)


def test_the_error_scale_is_recovered():
    rng, true = np.random.default_rng(0), ErrorScale(0.3, 0.8, -1.2, 1.5, 0.2)
    root = np.maximum(rng.normal(0.5, 1, 5000), 0)
    observed = np.maximum(rng.normal(true.centre(root), true.sd * true.amplitude(root)), 0)
    np.testing.assert_allclose(ErrorScale.fit(observed, root, 1.5, 0.2), true, rtol=0.15)


def test_rain_has_a_chance_where_the_input_is_dry():
    scene, truth = simulate_storm(2, gauges=120, cells=16)
    radar = scene.grids["radar"].where(scene.grids["radar"] > scene.grids["radar"].quantile(0.6), 0)
    rain = hy.RobustFusion(input="raw").fit(hy.Scene(scene.gauges, {"radar": radar}), **QUICK).predict()
    dry = radar.values == 0
    assert rain["precip_mean"].values[dry].mean() == pytest.approx(truth.values[dry].mean(), rel=0.25)
    # Some 70 gauges tell the chance with a standard error of 0.06.
    assert rain["prob_wet"].values[dry].mean() == pytest.approx((truth.values[dry] >= 0.05).mean(), abs=0.18)
    assert rain["prob_wet"].min() > 0 and rain["precip_mean"].min() > 0


def test_dry_ground_does_not_erase_a_small_storm_between_the_gauges():
    scene = simulate_storm(2, gauges=40, cells=20).scene
    radar, gauges = scene.grids["radar"] * 0, scene.gauges.copy(deep=True)
    radar[0, 8:11, 8:11], gauges["precip"][:] = [[4, 11, 4], [11, 30, 11], [4, 11, 4]], 0
    outside = radar.sel(x=gauges["x"], y=gauges["y"], method="nearest").values[0] == 0
    fit = hy.RobustFusion().fit(hy.Scene(gauges.isel(station=outside), {"radar": radar}), **QUICK | {"draws": 150})
    lower, upper = fit.predict()["precip_quantile"].values[0, [0, -1], 9, 9]
    assert 5 < lower < 25 and 35 < upper < 80


def test_the_loss_and_the_panel_have_the_spread_of_the_maps():
    fit = hy.RobustFusion().fit(simulate_storm(3, gauges=24, cells=12).scene, **QUICK | {"draws": 100})
    rain, loss = fit.predict(members=500), balanced_loss(fit)
    width = np.ptp(np.quantile(rain["precip"].values[0], [0.025, 0.975], axis=0), axis=0).mean()
    np.testing.assert_allclose(loss[["P", "width95"]], [(rain["precip_sd"] ** 2).mean(), width], rtol=0.06)
    mapped = [axes.collections[0].get_array() for axes in panel(fit).axes if "Width" in axes.get_title()]
    assert mapped[0].mean() == pytest.approx(loss["width95"])


def test_the_balanced_loss_follows_its_equation_and_fills_the_table():
    fit, radar = THESIS.fit(small(), **QUICK), small().grids["radar"]
    rain = np.full((40, radar.size), np.nan)
    rain[:, fit.idata["posterior"]["cell"]] = fit.idata["posterior"]["field"][0].clip(0)
    median = radar.copy(data=np.median(rain, axis=0).reshape(radar.shape))
    gaps = median.sel(x=small().gauges["x"], y=small().gauges["y"], method="nearest") - small().gauges["precip"].values
    penalty, misfit = np.nanmean(rain.var(axis=0)), float((gaps**2).mean())
    np.testing.assert_allclose(balanced_loss(fit, 2)[["P", "G", "loss"]], [penalty, misfit, penalty + 2 * misfit], 1e-5)
    table = compare_errors(THESIS, small(), **QUICK)
    assert table.index.tolist() == ["NN", "NT", "TN", "TT"] and table.loc["NT"].equals(balanced_loss(fit))
    with pytest.raises(hy.InputError, match="RobustFusion"):
        balanced_loss(hy.IDW().fit(small()))
    maps = [axes.collections[0].get_array() for axes in panel(fit).axes if axes.get_title()]
    assert len(maps) == 4
    np.testing.assert_allclose(maps[0].filled(np.nan), median, rtol=1e-5)


def assert_same_posterior(first, second):
    """Each parameter's pooled ranks have the same mean and spread, within 4.5 Monte Carlo standard errors."""
    for name in set(first.data_vars) & set(second.data_vars):
        a, b = (np.moveaxis(p[name].values.reshape(*p[name].shape[:2], -1), -1, 0) for p in (first, second))
        cuts = np.quantile(a, [0.15, 0.5, 0.85], axis=(1, 2))[..., None, None]
        below = [(draws < cuts).astype(float) for draws in (a, b)]
        error = np.hypot(*(array_stats.mcse(b) for b in below))
        assert (np.abs(below[0].mean(axis=(2, 3)) - below[1].mean(axis=(2, 3))) < 4.5 * error).all(), name


@pytest.mark.slow
def test_loo_matches_exact_refits():
    table = fusion.loo_against_refits(hy.RobustFusion(), simulate_storm(2, gauges=24, cells=12).scene)
    gaps = (table["loo"] - table["refits"])[table["k"] < 0.7]
    assert gaps.size >= 20 and abs(gaps.sum()) < 1.2  # each refit has a standard error of about 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "tails"), [("NN", "joint"), ("NT", "joint"), ("TN", "joint"), ("TT", "joint"), ("TT", "independent")]
)
def test_the_parameters_of_each_variant_are_recovered(errors, tails, monkeypatch):
    """Over five simulations, since in some the thesis's 1/σ² prior lets the joint t's variance sink to nothing."""
    model, missed, covers = replace(THESIS, errors=errors, gauge_tails=tails), [], []
    for seed in range(5):
        # The data say little of α₀, so its intervals hold their level only for truths that its prior draws.
        monkeypatch.setitem(PARAMETERS, "alpha0", np.random.default_rng([seed, 1]).standard_normal())
        scene, truth = simulate_fusion(seed, errors=errors, joint=tails == "joint")
        posterior = model.fit(scene, seed=1, draws=400, chains=2).idata.posterior
        for name in PARAMETERS.keys() & posterior.data_vars.keys():
            lower, upper = posterior[name].quantile([0.005, 0.995])
            missed += [] if lower < PARAMETERS[name] < upper else [name]
        (lower, upper), true = posterior["field"].quantile([0.05, 0.95], ["chain", "draw"]), truth.values.ravel()
        true = true[posterior["cell"]]
        covers.append(float(((lower < true) & (true < upper)).mean()))
    print(f"missed {missed}; the field's cover: {np.round(covers, 3)}")
    assert len(set(missed)) == len(missed), "no parameter is missed twice"
    assert covers == pytest.approx([0.9] * 5, abs=0.06)


@pytest.mark.slow
def test_default_settings_converge_at_the_size_of_the_thesis():
    posterior = hy.RobustFusion().fit(simulate_fusion(0).scene, seed=1).idata["posterior"]
    assert posterior.sizes["cell"] == 726
    for name, values in posterior.data_vars.items():
        draws = values.transpose(..., "chain", "draw").values
        rhat, ess = array_stats.rhat(draws).max(), array_stats.ess(draws).min()
        print(f"{name}: R-hat {rhat:.4f}, ESS {ess:.0f}")
        assert rhat <= 1.01 and ess >= 400, name


@pytest.mark.slow
def test_the_default_keeps_real_storms_and_covers_held_out_gauges(real_data):
    model, scenes = hy.RobustFusion(cell_km=12), {name: fusion.storm_scene(name) for name in ("nrw", "germany")}
    shares = pd.concat(fusion.kept_shares(model, scene) for scene in scenes.values())
    scores = fusion.held_out(model, scenes)
    print(shares.round(3), scores.round(4), sep="\n")
    assert (shares["peak"] >= 0.8).all() and (abs(shares["total"] - 1) <= 0.25).all()
    pooled = scores.loc["pooled"]
    assert pooled["rmse"]["fused"] <= 1.02 * pooled["rmse"]["input"] and 0.85 <= pooled["cover90"]["fused"] <= 0.95
