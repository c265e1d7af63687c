"""The moves of the direction field, against numerical integration on two and three places."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from scipy.special import i0, i1

import hyetos as hy
from hyetos.inference.distributions.bounded import Bounded
from hyetos.inference.distributions.von_mises_field import VonMisesField
from hyetos.models.moisture_flux.sampler import DirectionKernel, DirectionProblem, FieldKernel

PLACES = np.array([[0.0, 0.0], [20.0, 5.0], [8.0, 30.0]])
COUPLING = np.array([[0, 1.2, 0.4], [1.2, 0, 0.7], [0.4, 0.7, 0]])
GIVEN = {"beta": np.array([0.1]), "windward_gain": 0.9, "sill": 0.2, "range_km": 80.0, "nugget": 0.3}


def problem_of(count, gamma=1.0):
    return DirectionProblem(
        places=PLACES[:count],
        values=np.array([0.7, -0.4, 0.3])[:count],
        dry=np.zeros(0, int),
        design=np.ones((count, 1)),
        tilt=(np.array([1.0, 0.8, 0.6]) * np.exp(1j * np.array([0.5, 2.6, -1.9])))[:count],
        coupling=csr_array(gamma * COUPLING[:count, :count]),
        beta_mean=np.zeros(1),
        relative_sd=np.array([1.0, 3.0]),
        sill_shape=3.0,
        sill_scale=0.4,
        range_km=Bounded(79.99, 80.01),
        nugget=Bounded(0.2999, 0.3001),
    )


def on_a_lattice(problem, nodes):
    """Every combination of angles, its log prior and its exposures. The sum is spectrally accurate on a circle."""
    count = len(problem.places)
    angles = np.stack(np.meshgrid(*[np.arange(nodes) * 2 * np.pi / nodes] * count), -1).reshape(-1, count)
    prior = (problem.coupling.toarray() * np.cos(angles[:, :, None] - angles[:, None])).sum(axis=(1, 2)) / 2
    return angles, prior, np.abs(problem.tilt) * np.cos(np.angle(problem.tilt) - angles)


def ratio_of(problem):
    return np.exp(-3 * cdist(problem.places, problem.places) / 80) + 0.3 * np.eye(len(problem.places))


def moments(angles, weights=None):
    """The first two harmonics of each angle, and the first of each difference between neighbours."""
    harmonics = np.hstack([angles, 2 * angles, angles - np.roll(angles, 1, axis=1)])
    return np.average(np.exp(1j * harmonics), axis=0, weights=weights)


def field_moments(problem):
    angles, prior, exposure = on_a_lattice(problem, 48)
    normal = stats.multivariate_normal(problem.values - 0.1, 0.2 * ratio_of(problem))
    return moments(angles, np.exp(prior + normal.logpdf(0.9 * exposure)))


def field_draws(problem, count=6000):
    kernel, rng = FieldKernel(problem), np.random.default_rng(0)
    state, draws = GIVEN | kernel.start(rng), []
    for _ in range(count):
        state = state | kernel.sweep(state, rng, False)[0]
        draws.append(state["direction"])
    return np.array(draws)


@pytest.mark.parametrize(("count", "gamma"), [(2, 1.0), (3, 0.0), (3, 1.0), (3, 20.0)])
def test_the_direction_step_matches_numerical_integration(count, gamma):
    problem = problem_of(count, gamma)
    # Three standard errors of 6,000 independent points on the unit circle.
    np.testing.assert_allclose(moments(field_draws(problem)), field_moments(problem), atol=0.04)


def test_that_comparison_notices_a_coupling_counted_twice():
    assert np.abs(moments(field_draws(problem_of(3, 2.0), 2000)) - field_moments(problem_of(3))).max() > 0.1


@pytest.mark.parametrize("dry", [False, True])
def test_the_whole_kernel_matches_numerical_integration(dry):
    """The sill and the intercept integrate out to a Student t. The gain and a dry depth are summed over."""
    problem = replace(problem_of(2), dry=np.array([1] if dry else [], int))
    angles, prior, exposure = on_a_lattice(problem, 24)
    gains, depths = (np.arange(60) + 0.5) * 0.1, (np.arange(60) + 0.5) * 0.1 if dry else np.zeros(1)
    gain, depth, index = (axis.ravel() for axis in np.meshgrid(gains, depths, np.arange(len(angles))))
    residual = problem.values - depth[:, None] * [0, 1] - gain[:, None] * exposure[index]
    shape = np.diag([0.0, 0.0, 3.0**2])
    shape[:2, :2] = ratio_of(problem) + 1
    student = stats.multivariate_t(np.zeros(3), shape * 0.4 / 3, df=6)
    mass = np.exp(prior[index] + student.logpdf(np.column_stack([residual, gain])))

    trace, _ = DirectionKernel(problem).run(np.random.default_rng(0), 20, 5000)
    np.testing.assert_allclose(moments(trace["direction"]), moments(angles[index], mass), atol=0.05)
    assert trace["windward_gain"].mean() == pytest.approx(np.average(gain, weights=mass), rel=0.05)
    if dry:
        assert trace["dry_depth"].mean() == pytest.approx(np.average(depth, weights=mass), rel=0.08)


def test_a_stiff_field_crosses_between_two_modes():
    """Slopes that all face north cannot tell 60° from −60°, and no angle can leave the others."""
    places = np.random.default_rng(0).uniform(0, 100, (30, 2))
    values, coupling = np.full(30, 0.1 + 0.9 * np.cos(np.pi / 3)), csr_array(1e3 * (1 - np.eye(30)))
    problem = replace(
        problem_of(3),
        places=places,
        values=values,
        design=np.ones((30, 1)),
        tilt=np.ones(30, complex),
        coupling=coupling,
    )
    east = np.sin(field_draws(problem, 500)[:, 0]) > 0
    assert 0.4 < east.mean() < 0.6 and np.count_nonzero(np.diff(east)) > 100


def test_the_distribution_has_the_density_of_the_thesis():
    angles = np.array([0.3, -2.0, 2.9])
    with pm.Model() as model:
        field = VonMisesField("w", PLACES, 1.5, radius_km=60)
    pairs = [(0, 1), (0, 2), (1, 2)]
    expected = sum(1.5 * 30**2 / np.sum((PLACES[k] - PLACES[m]) ** 2) * np.cos(angles[k] - angles[m]) for k, m in pairs)
    assert pm.logp(field, angles).eval(mode="FAST_COMPILE") == pytest.approx(expected)
    assert model.compile_logp(mode="FAST_COMPILE")({"w_circular__": angles + 2 * np.pi}) == pytest.approx(expected)


def test_random_draws_of_two_angles_differ_by_a_von_mises_angle():
    with pm.Model():
        field = VonMisesField("w", [[0, 0], [30, 0]], 2.0, radius_km=60, shape=(1500, 2))
    draws = pm.draw(field, random_seed=0, mode="FAST_COMPILE")
    assert np.cos(draws[:, 0] - draws[:, 1]).mean() == pytest.approx(i1(2) / i0(2), abs=0.035)
    assert abs(np.exp(1j * draws[:, 0]).mean()) < 0.08


def test_gamma_cannot_have_a_prior_and_places_are_checked():
    with pm.Model():
        with pytest.raises(hy.InputError, match="normalising constant"):
            VonMisesField("w", PLACES, pm.HalfNormal("gamma"))
        with pytest.raises(hy.InputError, match="places"):
            VonMisesField("w", [[0, 0], [np.nan, 1]], 1.0)
        with pytest.raises(hy.InputError, match="radius_km"):
            VonMisesField("w", PLACES, 1.0, radius_km=0)
