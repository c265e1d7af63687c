"""The report of a fit."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.fingerprint import digest
from hyetos.data.scene import wettest_step
from hyetos.diagnostics.distrusted import distrust, distrusted_stations, has_distrust
from hyetos.diagnostics.held_out import HeldOutCheck
from hyetos.diagnostics.maps import plot_maps
from hyetos.diagnostics.panels import has_panel, plot_model
from hyetos.diagnostics.report import page
from hyetos.diagnostics.report.check_figures import calibration_figure, predictive_figure
from hyetos.diagnostics.report.page import Block, Box, Page
from hyetos.diagnostics.report.posterior_figures import chain_figures, prior_draws, prior_figure, scalars
from hyetos.diagnostics.report.skill import gain_box, score_table, unknown_gain
from hyetos.diagnostics.trust import UNCHECKED, judge
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit
from hyetos.fitting.registry import MODELS
from hyetos.inference.convergence import GOOD_ESS, GOOD_RHAT, MAX_RHAT, MIN_ESS

_MOST_ROWS, _MOST_TRACES, _FEWEST_DRAWS = 24, 8, 8


def fit_page(fit: Fit, time: Any, catchments: Any) -> Page:
    scene = fit.scene
    if time is not None:
        scene.sel(time=time).require_one_step()
    step = wettest_step(scene) if time is None else int(scene.find_steps(time)[0])
    check, gain = HeldOutCheck.of(fit, step), unknown_gain("Too few gauges could be held out.")
    if check is not None:
        others = check.rows["time"].nunique() - 1 if "time" in check.rows else 0
        gain = gain_box(
            check.rows, check.baselines, "at this step" + f" and the {others} wettest other(s)" * bool(others)
        )
    verdict = judge(fit, check)
    notes = [text for label, text in fit.describe() if label == "note"]
    notes += [
        f"{name}: too few gauges have a value there, so it is not used." for name in fit.estimate_at(step).dropped
    ]
    sections = page.notes(notes) | _step_sections(fit, step, check, catchments) | {"To reproduce": _reproduction(fit)}
    when = "" if scene.times is None else f", {scene.times[step]:%Y-%m-%d %H:%M} UTC"
    boxes = [gain, Box(verdict.level, verdict.headline, verdict.findings, UNCHECKED)]
    return Page(f"{type(fit.model).__name__}{when}", boxes, sections)


def wettest_sections(fit: Fit, catchments: Any) -> dict[str, list[Block]]:
    """For a record's report. A series model has been refitted for that already, and is not again."""
    step = wettest_step(fit.scene)
    check = None if fit.model.fits_series else HeldOutCheck.of(fit, step, others=0)
    sections = _step_sections(fit, step, check, catchments)
    prefix = dict.fromkeys(["Maps"] if fit.model.fits_series else sections, "Wettest step: ")
    return {prefix.get(title, "") + title: blocks for title, blocks in sections.items()}


def _step_sections(fit: Fit, step: int, check: HeldOutCheck | None, catchments: Any) -> dict[str, list[Block]]:
    time, estimate = None if fit.scene.times is None else fit.scene.times[step], fit.estimate_at(step)
    maps = plot_maps(fit, time=time, catchments=catchments)
    sections = {"Maps": [page.image(maps, "Circles are gauges, coloured by their reading. Grey has no value.")]}
    if check is not None:
        sections |= _held_out_sections(check)
    if has_distrust(fit):
        sections["Distrusted personal stations and links"] = _distrust_section(fit)
    if has_panel(fit):
        shown = fit if time is None or fit.model.fits_series else fit.sel(time=time)
        sections["The model's own view"] = [page.image(plot_model(shown), "")]
    if isinstance(fit.model, BayesianModel) and not estimate.dry:
        sections |= _posterior_sections(fit, fit.model, estimate)
    return sections


