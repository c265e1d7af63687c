from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import hyetos as hy
from hyetos.datasets.fusion import simulate_fusion
from hyetos.datasets.storm import simulate_storm
from hyetos.inference.distributions import pc_prior
from hyetos.inference.evaluation import Densities, evaluator, scattered_states, with_inputs
from hyetos.models.fusion.beside_nuts import loosened
from tests.models.fusion.test_calibration import expected_readings, input_sd
from tests.models.fusion.test_model import QUICK, THESIS, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning", "ignore::hyetos.ConvergenceWarning")
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
# On a few cells the thesis's priors leave open whether the input is all error, and NUTS then diverges.
SMALL_ERRORS = {"alpha0": pm.Normal.dist(-2, 0.5), "alpha1": pm.Normal.dist(0.05, 0.03)}
MODELS = {
    "NT": hy.RobustFusion(),
    "TT": hy.RobustFusion(errors="TT"),
    "published TN": replace(THESIS, errors="TN", priors=SMALL_ERRORS),
}


@cache
def showers():
    scene = simulate_storm(3, gauges=16, cells=6).scene
    assert 3 <= (scene.readings == 0).sum() <= 13
    return scene


def total_density(model):
    densities = Densities(model)
    evaluate = densities.evaluator(list(densities.terms))
    return lambda state: sum(evaluate(state))


def log_joint(problem, state):
    """The density of the model from which the kernel's joint-distribution test draws."""
    total = stats.norm.logpdf(np.append(state["variance_score"], state["error_score"])).sum()
    for name, prior in problem.priors.items():
        if prior.family == "Normal":
            total += stats.norm.logpdf(state[name], prior["mu"], prior["sigma"])
        elif prior.family == "InverseGamma":
            total += stats.invgamma.logpdf(state[name], prior["alpha"], scale=prior["beta"])
        else:
            total += pc_prior.log_density(state[name], **prior.arguments)
    if problem.gauge_errors == "joint":
        total += stats.gamma.logpdf(state["gauge_weight"], state["gauge_nu"] / 2, scale=2 / state["gauge_nu"])
    roughness = problem.lattice.weights @ np.diff(state["field"][problem.lattice.edges]).ravel() ** 2
    total -= (roughness / state["field_variance"] + problem.lattice.rank * np.log(state["field_variance"])) / 2
    total += stats.t.logpdf(problem.input, state.get("input_nu", np.inf), state["field"], input_sd(state)).sum()
    nu = state["gauge_nu"] if problem.gauge_errors == "independent" else np.inf
    gauges = stats.t(nu, expected_readings(problem, state), problem.amplitude * np.sqrt(state["support_variance"]))
    return total + np.where(problem.dry, gauges.logcdf(problem.readings), gauges.logpdf(problem.readings)).sum()


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_is_given_the_declared_density(name):
    density, problem = total_density(MODELS[name].build(showers())), MODELS[name].prepare(showers())[0].problem
    states = [problem.start(rng) for rng in np.random.default_rng(0).spawn(4)]
    assert np.ptp([density(state) - log_joint(problem, state) for state in states]) < 1e-6


def test_the_coordinates_for_nuts_keep_the_declared_density():
    design = hy.RobustFusion().prepare(showers())[0]
    problem, loose = design.problem, loosened(design)
    names, density = [rv.name for rv in loose.deterministics], total_density(loose)
    evaluate = evaluator(*with_inputs(loose.deterministics, loose.free_RVs))

    def at(point):
        return point | dict(zip(names, evaluate(point), strict=True))

    def slope(point, free, name):
        return at(point | {free: point[free] + 1})[name] - at(point)[name]

    def weights(point):
        """Of the t's mixture, from the field's sd: its precision is the input's plus the neighbours'."""
        neighbours = problem.lattice.adjacency.sum(axis=1) / point["field_variance"]
        return (slope(point, "free_field", "field") ** -2 - neighbours) * input_sd(at(point)) ** 2

    gaps = []
    for point in scattered_states(loose, 4):
        state, weight, nu = at(point), weights(point), point["input_nu"]
        by_score = (weights(point | {"free_weight": point["free_weight"] + 1e-6}) - weight) / 1e-6
        slopes = by_score, slope(point, "free_field", "field"), slope(point, "free_error", "error_score")
        squares = ((problem.input - state["field"]) / input_sd(state)) ** 2
        mixture = stats.gamma.logpdf(weight, (nu + 1) / 2, scale=2 / (nu + squares)).sum()
        gaps.append(density(point) - log_joint(problem, state) - mixture - np.log(np.concatenate(slopes)).sum())
    assert np.ptp(gaps) < 1e-3  # the finite difference


