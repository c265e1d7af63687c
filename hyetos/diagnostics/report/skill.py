"""The first thing that a report says: how much better the maps are than what went into them."""

import numpy as np
import pandas as pd

from hyetos.diagnostics.baselines import gains
from hyetos.diagnostics.report import page
from hyetos.diagnostics.report.page import Block, Box
from hyetos.diagnostics.scores import extremes, summarise
from hyetos.diagnostics.trust import Finding

QUESTION = "How much better is it than its inputs?"


def _change(gain: float) -> str:
    return f"{abs(gain):.0%} {'lower' if gain >= 0 else 'higher'}" if gain > -1 else f"{1 - gain:,.1f} times as high"


def gain_box(rows: pd.DataFrame, baselines: pd.DataFrame, basis: str) -> Box:
    findings = []
    for label, found in gains(rows, baselines).iterrows():
        errors = f"{found['rmse']:.3g} against {found['baseline_rmse']:.3g} mm"
        if not abs(found["gain"]) >= 0.005:
            findings.append(Finding("pass", f"Against {label}: its RMSE is {errors}, so it gains nothing here."))
            continue
        text = f"Against {label}: its RMSE is {_change(found['gain'])}, {errors}"
        text += f", at the {found['n']:,.0f} readings that both predict." if found["n"] < len(rows) else "."
        if not (found["low"] > 0 or found["high"] < 0):
            text += " That is within chance."
        else:
            least, most = map(_change, sorted((found["low"], found["high"]), key=abs))
            text += f" The 95% interval is {least.removesuffix(' lower')} to {most}."
        worse = bool(found["high"] < 0)
        findings.append(Finding("caution" if worse else "pass", text, "Compare other models on these data." * worse))
    level = "caution" if any(finding.level == "caution" for finding in findings) else "pass"
    return Box(level, QUESTION, tuple(findings), f"From {len(rows):,} readings of gauges that were held out {basis}.")


def unknown_gain(reason: str) -> Box:
    return Box("caution", QUESTION, (), f"That is unknown. {reason}")


def score_table(rows: pd.DataFrame, baselines: pd.DataFrame) -> Block:
    """A baseline's mean alone is scored."""
    scores = {"This model": summarise(rows), "… at the wettest 15%": summarise(extremes(rows))}
    for label, means in baselines.items():
        point = rows.assign(mean=means, **dict.fromkeys(("crps", "pit", "prob_wet", "lower", "upper"), np.nan))
        scores[label[0].upper() + label[1:]] = summarise(point)
    shown = ["n", "rmse", "mae", "bias_percent", "correlation", "kge", "crps", "brier", "cover90", "width90"]
    return page.table(pd.DataFrame(scores).T[shown].rename(columns=page.SCORE_NAMES))
