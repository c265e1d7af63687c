from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hyetos.inference.distributions import pc_prior
from hyetos.inference.priors import Prior
from hyetos.models.fusion.sampler.kernel import JITTER, FusionKernel, FusionProblem
from hyetos.spatial.rook_lattice import Lattice
from tests.geweke import assert_keeps_joint
from tests.ranks import assert_uniform

RUNS, KEPT, THIN, GAUGES = 300, 19, 4, 10
PRIORS = {
    "alpha0": Prior("Normal", mu=-2.0, sigma=1.0),
    "alpha1": Prior("Normal", mu=0.05, sigma=0.04),
    "field_variance": Prior("InverseGamma", alpha=3.0, beta=2.0),
    "support_variance": Prior("InverseGamma", alpha=3.0, beta=1.0),
    "gauge_variance": Prior("InverseGamma", alpha=3.0, beta=1.0),
    "input_nu": Prior("PCDegreesOfFreedom", upper=10, alpha=0.5),
    "gauge_nu": Prior("PCDegreesOfFreedom", upper=5, alpha=0.6),
}
variants = pytest.mark.parametrize(
    ("input_t", "gauge_errors"), [(True, "normal"), (True, "independent"), (False, "joint")]
)


def layout(rng, input_t, gauge_errors):
    """A problem without data, on two islands, with unequal edges and gauges."""
    mask = np.ones((4, 7), bool)
    mask[:, 4] = False
    plain = Lattice.of_mask(mask)
    lattice = Lattice(plain.size, plain.edges, rng.lognormal(0, 0.5, len(plain.edges)))
    xy, cell, amplitude = rng.random((GAUGES, 2)), rng.integers(plain.size, size=GAUGES), rng.uniform(0.5, 1.5, GAUGES)
    among = np.exp(-3 * cdist(xy, xy))
    return FusionProblem(lattice, None, input_t, cell, None, None, amplitude, among, gauge_errors, PRIORS)


def prior(problem, rng):
    state = {name: rng.normal(PRIORS[name]["mu"], PRIORS[name]["sigma"]) for name in ("alpha0", "alpha1")}
    for name in ("field_variance", "support_variance", "gauge_variance"):
        state[name] = PRIORS[name]["beta"] / rng.gamma(PRIORS[name]["alpha"])
    for name in [name for name in problem.scalar_names if name.endswith("_nu")]:
        state[name] = float(pc_prior.quantile(rng.random(), **PRIORS[name].arguments))
    if problem.gauge_errors == "joint":
        state["gauge_weight"] = rng.gamma(state["gauge_nu"] / 2, 2 / state["gauge_nu"])
    # The islands' levels have a flat prior; this range is some forty posterior standard deviations wide.
    level = rng.uniform(-10, 10, 2)[problem.lattice.component]
    state["field"] = level + np.sqrt(state["field_variance"]) * problem.lattice.draw(rng)[0]
    return state | {"variance_score": rng.standard_normal(level.size), "error_score": rng.standard_normal(GAUGES)}


def expected_readings(problem, state):
    eigenvalues, eigenvectors = np.linalg.eigh(problem.correlation)
    variances = (eigenvalues + JITTER) * state["gauge_variance"] / state.get("gauge_weight", 1)
    error = eigenvectors @ (np.sqrt(variances) * state["error_score"])
    return state["field"][problem.cell] + problem.amplitude * error


def input_sd(state):
    return np.exp((state["alpha0"] + state["alpha1"] * state["field"] + state["variance_score"]) / 2)


def simulate(problem, state, rng):
    """A gauge is dry where it falls below the input of its cell, so about half are."""

    def noise(size, nu):
        return rng.standard_t(state[nu], size) if nu else rng.standard_normal(size)

    given = state["field"] + input_sd(state) * noise(state["field"].size, problem.input_t and "input_nu")
    own = np.sqrt(state["support_variance"]) * noise(GAUGES, problem.gauge_errors == "independent" and "gauge_nu")
    latent, bound = expected_readings(problem, state) + problem.amplitude * own, given[problem.cell]
    return replace(problem, input=given, readings=np.maximum(latent, bound), dry=latent < bound)


@variants
@pytest.mark.parametrize("chains", [400, pytest.param(4000, marks=pytest.mark.slow)])
def test_the_moves_keep_the_joint_distribution(input_t, gauge_errors, chains):
    empty = layout(np.random.default_rng(0), input_t, gauge_errors)

    def move(state, problem, rng):
        kernel = FusionKernel(problem)
        kernel.start(rng)
        return kernel.sweep(state, rng, False)[0]

    def watch(state, problem):
        misfit = (problem.readings - expected_readings(problem, state)) / np.sqrt(state["support_variance"])
        return {name: state[name] for name in problem.scalar_names} | {
            "roughness": np.mean(np.diff(state["field"][problem.lattice.edges]) ** 2) / state["field_variance"],
            "scores": [np.mean(state[name] ** 2) for name in ("variance_score", "error_score")],
            "input errors": np.mean(np.log(np.abs(problem.input - state["field"]) / input_sd(state))),
            "gauge errors": [misfit[problem.dry].sum(), np.abs(misfit[~problem.dry]).sum()],
        }

    parts = (lambda rng: prior(empty, rng)), (lambda state, rng: simulate(empty, state, rng)), move
    assert_keeps_joint(*parts, chains=chains, steps=3, watch=watch)


@pytest.mark.slow
@variants
def test_ranks_are_uniform(input_t, gauge_errors):
    rng, ranks = np.random.default_rng(0), {}
    for _ in range(RUNS):
        problem = layout(rng, input_t, gauge_errors)
        truth = prior(problem, rng)
        draws, _ = FusionKernel(simulate(problem, truth, rng)).run(rng, 30, KEPT * THIN)
        for name in problem.scalar_names:
            ranks.setdefault(name, []).append((draws[name][::THIN] < truth[name]).sum())
        for label, cell in {"gauged cell": problem.cell[0], "first cell": 0}.items():
            ranks.setdefault(label, []).append((draws["field"][::THIN, cell] < truth["field"][cell]).sum())
    assert_uniform(ranks, KEPT)
