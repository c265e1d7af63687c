import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hyetos.spatial import kriging
from hyetos.spatial.kriging import krige
from hyetos.spatial.variogram import FAMILIES, Variogram

rng = np.random.default_rng(0)
PLACES, TARGETS = rng.uniform(0, 100, (60, 2)), rng.uniform(-10, 110, (200, 2))
DRIFT, TARGET_DRIFT = rng.gamma(2, size=(60, 2)), rng.gamma(2, size=(200, 2))
VALUES = 3 + DRIFT @ [1, -0.5] + np.sin(PLACES[:, 0] / 15) + 0.3 * rng.standard_normal(60)


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


def pykrige_settings(model):
    # PyKrige turns the first axis anticlockwise from east, and its Gaussian range is 7/4 of the scale.
    along = model.range_km * model.ratio**0.5 * (7 / 4 / 3**0.5 if model.family == "gaussian" else 1)
    return {
        "variogram_model": model.family,
        "variogram_parameters": {"psill": model.sill, "range": along, "nugget": model.nugget},
        "anisotropy_scaling": model.ratio,
        "anisotropy_angle": 90 - model.bearing,
    }


@pytest.mark.parametrize("ratio", [1, 2.5])
@pytest.mark.parametrize(("family", "nugget"), [("exponential", 0), ("spherical", 0.2), ("gaussian", 0.1)])
def test_ok_and_ked_match_pykrige(family, nugget, ratio):
    pykrige = pytest.importorskip("pykrige")
    model = Variogram(1.7, 40, nugget, family, ratio, 30)
    peer = pykrige.OrdinaryKriging(*PLACES.T, VALUES, **pykrige_settings(model))
    assert_close(krige(model, PLACES, VALUES, TARGETS), peer.execute("points", *TARGETS.T))
    local = peer.execute("points", *TARGETS.T, backend="loop", n_closest_points=12)
    assert_close(krige(model, PLACES, VALUES, TARGETS, neighbours=12), local)
    peer = pykrige.UniversalKriging(
        *PLACES.T, VALUES, drift_terms=["specified"], specified_drift=list(DRIFT.T), **pykrige_settings(model)
    )
    expected = peer.execute("points", *TARGETS.T, specified_drift_arrays=list(TARGET_DRIFT.T))
    assert_close(krige(model, PLACES, VALUES, TARGETS, DRIFT, TARGET_DRIFT), expected)


@pytest.mark.parametrize(("family", "nu", "decay"), [("matern32", 1.5, 4.743865), ("matern52", 2.5, 5.918649)])
def test_matern_and_simple_kriging_match_gstools(family, nu, decay):
    gs = pytest.importorskip("gstools")
    peer = gs.Matern(dim=2, var=1.7, len_scale=40 * nu**0.5 / decay, nugget=0.1, nu=nu)
    model = Variogram(1.7, 40, 0.1, family)
    assert_close(krige(model, PLACES, VALUES, TARGETS, mean=4), gs.krige.Simple(peer, PLACES.T, VALUES, 4)(TARGETS.T))
    expected = gs.krige.ExtDrift(peer, PLACES.T, VALUES, DRIFT.T)(TARGETS.T, ext_drift=TARGET_DRIFT.T)
    assert_close(krige(model, PLACES, VALUES, TARGETS, DRIFT, TARGET_DRIFT), expected)


@pytest.mark.parametrize("neighbours", [12, None])
def test_ked_in_chunks_is_global_ked_of_each_targets_neighbours(neighbours, monkeypatch):
    monkeypatch.setattr(kriging, "_CHUNK_VALUES", 5000)
    model = Variogram(1.0, 30, 0.1)
    ours = np.transpose(krige(model, PLACES, VALUES, TARGETS, DRIFT, TARGET_DRIFT, neighbours=neighbours))
    for i, near in enumerate(np.argsort(cdist(TARGETS, PLACES))[:, :neighbours]):
        alone = krige(model, PLACES[near], VALUES[near], TARGETS[[i]], DRIFT[near], TARGET_DRIFT[[i]])
        assert_close(ours[i], np.ravel(alone))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_field_has_the_variance_of_a_reading_less_the_nugget(family):
    model = Variogram(1.0, 30, 0.3, family)
    reading, field = (krige(model, PLACES, VALUES, TARGETS, noisy=noisy) for noisy in (True, False))
    assert_close(reading, (field.mean, field.variance + 0.3))


def test_two_gauges_at_one_place_are_averaged_without_a_nugget():
    places = np.array([[0.0, 0], [0, 0], [10, 0]])
    assert krige(Variogram(1, 20), places, np.array([1.0, 3, 7]), places[:1]).mean == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("neighbours", [8, None])
def test_a_drift_that_is_constant_at_the_gauges_is_ignored(neighbours):
    model, flat = Variogram(1.0, 30, 0.1), np.full((60, 1), 0.3)
    ked = krige(model, PLACES, VALUES, TARGETS, flat, TARGET_DRIFT[:, :1], neighbours=neighbours)
    assert_close(ked, krige(model, PLACES, VALUES, TARGETS, neighbours=neighbours))


def test_a_drift_that_hardly_varies_at_the_gauges_does_not_explode():
    drift, values = np.zeros((60, 1)), np.zeros(60)
    drift[0], values[0] = 0.01, 1.0
    ked = krige(Variogram(1.0, 30, 0.1), PLACES, values, TARGETS, drift, np.full((200, 1), 20.0))
    assert ked.mean.max() < 20  # the slope of 100 would give 2,000 mm


def test_a_locally_constant_drift_keeps_the_slope_of_all_gauges():
    drift = np.where(PLACES[:, :1] > 60, DRIFT[:, :1], 0)
    ked = krige(Variogram(1, 30, 0.1), PLACES, 2 * drift[:, 0], np.zeros((1, 2)), drift, np.ones((1, 1)), neighbours=6)
    assert ked.mean == pytest.approx(2)
