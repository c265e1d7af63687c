import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist
from scipy.stats import multivariate_normal

from hyetos.spatial.variogram import FAMILIES, Variogram, empirical_variogram, fit_variogram


def covariance(model, places):
    places = model.stretch(places)
    return model.sill * model.correlation(cdist(places, places)) + model.nugget * np.eye(len(places))


def simulate(model, count, seed=0, steps=()):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 200, (count, 2))
    return places, rng.standard_normal((*steps, count)) @ np.linalg.cholesky(covariance(model, places)).T


@pytest.mark.parametrize("family", FAMILIES)
def test_the_range_is_the_effective_one_along_and_across_the_bearing(family):
    model = Variogram(2.0, 30, 0.5, family, ratio=4, bearing=70)
    expected = 2.5 if family == "spherical" else 2.4
    assert model(np.array([60, 15]), np.array([70, 160])) == pytest.approx([expected] * 2, abs=1e-3)


def test_empirical_variograms_by_hand():
    places, values = np.array([[0.0, 0], [0, 1], [1, 0]]), np.array([[0, 2, 6], [1, np.nan, 3]])
    options = {"bins": 1, "max_km": 1.2}
    assert np.ravel(empirical_variogram(places, values, **options)) == pytest.approx([1, (2 + 18 + 2) / 3, 3])
    assert np.ravel(empirical_variogram(places, values, bearing=180, **options)) == pytest.approx([1, 2, 1])
    assert np.ravel(empirical_variogram(places, values, bearing=90, **options)) == pytest.approx([1, 10, 2])
    assert np.ravel(empirical_variogram(places, values, threshold=0, **options)) == pytest.approx([1, 1 / 3, 3])


def test_every_pair_in_reach_is_binned_once():
    places, values = simulate(Variogram(1, 50), 80)
    found, near = empirical_variogram(places, values, max_km=70), pdist(places) <= 70
    assert found.pairs.sum() == near.sum()
    assert found.pairs @ found.semivariance == pytest.approx(pdist(values[:, None], "sqeuclidean")[near].sum() / 2)


@pytest.mark.parametrize("bearing", [30, 120])
def test_a_pooled_directional_variogram_follows_the_model(bearing):
    model = Variogram(1, 50, 0.2, "spherical", 3, 30)
    found = empirical_variogram(*simulate(model, 300, steps=(400,)), bearing=bearing, tolerance=6)
    np.testing.assert_allclose(found.semivariance[1:], model(found.lag_km, bearing)[1:], rtol=0.06)


def test_reml_maximises_the_likelihood_of_error_contrasts():
    places, field = simulate(Variogram(2, 60, 0.4), 70, seed=3)
    values, contrasts = field + 0.05 * places[:, 0], null_space(np.column_stack([np.ones(70), places[:, 0]]).T)

    def deviance(logs):
        among = contrasts.T @ covariance(Variogram(*np.exp(logs)), places) @ contrasts
        return -2 * multivariate_normal(cov=among).logpdf(contrasts.T @ values)

    fit = fit_variogram(places, values, places[:, :1], family="exponential")
    assert deviance(np.log([fit.sill, fit.range_km, fit.nugget])) < minimize(deviance, np.log([2, 60, 0.4])).fun + 0.02


@pytest.mark.parametrize("method", ["reml", "wls"])
def test_fits_recover_an_anisotropic_model(method):
    places, values = simulate(Variogram(2, 30, 0.2, "spherical", 3, 60), 600)
    fit = fit_variogram(places, values, family="spherical", method=method, anisotropy=True)
    # One realisation leaves about 15% of sampling error in each.
    assert (fit.variance, fit.range_km, fit.ratio) == pytest.approx((2.2, 30, 3), rel=0.35)
    assert fit.bearing == pytest.approx(60, abs=12)


@pytest.mark.parametrize("method", ["reml", "wls"])
def test_the_automatic_family_tells_rough_from_smooth(method):
    rough, smooth = (simulate(Variogram(1, 50, 0.01, family), 250) for family in ("exponential", "gaussian"))
    assert fit_variogram(*rough, method=method).family in ("exponential", "spherical")
    assert fit_variogram(*smooth, method=method).family in ("gaussian", "matern52")


@pytest.mark.parametrize("method", ["reml", "wls"])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_tiny_networks_give_a_valid_model(count, method):
    places, values = simulate(Variogram(1, 50), count)
    assert 0 < fit_variogram(places, values, method=method, anisotropy=True).variance < np.inf
    assert 0 < fit_variogram(0 * places, values, method=method).variance < np.inf
    assert fit_variogram(places, np.full(count, 2.0), method=method).variance == 0
