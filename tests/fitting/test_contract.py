"""What every registered model must do. Select one with -k, such as -k "[kriging]"."""

import dataclasses
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.registry import MODELS, model_class

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")

QUICK = {"draws": 30, "tune": 40, "chains": 2}
GAUGES, CELLS, STEPS = 24, 12, 3
every_model = pytest.mark.parametrize("name", MODELS)
bayesian_models = pytest.mark.parametrize("name", [n for n in MODELS if issubclass(model_class(n), BayesianModel)])


@cache
def storm():
    return simulate_storm(3, gauges=GAUGES, cells=CELLS, steps=STEPS).scene


def scene_for(name, change=None):
    """A series for a series model and one step for the others, after `change(gauges, radar)`."""
    scene = storm() if model_class(name).fits_series else storm().sel(time=storm().times[0])
    gauges, radar = scene.gauges.copy(deep=True), scene.grids["radar"].copy(deep=True)
    changed = change(gauges, radar) if change else None
    return hy.Scene(gauges if changed is None else changed, {"radar": radar}, scene.dem)


def fit(name, scene, seed=1, **options):
    return model_class(name)().fit(scene, seed=seed, **QUICK | options)


@cache
def fitted(name):
    return fit(name, scene_for(name))


def amounts(rain):
    return [rain[name] for name in ("precip_mean", "precip_sd", "precip_quantile", "precip") if name in rain]


def assert_sound(rain, ceiling=200):
    assert all(np.isfinite(values).all() and (values >= 0).all() for values in amounts(rain))
    assert rain["precip_mean"].max() < ceiling
    if "prob_wet" in rain:
        assert ((rain["prob_wet"] >= 0) & (rain["prob_wet"] <= 1)).all()
    if "precip_quantile" in rain:
        assert (rain["precip_quantile"].diff("quantile") >= 0).all()


@every_model
def test_settings_are_immutable_and_shown(name):
    model = getattr(hy, MODELS[name].class_name)()
    assert repr(model).startswith(MODELS[name].class_name)
    for field in dataclasses.fields(model):
        assert field.name in repr(model)
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(model, field.name, None)
        with pytest.raises(hy.InputError, match=field.name):
            type(model)(**{field.name: object()})


@every_model
def test_grid_prediction_has_the_documented_layout(name):
    rain = fitted(name).predict(members=3)
    assert dict(rain["precip_mean"].sizes) == {"time": fitted(name).scene.times.size, "y": CELLS, "x": CELLS}
    assert rain.attrs["model"] == name and rain["precip_mean"].attrs["units"] == "mm"
    assert_sound(rain)
    if isinstance(fitted(name).model, BayesianModel):
        assert rain["precip"].dims == ("time", "member", "y", "x") and rain.sizes["member"] == 3
        assert rain["quantile"].values.tolist() == [0.05, 0.25, 0.5, 0.75, 0.95]
        assert {"precip_sd", "prob_wet", "rhat_max", "ess_bulk_min"} <= set(rain)


