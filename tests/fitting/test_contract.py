"""What every registered model must do. Select one with -k, such as -k "[kriging]"."""

import dataclasses
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import xarray as xr

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.diagnostics.contract import CHECKS, Trial
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.registry import MODELS, model_class

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")

QUICK = {"draws": 30, "tune": 40, "chains": 2}
GAUGES, CELLS, STEPS = 24, 12, 3
ONE_WET, STORM = "one_wet_gauge_in_a_desert_floods_nothing", "a_storm_between_dry_gauges_is_kept_or_warned_of"
every_model = pytest.mark.parametrize("name", MODELS)
bayesian_models = pytest.mark.parametrize("name", [n for n in MODELS if issubclass(model_class(n), BayesianModel)])


@cache
def storm(seed=3, gauges=GAUGES, cells=CELLS, steps=STEPS):
    return simulate_storm(seed, gauges=gauges, cells=cells, steps=steps).scene


@cache
def trial(name):
    return Trial(model_class(name)(), storm(), QUICK)


def fitted(name):
    return trial(name).fitted


@every_model
@pytest.mark.parametrize("check", CHECKS)
def test_the_shipped_contract(check, name):
    CHECKS[check](trial(name))


@every_model
@pytest.mark.parametrize(("seed", "gauges", "cells"), [(1, 10, 9), (2, 60, 20)])
@pytest.mark.parametrize("check", [ONE_WET, STORM])
def test_deserts_of_other_sizes(check, seed, gauges, cells, name):
    CHECKS[check](Trial(model_class(name)(), storm(seed, gauges, cells, 1), QUICK | {"seed": seed}))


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
def test_a_prediction_is_labelled_on_the_scenes_grid_or_another(name):
    rain = trial(name).rain
    assert dict(rain["precip_mean"].sizes) == {"time": fitted(name).scene.times.size, "y": CELLS, "x": CELLS}
    assert rain.attrs["model"] == name
    if isinstance(fitted(name).model, BayesianModel):
        assert rain["precip"].dims == ("time", "member", "y", "x")
        assert rain["quantile"].values.tolist() == [0.05, 0.25, 0.5, 0.75, 0.95]
    coarse = fitted(name).predict(at=storm().dem.isel(x=slice(0, None, 2), y=slice(0, 6)))["precip_mean"]
    assert coarse.shape[1:] == (6, CELLS // 2) and ((coarse >= 0) & (coarse < 200)).all()


@bayesian_models
def test_another_seed_gives_another_posterior(name):
    other = trial(name).fit(trial(name).scene, seed=2)
    assert not other.estimates[0].groups["posterior"].equals(fitted(name).estimates[0].groups["posterior"])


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
def test_a_saved_fit_names_its_model(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    assert hy.load(tmp_path / "fit.nc").model == fitted(name).model


def test_a_default_fit_and_its_maps_need_no_pymc():
    script = (
        "import sys, hyetos as hy\n"
        "scene = hy.datasets.simulate_storm(3, gauges=12, cells=8).scene\n"
        "for model in sys.argv[1:]:\n"
        "    fit = getattr(hy, model)().fit(scene, draws=10, tune=10, chains=1)\n"
        "    fit.predict(members=1), fit.idata, repr(fit.model)\n"
        "    assert 'pymc' not in sys.modules, model"
    )
    models = [entry.class_name for name, entry in MODELS.items() if model_class(name).bayesian]
    subprocess.run([sys.executable, "-W", "ignore", "-c", script, *models], check=True)
