"""The figures of a comparison. The first six models have a colour and a marker each, and the rest are grey."""

from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.scene import wettest_step
from hyetos.data.targets import choose_target
from hyetos.diagnostics.canvas import Canvas, canvas_around, thinned
from hyetos.diagnostics.comparison import Comparison
from hyetos.diagnostics.figure import PALETTE, Figure, plain, rain_style, ratio_axis
from hyetos.diagnostics.paired import clustered_mean
from hyetos.diagnostics.report.check_figures import draw_pit
from hyetos.fitting.fit import fit_scene
from hyetos.workers import Outcome

_MARKERS, _CELLS_ACROSS, _LONGEST_LABEL = "os^DvP", 300, 32


def _label(model: str) -> str:
    return plain(model if len(model) <= _LONGEST_LABEL else model[: _LONGEST_LABEL - 1] + "…")


def _style(rank: int) -> dict[str, Any]:
    if rank >= len(PALETTE):
        return {"color": "0.75", "marker": ".", "zorder": 4.1}
    return {"color": PALETTE[rank], "marker": _MARKERS[rank], "zorder": 4.9 - rank / 10}


def _key(figure: Figure, models: list[str]) -> None:
    from matplotlib.lines import Line2D

    names = [*map(_label, models[: len(PALETTE)]), *["the others"] * (len(models) > len(PALETTE))]
    lines = [Line2D([], [], **_style(rank)) for rank in range(len(names))]
    figure.legend(lines, names, loc="outside upper center", ncols=4 if max(map(len, names)) > 14 else 7, frameon=False)


def side_by_side(result: Comparison, models: list[str], catchments: Any) -> tuple[Figure, dict[str, str]]:
    """Each model's mean at the wettest scored step, from all gauges, and why any model has no map."""
    whole, step = result.scene, 0
    if whole.times is not None:
        scored = whole.find_steps(result.predictions["time"].unique())
        step = int(scored[wettest_step(whole.take_steps(scored))])
    scene = whole.step(step)
    canvas = Canvas(scene, thinned(choose_target(scene).template, _CELLS_ACROSS), catchments)
    maps, failures = {}, {}
    for label in models:
        model = result.models[label]
        sampling, series = model.fold_sampling(**result.sampling), model.fits_series
        try:
            fit = fit_scene(model, whole if series else scene, sampling, check=False)
            maps[label] = fit.predict_step(canvas.sites, step * series, 0, sampling.seed).mean
        except Exception as error:
            failures[label] = Outcome(error=error).reason
    gauges = scene.observations()
    # One model's runaway extrapolation must not wash out the others' maps.
    tops = [rain_style(values)["norm"].vmax for values in maps.values()] or [0]
    style = rain_style(gauges.precip, np.array([np.median(tops)]))
    columns = min(len(maps) + 1, 3 if len(maps) in (4, 5) else 4)
    rows = len(maps) // columns + 1
    width = min(11.5 / columns, 4.5 / canvas.tallness)
    figure = Figure(figsize=(1.4 + width * columns, 0.8 + rows * (0.3 + width * canvas.tallness)), layout="compressed")
    first = figure.add_subplot(rows, columns, 1)
    canvas.frame(first, "Gauges")
    marks = canvas.mark(first, gauges.sites, c=gauges.precip, **style)
    for number, (label, values) in enumerate(maps.items(), start=2):
        canvas.draw(figure.add_subplot(rows, columns, number), values, _label(label), None, **style)
    for number, axes in enumerate(figure.axes):
        axes.tick_params(labelleft=number % columns == 0, labelbottom=number + columns > len(maps))
    figure.colorbar(marks, ax=figure.axes, label="mm", extend="max", shrink=min(1, 1.5 / rows), aspect=30)
    if scene.times is not None:
        figure.suptitle(f"{scene.times[0]:%Y-%m-%d %H:%M} UTC")
    return figure, failures


def winners(rows: pd.DataFrame, by: str) -> pd.Series:
    """The model with the lowest mean CRPS at each "station" or "time" that has rain and no tie."""
    rows = rows[rows.groupby(by)["observed"].transform("max") > 0]
    if rows.empty:
        return pd.Series(dtype=str)
    crps = rows.pivot_table("crps", by, "model", observed=True)
    return crps.idxmin(axis=1)[crps.eq(crps.min(axis=1), axis=0).sum(axis=1) == 1].astype(str)


