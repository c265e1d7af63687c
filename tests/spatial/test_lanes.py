import numpy as np
import pytest
from numba import njit

from hyetos.spatial import lanes
from hyetos.spatial.columns import summarise_columns
from hyetos.spatial.covariance import Correlation
from hyetos.spatial.vecchia_gradient import empty_regressions, places_of, set_regressions


def test_the_exponential_and_the_logarithm_are_right_to_single_precision():
    @njit
    def apply(values):
        for i in range(0, values.shape[1], lanes.WIDTH):
            lanes.store(values, (0, i), lanes.exp(lanes.load(values, (0, i))))
            lanes.store(values, (1, i), lanes.log(lanes.load(values, (1, i))))

    values = np.array([np.linspace(-79, 79, 1600), np.geomspace(1e-30, 1e30, 1600)], np.float32)
    expected = np.exp(values[0].astype(float)), np.log(values[1].astype(float))
    apply(values)
    np.testing.assert_allclose(values, expected, rtol=5e-7)


@pytest.mark.parametrize("count", [1, 7, 256, 1000])
def test_column_summaries_are_numpys(count):
    values, ranks = np.maximum(np.random.default_rng(0).normal(size=(count, 37)), 0), np.arange(count)
    values[0, 5], values[:, 16:32] = np.nan, 0
    expected = np.vstack([values.mean(0), values.std(0), (values > 0).mean(0), np.sort(values, 0)])
    expected[:, 5] = np.nan
    np.testing.assert_allclose(summarise_columns(values, ranks), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("count", [5, 36], ids=["neighbours", "exact"])
def test_regressions_are_those_of_the_dense_covariance(count):
    xy, shape = np.random.default_rng(0).uniform(0, 100, (37, 2)), Correlation(60, "exponential", 2.0, 30, 0.4, 0.3)
    places, squares = places_of(xy, count), shape.metric @ shape.metric.T
    fitted, covariance = empty_regressions(places), shape.between(xy, xy) + 0.05 * np.eye(37)
    set_regressions(places, (squares[0, 0], 2 * squares[0, 1], squares[1, 1], 0.4, 0.3, 0.05, 0.0, 0.0), fitted)
    for i in range(37):
        near = places.neighbours[i, :i]
        weights = np.linalg.solve(covariance[np.ix_(near, near)], covariance[near, i])
        np.testing.assert_allclose(fitted.weights[i, :i], weights, atol=1e-4)
        assert fitted.sd[i] ** 2 == pytest.approx(1.05 - weights @ covariance[near, i], rel=1e-4)
