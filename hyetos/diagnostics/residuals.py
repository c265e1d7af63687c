"""How far from normal the gauges' residuals about a grid are (Waken 2016, table 3.1)."""

import numpy as np
import pandas as pd
from scipy import stats

from hyetos.data.scene import Scene
from hyetos.errors import InputError
from hyetos.fitting.drift import chosen_grid

_FEWEST = 4  # a line leaves three readings one degree of freedom, and so no shape


def residual_summary(scene: Scene, grid: str | None = None, *, wet_only: bool = False) -> pd.DataFrame:
    """For each step, the residuals of the gauges regressed on a grid, by default the first.

    The columns are their number `n`, `skewness`, `kurtosis` (3 for a normal) and `shapiro_p`, the p-value of the test
    of normality of Shapiro and Wilk (1965). They are NaN for under four gauges, or an exact fit. `wet_only` leaves out
    the dry gauges. Heavy tails speak for t errors, and against the intervals of classical kriging.

    Examples
    --------
    >>> hy.diagnostics.residual_summary(hours)["n"].tolist()
    [30, 30, 30, 30]
    """
    if not isinstance(scene, Scene) or not scene.grids:
        raise InputError("residual_summary needs a Scene with a radar or satellite grid.")
    name, rows = chosen_grid(scene, grid), []
    for step in map(scene.step, range(scene.step_count)):
        gauges = step.observations()
        values = step.layer(name, gauges.sites) if len(gauges) else np.empty(0)
        used = np.isfinite(values) & (gauges.precip >= wet_only * gauges.wet_threshold)
        rows.append([used.sum(), *_shape(gauges.precip[used], values[used])])
    index = None if scene.times is None else scene.times.rename("time")
    return pd.DataFrame(rows, index, ["n", "skewness", "kurtosis", "shapiro_p"])


def _shape(readings: np.ndarray, values: np.ndarray) -> list[float]:
    if readings.size >= _FEWEST:
        design = np.column_stack([np.ones(values.size), values])
        residuals = readings - design @ np.linalg.lstsq(design, readings)[0]
        if residuals.std() > 1e-6 * readings.max():
            return [stats.skew(residuals), stats.kurtosis(residuals, fisher=False), stats.shapiro(residuals).pvalue]
    return [np.nan] * 3
