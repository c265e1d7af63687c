import pickle
from collections import defaultdict

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.models.space_time.priors import POOLED
from hyetos.models.space_time.sampler import steps as compiled
from hyetos.models.space_time.sampler.pooled import Scores
from hyetos.spatial.covariance import Correlation
from tests.geweke import assert_keeps_joint
from tests.models.space_time.simulation import Template
from tests.oracles import assert_same_posterior
from tests.ranks import assert_uniform

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.ConvergenceWarning")


def small(gauges=6, steps=3):
    """With one reading missing."""
    scene = simulate_storm(4, gauges=gauges, cells=12, steps=steps).scene
    table = scene.gauges.copy(deep=True)
    table["precip"][1, 2] = np.nan
    return scene.replace(gauges=table, dem=None)


def test_the_pooled_gradient_is_that_of_the_held_density():
    template, rng = Template(small(8)), np.random.default_rng(0)
    kernel = template.kernel_for(template.record.scene.readings)
    state = kernel.start(rng)
    for _ in range(10):
        state, _ = kernel.sweep(state, rng, True)
    chain, pooled = kernel._chain, kernel._pooled.at(70.0)
    compiled.hold_steps(chain.listed, chain.shared(), rng)
    point = pooled.point(chain.pooled)
    slopes = np.empty((3, point.size - 4))

    def density(at):
        return compiled.held_density(chain.listed, chain.shared(pooled.state(at)), True, slopes)

    differences = [(density(point + nudge) - density(point - nudge)) / 1e-3 for nudge in 5e-4 * np.eye(point.size)]
    density(point)
    np.testing.assert_allclose(pooled.by_point(chain.pooled, slopes).sum(axis=0), differences, atol=0.03, rtol=0.01)


def test_a_pickled_kernel_goes_on_as_the_first_does():
    template = Template(small())
    kernel = template.kernel_for(template.record.scene.readings)
    state = kernel.start(np.random.default_rng(0))
    copied = pickle.loads(pickle.dumps(kernel))
    ours, theirs = (one.sweep(state, np.random.default_rng(1), False)[0] for one in (kernel, copied))
    np.testing.assert_equal(ours, theirs)
    assert not np.array_equal(ours["theta"], state["theta"])


def test_the_patterns_range_has_its_posterior_by_quadrature():
    template, rng = Template(small(20, 2)), np.random.default_rng(1)
    pooled, xy = template.kernel_for(template.record.scene.readings)._pooled, template.record.sites.xy
    state = template.prior_draw(rng) | {"pattern_range_km": pooled.range_km}
    state["pattern_sd"], state["pattern"] = np.array([[0.3, 0.05]] * 2), 0.3 * np.sin((xy / 40).T)
    # The move keeps to a line, along which the smooth sds grow as the root of the range.
    rises, logs = np.linspace(-3, 3, 121), []
    for rise in rises:
        range_km, sds = pooled.range_km * np.exp(rise), state["pattern_sd"] * np.exp([rise / 2, 0])
        lasting = Correlation(range_km, smooth=0.5, broad=0.3).between(xy, xy)
        covariance = sds[0, 0] ** 2 * lasting + sds[0, 1] ** 2 * np.eye(len(xy))
        prior = stats.norm.logpdf(rise, 0, 0.6) + stats.norm.logpdf(np.log(sds[:, 0] / [0.25, 0.15]), 0, 0.7).sum()
        logs.append(prior + stats.multivariate_normal(cov=covariance).logpdf(state["pattern"]).sum())
    weights, first, found = softmax(logs), pooled.range_km, []
    for _ in range(3000):
        pooled, state = pooled.with_range(state, rng)
        found.append(np.log(state["pattern_range_km"] / first))
    assert np.mean(found) == pytest.approx(weights @ rises, abs=0.06)
    assert np.var(found) == pytest.approx(weights @ rises**2 - (weights @ rises) ** 2, rel=0.2)


def test_the_offsets_and_scatters_have_their_posterior_by_quadrature_where_steps_have_slack():
    template, rng = Template(small()), np.random.default_rng(2)
    pooled, state = template.kernel_for(template.record.scene.readings)._pooled, template.prior_draw(rng)
    regressors, slack = np.column_stack([np.ones(30), rng.standard_normal((30, 2))]), np.linspace(0, 1.5, 30)
    values = 0.5 + rng.normal(0, np.hypot(0.3, slack))
    logs, weights, offsets = np.linspace(-3, 1, 161), [], []
    for log_scatter in logs:
        covariance = regressors * [0.7**2, 0.3**2, 0.3**2] @ regressors.T + np.diag(np.exp(2 * log_scatter) + slack**2)
        weights.append(stats.multivariate_normal(cov=covariance).logpdf(values))
        offsets.append(0.7**2 * np.linalg.solve(covariance, values).sum())
    weights = softmax(weights + stats.norm.logpdf(logs, np.log(0.6), 0.4))
    scores, found = Scores(*(np.tile(part[:, None], state["scatter"].size) for part in (values, slack)), regressors), []
    for _ in range(300):
        state = pooled.given_values(state, scores, rng)
        found.append([np.log(state["scatter"]).mean(), state["offset"][0].mean()])
    np.testing.assert_allclose(np.mean(found[20:], axis=0), [weights @ logs, weights @ offsets], atol=0.015)


