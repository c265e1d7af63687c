"""The report of a comparison."""

import numpy as np
import pandas as pd

from hyetos.diagnostics.comparison import Comparison
from hyetos.diagnostics.figure import PALETTE, Figure, plain
from hyetos.diagnostics.paired import clustered_mean
from hyetos.diagnostics.report import page
from hyetos.diagnostics.report.check_figures import draw_pit
from hyetos.diagnostics.report.page import Block, Page
from hyetos.diagnostics.trust import Finding

_NAMES = {
    "rank": "Rank",
    "crps": "CRPS",
    "crps_diff": "Δ CRPS",
    "crps_diff_se": "se of Δ CRPS",
    "level": "Level",
    "rmse": "RMSE",
    "rmse_diff": "Δ RMSE",
    "rmse_diff_se": "se of Δ RMSE",
    "bias_percent": "Bias (%)",
    "brier": "Brier",
    "cover90": "90% cover",
    "width90": "90% width",
    "missing": "Missing",
}


def comparison_page(result: Comparison) -> Page:
    ranked, rows = result[result["failure"] == ""], result.predictions[result.predictions["shared"]]
    best, first = ranked.index[0], ranked.iloc[0]
    level = ", ".join(ranked.index[1:][ranked["level"].iloc[1:]])
    findings = [Finding("pass", f"Its CRPS is {first['crps']:.3g} mm over {first['n']:,} held-out readings.")]
    if len(ranked) > 1:
        lead = f"These data cannot tell it from: {level}." if level else "Its lead over every other is beyond chance."
        findings.append(Finding("pass", lead))
    if abs(first["cover90"] - 0.9) > 0.05:
        findings.append(Finding("caution", f"Its 90% intervals cover {first['cover90']:.0%} of the readings."))
    findings += [Finding("fail", f"{label}: {reason}") for label, reason in result["failure"].items() if reason]
    shown = ranked.assign(level=np.where(ranked["level"], "yes", "no"))[list(_NAMES)].rename(columns=_NAMES)
    sections = {
        "Ranking": [
            page.text(
                "Scores are in mm, and lower is better. Δ is the difference from the first model; its standard error "
                "allows for readings that share a station or a step. Level means that Δ CRPS is within chance. For a "
                "method without intervals the CRPS is the absolute error, which puts it behind: see its RMSE too."
            ),
            page.table(shown),
            page.image(_ranking_figure(ranked, rows), "Bars are 95% intervals."),
        ],
        "By rain amount": _stratified(result, "amount", "Classes of the reading favour models that lean towards them."),
        "By distance": _stratified(result, "distance", "The distance is to the nearest gauge that the fit saw."),
    }
    if rows["pit"].notna().any():
        caption = "PIT histograms. Flat is calibrated; a U means intervals that are too narrow, and a hump too wide."
        sections["Calibration"] = [page.image(_pit_figure(rows.dropna(subset="pit")), caption)]
    calls = [(label, model.constructor_call()) for label, model in result.models.items()]
    sections["To reproduce"] = [page.facts([*result.method, page.versions()]), page.facts(calls)]
    return Page("Model comparison", "pass", f"{best} predicts the held-out gauges best.", tuple(findings), sections)


def _stratified(result: Comparison, by: str, remark: str) -> list[Block]:
    scores, blocks = result.scores_by(by), []  # type: ignore[arg-type]
    counts = scores["n"].groupby(level=0, observed=True).first()
    for score in ("crps", "rmse"):
        table = scores[score].unstack(0).rename_axis(f"{score.upper()} (mm)")
        blocks.append(page.table(table.set_axis([f"{name} (n = {counts[name]:,.0f})" for name in table], axis=1)))
    return [page.text(remark), *blocks]


def _ranking_figure(ranked: pd.DataFrame, rows: pd.DataFrame) -> Figure:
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
    crps.set_yticks(places, [plain(label) for label in ranked.index])
    for axes in figure.axes:
        axes.grid(axis="y", color="0.92")
    return figure


def _pit_figure(rows: pd.DataFrame) -> Figure:
    models = rows.groupby("model", observed=True)["pit"]
    lines = -(-models.ngroups // 5)
    figure = Figure(figsize=(12.5, 1.9 * lines), layout="constrained")
    for number, (label, pit) in enumerate(models, start=1):
        axes = figure.add_subplot(lines, 5, number, sharey=figure.axes[0] if figure.axes else None)
        draw_pit(axes, pit)
        axes.set_title(plain(label), fontsize=10, wrap=True)
    return figure
