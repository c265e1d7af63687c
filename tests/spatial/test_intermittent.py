import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hyetos.spatial.intermittent import Correlogram, Moments, estimate_intermittent, fit_correlograms
from hyetos.spatial.kriging import krige
from hyetos.spatial.variogram import Variogram

OCCURRENCE, AMOUNT = Correlogram(0.9, 60), Correlogram(0.8, 30)


def estimate(places, rain, targets, double, occurrence=OCCURRENCE, neighbours=15):
    return estimate_intermittent(places, rain, targets, occurrence, AMOUNT, neighbours=neighbours, double=double)


def transect(rng, steps, count=60, cover=0.4):
    """Rain 2 km apart on a line: a Markov chain of wet and dry, whose correlation is exactly exponential,
    times independent amounts with a mean of 5 and a variance of 1."""
    places = np.column_stack([2.0 * np.arange(count), np.zeros(count)])
    wet = rng.random((steps, count)) < cover
    for i in range(1, count):
        wet[:, i] = np.where(rng.random(steps) < np.exp(-3 * 2 / 24), wet[:, i - 1], wet[:, i])
    root = np.linalg.cholesky(np.exp(-3 * cdist(places, places) / 12))
    return places, wet * (5 + rng.standard_normal((steps, count)) @ root.T)


@pytest.mark.parametrize("power", [1, 4])  # the fourth power makes the terms in σ_R² dominate
def test_covariance_33_matches_a_simulated_intermittent_field(power):
    places, rain = transect(np.random.default_rng(0), 40_000)
    rain, lags = rain**power, np.arange(12)
    wet = np.where(rain > 0, rain - rain[rain > 0].mean(), np.nan)
    amount = np.array([np.nanmean(wet[:, lag:] * wet[:, : 60 - lag]) for lag in lags])
    moments = Moments.of(rain.reshape(1, -1))
    expected = moments.covariance(np.exp(-3 * places[lags, 0] / 24), amount / amount[0])[0]
    found = [np.cov(rain[:, lag:].ravel(), rain[:, : 60 - lag].ravel())[0, 1] for lag in lags]
    np.testing.assert_allclose(found, expected, atol=0.005 * expected[0])


def test_pooled_correlograms_recover_the_simulated_ones():
    occurrence, amount = fit_correlograms(*transect(np.random.default_rng(0), 300, count=300))
    # Standardising each step by its own sample shortens the ranges a little.
    assert occurrence == pytest.approx((1, 24), rel=0.15)
    assert amount == pytest.approx((1, 12), rel=0.15)


@pytest.mark.parametrize("double", [False, True])
def test_all_wet_is_simple_kriging_of_the_nearest_gauges(double):
    rng = np.random.default_rng(1)
    places, targets, rain = rng.uniform(0, 80, (40, 2)), rng.uniform(0, 80, (25, 2)), 1 + rng.gamma(2, size=40)
    found = np.transpose(estimate(places, rain, targets, double))
    for i, near in enumerate(np.argsort(cdist(targets, places))[:, :15]):
        variance = rain[near].var(ddof=1)
        model = Variogram(0.8 * variance, 30, 0.2 * variance)
        expected = krige(model, places[near], rain[near], targets[[i]], mean=rain[near].mean())
        np.testing.assert_allclose(found[i], [*np.ravel(expected), 1], atol=1e-8)


def test_partial_cover_follows_the_papers_equations_term_by_term():
    rng = np.random.default_rng(2)
    places, target = rng.uniform(0, 100, (7, 2)), np.array([[45.0, 55]])
    rain = np.array([0, 2.0, 0.5, 0, 6, 1, 0])
    m, m_r, var_r = 4 / 7, rain[rain > 0].mean(), rain[rain > 0].var(ddof=1)
    everywhere = np.vstack([target, places])
    rho_i, rho_r = (c.among(cdist(everywhere, everywhere)) for c in (OCCURRENCE, AMOUNT))
    prob = m + np.linalg.solve(rho_i[1:, 1:], rho_i[0, 1:]) @ ((rain > 0) - m)
    c = var_r * m * (1 - m) * rho_r * rho_i + m_r**2 * m * (1 - m) * rho_i + var_r * m**2 * rho_r
    weights = np.linalg.solve(c[1:, 1:], c[0, 1:])
    single = [m * m_r + weights @ (rain - m * m_r), c[0, 0] - weights @ c[0, 1:], prob]
    np.testing.assert_allclose(np.ravel(estimate(places, rain, target, False)), single)

    given = (1 - m) * rho_i + m
    q = np.empty((8, 8))
    for i, j in np.ndindex(8, 8):
        joint = given[0, i]
        if i != j:
            omega = [(rho_i[0, a] - rho_i[i, j] * rho_i[0, b]) / (1 - rho_i[i, j] ** 2) for a, b in ((i, j), (j, i))]
            joint = (m + sum(omega) * (1 - m)) * given[i, j]
        q[i, j] = (var_r * rho_r[i, j] + m_r**2) * joint - m_r**2 * given[0, i] * given[0, j]
    weights = np.linalg.solve(q[1:, 1:], q[0, 1:])
    mean, variance = m_r + weights @ (rain - m_r * given[0, 1:]), q[0, 0] - weights @ q[0, 1:]
    double = [prob * mean, variance * prob + mean**2 * prob * (1 - prob), prob]
    np.testing.assert_allclose(np.ravel(estimate(places, rain, target, True)), double)


@pytest.mark.parametrize("double", [False, True])
def test_awkward_neighbourhoods_give_bounded_answers(double):
    rng = np.random.default_rng(3)
    for _ in range(150):
        places = rng.integers(0, 6, (15, 2)) * rng.choice([0.1, 3, 30])  # a lattice, so that some coincide
        rain = (rng.random(15) < rng.random()) * (1 + rng.choice([0, 0.01, 1]) * rng.gamma(1, size=15))
        targets = np.vstack([places, rng.uniform(0, places.max(), (20, 2))])
        occurrence = Correlogram(rng.choice([1, 0.99, 0.5]), rng.choice([5, 50, 500]))
        mean, variance, prob = estimate(places, rain, targets, double, occurrence)
        assert ((mean >= 0) & (mean <= 2 * rain.max())).all()
        assert ((variance >= 0) & (variance <= 4 * rain.max() ** 2)).all()
        assert ((prob >= 0) & (prob <= rain.any())).all()
