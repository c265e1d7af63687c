from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.inference.normal_kernels import normal_quantile
from hyetos.models.censored.predict import correlation_of
from tests.oracles import assert_same_posterior, declared_log_density

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning")

SMALL = simulate_storm(4, gauges=14, cells=20).scene
SCALARS = ["range_km", "nugget", "anisotropy", "smoothness", "broad_share", "power", "sd", "beta", "nu"]
QUICK = {"seed": 1, "chains": 1, "draws": 200, "tune": 200}


@cache
def storm():
    return simulate_storm(0, gauges=70, cells=50)


def states(kernel, count):
    rng = np.random.default_rng(0)
    state = kernel.start(rng)
    for _ in range(count):
        state, _ = kernel.sweep(state, rng, True)
        yield state


def test_the_compiled_normal_quantile_matches_scipy():
    levels = np.concatenate([np.geomspace(1e-200, 0.5, 200), 1 - np.geomspace(1e-9, 0.5, 50)])
    np.testing.assert_allclose([normal_quantile(p) for p in levels], special.ndtri(levels), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("scene", [SMALL, hy.Scene(SMALL.gauges)], ids=["radar and terrain", "gauges alone"])
def test_the_kernel_has_the_declared_density(scene):
    model = hy.CensoredField()
    design, declared, gaps = model.design(scene), declared_log_density(model.build(scene)), []
    assert 0 < design.wet.sum() < 14
    for state in states(design.kernel, 8):
        # The kernel's density is of the unconstrained parameters.
        jacobian = sum(np.log(state[name]) for name in ("range_km", "nugget", "sd"))
        jacobian += sum(np.log(state[name] * (1 - state[name])) for name in ("smoothness", "broad_share", "power"))
        gaps.append(design.kernel.log_density(state) - declared(state) - jacobian)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts():
    fast = hy.CensoredField().fit(SMALL, seed=2, draws=4000)
    plain = hy.CensoredField().fit(SMALL, seed=2, draws=1200, tune=700, chains=2, sampler="nuts")
    posteriors = [fit.estimates[0].groups["posterior"] for fit in (fast, plain)]
    assert_same_posterior(*posteriors, [*SCALARS, "shift", "growth", "error", "amount", "dry_depth"])
    np.testing.assert_allclose(*(p["suspect"].mean(["chain", "draw"]) for p in posteriors), atol=0.05)


@pytest.mark.slow
def test_the_step_method_samples_under_pymc():
    model = hy.CensoredField()
    with model.build(SMALL):
        trace = pm.sample(600, tune=300, chains=2, cores=1, step=model.step_method(SMALL), random_seed=1)
    assert_same_posterior(model.fit(SMALL, seed=1).idata["posterior"], trace["posterior"], [*SCALARS, "shift"])


def test_the_pointwise_likelihood_matches_quadrature_over_the_error():
    fit = hy.CensoredField().fit(SMALL, **QUICK)
    design = fit.model.design(SMALL)
    state = {name: values.values[0, 9] for name, values in fit.idata["posterior"].data_vars.items()}
    # The correlation is prediction's, so this also ties prediction and sampler to one anisotropy.
    work, power, shape = design.kernel.unpack(state)[1], state["power"], correlation_of(state)
    xy = design.gauges.sites.xy[design.order]
    precision = np.linalg.inv(shape.between(xy, xy) + state["nugget"] * np.eye(14))
    means, sds = work.field - precision @ work.field / np.diag(precision), np.diag(precision) ** -0.5
    for i, gauge in enumerate(design.order):
        bounds = ((np.array([design.lower[gauge], design.upper[gauge]]) / design.unit) ** power - 1) / power
        scores = (np.where([design.wet[gauge], True], bounds, -np.inf) - work.trend[i]) / work.amplitude[i] - means[i]
        errors = np.linspace(-60, 60, 6001)
        inside = np.diff(special.ndtr((scores[:, None] - np.sqrt(state["nugget"]) * errors) / sds[i]), axis=0)[0]
        expected = integrate.trapezoid(inside * stats.t.pdf(errors, state["nu"]), errors)
        assert fit.idata["log_likelihood"]["precip"][0, 9, gauge] == pytest.approx(np.log(expected), abs=0.01)


def test_the_radar_displacement_is_found_and_the_map_beats_plain_kriging():
    scene, truth = storm()
    fit = hy.CensoredField().fit(scene, **QUICK)
    shift_km = 2 * fit.idata["posterior"]["shift"].mean(["chain", "draw"]).sel(grid="radar")
    np.testing.assert_allclose(shift_km.sel(axis=["north", "east"]), [1.5, 1.3], atol=0.8)
    errors = [
        np.mean((one.predict()["precip_mean"].values - truth.values) ** 2)
        for one in (fit, hy.KrigingBlend().fit(scene, seed=1))
    ]
    assert errors[0] < errors[1]


def test_broken_gauges_are_flagged_and_discounted():
    scene = storm().scene
    gauges = scene.gauges.copy(deep=True)
    stuck, tenfold = np.argsort(-gauges["precip"].values[0])[[2, 20]]
    gauges["precip"][0, stuck] = 0
    gauges["precip"][0, tenfold] *= 10
    fit = hy.CensoredField().fit(hy.Scene(gauges, scene.grids), **QUICK)
    suspect = fit.idata["posterior"]["suspect"].mean(["chain", "draw"]).values
    assert set(np.flatnonzero(suspect > 0.5)) == {stuck, tenfold}
    points = pd.DataFrame({name: gauges[name][[stuck, tenfold]] for name in "xy"})
    without = hy.CensoredField().fit(hy.Scene(gauges.drop_isel(station=[stuck, tenfold]), scene.grids), **QUICK)
    np.testing.assert_allclose(*(one.predict(at=points)["precip_mean"] for one in (fit, without)), rtol=0.2)


def test_the_result_does_not_depend_on_the_unit_of_the_rain():
    scene = storm().scene
    gauges = scene.gauges.assign(precip=scene.gauges["precip"] * 10)
    larger = hy.Scene(gauges, {"radar": (scene.grids["radar"] * 10).assign_attrs(scene.grids["radar"].attrs)})
    small, large = (
        hy.CensoredField().fit(one, **QUICK).predict()["precip_mean"]
        for one in (hy.Scene(scene.gauges, scene.grids), larger)
    )
    assert abs(large / 10 - small).mean() < 0.05 * small.mean()


def test_a_dry_region_stays_dry_beside_large_totals():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 200, (2, 50))
    rain = np.maximum(10 * (x - 80) + rng.normal(0, 40, 50), 0).round(2)
    gauges = pd.DataFrame({"station": range(50), "x": 5e5 + 1e3 * x, "y": 5e6 + 1e3 * y, "precip": rain})
    fit = hy.CensoredField().fit(hy.Scene(gauges, crs="EPSG:32632"), **QUICK)
    assert fit.predict(gauges.loc[x < 30, ["x", "y"]])["prob_wet"].max() < 0.1


def test_the_step_method_refuses_a_model_with_terms_that_it_would_ignore():
    model = hy.CensoredField()
    with model.build(SMALL) as declared:
        pm.Normal("unrelated")
        assert model.step_method(SMALL).vars
        pm.Normal("survey", declared["range_km"], observed=30)
        with pytest.raises(hy.InputError, match="ignore the added 'survey'"):
            model.step_method(SMALL)
