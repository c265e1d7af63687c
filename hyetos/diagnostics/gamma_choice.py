"""The smoothness γ of `MoistureFlux`, chosen by cross-validation (Shetiya 2005, section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from hyetos.data.scene import Scene
from hyetos.diagnostics.cross_validation import cross_validate
from hyetos.errors import InputError
from hyetos.models.moisture_flux.model import MoistureFlux


@dataclass(frozen=True, eq=False)
class GammaChoice:
    """`model` has the γ with the least held-out error. `table` has a row for each γ."""

    model: MoistureFlux
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Best: gamma={self.model.gamma:g}\n{self.table.to_string(float_format='{:.4g}'.format)}"


def paired_difference(rows: pd.DataFrame, reference: pd.DataFrame, power: int = 1) -> dict[str, float]:
    """A one-sided t test that the absolute errors of held-out `rows`, to the `power`, are below the `reference`'s.

    A station counts once, with its mean difference, since its errors at other times and in other folds are alike.
    """
    errors = [(abs(t["mean"] - t["observed"]) ** power).groupby(t["station"]).mean() for t in (rows, reference)]
    difference = (errors[0] - errors[1]).dropna()
    count, mean, sd = difference.size, difference.mean(), difference.std()
    t = mean / sd * np.sqrt(count) if sd > 0 else np.nan
    return {"stations": count, "difference": mean, "difference_sd": sd, "t": t, "p": stats.t.cdf(t, count - 1)}


def choose_gamma(
    scene: Scene,
    gammas: Sequence[float] = (0.5, 1, 3, 8),
    *,
    model: MoistureFlux | None = None,
    criterion: Literal["mae", "mse"] = "mae",
    folds: Any = 10,
    **options: Any,
) -> GammaChoice:
    """Cross-validate each γ on the same folds, and compare it, station by station, with the largest.

    The table holds the scores, the mean and sd of the paired difference in error (negative is better than the
    largest γ), its t statistic, and the one-sided p-value. The best row's score is optimistic, as it was chosen.

    Parameters
    ----------
    gammas
        The values of γ to try.
    model
        The other settings; by default those of `MoistureFlux()`.
    criterion
        Whether absolute or squared errors choose γ and enter the test.
    folds, options
        As for `cross_validate`.

    Examples
    --------
    >>> mountains = hy.datasets.simulate_mountain_rain(gauges=30, cells=30).scene
    >>> choice = hy.diagnostics.choose_gamma(mountains, gammas=[1, 8], folds=2)
    """
    model = MoistureFlux() if model is None else model
    if not isinstance(model, MoistureFlux):
        raise InputError(f"choose_gamma needs a MoistureFlux as its model, not {model!r}.")
    if criterion not in ("mae", "mse"):
        raise InputError(f"criterion must be 'mae' or 'mse', not {criterion!r}.")
    listed = gammas if np.iterable(gammas) and not isinstance(gammas, str) else ()
    candidates = {candidate.gamma: candidate for candidate in (replace(model, gamma=gamma) for gamma in listed)}
    if len(candidates) < 2:
        raise InputError(f"gammas must hold at least two different values, such as (1, 8), not {gammas!r}.")
    results = {gamma: cross_validate(candidates[gamma], scene, folds, **options) for gamma in sorted(candidates)}
    reference, power = results[max(results)].predictions, 1 if criterion == "mae" else 2
    rows = [
        {**result.scores[["mae", "rmse", "crps", "cover90"]], **paired_difference(result.predictions, reference, power)}
        for result in results.values()
    ]
    table = pd.DataFrame(rows, pd.Index(results, name="gamma"))
    table.insert(1, "mse", table["rmse"] ** 2)
    # Of equal scores, as on a dry scene, the smoothest field wins.
    return GammaChoice(candidates[table[criterion][::-1].idxmin()], table)
