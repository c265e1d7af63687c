import numpy as np
import pymc as pm
import pytest
from scipy import stats

from hyetos.errors import InputError
from hyetos.inference.distributions.icar import ICAR
from hyetos.spatial.rook_lattice import Lattice

# A ring, a pair and a lone cell.
MASK = np.array([[1, 1, 1, 0, 1], [1, 0, 1, 0, 1], [1, 1, 1, 0, 0], [0, 0, 0, 1, 0]], bool)


def dense_precision(mask):
    places = np.argwhere(mask)
    adjacent = np.abs(places[:, None] - places).sum(axis=-1) == 1
    return np.diag(adjacent.sum(axis=1)) - adjacent


def density(lattice, sigma, value, **options):
    with pm.Model() as model:
        ICAR("field", lattice, sigma, **options)
    return model.compile_logp(mode="FAST_COMPILE")({"field": value})


@pytest.mark.parametrize("seed", range(4))
def test_the_density_is_the_singular_normal_whatever_the_levels(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((5, 6)) < 0.6 if seed else MASK
    sigma, precision, lattice = rng.uniform(0.3, 3), dense_precision(mask), Lattice.of_mask(mask)
    covariance = sigma**2 * np.linalg.pinv(precision, rtol=1e-10)
    value = covariance @ rng.standard_normal(lattice.size)
    expected = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(value)
    assert lattice.rank == np.linalg.matrix_rank(precision)
    assert density(mask, sigma, value + 7 * lattice.component) == pytest.approx(expected)


def proper_covariance(sigma, level_sd):
    part = Lattice.of_mask(MASK).component
    return sigma**2 * np.linalg.pinv(dense_precision(MASK), rtol=1e-10) + level_sd**2 * (part[:, None] == part)


def test_a_prior_on_the_levels_makes_it_a_proper_normal():
    value = np.random.default_rng(1).normal(1, 2, MASK.sum())
    expected = stats.multivariate_normal(cov=proper_covariance(0.7, 2.0)).logpdf(value)
    assert density(MASK, 0.7, value, level_sd=2.0) == pytest.approx(expected)


def test_draws_have_its_covariance():
    with pm.Model():
        field = ICAR("field", MASK, 1.5, level_sd=0.5, shape=(20_000, MASK.sum()))
    draws = pm.draw(field, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(np.cov(draws.T), proper_covariance(1.5, 0.5), atol=0.07)  # 4 standard errors


def test_weights_scale_the_steps_of_a_chain():
    chain, value = Lattice(3, np.array([[0, 1], [2, 1]]), np.array([4.0, 0.25])), np.array([0.3, 1.0, -2.0])
    expected = stats.norm.logpdf(np.diff(value), scale=[0.5, 2]).sum() + np.log(3) / 2
    assert density(chain, 1.0, value) == pytest.approx(expected)
    np.testing.assert_allclose(np.diff(chain.draw(np.random.default_rng(0), 9000)).std(axis=0), [0.5, 2], rtol=0.03)


def test_the_local_scale_gives_room_to_a_storm_and_not_to_a_spike():
    lattice, (row, column) = Lattice.of_mask(np.ones((9, 9), bool)), np.mgrid[-4:5, -4:5]
    storm, spike = np.exp(-(row**2 + column**2) / 3).ravel(), 1.0 * ((row == 0) & (column == 0)).ravel()
    at_centre = (lattice.edges == 40).any(axis=1)
    np.testing.assert_allclose(lattice.scaled_to(spike, 0.001).weights[at_centre], 1000)
    assert (lattice.scaled_to(storm, 0.001).weights[at_centre] < 20).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Lattice.of_mask(np.ones(4, bool)), "two-dimensional"),
        (lambda: Lattice.of_mask(np.zeros((2, 2), bool)), "at least one"),
        (lambda: Lattice(2, [[0, 2]]), "from 0 to 1"),
        (lambda: Lattice(2, [[0, 1], [1, 0]]), "twice"),
        (lambda: Lattice(2, [[0, 1]], [0.0]), "positive"),
        (lambda: ICAR("field", MASK, np.ones(3)), "scalar"),
        (lambda: ICAR("field", MASK, level_sd=0), "level_sd"),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_the_centre_is_the_start_and_sets_the_level_of_each_part():
    mask, centre = np.array([[True, True, False, True, True]]), np.array([1.0, 3, 10, 20])
    with pm.Model() as model:
        field = ICAR("field", mask, centre=centre)
        with pytest.raises(InputError, match="each of the 4 cells"):
            ICAR("other", mask, centre=[1, 2])
    np.testing.assert_array_equal(model.initial_point()["field"], centre)
    np.testing.assert_allclose(pm.draw(field, mode="FAST_COMPILE").reshape(2, 2).mean(axis=1), [2, 15])
