"""Scores of predictions against held-out readings."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hyetos.errors import InputError
from hyetos.fitting.prediction import Prediction
from hyetos.products.exceedance import checked_thresholds

EXTREME_QUANTILE = 0.85
THRESHOLDS = (0.1, 1, 2.5, 5, 10, 20, 50, 100)
_STRATA = {"amount": ("observed", "mm", (0, 1, 2.5, 5, 10, 20)), "distance": ("nearest_km", "km", (2.5, 5, 10, 20))}


def score_readings(observed: np.ndarray, prediction: Prediction, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each reading. For a point estimate the CRPS is the absolute error, and there is no PIT."""
    import scoringrules

    missing = np.full(observed.size, np.nan)
    crps, pit = np.abs(prediction.mean - observed), missing
    if (members := prediction.members) is not None:
        # The probability-weighted-moment form equals the fair estimator, without its members² cost.
        with scoringrules.config_context(numba=False):  # which would compile in every process
            crps = scoringrules.crps_ensemble(observed, members.T.astype(float), estimator="pwm")
        below, tied = (members < observed).sum(axis=0), (members == observed).sum(axis=0)
        pit = np.where(np.isnan(crps), np.nan, (below + rng.random(observed.size) * (tied + 1)) / (len(members) + 1))
    lower, upper = (missing, missing) if prediction.quantiles is None else prediction.quantiles[[0, -1]]
    columns = {
        "observed": observed,
        "mean": prediction.mean,
        "sd": missing if prediction.sd is None else prediction.sd,
        "lower": lower,
        "upper": upper,
        "prob_wet": prediction.mean > 0 if prediction.prob_wet is None else prediction.prob_wet,
        "crps": crps,
        "pit": pit,
    }
    return pd.DataFrame(columns).astype(float)


def summarise(rows: pd.DataFrame) -> pd.Series:
    """Pooled scores of rows from `score_readings`. Rows without a prediction are counted, not scored."""
    scored = rows[rows["mean"].notna()]
    observed, error, pit = scored["observed"], scored["mean"] - scored["observed"], scored["pit"].dropna()
    total, variance = observed.sum(), observed.var(ddof=0)
    spread = scored["mean"].std(ddof=0)
    correlation = kge = np.nan
    if scored["mean"].nunique() > 1 and observed.nunique() > 1:
        correlation = observed.corr(scored["mean"])
        # Gupta et al. (2009): the distance from a perfect correlation, spread and mean.
        kge = 1 - np.linalg.norm([correlation - 1, spread / np.sqrt(variance) - 1, error.sum() / total])
    return pd.Series(
        {
            "n": len(scored),
            "missing": len(rows) - len(scored),
            "rmse": np.sqrt((error**2).mean()),
            "mae": error.abs().mean(),
            "bias_percent": 100 * error.sum() / total if total > 0 else np.nan,
            "r2": 1 - (error**2).mean() / variance if variance > 0 else np.nan,
            "crps": scored["crps"].mean(),
            "brier": ((scored["prob_wet"] - (observed > 0)) ** 2).mean(),
            "cover90": ((pit > 0.05) & (pit < 0.95)).mean(),
            "width90": (scored["upper"] - scored["lower"]).mean(),
            "correlation": correlation,
            "kge": kge,
        }
    )


def detection(rows: pd.DataFrame, thresholds: Any = None) -> pd.DataFrame:
    """For each threshold in mm, how well the mean tells whether a reading reaches it. NaN where nothing is counted.

    By default the thresholds are those of `THRESHOLDS` that some reading reaches.
    """
    scored = rows[rows["mean"].notna()]
    amounts = checked_thresholds(THRESHOLDS if thresholds is None else thresholds)
    if not (amounts > 0).all():
        raise InputError(f"Every reading reaches 0 mm. Give thresholds above that, not {thresholds!r}.")
    # A reading of 0.1 mm may be stored as a little less.
    seen, said = (scored[name].to_numpy()[:, None] >= amounts * (1 - 1e-6) for name in ("observed", "mean"))
    hits, events, alarms = (pd.Series(part.sum(axis=0), amounts) for part in (seen & said, seen, said))
    scores = {"pod": hits / events, "far": 1 - hits / alarms, "csi": hits / (events + alarms - hits), "events": events}
    return pd.DataFrame(scores).rename_axis("threshold")[(events > 0) | (thresholds is not None)]


def extremes(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose reading is above the 85th percentile of all readings."""
    return rows[rows["observed"] > rows["observed"].quantile(EXTREME_QUANTILE)]


def strata(rows: pd.DataFrame, by: str, edges: Sequence[float] | None = None) -> pd.Series:
    """Each row's class of observed "amount" or of "distance" to the nearest gauge. A class includes its upper edge."""
    if by not in _STRATA:
        raise InputError(f"by must be 'amount' or 'distance', not {by!r}.")
    column, unit, default = _STRATA[by]
    bounds = np.array([-np.inf, *(default if edges is None else edges), np.inf], float)
    if not (np.diff(bounds) > 0).all():
        raise InputError(f"edges must be finite and increasing, not {edges!r}.")
    names = [
        f"≤ {high:g}" if np.isinf(low) else f"> {low:g}" if np.isinf(high) else f"{low:g} to {high:g}"
        for low, high in pairwise(bounds)
    ]
    return pd.cut(rows[column], bounds, labels=[f"{name} {unit}" for name in names]).rename(by)