def test_the_declared_patterns_have_the_samplers_prior():
    template, model = Template(scene := small()), hy.SpaceTimeField().build(scene)
    state, xy = template.prior_draw(np.random.default_rng(3)), template.record.sites.xy
    names = "pattern_sd", "pattern_range_km"
    term = pm.logp(model["pattern"], state["pattern"]).sum()
    lasting = Correlation(state["pattern_range_km"], smooth=0.5, broad=0.3).between(xy, xy)
    laws = [stats.multivariate_normal(cov=a**2 * lasting + b**2 * np.eye(len(xy))) for a, b in state["pattern_sd"]]
    expected = sum(law.logpdf(values) for law, values in zip(laws, state["pattern"], strict=True))
    assert term.eval({model[name]: state[name] for name in names}, mode="FAST_COMPILE") == pytest.approx(expected)


def test_the_declared_likelihood_is_that_of_the_simulation():
    """With a grid, whose wetness the lasting pattern multiplies."""
    template, model = Template(scene := small()), hy.SpaceTimeField().build(scene)
    state = template.prior_draw(np.random.default_rng(3))
    term = pm.logp(model["precip"], model.rvs_to_values[model["precip"]])
    compute = model.compile_fn(term, inputs=model.free_RVs, mode="FAST_COMPILE", on_unused_input="ignore")
    expected = []
    for design, (mean, sd, power) in zip(template.designs, template.laws(state), strict=True):
        bounds = ((np.array([design.lower, design.upper]) / design.link.unit) ** power - 1) / power
        low, high = np.where([design.wet, [True] * 6], (bounds - mean) / sd, -np.inf)
        mass = np.where(low > 0, stats.norm.sf(low) - stats.norm.sf(high), stats.norm.cdf(high) - stats.norm.cdf(low))
        expected += list(mass[design.read])
    declared = compute({rv.name: np.asarray(state[rv.name], float) for rv in model.free_RVs})
    np.testing.assert_allclose(np.maximum(declared, -600), np.log(np.maximum(expected, np.exp(-600))), 1e-3, 1e-6)


def test_the_moves_keep_the_joint_distribution():
    template = Template(small())

    def move(state, readings, rng):
        kernel = template.kernel_for(readings)
        chain = kernel._first_chain(rng)
        chain.take(state)
        for _ in range(3):
            draw, _ = chain.sweep(kernel._pooled, kernel._factor, False)
        return {name: draw[name] for name in state}

    def watch(state, readings):
        innovation, roots = state["innovation"], np.sqrt(np.nan_to_num(readings))
        joined = {"agreement": (roots * innovation).sum() / (1 + roots.sum()), "size": (innovation**2).mean(axis=1)}
        joined["memory"] = (innovation[1:] * innovation[:-1]).mean()
        return {name: state[name] for name in (*POOLED, "nu")} | joined | {"theta": state["theta"].mean(axis=0)}

    assert_keeps_joint(template.prior_draw, template.readings_given, move, watch=watch, chains=200, steps=2)


@pytest.mark.slow
def test_ranks_are_uniform():
    template, rng, found, kept = Template(small(8)), np.random.default_rng(0), defaultdict(list), 19
    for _ in range(100):
        truth = template.prior_draw(rng)
        ((trace, _),) = template.kernel_for(template.readings_given(truth, rng)).run_chains([rng], 60, 15 * kept, map)
        for name in (*POOLED, "nu"):
            for index, rank in enumerate(np.ravel((trace[name][::15] < truth[name]).sum(axis=0))):
                found[f"{name}{index}"].append(rank)
    assert_uniform(found, kept)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1 of 16 readings")
def test_the_sampler_and_its_step_method_agree_with_nuts():
    scene, model = hy.Scene(small(8, 2).gauges), hy.SpaceTimeField()
    fast = model.fit(scene, seed=2, draws=600).idata["posterior"]
    plain = model.fit(scene, seed=2, draws=600, tune=500, chains=2, sampler="nuts").idata["posterior"]
    assert_same_posterior(fast, plain, [*POOLED, "theta", "nu", "field"], tolerance=5)
    with model.build(scene):
        trace = pm.sample(500, tune=100, chains=2, cores=1, step=model.step_method(scene), random_seed=1)
    assert_same_posterior(fast, trace["posterior"], POOLED, tolerance=5)
