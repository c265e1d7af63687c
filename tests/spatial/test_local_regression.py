import numpy as np
import pytest

from hyetos.spatial.local_regression import Smoother, choose_smoother

rng = np.random.default_rng(0)
PLACES, TARGETS, NOISE = rng.uniform(0, 100, (120, 3)), rng.uniform(35, 65, (10, 3)), rng.standard_normal(120)


def test_the_fit_and_its_variance_are_those_of_bisquare_weighted_least_squares():
    fit, variance = Smoother((0, 2), 2, 30).predict(PLACES, NOISE, TARGETS)
    for i, target in enumerate(TARGETS):
        x, z = (PLACES - target).T[[0, 2]]
        distance = np.hypot(x, z)
        root = np.maximum(1 - (distance / np.sort(distance)[29]) ** 2, 0)
        row = np.linalg.pinv(np.column_stack([x**0, x, z, x * x, x * z, z * z]) * root[:, None])[0] * root
        assert (fit[i], variance[i]) == pytest.approx((row @ NOISE, row @ row), abs=1e-4)


def test_gcv_uses_the_trace_of_the_smoother():
    smoother = Smoother((0, 1), 1, 20)
    matrix = np.column_stack([smoother.predict(PLACES, unit, PLACES)[0] for unit in np.eye(120)])
    left, rest = NOISE - matrix @ NOISE, np.eye(120) - matrix
    expected = np.mean(left**2) / (1 - np.trace(matrix) / 120) ** 2, left @ left / np.trace(rest.T @ rest)
    assert smoother.assess(PLACES, NOISE) == pytest.approx(expected)


def test_gcv_finds_the_covariates_that_matter():
    assert choose_smoother(PLACES, np.sin(PLACES[:, 2] / 12) + 0.1 * NOISE).columns == (2,)
    wavy = choose_smoother(PLACES, np.sin(PLACES[:, 0] / 15) * np.cos(PLACES[:, 1] / 15) + 0.05 * NOISE)
    assert wavy.columns == (0, 1) and wavy.order > 0 and wavy.neighbours < 40


def test_a_polynomial_is_not_extrapolated_far_beyond_the_gauges():
    fit, _ = Smoother((0, 1), 2, 40).predict(PLACES, PLACES[:, 0] ** 2, np.array([[5000.0, 50, 0]]))
    assert fit == pytest.approx(PLACES[:, 0].max() ** 2, rel=0.05)


def test_a_fit_is_never_noisier_than_one_reading():
    along = np.linspace(0, 100, 40)
    valley = np.column_stack([along, along + NOISE[:40]])  # the corners of its box are far from every gauge
    targets = np.array([[100.0, 0], [40, 60], [50, 50]])
    fit, variance = Smoother((0, 1), 2, 30).predict(valley, 10 + NOISE[40:80], targets)
    assert variance[:2] == pytest.approx(1) and variance[2] < 0.5
    assert fit == pytest.approx(10, abs=3)


@pytest.mark.parametrize("places", [np.zeros((20, 2)), np.outer(np.arange(20.0), [1, 2]), PLACES[:3]])
def test_degenerate_networks_reproduce_a_constant(places):
    values = np.full(len(places), 2.0)
    for smoother in (choose_smoother(places, values), choose_smoother(places, values, order=2)):
        np.testing.assert_allclose(smoother.predict(places, values, TARGETS)[0], 2, atol=1e-6)
