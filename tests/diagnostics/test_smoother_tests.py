"""The analyses of Verdin (2013)."""

import numpy as np
import pytest

import hyetos as hy
from hyetos.diagnostics import gcv_by_subset, local_anova
from hyetos.spatial.local_regression import Smoother

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")

STORM = hy.datasets.simulate_storm(2, gauges=60, cells=20, steps=2).scene


def with_error(error):
    gauges = STORM.gauges.copy(deep=True)
    radar = np.array([STORM.step(step).layer("radar", STORM.gauge_sites) for step in range(2)])
    gauges["precip"][:] = radar + error + np.random.default_rng(0).normal(0, 0.2, radar.shape)
    return hy.Scene(gauges, STORM.grids, STORM.dem)


def test_gcv_over_all_subsets_finds_the_one_covariate_that_matters():
    scene = with_error(10 + 3 * np.sin(STORM.gauge_sites.xy[:, 1] / 12))
    fit = hy.LocalPolynomial(subsets="all").fit(scene)
    table = gcv_by_subset(fit)
    assert len(table) == 2 * 7 and table[table["best"]].index.get_level_values("covariates").tolist() == ["north"] * 2
    np.testing.assert_allclose(table["gcv"][table["best"]], fit.idata["smoother"]["gcv"])
    assert (local_anova(fit)["p"] < 1e-6).all()


def test_the_f_test_holds_its_level_on_linear_data():
    rng = np.random.default_rng(0)
    places, smoother = rng.uniform(0, 100, (60, 2)), Smoother((0, 1), 1, 25)
    p = [smoother.against_linear(places, places @ [0.1, -0.2] + rng.standard_normal(60))["p"] for _ in range(600)]
    assert np.mean(np.less(p, 0.05)) == pytest.approx(0.05, abs=0.025)  # three standard errors
    assert np.mean(p) == pytest.approx(0.5, abs=0.04)


def test_other_fits_are_refused():
    with pytest.raises(hy.InputError, match="LocalPolynomial"):
        local_anova(hy.IDW().fit(STORM))