def test_pymc_scores_and_replicates_a_fit_as_it_does_itself():
    model = hy.RobustFusion(errors="TN", input="raw")
    fit, declared = model.fit(showers(), **QUICK | {"draws": 300}), model.build(showers())
    dry, options = showers().readings[0] == 0, {"model": declared, "var_names": ["precip"], **INTERPRETED}
    theirs = pm.compute_log_likelihood(fit.idata, extend_inferencedata=False, **options)["precip"].values
    own = fit.idata["log_likelihood"]["precip"].values
    np.testing.assert_allclose(own[..., dry], theirs[..., dry], atol=1e-4)
    # A wet reading's probability is its density times the gauges' resolution.
    assert np.median(own[..., ~dry] - theirs[..., ~dry]) == pytest.approx(np.log(0.1), abs=0.02)
    upper = fit.predict(at=showers().gauges)["precip_quantile"].sel(quantile=0.75).max().item()
    drawn = pm.sample_posterior_predictive(fit.idata, random_seed=1, **options)["posterior_predictive"]
    for rain in (drawn["precip"].values[0], fit.idata["posterior_predictive"]["precip"].values[0]):
        np.testing.assert_allclose((rain == 0).mean(axis=0)[dry], np.exp(own[0]).mean(axis=0)[dry], atol=0.1)
        assert np.quantile(rain, 0.75, axis=0).max() == pytest.approx(upper, rel=0.12)


def test_a_prior_of_the_kernels_family_keeps_the_kernel():
    priors = {"alpha1": pm.Normal.dist(-0.5, 0.01), "input_nu": hy.inference.PCDegreesOfFreedom.dist(2.5, 0.99)}
    fit = hy.RobustFusion(priors=priors).fit(showers(), **QUICK)
    posterior = fit.idata["posterior"]
    assert "accepted" in fit.idata["sample_stats"] and posterior["alpha1"].mean() == pytest.approx(-0.5, abs=0.02)
    assert posterior["input_nu"].median() < 2.5


def test_the_prior_predicts_rain_of_the_inputs_size_or_says_why_it_cannot():
    scene = simulate_fusion(1, cells=40, gauges=15).scene
    rain = hy.RobustFusion().sample_prior(scene, 100, seed=1)["prior_predictive"]["precip"]
    assert rain.median() == pytest.approx(np.median(scene.readings), rel=0.2)
    with pytest.raises(hy.InputError, match="narrower"):
        replace(THESIS, errors="TT").sample_prior(scene, seed=1)


class Wetter(hy.RobustFusion):
    def declare(self, data):
        return pm.do(super().declare(data), {"added_trend": np.full(len(data), 1e-3)})


@pytest.mark.parametrize("form", ["local", "published"])
def test_the_declaration_maps_what_the_fast_code_does(form):
    model = hy.RobustFusion(form=form)
    fit = model.fit(showers(), **QUICK | {"draws": 200})
    own, estimate = fit.predict(), fit.estimates[0]
    twin = hy.Fit(Wetter(form=form), fit.scene, fit.sampling, [replace(estimate, model=Wetter(form=form))])
    assert twin.estimates[0].predictor is not twin.model
    declared = twin.predict()
    for name in ("precip_mean", "precip_sd"):
        np.testing.assert_allclose(declared[name], own[name], rtol=0.15, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_way_to_sample_gives_one_posterior(name):
    model, scene = MODELS[name], simulate_fusion(2, cells=40, gauges=15).scene if "published" in name else showers()
    gibbs = model.fit(scene, seed=1, draws=3000).idata["posterior"].to_dataset()
    with model.build(scene):
        stepped = pm.sample(1000, tune=100, step=model.step_method(scene), cores=1, random_seed=1, progressbar=False)
    assert_same_posterior(gibbs, stepped.posterior.to_dataset())
    for sampler in ("nuts+nu", "nuts"):
        fit = model.fit(scene, seed=1, sampler=sampler, draws=1000)
        assert ("nu_accepted" in fit.idata["sample_stats"]) == (sampler == "nuts+nu")
        assert_same_posterior(gibbs, fit.idata["posterior"].to_dataset())


@pytest.mark.slow
def test_any_other_prior_is_sampled_from_the_declaration():
    priors = {"alpha0": pm.Uniform.dist(-4, -3), "input_nu": pm.Gamma.dist(40, 2)}
    with pytest.warns(hy.DataWarning, match="alpha0"):
        fit = hy.RobustFusion(priors=priors).fit(showers(), seed=1, draws=300, tune=200, chains=2)
    posterior = fit.idata["posterior"]
    assert abs(posterior["alpha0"] + 3.5).max() < 0.5 and posterior["input_nu"].mean() == pytest.approx(20, abs=1.5)
    assert np.isfinite(az.psense_summary(fit.idata, var_names=["alpha0"])["prior"]).all()
