import numpy as np
import pyproj
from scipy.spatial.distance import cdist

from hyetos.spatial.predictive_process import (
    EARTH_RADIUS_KM,
    SMALLEST_CORRECTION,
    PredictiveProcess,
    on_sphere,
    spread_knots,
)


def test_distances_follow_great_circles_even_across_the_date_line():
    lonlat = np.array([[179.0, 10], [-178, -5], [-40, -20], [0, 89]])
    sphere = pyproj.Geod(a=EARTH_RADIUS_KM, f=0)
    expected = [sphere.inv(*lonlat[0], *other)[2] for other in lonlat]
    process = PredictiveProcess(on_sphere(lonlat), spherical=True)
    np.testing.assert_allclose(process.distances(on_sphere(lonlat[:1]))[0], expected, atol=1e-6)


def test_the_basis_is_the_kriging_projection_and_the_correction_restores_the_variance():
    places = np.random.default_rng(0).random((40, 2))
    process = PredictiveProcess(places[:8])
    basis, correction = process.basis(process.distances(places), 0.7)
    cross = np.exp(-3 * cdist(places, places[:8]) / 0.7)
    np.testing.assert_allclose(basis @ basis.T, cross @ np.linalg.solve(cross[:8], cross.T), atol=1e-6)
    np.testing.assert_allclose((basis[8:] ** 2).sum(axis=1) + correction[8:], 1, atol=1e-6)
    assert (correction[:8] == SMALLEST_CORRECTION).all()


def test_knots_cover_the_places_and_never_repeat():
    places = np.random.default_rng(0).random((2000, 2))
    assert cdist(places, spread_knots(places, 25)).min(axis=1).max() < 0.2  # a square lattice reaches 0.14
    assert len(spread_knots(np.repeat(places[:5], 3, axis=0), 25)) == 5
