"""The uncertainty of a mean over readings that share stations and time steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class ClusteredMean(NamedTuple):
    """`margin` is half the width of the 95% interval."""

    mean: float
    se: float
    margin: float


def clustered_mean(values: pd.Series, labels: pd.DataFrame) -> ClusteredMean:
    """A mean with two-way cluster-robust errors (Cameron, Gelbach and Miller 2011).

    Values may be correlated if they share a `station` or, where the labels have several, a `time`.
    """
    mean = float(values.mean())
    ways = [name for name in ("station", "time") if name in labels and labels[name].nunique() > 1]
    if not ways:
        return ClusteredMean(mean, np.nan, np.nan)

    def variance(*by: str) -> float:
        totals = (values - mean).groupby([labels[name] for name in by]).sum()
        return float((totals**2).sum() / values.size**2 * totals.size / (totals.size - 1))

    each = [variance(name) for name in ways]
    # The two-way estimate can fall below either one-way estimate by chance, even below zero.
    se = np.sqrt(max([*each, sum(each) - variance(*ways)]))
    return ClusteredMean(mean, se, se * stats.t.ppf(0.975, min(labels[name].nunique() for name in ways) - 1))
