import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyetos.spatial.conditioning import Conditioner
from hyetos.spatial.covariance import Correlation, correlation
from hyetos.spatial.spectral import WaveField
from hyetos.spatial.vecchia import NeighbourChain

SHAPES = [Correlation(30), Correlation(40, "matern52"), Correlation(25, "exponential", 2.5, 40, 0.5, 0.3)]


def lattice(side):
    axis = np.linspace(0, 100, side)
    return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)


def exact_posterior(shape, gauges, targets, values, noise):
    weights = np.linalg.solve(
        shape.between(gauges, gauges) + noise * np.eye(len(gauges)), shape.between(gauges, targets)
    )
    return values @ weights, shape.between(targets, targets) - shape.between(targets, gauges) @ weights


def network(count, shape, noise, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (count, 2))
    return xy, np.linalg.cholesky(shape.between(xy, xy) + noise * np.eye(count)) @ rng.standard_normal(count)


@pytest.mark.parametrize(("family", "order"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_correlations_are_materns_that_fall_to_five_percent_at_the_range(family, order):
    lags = np.linspace(0.5, 80, 30)
    t = lags * Correlation(20, family).metric[0, 1]
    bessel = 2 ** (1 - order) / special.gamma(order) * t**order * special.kv(order, t)
    compiled = Correlation(20, family).between(np.zeros((1, 2)), np.column_stack([lags, 0 * lags]))[0]
    np.testing.assert_allclose([correlation(lags, 20, family), compiled], [bessel, bessel], atol=1e-10)
    assert correlation(20.0, 20, family) == pytest.approx(0.05, abs=3e-4)


def test_anisotropy_is_longest_along_its_bearing_from_north():
    northeast, southeast = np.array([[[1.0, 1.0]], [[1.0, -1.0]]]) / np.sqrt(2)
    shape = Correlation(10, ratio=4, bearing=45)
    assert shape.between(np.zeros((1, 2)), 20 * northeast) == pytest.approx(np.exp(-3))
    assert shape.between(np.zeros((1, 2)), 5 * southeast) == pytest.approx(np.exp(-3))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("side", "tolerance"), [(12, 1e-5), (50, 0.03)], ids=["exact", "tiled"])
def test_moments_match_the_closed_form(shape, side, tolerance):
    (gauges, values), targets = network(120, shape, 0.1), lattice(side)
    mean, variance = Conditioner(gauges, targets).moments(shape, values, 0.1)
    exact_mean, covariance = exact_posterior(shape, gauges, targets, values, 0.1)
    assert np.sqrt(np.mean((mean - exact_mean) ** 2)) < tolerance
    np.testing.assert_allclose(variance, np.diag(covariance), atol=tolerance)


@pytest.mark.parametrize(("shape", "side"), [(SHAPES[0], 8), (SHAPES[1], 8), (SHAPES[2], 60)])
def test_members_have_the_exact_conditional_covariance(shape, side):
    (gauges, values), targets, rng, count = network(15, shape, 0.1), lattice(side), np.random.default_rng(1), 700
    conditioner, watched = Conditioner(gauges, targets), np.r_[0:6, side : side**2 : side**2 // 20]
    members = np.array([conditioner.simulate(shape, values, 0.1, rng)[watched] for _ in range(count)])
    mean, covariance = exact_posterior(shape, gauges, targets[watched], values, 0.1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (members - mean).T)
    # Whitened members have second moments of 1 and 0, with standard errors √(2/n) and √(1/n).
    assert np.abs(white @ white.T / count - np.eye(watched.size)).max() < 4.5 * np.sqrt(2 / count)
    assert np.mean(white**2) == pytest.approx(1, abs=0.05)


def test_far_from_a_large_network_the_surface_has_no_steps():
    shape = Correlation(400, broad=0.3)
    (gauges, values), targets = network(200, shape, 0.02), lattice(200) * 6 - 250
    far = KDTree(gauges).query(targets)[0].reshape(200, 200)[:, 1:-1] > 60
    for surface in Conditioner(gauges, targets).moments(shape, values, 0.02):
        bends, slopes = (np.abs(np.diff(surface.reshape(200, 200), order)) for order in (2, 1))
        # A step bends by as much as it rises.
        assert bends[far].max() < 0.5 * slopes[:, 1:][far].max()


def test_a_field_on_a_line_of_places_is_finite():
    places = np.column_stack([np.linspace(0, 50, 4000), np.zeros(4000)])
    assert 0.3 < WaveField(places).draw(Correlation(5), np.random.default_rng(0)).std() < 2


@pytest.mark.parametrize(("count", "tolerance"), [(149, 1e-7), (20, 0.05)], ids=["exact", "twenty"])
def test_the_neighbour_chain_matches_the_dense_normal(count, tolerance):
    xy, values = network(150, Correlation(30), 0.2)
    covariance, chain = correlation(cdist(xy, xy), 30) + 0.2 * np.eye(150), NeighbourChain(xy, "exponential", count)
    log_det, gram = chain.gram(30, np.array([0.2]), values[:, None])
    log_density = -(log_det[0] + gram[0, 0, 0] + 150 * np.log(2 * np.pi)) / 2
    assert log_density == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values), abs=10 * tolerance)
    precision = np.linalg.inv(covariance)
    expected = [values - precision @ values / np.diag(precision), np.diag(precision) ** -0.5]
    np.testing.assert_allclose(chain.leave_one_out(30, 0.2, values), expected, atol=2 * tolerance)


@pytest.mark.parametrize("noise", [0.0, 2e-4, 0.3])
@pytest.mark.parametrize("count", [1, 7, 64])
def test_single_precision_gives_the_exact_moments(count, noise):
    rng, correlation = np.random.default_rng(0), Correlation(150, "matern52", 2.0, 30.0)
    gauges, targets = rng.uniform(0, 100, (count, 2)), rng.uniform(-20, 120, (301, 2))
    values = np.linalg.cholesky(correlation.between(gauges, gauges) + (noise + 1e-7) * np.eye(count))
    values = values @ rng.standard_normal(count)
    exact, single = (Conditioner(gauges, targets, flag).moments(correlation, values, noise) for flag in (False, True))
    np.testing.assert_allclose(single, exact, atol=3e-4)