def wins_figure(result: Comparison, rows: pd.DataFrame, models: list[str]) -> Figure:
    sites, stations = result.scene.gauge_sites, result.scene.gauges["station"].values
    ways = {"gauges": "station"} | ({"steps": "time"} if "time" in rows and rows["time"].nunique() > 1 else {})
    best = {name: winners(rows, by) for name, by in ways.items()}
    figure = Figure(figsize=(12.5, max(5.6, 1.5 + 0.25 * len(models))), layout="constrained")
    chart, *bars = figure.subplots(1, 1 + len(best), width_ratios=(2 + len(best), *[1.5] * len(best)))
    canvas = canvas_around(result.scene, sites[np.isin(stations, rows["station"].unique())])
    canvas.frame(chart, "Lowest CRPS at each gauge")
    for rank, label in enumerate(models):
        if (own := np.isin(stations, best["gauges"].index[best["gauges"] == label])).any():
            canvas.mark(chart, sites[own], s=float(np.clip(6000 / len(sites), 10, 60)), **_style(rank))
    for axes, (name, found) in zip(bars, best.items(), strict=True):
        counts = found.value_counts().reindex(models, fill_value=0)
        drawn = axes.barh(range(len(models)), counts, color=[_style(i)["color"] for i in range(len(models))])
        axes.bar_label(drawn, padding=3)
        axes.set_yticks(range(len(models)), [_label(label) * (axes is bars[0]) for label in models])
        axes.set(title=f"{name.capitalize()} won", ylim=(len(models) - 0.5, -0.5), xticks=[])
        axes.margins(x=0.2)
    _key(figure, models)
    return figure


def class_figure(scores: pd.DataFrame, models: list[str], xlabel: str) -> Figure:
    """From `scores_by`: each model's scores over the first model's."""
    figure = Figure(figsize=(12.5, 4.2), layout="constrained")
    counts = scores["n"].groupby(level=0, observed=True).first()
    for axes, score in zip(figure.subplots(1, 2), ("crps", "rmse"), strict=True):
        table = scores[score].unstack("model")
        ratios = table.div(table[models[0]].where(table[models[0]] > 0), axis=0).clip(1 / 5, 5)
        for rank, label in enumerate(models):
            axes.plot(ratios[label].to_numpy(), **_style(rank))
        axes.plot([0, len(table) - 1], [1, 1], color="0.6", linewidth=0.8)  # a log axis needs some value
        names = [f"{name.rpartition(' ')[0]}\nn = {count:,.0f}" for name, count in counts.items()]
        axes.set_xticks(range(len(names)), names, fontsize=9)
        axes.set(title=f"{score.upper()} over that of {_label(models[0])}", xlabel=xlabel, yscale="log")
        ratio_axis(axes.yaxis)
    _key(figure, models)
    return figure


def detection_figure(scores: pd.DataFrame, models: list[str]) -> Figure:
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    titles = {"pod": "Probability of detection", "far": "False alarm ratio", "csi": "Critical success index"}
    events = scores["events"].groupby(level=0).first()
    for axes, (score, title) in zip(figure.subplots(1, 3, sharey=True), titles.items(), strict=True):
        table = scores[score].unstack("model")
        for rank, label in enumerate(models):
            axes.plot(table[label].to_numpy(), **_style(rank))
        axes.set_xticks(range(len(events)), [f"{mm:g}\n({count:,.0f})" for mm, count in events.items()], fontsize=9)
        axes.set(title=title, xlabel="Threshold in mm (readings that reach it)", ylim=(-0.03, 1.03))
        axes.grid(axis="y", color="0.92")
    _key(figure, models)
    return figure


def ranking_figure(ranked: pd.DataFrame, rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12.5, 1.1 + 0.28 * len(ranked)), layout="constrained")
    crps, rmse, cover = figure.subplots(1, 3, sharey=True)
    places, own = np.arange(len(ranked)), dict(iter(rows.groupby("model", observed=True)))
    covers = [clustered_mean(own[label]["pit"].between(0.05, 0.95).astype(float), own[label]) for label in ranked.index]
    multiple = next((found.margin / found.se for found in covers if found.se > 0), 2.0)
    for axes, score in ((crps, "crps"), (rmse, "rmse")):
        axes.errorbar(
            ranked[f"{score}_diff"], places, xerr=multiple * ranked[f"{score}_diff_se"], fmt="o", c=PALETTE[0]
        )
        axes.axvline(0, color="0.5", linewidth=0.8)
        axes.set(title=f"{score.upper()} above the first model's", xlabel="mm")
    cover.errorbar(ranked["cover90"], places, xerr=[found.margin for found in covers], fmt="o", c=PALETTE[0])
    cover.axvline(0.9, color="0.5", linewidth=0.8)
    cover.set(title="Cover of the 90% intervals", ylim=(len(ranked) - 0.5, -0.5))
    crps.set_yticks(places, [_label(label) for label in ranked.index])
    for axes in figure.axes:
        axes.grid(axis="y", color="0.92")
    return figure


def pit_figure(rows: pd.DataFrame) -> Figure:
    models = rows.groupby("model", observed=True)["pit"]
    lines = -(-models.ngroups // 5)
    figure = Figure(figsize=(12.5, 1.9 * lines), layout="constrained")
    for number, (label, pit) in enumerate(models, start=1):
        axes = figure.add_subplot(lines, 5, number, sharey=figure.axes[0] if figure.axes else None)
        draw_pit(axes, pit)
        axes.set_title(_label(label), fontsize=10, wrap=True)
    return figure
