"""Figures of predictions at held-out gauges."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hyetos.diagnostics.figure import PALETTE, Figure
from hyetos.diagnostics.held_out import HeldOutCheck

_BINS = 10


def predictive_figure(check: HeldOutCheck) -> Figure:
    figure = Figure(figsize=(12.5, 3.7), layout="constrained")
    dry, tail, variogram = figure.subplots(1, 3)
    observed, members = check.readings()
    shares = (members == 0).mean(axis=1)
    step = max(round(np.ptp(shares) * observed.size / 25), 1) / observed.size
    edges = np.arange(shares.min() - 0.5 / observed.size, shares.max() + step, step)
    dry.hist(shares, edges, color=PALETTE[0], alpha=0.5, label="Members")
    dry.axvline((observed == 0).mean(), color="black", label="Readings")
    dry.set(title="Dry fraction", xlabel="Share of the gauges that are dry", yticks=[])
    dry.legend(frameon=False)

    count = min(max(observed.size // 5, 3), 30, observed.size)
    largest = [np.sort(values)[..., ::-1][..., :count] for values in (observed, members)]
    _band(tail, np.arange(count) + 1, *largest)
    tail.set(title="Upper tail", xlabel="Rank of the gauge, wettest first", ylabel="mm")
    tail.xaxis.get_major_locator().set_params(integer=True)

    lags, semivariance = check.variogram()
    _band(variogram, lags, *semivariance)
    variogram.set(title="Variogram of √rain", xlabel="Lag (km)", ylabel="Semivariance (mm)", ylim=(0, None))
    return figure


def _band(axes: Any, x: np.ndarray, observed: np.ndarray, members: np.ndarray) -> None:
    axes.fill_between(
        x, *np.quantile(members, [0.05, 0.95], axis=0), color=PALETTE[0], alpha=0.3, label="90% of members"
    )
    axes.plot(x, observed, "o-", color="black", markersize=4, label="Readings")
    axes.legend(frameon=False)


def calibration_figure(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12.5, 3.9), layout="constrained")
    scatter, pit, reliability = figure.subplots(1, 3)
    top = max(rows["observed"].max(), rows["mean"].max(), 0.1)
    scatter.plot([0, top], [0, top], color="0.6", linewidth=0.8)
    scatter.scatter(rows["mean"], rows["observed"], 12, PALETTE[0], alpha=0.6, linewidths=0)
    scatter.set(title="Readings against predictions", xlabel="Predictive mean (mm)", ylabel="Reading (mm)")
    if rows["pit"].isna().all():
        pit.remove()
        reliability.remove()
        return figure
    draw_pit(pit, rows["pit"].dropna())
    pit.set(title="PIT", xlabel="Place of the reading in its prediction", ylabel="Density")

    binned = rows.assign(wet=rows["observed"] > 0).groupby(np.minimum(rows["prob_wet"] * 5 // 1, 4))
    said, seen, count = binned["prob_wet"].mean(), binned["wet"].mean(), binned.size()
    low, high = stats.beta.interval(0.9, seen * count + 0.5, (1 - seen) * count + 0.5)
    reliability.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    reliability.vlines(said, low, high, color=PALETTE[0])
    reliability.plot(said, seen, "o", color=PALETTE[0])
    reliability.set(title="Reliability", xlabel="Predicted probability of rain", ylabel="Share of wet readings")
    return figure


def draw_pit(axes: Any, pit: pd.Series) -> None:
    """A histogram, over the band in which 90% of a calibrated model's bars would end."""
    axes.axhspan(*np.multiply(stats.binom.interval(0.9, pit.size, 1 / _BINS), _BINS / pit.size), color="0.88")
    axes.hist(pit, _BINS, range=(0, 1), density=True, color=PALETTE[0], alpha=0.7, edgecolor="white")
    axes.axhline(1, color="black", linewidth=0.8)
