"""The figures of a record."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hyetos.diagnostics.canvas import canvas_around, colour_bar
from hyetos.diagnostics.figure import PALETTE, Figure, date_axis, plain, rain_style, ratio_axis
from hyetos.diagnostics.outputs import stairs, step_edges
from hyetos.diagnostics.record import FULL_ENOUGH, Record
from hyetos.diagnostics.record_check import RecordCheck, spans_of
from hyetos.inference.convergence import GOOD_ESS, GOOD_RHAT, MAX_RHAT, MIN_ESS
from hyetos.models.space_time.health import STATES

MOST_GAUGES = 25


def _through_time(record: Record, heights: tuple[float, ...]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(12.5, 0.7 + sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    panels[-1].set_xlim(record.edges[0][0], record.edges[1][-1])
    date_axis(panels[-1])
    return figure, panels


def _key(axes: Any) -> None:
    axes.legend(frameon=False, ncols=5, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)


def _span_middles(record: Record) -> np.ndarray:
    assert record.scene is not None
    start, end = step_edges(record.scene.gauges)
    return np.array([start[span[0]] + (end[span[-1]] - start[span[0]]) / 2 for span in spans_of(start.size)])


def total_maps(record: Record) -> Figure:
    maps = {"Merged": record.totals.by_place} | {
        f"Raw {plain(name)}": grid.by_place for name, grid in record.grids.items()
    }
    canvas, style, columns = record.canvas, rain_style(*maps.values()), min(len(maps), 3)
    rows = -(-len(maps) // columns)
    figure = Figure(figsize=canvas.figure_size(rows, columns, 4.6 if columns < 3 else 3.4), layout="compressed")
    for number, (title, values) in enumerate(maps.items(), start=1):
        canvas.draw(axes := figure.add_subplot(rows, columns, number), values, title, "mm", **style)
        if (scene := record.scene) is not None and (
            full := np.isfinite(scene.readings).mean(axis=0) >= FULL_ENOUGH
        ).any():
            canvas.mark(axes, scene.gauge_sites[full], c=np.nansum(scene.readings[:, full], axis=0), **style)
    return figure


def rain_figure(record: Record) -> Figure:
    figure, (steps, running) = _through_time(record, (2, 1.5))
    rain, (start, end) = record.totals.by_step, record.edges
    steps.plot(*stairs(record.edges, rain), color=PALETTE[0], linewidth=1)
    steps.set(ylabel="mm a step", ylim=(0, None))
    steps.set_title("Mean over the map", loc="left")
    if not record.done.all():
        middles = (start + (end - start) / 2)[~record.done]
        style = {"color": PALETTE[4], "transform": steps.get_xaxis_transform(), "label": "No map"}
        steps.plot(middles, np.full(middles.size, 0.95), "x", **style)
        _key(steps)
    running.plot([start[0], *end], [0, *np.nancumsum(rain) + 0 * rain], color=PALETTE[0])
    running.set(ylabel="Running total (mm)", ylim=(0, None))
    return figure


def skill_figure(record: Record, check: RecordCheck) -> Figure:
    rows, middles = check.rows, _span_middles(record)
    with_cover = rows["pit"].notna().any()
    figure, (errors, *covers) = _through_time(record, (2.6, 1.8) if with_cover else (2.6,))

    def by_span(values: pd.Series) -> pd.Series:
        return values.groupby(rows["span"]).mean().reindex(range(middles.size))

    def rmse(means: pd.Series) -> pd.Series:
        return by_span((means - rows["observed"]) ** 2) ** 0.5

    errors.plot(middles, rmse(rows["mean"]), "o-", color=PALETTE[0], linewidth=2, zorder=3, label="This model")
    for number, (label, means) in enumerate(check.baselines.items()):
        style = {"color": PALETTE[1 + number % 5], "marker": "s^DvP"[number % 5], "markersize": 4, "linewidth": 1}
        errors.plot(middles, rmse(means), label=plain(label[0].upper() + label[1:]), **style)
    errors.set(ylabel="RMSE (mm)", ylim=(0, None))
    _key(errors)
    for axes in covers:
        counts = rows.groupby("span")["pit"].count().reindex(range(middles.size)).where(lambda n: n > 0)
        low, high = (100 * end / counts for end in stats.binom.interval(0.9, counts, 0.9))
        cover = 100 * by_span(rows["pit"].between(0.05, 0.95).where(rows["pit"].notna()).astype(float))
        axes.vlines(middles, low, high, color="0.85", linewidth=12)
        axes.axhline(90, color="black", linewidth=0.8)
        axes.plot(middles, cover, "o-", color=PALETTE[0], clip_on=False)
        axes.set(ylabel="Cover of the\n90% intervals (%)", ylim=(min(cover.min() - 3, 70), 100))
    return figure


def _ratio(totals: np.ndarray) -> np.ndarray:
    """The grid's over the gauges', where there is enough rain to say."""
    return totals[1] / np.where(totals[0] >= 1, totals[0], np.nan)


def bias_figure(record: Record, grid: str) -> Figure:
    from matplotlib.colors import LogNorm

    assert record.scene is not None
    pairs, sites = record.pairs(grid), record.scene.gauge_sites
    figure = Figure(figsize=(12.5, 4.6), layout="constrained")
    series, chart = figure.subplots(1, 2, width_ratios=(5, 4))
    totals = np.array([pairs[:, span].sum(axis=(1, 2)) for span in spans_of(pairs.shape[1])]).T
    middles, ratios = _span_middles(record), _ratio(totals).clip(0.1, 10)
    series.axhline(1, color="black", linewidth=0.8)
    series.plot(middles, ratios, color=PALETTE[0], linewidth=0.8)
    series.scatter(middles, ratios, 10 + 200 * totals[0] / (totals[0].max() or 1), PALETTE[0])
    series.set(title=f"{plain(grid)} over gauges, through time", yscale="log", ylabel="Ratio of totals")
    series.set_xlim(record.edges[0][0], record.edges[1][-1])
    ratio_axis(series.yaxis)
    date_axis(series)
    canvas, ratios = canvas_around(record.scene, sites), _ratio(pairs.sum(axis=1)).clip(0.1, 10)
    canvas.frame(chart, "At each gauge")
    known = np.isfinite(ratios)
    reach = float(np.exp(np.quantile(np.abs(np.log(ratios[known])), 0.9))) if known.any() else 1
    style = {"cmap": "BrBG", "norm": LogNorm(1 / max(reach, 1.5), max(reach, 1.5))}
    ratio_axis(colour_bar(canvas.mark(chart, sites[known], c=ratios[known], **style), "", extend="both").ax.yaxis)
    return figure


def health_figure(record: Record, spells: pd.DataFrame) -> Figure:
    """The gauges that report, and the spells of those with the most faulty readings."""
    worst = spells.groupby("station")["readings"].sum().nlargest(MOST_GAUGES).index
    heights = (1.4,) * (record.scene is not None) + (0.7 + 0.2 * worst.size,) * bool(worst.size)
    figure, panels = _through_time(record, heights)
    if (scene := record.scene) is not None:
        panels[0].plot(*stairs(step_edges(scene.gauges), np.isfinite(scene.readings).sum(axis=1)), color=PALETTE[0])
        panels[0].set(ylabel="Gauges with\na reading", ylim=(0, 1.08 * scene.readings.shape[1]))
    if worst.size:
        for fault, own in spells[spells["station"].isin(worst)].groupby("fault"):
            style = {"color": PALETTE[STATES.index(str(fault)) - 1], "linewidth": 7, "capstyle": "projecting"}
            panels[-1].hlines(worst.get_indexer(own["station"]), own["start"], own["end"], label=fault, **style)
        panels[-1].set_yticks(range(worst.size), [plain(name[:30]) for name in worst], fontsize=9)
        panels[-1].set_ylim(worst.size - 0.3, -0.7)
        _key(panels[-1])
    return figure


def convergence_figure(record: Record) -> Figure:
    figure, panels = _through_time(record, (1.5, 1.5))
    table = record.convergence
    kinds = (("rhat_max", "Largest R-hat", GOOD_RHAT, MAX_RHAT), ("ess_bulk_min", "Smallest ESS", GOOD_ESS, MIN_ESS))
    for axes, (name, label, good, worst) in zip(panels, kinds, strict=True):
        for chosen, colour in ((table["problems"] == "", PALETTE[0]), (table["problems"] != "", PALETTE[4])):
            axes.plot(table.index[chosen], table[name][chosen], ".", color=colour)
        axes.axhline(good, color="0.5", linewidth=0.8, linestyle="--")
        axes.axhline(worst, color=PALETTE[4], linewidth=0.8)
        axes.set_ylabel(label)
    return figure
