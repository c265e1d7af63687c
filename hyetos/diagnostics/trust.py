"""A plain verdict on a fit, which says what was checked."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hyetos.data.scene import wettest_step
from hyetos.diagnostics.held_out import HeldOutCheck
from hyetos.diagnostics.paired import clustered_mean
from hyetos.display import html_summary
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.fit import Fit
from hyetos.fitting.gaps import describe_step
from hyetos.inference.convergence import GOOD_ESS, GOOD_RHAT, LONGER_RUNS

type Level = Literal["pass", "caution", "fail"]

_HEADLINES: dict[Level, str] = {
    "pass": "This fit passed the checks that were made.",
    "caution": "Use this fit with care.",
    "fail": "Do not trust this fit.",
}
UNCHECKED = "Not checked: places unlike those that have gauges, and errors that all gauges share, such as undercatch."
_FAILING_COVER, _LOW_COVER = 0.75, 0.85
_FEW_READINGS = 10


class Finding(NamedTuple):
    level: Level
    text: str
    remedy: str = ""


@dataclass(frozen=True)
class Verdict:
    """The `findings`, each with its `level`, `text` and `remedy`. The verdict's `level` is the worst of theirs."""

    findings: tuple[Finding, ...]

    @property
    def level(self) -> Level:
        return max((finding.level for finding in self.findings), key=list(_HEADLINES).index)

    @property
    def headline(self) -> str:
        return _HEADLINES[self.level]

    def _rows(self) -> list[tuple[str, str]]:
        return [(finding.level, f"{finding.text} {finding.remedy}".strip()) for finding in self.findings]

    def __repr__(self) -> str:
        return "\n".join([self.headline, *(f"  {level}: {text}" for level, text in self._rows()), UNCHECKED])

    def _repr_html_(self) -> str:
        return html_summary(self.headline, [*self._rows(), ("", UNCHECKED)])


def verdict(fit: Fit) -> Verdict:
    """Judge the chains of every step, and the intervals at held-out gauges of up to five wettest steps.

    Examples
    --------
    >>> judged = hy.diagnostics.verdict(fit)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"verdict needs a fit, not a {type(fit).__name__}. Make one with model.fit(scene).")
    return judge(fit, HeldOutCheck.of(fit, wettest_step(fit.scene)))


def judge(fit: Fit, check: HeldOutCheck | None) -> Verdict:
    chains = _chains(fit) if isinstance(fit.model, BayesianModel) else []
    return Verdict((*chains, calibration(None if check is None else check.rows)))


def _chains(fit: Fit) -> list[Finding]:
    sampled, options = [estimate for estimate in fit.estimates if not estimate.dry], fit.sampling
    if not sampled:
        return [Finding("pass", "No input shows any rain, so nothing was sampled and the map is dry.")]
    if failed := [estimate for estimate in sampled if estimate.convergence.problems()]:
        worst = min(failed, key=lambda estimate: estimate.convergence.ess_bulk_min)
        share = f" in {len(failed)} of {len(sampled)} steps; worst" if len(sampled) > 1 else ""
        text = f"The sampler has not converged{share}{describe_step(worst.scene)}: "
        usual = fit.model.sampling_options(seed=0)
        draws, tune = max(4 * options.draws, usual.draws), max(2 * options.tune, usual.tune)
        draws *= LONGER_RUNS[-1] if options.auto else 1
        remedy = f"Fit again with draws={draws}, tune={tune} and chains={max(options.chains, 4)}."
        if options.sampler != usual.sampler:
            remedy += " Or use the model's default sampler."
        return [Finding("fail", text + "; ".join(worst.convergence.problems()) + ".", remedy)]
    rhat = max(estimate.convergence.rhat_max for estimate in sampled)
    ess = min(estimate.convergence.ess_bulk_min for estimate in sampled)
    figures = f"R-hat is at most {rhat:.3f}, and bulk ESS at least {ess:,.0f}"
    found = [Finding("pass", f"The sampler converged: {figures}.")]
    if not all(estimate.convergence.meets_standard for estimate in sampled):
        text = f"The sampler has nearly converged: {figures}, where the standard is {GOOD_RHAT} and {GOOD_ESS}."
        longer = 2 * LONGER_RUNS[-1] * options.draws if options.auto else '"auto"'
        found = [Finding("caution", text, f"Fit again with draws={longer}.")]
    if options.chains == 1:
        found.append(Finding("caution", "One chain cannot show that it missed a mode.", "Fit again with chains=4."))
    return found


def calibration(rows: pd.DataFrame | None) -> Finding:
    if rows is None or len(rows) < _FEW_READINGS:
        text = "Too few gauges could be held out to check the intervals."
        return Finding("caution", text, "Check the map against other gauges, or fit more steps.")
    rows = rows.dropna(subset="pit")
    if rows.empty:
        return Finding("caution", "This method gives no uncertainty.", "For intervals, use the model 'censored'.")
    cover = clustered_mean(rows["pit"].between(0.05, 0.95).astype(float), rows)
    text = f"The 90% intervals cover {cover.mean:.0%} of {len(rows):,} held-out readings"
    text += f" at {rows['time'].nunique()} steps" if "time" in rows and rows["time"].nunique() > 1 else ""
    # The error of a share must not vanish when every reading falls on one side.
    se = np.fmax(cover.se, np.sqrt(0.09 / len(rows)))
    if cover.mean < _LOW_COVER and cover.mean + 2 * se < 0.9:
        remedy = "Look at the suspect gauges, and compare other models on these data."
        return Finding("fail" if cover.mean < _FAILING_COVER else "caution", f"{text}: they are too narrow.", remedy)
    if cover.mean > 0.96 and cover.mean - 2 * se > 0.9:
        return Finding("caution", f"{text}: they are wider than they need be.", "Compare other models on these data.")
    return Finding("pass", f"{text}.")
