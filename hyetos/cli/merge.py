"""hyetos merge"""

import secrets
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hyetos.cli import options
from hyetos.cli.config import as_toml
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.registry import DEFAULT_MODEL, model_class

if TYPE_CHECKING:
    from hyetos.fitting.contracts import Model
    from hyetos.fitting.fit import Fit

_LONG_RECORD = 30


def merge(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write: .nc, .zarr, .csv or .tif.")],
    gauges: options.Gauges = None,
    grid: options.Grids = None,
    dem: options.Dem = None,
    links: options.Links = None,
    personal: options.Personal = None,
    totals: options.Totals = None,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"See `hyetos models`. Default: {DEFAULT_MODEL}.")
    ] = None,
    settings: options.Settings = None,
    save_fit: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Save what space-time has learnt, for --from-fit.")
    ] = None,
    from_fit: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Merge later steps with what this fit has learnt.")
    ] = None,
    time: options.Time = None,
    total: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="Write totals in place of the steps: 1D, 1D+6h, month or all.")
    ] = None,
    at: options.At = None,
    resolution: Annotated[float | None, typer.Option(metavar="KM", help="Predict on a grid over the gauges.")] = None,
    members: Annotated[int, typer.Option(metavar="N", help="Joint draws of the whole field.")] = 0,
    quantile: Annotated[
        list[float] | None, typer.Option(metavar="P", help="A quantile's probability, such as 0.975; may be repeated.")
    ] = None,
    draws: options.Draws = None,
    threshold: Annotated[
        list[float] | None, typer.Option(metavar="MM", help="Add the probability of more rain; may be repeated.")
    ] = None,
    catchments: options.Catchments = None,
    catchments_out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the totals alone, as .csv or .nc.")
    ] = None,
    geotiff: Annotated[Path | None, typer.Option(metavar="FILE.tif", help="Also write a GeoTIFF a step.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a report of the record and its wettest step.")
    ] = None,
    seed: options.Seed = None,
    crs: options.Crs = None,
    read: options.Read = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, typer.Option(help="Go on with a .zarr store that a run left.")] = False,
    config: options.Config = None,
) -> None:
    """Merge gauges with grids into rainfall maps with intervals.

    The exit status is 0 if every step was merged, 1 if some failed, and 2 for bad input.
    """
    from hyetos.archive.merge import merge as merge_steps
    from hyetos.archive.merge import output_steps
    from hyetos.data.targets import choose_target
    from hyetos.data.write.atomic import refuse_replacing
    from hyetos.fitting.loading import load
    from hyetos.products import export

    is_store = out.suffix.lower() == ".zarr"
    options.check_outputs(None if is_store else out, catchments_out, geotiff, report, save_fit)
    own_inputs = [path.expanduser() for path in (config, from_fit) if path]
    refuse_replacing([out, report, save_fit, catchments_out, geotiff], own_inputs)
    if catchments_out and not catchments:
        raise InputError("--catchments-out needs polygons. Give them with --catchments.")
    if (catchments or geotiff) and not is_store and out.suffix.lower() not in export.NETCDF:
        raise InputError("With --catchments or --geotiff, give --out a .nc file or a .zarr store.")
    if catchments_out:
        export.check_suffix(catchments_out, export.CSV + export.NETCDF)
    fit = load(from_fit) if from_fit else None
    chosen, sampling = _chosen_model(model, options.with_draws(settings, draws), fit)
    read, polygons = options.read_polygons(catchments, read)
    scene = options.read_scene(gauges, grid, dem, crs, read, links=links, personal=personal, totals=totals)
    chosen_times = options.parse_time(time)
    if catchments_out or geotiff:
        target = choose_target(scene, at, resolution)
        times = output_steps(scene, chosen_times, total)[1].times.indexes.get("time")
        if geotiff:
            export.check_suffix(geotiff, export.GEOTIFF)
            export.check_geotiff(target.template)
        outputs = [out, report, save_fit, catchments_out, *(export.files_for(geotiff, times) if geotiff else ())]
        refuse_replacing(outputs, [*scene.files, *target.files, *(polygons.files if polygons else ())])
    if not (model or fit or total):  # totals have a note of their own
        _point_to_space_time(output_steps(scene, chosen_times, None)[0].size, scene.gauges.sizes["station"])
    if seed is None and not (resume and out.expanduser().exists()):  # drawn here, to be in the configuration
        seed = fit.seed if fit else secrets.randbits(31)
    summary = merge_steps(
        fit or chosen,
        scene,
        out,
        at=at,
        resolution=resolution,
        time=chosen_times,
        total=total,
        members=members,
        quantiles=quantile or None,
        thresholds=threshold or (),
        catchments=polygons,
        report=report,
        save_fit=save_fit,
        attrs={"configuration": as_toml(context, model=chosen.registered_name, seed=seed, resume=None)},
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
        progressbar=True,
        **sampling,
    )
    exported = _export(summary.path, catchments_out, geotiff)
    typer.echo(summary, err=bool(summary.failed))
    for files in [*exported, *([[save_fit]] if save_fit else [])]:
        typer.echo(f"Wrote {export.name_files(files)}.")
    raise typer.Exit(1 if summary.failed else 0)


def _chosen_model(name: str | None, settings: list[str], fit: "Fit | None") -> tuple["Model", dict[str, Any]]:
    """A fit's model and settings may be repeated, as when one file configures the run that learns and later ones."""
    if fit is None:
        return options.make_model(DEFAULT_MODEL if name is None else name, settings)
    if name not in (None, own := fit.model.registered_name):
        raise InputError(f"--from-fit is a fit of {own!r}, not of {name!r}. Leave --model out.")
    asked, sampling = options.make_model(own, settings)
    theirs, ours = (one.to_record()["settings"] for one in (asked, fit.model))
    if other := [key for key in options.split_pairs(settings, "--set") if theirs.get(key) != ours.get(key)]:
        raise InputError(f"The fit has another value of {other[0]}, which later steps keep. Leave that setting out.")
    return fit.model, sampling


def _point_to_space_time(steps: int, gauges: int) -> None:
    if steps >= _LONG_RECORD and 0 < gauges <= model_class("space-time").max_gauges:
        advice = "--model space-time learns from them all, and its members can be summed over time."
        warnings.warn(f"These {steps:,} steps are fitted one by one. {advice}", DataWarning, stacklevel=2)


def _export(source: Path, catchments_out: Path | None, geotiff: Path | None) -> list[list[Path]]:
    import xarray as xr

    from hyetos.products.export import write

    written: list[list[Path]] = []
    if not (catchments_out or geotiff):
        return written
    with xr.open_dataset(source, engine="zarr" if source.is_dir() else "h5netcdf") as result:
        result.attrs.pop("run", None)
        if catchments_out:
            totals = result[[name for name, values in result.data_vars.items() if "catchment" in values.dims]]
            totals = totals.drop_vars("crs", errors="ignore").drop_encoding()
            written.append(write(totals.assign_attrs(hyetos_format="catchments"), catchments_out))
        if geotiff:
            written.append(write(result, geotiff))
    return written
