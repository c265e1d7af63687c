"""hyetos compare"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hyetos.cli import options
from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.data.scene import Scene
    from hyetos.fitting.contracts import Model

_PRINTED = ["rank", "crps", "crps_diff", "crps_diff_se", "level", "rmse", "bias_percent", "cover90", "n"]


def compare(
    gauges: options.Gauges = None,
    grid: options.Grids = None,
    dem: options.Dem = None,
    links: options.Links = None,
    personal: options.Personal = None,
    totals: options.Totals = None,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="[LABEL=]NAME", help="May be repeated. Default: every model that the inputs allow."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="LABEL.KEY=VALUE", help="One model's setting; or draws, tune or chains for all."),
    ] = None,
    draws: options.Draws = None,
    time: options.Time = None,
    min_wet: Annotated[int, typer.Option(metavar="N", min=0, help="Score only steps with this many wet gauges.")] = 0,
    wettest: Annotated[int | None, typer.Option(metavar="N", min=1, help="Score only the N wettest steps.")] = None,
    folds: Annotated[
        str, typer.Option(metavar="K", help="A number, loo, drop25, drop50, blocks, or a column of the gauge table.")
    ] = "5",
    seed: Annotated[int, typer.Option(metavar="S", help="Fixes the result.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the ranked table.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a comparison report.")] = None,
    crs: options.Crs = None,
    read: options.Read = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    config: options.Config = None,
) -> None:
    """Rank models by how well they predict held-out gauges.

    A model that fails is listed as failed, and the rest go on.
    """
    from hyetos.data.write.atomic import refuse_replacing
    from hyetos.diagnostics.comparison import compare as compare_models
    from hyetos.diagnostics.report import report as write_report
    from hyetos.products import export

    if not gauges:
        raise InputError("A comparison needs gauges to hold out. Give them with --gauges.")
    options.check_outputs(out, report)
    if out:
        export.check_suffix(out, export.CSV)
    models, sampling = _make_models(model or [], options.with_draws(settings, draws))
    scene = options.read_scene(gauges, grid, dem, crs, read, links=links, personal=personal, totals=totals)
    refuse_replacing([out, report], [*scene.files, *([config.expanduser()] if config else [])])
    table = compare_models(
        models or None,
        scene,
        int(folds) if folds.removeprefix("-").isdecimal() else folds,
        time=_scored_times(scene, options.parse_time(time), min_wet, wettest),
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progressbar=True,
        **sampling,
    )
    failed = table["failure"] != ""
    typer.echo(table.loc[~failed, _PRINTED].to_string(float_format="{:.3g}".format, na_rep="-", index_names=False))
    for label, reason in table.loc[failed, "failure"].items():
        typer.echo(f"{label} failed: {reason}")
    if out:
        export.write(table, out)
    if report:
        write_report(table, report)
    if written := [str(path) for path in (out, report) if path]:
        typer.echo(f"Wrote {' and '.join(written)}")


def _make_models(names: list[str], settings: list[str] | None) -> tuple[dict[str, "Model"], dict[str, Any]]:
    from hyetos.fitting.contracts import model_from
    from hyetos.fitting.settings import parse_value

    named = options.split_pairs([name if "=" in name else f"{name}={name}" for name in names], "--model")
    values = {key: parse_value(text) for key, text in options.split_pairs(settings, "--set").items()}
    sampling = {key: values.pop(key) for key in options.SAMPLING_KEYS if key in values}
    own: dict[str, dict[str, Any]] = {label: {} for label in named}
    for key, value in values.items():
        label, _, setting = key.rpartition(".")
        if label not in own:
            raise InputError(f"--set {key} must start with the label of a --model, as in kriging.transform=log.")
        own[label][setting] = value
    return {label: model_from({"model": name, "settings": own[label]}) for label, name in named.items()}, sampling


def _scored_times(scene: "Scene", time: Any, min_wet: int, wettest: int | None) -> Any:
    import numpy as np

    if scene.times is None or not (min_wet or wettest):
        return time
    steps = np.arange(scene.step_count) if time is None else scene.find_steps(time)
    steps = steps[(scene.readings[steps] > 0).sum(axis=1) >= min_wet]
    if not steps.size:
        raise InputError(f"No step has {min_wet} wet gauges. Lower --min-wet.")
    return scene.times[steps[np.argsort(-np.nansum(scene.readings[steps], axis=1), kind="stable")[:wettest]]]
