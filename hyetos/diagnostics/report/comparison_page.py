"""The report of a comparison."""

from typing import Any

import numpy as np
import pandas as pd

from hyetos.diagnostics.comparison import Comparison
from hyetos.diagnostics.report import comparison_figures as figures
from hyetos.diagnostics.report import page
from hyetos.diagnostics.report.page import Block, Box, Page
from hyetos.diagnostics.trust import Finding

_RANKING = ["rank", "crps", "crps_diff", "crps_diff_se", "level", "rmse", "rmse_diff", "rmse_diff_se", "missing"]
_OTHERS = ["mae", "bias_percent", "correlation", "kge", "brier", "cover90", "width90"]
_CLASSES = {
    "amount": ("Reading (mm)", "Classes of the reading favour models that lean towards them."),
    "distance": ("Distance (km)", "The distance is to the nearest gauge that the fit saw."),
}


def comparison_page(result: Comparison, catchments: Any) -> Page:
    ranked, rows = result[result["failure"] == ""], result.predictions[result.predictions["shared"]]
    models, shown = list(ranked.index), ranked.assign(level=np.where(ranked["level"], "yes", "no"))
    maps, failures = figures.side_by_side(result, models, catchments)
    sections = page.notes(result.scene.notes) | {
        "Ranking": [
            page.image(figures.ranking_figure(ranked, rows), "Bars are 95% intervals."),
            page.text(
                "Lower is better. Δ is the difference from the first model; its standard error allows for readings "
                "that share a station or a step. Level means that Δ CRPS is within chance. For a method without "
                "intervals the CRPS is the absolute error, which puts it behind: see its RMSE too."
            ),
            page.table(shown[_RANKING].rename(columns=page.SCORE_NAMES)),
            page.text("KGE, the Kling-Gupta efficiency, is 1 for a perfect match of correlation, spread and mean."),
            page.table(shown[_OTHERS].rename(columns=page.SCORE_NAMES)),
        ],
        "Maps": [
            page.image(maps, "Each model's mean at the wettest scored step, from all gauges. Grey has no value."),
            *(page.text(f"{label} has no map: {reason}") for label, reason in failures.items()),
        ],
    }
    if len(models) > 1:
        caption = "Ties and the wholly dry are left out. One gauge's winner is partly chance, so look for regions."
        sections["Where each one wins"] = [page.image(figures.wins_figure(result, rows, models), caption)]
    sections |= {f"By {by}": _stratified(result, models, by) for by in _CLASSES}
    if len(detection := result.detection()):
        caption = "Whether the mean reaches a threshold when the reading does. A low false alarm ratio is good."
        tables = [_by_class(detection[score], score.upper(), "≥ {:g} mm") for score in ("pod", "far", "csi")]
        sections["Detection"] = [page.image(figures.detection_figure(detection, models), caption), page.folded(tables)]
    if rows["pit"].notna().any():
        caption = "PIT histograms. Flat is calibrated; a U means intervals that are too narrow, and a hump too wide."
        sections["Calibration"] = [page.image(figures.pit_figure(rows.dropna(subset="pit")), caption)]
    calls = [(label, model.constructor_call()) for label, model in result.models.items()]
    sections["To reproduce"] = [page.facts([*page.without_notes(result.method), page.versions()]), page.facts(calls)]
    return Page("Model comparison", [_summary(result, ranked)], sections)


def _summary(result: Comparison, ranked: pd.DataFrame) -> Box:
    first, level = ranked.iloc[0], ", ".join(ranked.index[1:][ranked["level"].iloc[1:]])
    findings = [Finding("pass", f"Its CRPS is {first['crps']:.3g} mm over {first['n']:,} held-out readings.")]
    if len(ranked) > 1:
        lead = f"These data cannot tell it from: {level}." if level else "Its lead over every other is beyond chance."
        findings.append(Finding("pass", lead))
    if (closest := ranked["rmse"].idxmin()) != ranked.index[0]:
        errors = f"{ranked['rmse'].min():.3g} against {first['rmse']:.3g} mm"
        findings.append(Finding("pass", f"{closest} has the lowest RMSE: {errors}."))
    if abs(first["cover90"] - 0.9) > 0.05:
        findings.append(Finding("caution", f"Its 90% intervals cover {first['cover90']:.0%} of the readings."))
    findings += [Finding("fail", f"{label}: {reason}") for label, reason in result["failure"].items() if reason]
    return Box("pass", f"{ranked.index[0]} predicts the held-out gauges best.", tuple(findings))


def _by_class(scores: pd.Series, title: str, heading: str = "{}") -> Block:
    return page.table(scores.unstack(0).rename_axis(title).rename(columns=heading.format))


def _stratified(result: Comparison, models: list[str], by: str) -> list[Block]:
    scores, (xlabel, remark) = result.scores_by(by), _CLASSES[by]  # type: ignore[arg-type]
    tables = [_by_class(scores[score], page.SCORE_NAMES[score]) for score in ("crps", "rmse")]
    if len(models) == 1:
        return [page.text(remark), *tables]
    caption = f"Below 1, a model beats the first in that class. Ratios are cut off at 0.2 and 5. {remark}"
    return [page.image(figures.class_figure(scores, models, xlabel), caption), page.folded(tables)]
