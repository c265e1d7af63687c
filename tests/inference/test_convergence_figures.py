import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from hyetos.inference.convergence import check_convergence


@pytest.mark.parametrize("seed", range(30))
def test_the_figures_are_those_of_arviz(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 5), rng.choice([8, 9, 20, 101, 400])
    draws = lfilter([1], [1, -rng.uniform(-0.6, 1)], rng.standard_normal(shape)).round(rng.choice([0, 8]))
    found = check_convergence(xr.Dataset({"a": (("chain", "draw"), draws)}))
    assert found.rhat_max == pytest.approx(array_stats.rhat(draws))
    assert found.ess_bulk_min == pytest.approx(array_stats.ess(draws, method="bulk"))
