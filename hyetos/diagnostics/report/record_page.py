"""The report of a merged record."""

import json

import numpy as np
import pandas as pd

from hyetos.diagnostics.catchment_plot import plot_catchment
from hyetos.diagnostics.held_out import FOLDS
from hyetos.diagnostics.outputs import blocks
from hyetos.diagnostics.record import FULL_ENOUGH, Record, RunningMap
from hyetos.diagnostics.record_check import RecordCheck
from hyetos.diagnostics.report import page
from hyetos.diagnostics.report import record_figures as figures
from hyetos.diagnostics.report.page import Block, Box, Page
from hyetos.diagnostics.report.skill import gain_box, score_table, unknown_gain
from hyetos.diagnostics.trust import UNCHECKED, Finding, Verdict, calibration
from hyetos.errors import InputError
from hyetos.fitting.contracts import Model, model_from
from hyetos.fitting.registry import MODELS
from hyetos.inference.convergence import GOOD_ESS, GOOD_RHAT
from hyetos.workers import Pool

_MOST_ROWS, _MOST_CATCHMENTS, _LONGEST_REASON = 30, 3, 500
_HEADLINES = {
    "pass": "This record passed the checks that were made.",
    "caution": "Use this record with care.",
    "fail": "Some or all of this record is missing or cannot be trusted.",
}
_NEEDS_SCENE = "Give the scene that was merged, as in hy.report(output, path, scene=scene)."


def record_page(record: Record, model: Model | None, pool: Pool) -> Page:
    """Without a `model`, it is made again from the output's attributes."""
    attrs, (start, end) = record.output.attrs, map(pd.DatetimeIndex, record.edges)
    scene, check = record.scene, None
    try:
        if scene is None:
            raise InputError(f"Holding out gauges needs the inputs. {_NEEDS_SCENE}")
        model = model or _recorded_model(attrs)
        check = RecordCheck.of(record, model, pool)
        gain = gain_box(
            check.rows, check.baselines, f"at {check.rows['time'].nunique()} rainy steps through the record"
        )
    except InputError as error:
        gain = unknown_gain(str(error))
    sections = page.notes(scene.notes if scene else []) | {"Totals": _totals(record)}
    if "catchment_mean" in record.output:
        sections["Catchments"] = _catchments(record)
    if check and model:
        sections["Skill and cover"] = _skill(record, check, model)
    if scene and scene.grids and scene.readings.size:
        sections["The grid's bias" if len(scene.grids) == 1 else "The grids' bias"] = _bias(record)
    sections |= {"The gauges' health": _health(record), "Failures and convergence": _steps(record)}
    made = [
        (key, str(attrs[key])) for key in ("model", "settings", "sampling", "seed", "hyetos_version") if key in attrs
    ]
    sections["To reproduce"] = [page.facts([*made, *page.without_notes(scene.describe() if scene else [])])]
    name = type(model).__name__ if model else attrs.get("model", "Rain")
    title = f"{name}, {start[0]:%Y-%m-%d %H:%M} to {end[-1]:%Y-%m-%d %H:%M} UTC"
    return Page(title, [gain, _checks(record, check)], sections)


def _recorded_model(attrs: dict[str, str]) -> Model:
    if attrs.get("model") not in MODELS:
        raise InputError("The record's model is not a built-in one. Ask merge for the report, with report=....")
    return model_from({"model": attrs["model"], "settings": json.loads(attrs["settings"])})


def _checks(record: Record, check: RecordCheck | None) -> Box:
    count, failed, table = record.times.size, record.failed.sum(), record.convergence
    findings = []
    if failed:
        findings.append(Finding("fail", f"{failed:,} of {count:,} steps failed, and have no map."))
    if pending := count - failed - record.done.sum():
        findings.append(Finding("fail", f"{pending:,} of {count:,} steps are not merged yet.", "Go on with --resume."))
    findings = findings or [Finding("pass", f"All {count:,} steps have a map.")]
    of_all, longer = f"of {len(table):,} sampled steps", 'Merge again with draws="auto".'
    if stuck := (table["problems"] != "").sum():
        findings.append(Finding("fail", f"The sampler has not converged in {stuck:,} {of_all}.", longer))
    if near := ((table["problems"] == "") & ~table["meets_standard"]).sum():
        text = f"The sampler falls a little short of R-hat {GOOD_RHAT} or ESS {GOOD_ESS} in {near:,} {of_all}."
        findings.append(Finding("caution", text, longer * (not stuck)))
    if len(table) and not stuck + near:
        findings.append(Finding("pass", f"The sampler converged in all {of_all}."))
    findings.append(calibration(check.rows) if check else Finding("caution", "The intervals were not checked."))
    if (spells := record.spells) is not None and len(spells):
        text = f"{spells['station'].nunique():,} gauge(s) seem faulty, in {spells['readings'].sum():,} readings."
        remedy = "They went into the maps. Remove them, or use the model 'space-time'."
        left_out = record.leaves_out_faults
        findings.append(
            Finding("pass", f"{text} The model left those out.") if left_out else Finding("caution", text, remedy)
        )
    level = Verdict(tuple(findings)).level
    return Box(level, _HEADLINES[level], tuple(findings), UNCHECKED)