def _posterior_sections(fit: Fit, model: BayesianModel, estimate: Estimate) -> dict[str, list[Block]]:
    draws = scalars(model.monitored(estimate.groups["posterior"]))
    if fit.sampling.draws < _FEWEST_DRAWS or not len(draws):
        return {"Convergence": [page.text("The chains are too short to diagnose, or never moved.")]}
    summary = _summary(draws)
    worst = summary["bulk ESS"].fillna(0).sort_values().index
    listed = summary[summary.index.isin(worst[:_MOST_ROWS])]
    stats = estimate.groups.get("sample_stats", xr.Dataset())
    divergences = f"{estimate.convergence.divergences:.0f} transitions diverged."
    if "diverging" not in stats:
        divergences = "This sampler follows no trajectories, so it has no divergences."
    chosen = f" These are the {len(listed)} slowest of {len(summary)} quantities." * (len(listed) < len(summary))
    blocks = [
        page.text(
            f"R-hat should be at most {GOOD_RHAT}, and bulk ESS at least {GOOD_ESS}; a fit fails beyond {MAX_RHAT} or "
            f"{MIN_ESS}. {divergences}{chosen}"
        ),
        page.table(listed),
    ]
    captions = (
        "Traces of the slowest quantities, a colour for each chain. They should look like noise in one band.",
        "Rank plots: lines near zero mean that the chains agree."
        + " They use independent draws only, of which these chains have too few to tell."
        * bool(summary["bulk ESS"].min() < MIN_ESS),
    )
    blocks += map(page.image, chain_figures(draws[list(worst[:_MOST_TRACES])]), captions)
    if len(fit.estimates) > 1:
        blocks += [page.text("The steps that mixed worst:"), page.table(_steps(fit))]
    priors = [page.facts(list(model.prior_text().items()))]
    if found := prior_draws(estimate):
        caption = "Where the posterior follows the prior, the data say little and the prior decides."
        priors.insert(0, page.image(prior_figure(draws, found), caption))
    return {"Convergence": blocks, "Prior and posterior": priors}


def _summary(draws: xr.Dataset) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    values = np.array([series.values for series in draws.data_vars.values()])
    halves = values if values.shape[1] > 1 else values[..., : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=(1, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {
            "R-hat": [f"{value:.3f}" for value in array_stats.rhat(halves)],
            "bulk ESS": array_stats.ess(values, method="bulk"),
            "tail ESS": array_stats.ess(values, method="tail", prob=(0.05, 0.95)),
        }
    return pd.DataFrame({"median": median, "5%": low, "95%": high, **figures}, list(draws.data_vars))


def _steps(fit: Fit) -> pd.DataFrame:
    rows = {
        str(estimate.scene.gauges.indexes["time"][0]): {
            "R-hat": f"{estimate.convergence.rhat_max:.3f}",
            "bulk ESS": estimate.convergence.ess_bulk_min,
            "divergences": estimate.convergence.divergences,
        }
        for estimate in fit.estimates
        if not estimate.dry
    }
    return pd.DataFrame.from_dict(rows, orient="index").nsmallest(10, "bulk ESS")


def _held_out_sections(check: HeldOutCheck) -> dict[str, list[Block]]:
    rows, sections = check.rows, {}
    steps = rows["time"].nunique() if "time" in rows else 1
    which = f" The scores pool this step and the {steps - 1} wettest others." * (steps > 1)
    caption = "A calibrated model has a flat PIT: a U means intervals that are too narrow, and a slope means bias."
    sections["Held-out gauges"] = [
        page.text(f"The model was fitted again without each fifth of the gauges, and then predicted them.{which}"),
        score_table(rows, check.baselines),
        page.text("Readings that are picked for being large fall above even calibrated intervals more often than 5%."),
        page.image(calibration_figure(rows), caption),
    ]
    if not check.has_members or check.readings().observed.size < 3:
        return sections
    caption = "Members drawn at the held-out gauges should resemble the readings in each of these respects."
    sections["Predictive checks"] = [page.image(predictive_figure(check), caption)]
    names = {"observed": "Reading (mm)", "mean": "Held-out mean", "lower": "5%", "upper": "95%", "broken": "P(broken)"}
    suspects = check.suspects().rename(columns=names)
    sections["Suspect gauges"] = [page.text("No gauge stands out at this step.")]
    if len(suspects):
        sections["Suspect gauges"] = [
            page.text(
                f"Readings that the other gauges and the grids do not explain: {len(suspects)}. About 1 in 75 sound "
                "gauges is listed by chance, and a local shower looks like a fault, so check the station's record."
            ),
            page.table(suspects.head(_MOST_ROWS)),
        ]
    return sections


def _distrust_section(fit: Fit) -> list[Block]:
    table = distrusted_stations(distrust(fit))
    if not len(table):
        return [page.text("No reading of theirs is more likely wrong than not.")]
    text = f"{len(table):,} have readings that are more likely wrong than not. Those were discounted, not removed."
    return [page.text(text), page.table(table.head(_MOST_ROWS))]


def _reproduction(fit: Fit) -> list[Block]:
    options = {"seed": fit.seed} | json.loads(fit.provenance().get("sampling", "{}"))
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    call = re.sub(r"(^|=)([A-Z]\w+\()", r"\1hy.\2", fit.model.constructor_call())
    if fit.model.registered_name not in MODELS:
        call = call.removeprefix("hy.") + "  # your own class"
    readings = ("digest of the readings", digest(fit.scene.readings))
    return [
        page.code(f"import hyetos as hy\n\nmodel = {call}\nfit = model.fit(scene, {arguments})"),
        page.facts([*page.without_notes(fit.scene.describe()), readings, page.versions()]),
    ]