@every_model
def test_points_keep_their_order_and_other_grids_work(name):
    points = pd.DataFrame({"station": ["z", "007", "a"], "x": [5.2e5, 4.7e5, 5.0e5], "y": [5.52e6, 5.58e6, 5.55e6]})
    rain = fitted(name).predict(at=points, members=2)
    assert rain["station"].values.tolist() == ["z", "007", "a"]
    assert_sound(rain)
    coarse = fitted(name).predict(at=storm().dem.isel(x=slice(0, None, 2), y=slice(0, 6)))
    assert coarse["precip_mean"].shape[1:] == (6, CELLS // 2)
    assert_sound(coarse)


@every_model
def test_quantiles_come_at_any_level(name):
    usual, wider = fitted(name).predict(), fitted(name).predict(quantiles=[0.975, 0.025, 0.5])
    if "precip_quantile" in usual:
        assert wider["quantile"].values.tolist() == [0.025, 0.5, 0.975]
        both = xr.concat([usual["precip_quantile"], wider["precip_quantile"]], "quantile").sortby("quantile")
        rise = both.diff("quantile").sum(["time", "y", "x"]).values
        assert (rise >= 0).all() and rise[3] == 0 and rise[-1] > 0


@every_model
def test_a_seed_fixes_the_result_whatever_the_core_count(name):
    again = fit(name, scene_for(name), cores=2)
    xr.testing.assert_identical(again.predict(members=2), fitted(name).predict(members=2))


@bayesian_models
def test_another_seed_gives_other_members(name):
    assert (
        not fit(name, scene_for(name), seed=2)
        .predict(members=2)["precip"]
        .equals(fitted(name).predict(members=2)["precip"])
    )


@bayesian_models
def test_the_posterior_holds_the_declared_variables_and_a_pointwise_likelihood(name):
    result = fitted(name)
    declared = {rv.name for rv in result.model.build(result.scene).free_RVs}
    assert declared & set(result.idata["posterior"].data_vars)
    assert all(parameter in repr(result.model) for parameter in result.model.prior_text()) and result.model.prior_text()
    pointwise = result.idata["log_likelihood"]["precip"]
    assert pointwise.shape == (2, 30, GAUGES * result.scene.times.size)
    assert np.isfinite(pointwise).all() and (pointwise <= 1e-9).all()


def test_saved_fits_predict_the_same_in_a_fresh_process(tmp_path):
    for name in MODELS:
        fitted(name).save(tmp_path / f"{name}.nc")
    script = (
        "import sys, hyetos as hy\n"
        "for path in sys.argv[1:]: hy.load(path + '.nc').predict(members=2).to_netcdf(path + '.out', engine='h5netcdf')"
    )
    subprocess.run([sys.executable, "-c", script, *(str(tmp_path / name) for name in MODELS)], check=True)
    for name in MODELS:
        saved = xr.load_dataset(tmp_path / f"{name}.out", engine="h5netcdf", decode_coords="all")
        xr.testing.assert_equal(saved, fitted(name).predict(members=2))


@every_model
def test_a_saved_fit_opens_whole(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    loaded = hy.load(tmp_path / "fit.nc")
    assert loaded.model == fitted(name).model
    xr.testing.assert_equal(loaded.idata, fitted(name).idata)
    xr.testing.assert_identical(loaded.predict(members=2), fitted(name).predict(members=2))


def two_gauges_at_one_place(gauges, radar):
    for axis in "xy":
        gauges[axis].values[1] = gauges[axis].values[0]
    gauges["precip"][:, :2] = [1.0, 3.0]


def one_wet_gauge(gauges, radar):
    gauges["precip"][:] = 0
    gauges["precip"][:, 4] = 2.5


def equal_gauges(gauges, radar):
    gauges["precip"][:] = 2.0


def dry_gauges_under_a_wet_grid(gauges, radar):
    gauges["precip"][:] = 0


def wet_gauges_under_a_dry_grid(gauges, radar):
    radar[:] = 0


def grid_constant_at_the_gauges(gauges, radar):
    radar[:] = 0
    radar[:, :, -2:] = 8.0
    return gauges.isel(station=gauges["x"].values < radar["x"].values[-3])


def missing_readings(gauges, radar):
    gauges["precip"][0, ::4] = np.nan


@every_model
@pytest.mark.parametrize(
    "change",
    [
        two_gauges_at_one_place,
        one_wet_gauge,
        equal_gauges,
        dry_gauges_under_a_wet_grid,
        wet_gauges_under_a_dry_grid,
        grid_constant_at_the_gauges,
        missing_readings,
    ],
)
def test_degenerate_inputs_give_a_sound_map(change, name):
    assert_sound(fit(name, scene_for(name, change)).predict(members=2))


@every_model
def test_a_dry_scene_gives_a_dry_map(name):
    def dry(gauges, radar):
        gauges["precip"][:], radar[:] = 0, 0

    rain = fit(name, scene_for(name, dry)).predict(members=2)
    assert_sound(rain)
    assert all(values.max() == 0 for values in amounts(rain))


@every_model
def test_a_dry_step_in_a_wet_series_stays_dry(name):
    gauges, radar = storm().gauges.copy(deep=True), storm().grids["radar"].copy(deep=True)
    gauges["precip"][1], radar[1] = 0, 0
    rain = fit(name, hy.Scene(gauges, {"radar": radar}, storm().dem)).predict()
    assert_sound(rain)
    means = rain["precip_mean"].mean(["y", "x"]).values
    assert means[1] < 0.25 * min(means[0], means[2])


@every_model
def test_a_hole_in_the_grid_is_never_read_as_dry(name):
    def hole(gauges, radar):
        gauges["precip"] += 4
        radar += 4
        radar[:, 3:8, 3:8] = np.nan
        gauges["x"].values[0] = radar["x"].values[-1] + 2e4

    rain = fit(name, scene_for(name, hole)).predict(members=2)
    inside = rain["precip_mean"][:, 3:8, 3:8]
    assert inside.isnull().all() or (inside > 1).all()
    assert_sound(rain.isel(y=slice(0, 3)))


@every_model
@pytest.mark.parametrize("count", [1, 2, 4])
def test_few_gauges_give_a_warning_or_a_refusal(count, name):
    scene = scene_for(name).sel(station=storm().gauges["station"].values[:count])
    minimum = model_class(name).min_gauges
    if count < minimum:
        with pytest.raises(hy.InputError, match=f"minimum of {minimum}"):
            fit(name, scene)
    elif minimum:
        with pytest.warns(hy.DataWarning, match=f"Only {count} gauges"):
            assert_sound(fit(name, scene).predict())
    else:
        assert_sound(fit(name, scene).predict())


@every_model
def test_held_out_readings_do_not_reach_the_fit(name):
    def spoil(gauges, radar):
        gauges["precip"][:, :3] = 77.77

    held = [storm().gauges["station"].values[:3]]
    clean, spoilt = (
        hy.cross_validate(name, scene_for(name, change), held, members=20, **QUICK).predictions
        for change in (None, spoil)
    )
    assert np.isfinite(clean[["mean", "crps"]]).all(axis=None)
    pd.testing.assert_frame_equal(clean[["mean", "sd", "prob_wet"]], spoilt[["mean", "sd", "prob_wet"]])