def _totals(record: Record) -> list[Block]:
    rain = pd.Series(record.totals.by_step, record.times).dropna()
    text = f"The {rain.size:,} maps hold {rain.sum():,.1f} mm in all, as a mean over their places."
    if rain.max() > 0:
        text += f" The wettest, at {rain.idxmax():%Y-%m-%d %H:%M} UTC, has {rain.max():.3g} mm."
    caption = f"Totals of the steps that have a map. A place needs {FULL_ENOUGH:.0%} of them, and is grey otherwise."
    caption += " Circles are the gauges' totals." * bool(record.scene and record.scene.readings.size)
    return [
        page.text(text),
        page.image(figures.total_maps(record), caption),
        page.image(figures.rain_figure(record), ""),
    ]


def _catchments(record: Record) -> list[Block]:
    output = record.output
    total, peak = RunningMap((output.sizes["catchment"],)), np.full(output.sizes["catchment"], np.nan)
    for steps, block in blocks(output["catchment_mean"]):
        total.add(block[record.done[steps]])
        peak = np.fmax(peak, np.fmax.reduce(block))
    area = output["catchment_area"]
    columns = {"Area" + " (km²)" * ("units" in area.attrs): area.values, "Total (mm)": total.total()}
    table = pd.DataFrame(columns | {"Wettest step (mm)": peak}, output["catchment"].values.astype(str))
    table = table.sort_values(table.columns[0], ascending=False)
    plots = [page.image(plot_catchment(output, name), "") for name in table.index[:_MOST_CATCHMENTS]]
    return [*_listed(table, len(table), "largest"), *plots]


def _listed(table: pd.DataFrame, count: int, which: str) -> list[Block]:
    more = [page.text(f"These are the {which} {_MOST_ROWS} of {count:,}.")] * (count > _MOST_ROWS)
    return [page.table(table.head(_MOST_ROWS)), *more]


def _skill(record: Record, check: RecordCheck, model: Model) -> list[Block]:
    assert record.scene is not None
    folds = "each fifth" if check.folds == FOLDS else f"each of {check.folds} fold(s)"
    text = (
        f"The record was cut into equal spans, and {check.rows['time'].nunique()} steps were drawn from them, "
        "favouring those with rain in a gauge or a grid. So the errors are larger than the record's average. The "
        f"model was fitted again without {folds} of the gauges, and predicted those."
    )
    text += " Readings in a faulty spell are not scored." * bool(record.faulty.any())
    if model.fits_series and check.fitted_steps < record.scene.step_count:
        text += f" These fits learnt from {check.fitted_steps} steps only, so the record's own may do better."
    caption = "A point for each span with rain."
    if check.rows["pit"].notna().any():
        caption += " Calibrated intervals would stay in the grey nine times in ten, if readings were independent."
    figure = figures.skill_figure(record, check)
    return [page.text(text), score_table(check.rows, check.baselines), page.image(figure, caption)]


def _bias(record: Record) -> list[Block]:
    found = []
    caption = "Below 1 the grid is too dry. A dot grows with its span's rain. Ratios are cut off at 0.1 and 10."
    for name in record.grids:
        gauges, grid = record.pairs(name).sum(axis=(1, 2), dtype=float)
        if not gauges > 0:
            found.append(page.text(f"No gauge under {name} has any rain, so its bias is unknown."))
            continue
        text = f"{name} has {grid / gauges:.0%} of the gauges' rain, where both have a value and the gauge seems sound."
        found += [page.text(text), page.image(figures.bias_figure(record, name), caption)]
    return found


def _health(record: Record) -> list[Block]:
    if (spells := record.spells) is None:
        return [page.text(f"This output does not hold the gauges' health. {_NEEDS_SCENE}")]
    if spells.empty:
        text = "No gauge is stuck at zero, reads far too high or low, or is a day out of step, as far as its "
        found = [
            page.text(text + "neighbours show. They show nothing in under 20 steps, 6 gauges or 100 wet readings.")
        ]
        reporting = record.scene is not None and record.scene.readings.size
        return found + ([page.image(figures.health_figure(record, spells), "")] if reporting else [])
    table = spells.sort_values("readings", ascending=False, kind="stable").set_index("station").rename_axis("Station")
    caption = "Spells in which a gauge disagrees with its neighbours. Check them against the station's log."
    figure = page.image(figures.health_figure(record, spells), caption)
    return [figure, *_listed(table.rename(columns=str.capitalize), len(table), "longest")]


def _steps(record: Record) -> list[Block]:
    failed, table = np.flatnonzero(record.failed), record.convergence
    found = [page.text(f"{failed.size:,} step(s) failed:" if failed.size else "No step failed.")]
    if failed.size:
        reasons = [reason[:_LONGEST_REASON] for reason in record.reasons(failed[:_MOST_ROWS])]
        found += _listed(pd.DataFrame({"Reason": reasons}, record.times[failed[:_MOST_ROWS]]), failed.size, "first")
    if table.empty:
        return [*found, page.text("Nothing was sampled, so there are no chains to check.")]
    if len(table) > 1 and len(table.drop_duplicates()) == 1:
        rhat, ess, _, problems, _ = table.iloc[0]
        text = f"One fit serves all steps. Its R-hat is at most {rhat:.3f}, and its bulk ESS at least {ess:,.0f}"
        return [*found, page.text(text + (f": {problems}." if problems else "."))]
    caption = (
        "Dashed lines are the standard, and beyond the solid ones a step has not converged. Dry steps have no dot."
    )
    found.append(page.image(figures.convergence_figure(record), caption))
    if len(stuck := table[table["problems"] != ""].sort_values("ess_bulk_min")):
        found += _listed(stuck[["problems"]].set_axis(["Why it has not converged"], axis=1), len(stuck), "worst")
    return found
