import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

from hyetos.spatial.circular import (
    Neighbourhood,
    circular_sd_degrees,
    compass_degrees,
    von_mises_angle,
    von_mises_resultant,
)


def test_coincident_and_remote_places_get_finite_links():
    places = np.array([[0, 0], [0, 0], [30, 0], [500, 0], [510, 0.0]])
    weights = Neighbourhood.of(places, 60).weights().toarray()
    assert np.isfinite(weights).all() and (weights == weights.T).all() and not weights.diagonal().any()
    assert connected_components(weights)[0] == 1
    assert weights[0, 2] == pytest.approx(1) and weights[0, 3] == 0


def test_a_new_place_is_pulled_by_those_within_the_radius_or_else_the_nearest():
    neighbourhood, angles = Neighbourhood.of(np.array([[0, 0], [45, 0], [200, 0.0]]), 60), np.array([0.5, 2, -1])
    targets = np.array([[15, 0], [500, 0.0]])
    expected = [4 * np.exp(0.5j) + np.exp(2j), 0.01 * np.exp(-1j)]
    np.testing.assert_allclose(neighbourhood.pull(angles, targets, neighbourhood.reach(targets)), expected)


@pytest.mark.parametrize("kappa", [1e-6, 0.3, 2, 40, 5000])
def test_von_mises_quantiles_and_means_match_scipy(kappa):
    scores, pull = np.linspace(-3, 3, 25), np.full(25, kappa * np.exp(1j))
    np.testing.assert_allclose(
        stats.vonmises.cdf(von_mises_angle(pull, scores) - 1, kappa), stats.norm.cdf(scores), atol=1e-3
    )
    mean = stats.vonmises(kappa).expect(np.cos, lb=-np.pi, ub=np.pi, points=[-0.1, 0.1])
    np.testing.assert_allclose(von_mises_resultant(pull), mean * np.exp(1j), atol=1e-6)


def test_summaries_wrap_at_north():
    angles = np.radians([340, 350, 10])
    resultant = np.exp(1j * angles).mean()
    assert compass_degrees(resultant) == pytest.approx(np.degrees(stats.circmean(angles)))
    assert circular_sd_degrees(resultant) == pytest.approx(np.degrees(stats.circstd(angles)))
