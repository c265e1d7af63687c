import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import hyetos as hy

pytestmark = pytest.mark.filterwarnings("ignore::hyetos.DataWarning")
RADAR = np.array([1.0, 2, 3, 4, 5, 0])
ERRORS = np.array([-1.0, -1, 4, -1, -1])  # orthogonal to the line


def scene():
    times = pd.date_range("2020-07-01", periods=3, freq="h")
    grid = xr.DataArray(
        np.tile(RADAR, (3, 2, 1)), {"time": times, "lat": [50, 50.1], "lon": np.arange(6) / 10}, attrs={"units": "mm"}
    )
    readings = [np.append(2 * RADAR[:5] + ERRORS, 0), 2 * RADAR, [1, 5, 2, np.nan, np.nan, np.nan]]
    rows = [
        {"time": time, "station": f"S{i}", "lon": i / 10, "lat": 50.0, "precip": value}
        for time, row in zip(times, readings, strict=True)
        for i, value in enumerate(row)
    ]
    return hy.Scene(pd.DataFrame(rows), {"radar": grid})


def test_known_residuals_give_their_moments_and_steps_without_a_shape_give_none():
    table = hy.diagnostics.residual_summary(scene(), wet_only=True)
    assert table["n"].tolist() == [5, 5, 3] and table.index.equals(scene().times)
    np.testing.assert_allclose(table.iloc[0, 1:], [12 / 4**1.5, 52 / 4**2, stats.shapiro(ERRORS).pvalue], rtol=1e-5)
    assert table.iloc[1:, 1:].isna().all(axis=None)
    assert hy.diagnostics.residual_summary(scene(), "radar")["n"].tolist() == [6, 6, 3]


def test_it_needs_a_grid_of_the_scene():
    with pytest.raises(hy.InputError, match="radar or satellite"):
        hy.diagnostics.residual_summary(hy.Scene(scene().gauges))
    with pytest.raises(hy.InputError, match="Choose one of: radar"):
        hy.diagnostics.residual_summary(scene(), "imerg")
