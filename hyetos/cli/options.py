"""Options that several commands share, and the scene and models that they describe."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.data.scene import Scene
    from hyetos.fitting.contracts import Model
    from hyetos.products.polygons import Polygons

Config = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="Take options from this file; flags override them.")
]
Gauges = Annotated[list[str] | None, typer.Option(metavar="FILE", help="Gauge table or netCDF; may be repeated.")]
Grids = Annotated[
    list[str] | None, typer.Option(metavar="NAME=FILE", help="A radar or satellite grid; may be repeated.")
]
Links = Annotated[list[str] | None, typer.Option(metavar="FILE", help="Rain along microwave links; may be repeated.")]
Personal = Annotated[list[str] | None, typer.Option(metavar="FILE", help="Personal stations; may be repeated.")]
Totals = Annotated[list[str] | None, typer.Option(metavar="FILE", help="Totals of several steps; may be repeated.")]
Dem = Annotated[str | None, typer.Option(metavar="FILE", help="Elevation grid.")]
Time = Annotated[
    str | None, typer.Option(metavar="T", help="One step, several as T1,T2 or a span as T1/T2. Default: all.")
]
At = Annotated[Path | None, typer.Option(metavar="POINTS.csv", help="Predict at these points, or on this grid.")]
Catchments = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Add totals for polygons: GeoJSON, GeoPackage or shapefile.")
]
Crs = Annotated[
    str | None,
    typer.Option("--crs", metavar="CRS", help="CRS of inputs that declare none, such as EPSG:32717."),
]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Fixes the result.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A model setting, or draws, tune, chains, cores or sampler."),
]
Draws = Annotated[
    str | None, typer.Option(metavar="N|auto", help="Draws a chain; auto samples until the chains have converged.")
]
Read = Annotated[
    list[str] | None,
    typer.Option(metavar="INPUT.KEY=VALUE", help="A reader option, such as gauges.dayfirst=true or radar.variable=rr."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Work in this many local processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler's workers.")]

SAMPLING_KEYS = ("draws", "tune", "chains", "cores", "sampler")


def split_pairs(pairs: list[str] | None, option: str) -> dict[str, str]:
    parsed: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise InputError(f"{option} {pair} is not of the form KEY=VALUE.")
        if key in parsed:
            raise InputError(f"{option} gives {key!r} twice. Use each name once.")
        parsed[key] = value
    return parsed


def with_draws(settings: list[str] | None, draws: str | None) -> list[str]:
    return [*(settings or ()), *([] if draws is None else [f"draws={draws}"])]


def make_model(name: str, settings: list[str] | None) -> tuple["Model", dict[str, Any]]:
    """The model, and the sampling options among the settings."""
    from hyetos.fitting.contracts import model_from
    from hyetos.fitting.settings import parse_value

    values = {key: parse_value(text) for key, text in split_pairs(settings, "--set").items()}
    sampling = {key: values.pop(key) for key in SAMPLING_KEYS if key in values}
    return model_from({"model": name, "settings": values}), sampling


def read_scene(
    gauges: list[str] | None,
    grids: list[str] | None,
    dem: str | None,
    crs: str | None,
    read: list[str] | None,
    seen: Callable[[str, Any], None] | None = None,
    **sources: list[str] | None,
) -> "Scene":
    """`seen` is told of each input as soon as it is read."""
    from hyetos.data.align.sources import READERS
    from hyetos.data.read.gauges import read_gauges
    from hyetos.data.read.grids.series import HAS_LONLAT, read_grid
    from hyetos.data.scene import Scene

    files = split_pairs([grid if "=" in grid else f"{Path(grid).stem}={grid}" for grid in grids or ()], "--grid")
    options: dict[str, dict[str, Any]] = {name: {} for name in (*files, "gauges", "dem", *sources)}
    for key, value in split_pairs(read, "--read").items():
        source, _, option = key.rpartition(".")
        if source not in options:
            raise InputError(f"--read {key} must start with one of {', '.join(options)}, then a dot.")
        options[source][option] = value

    def one(reader: Any, name: str, source: str | list[str]) -> Any:
        data = read_with(reader, source, ({"crs": crs} if crs else {}) | options[name])
        if seen:
            seen(name, data)
        return source if HAS_LONLAT in data.attrs and not options[name] else data  # the scene decides how to place it

    try:
        return Scene(
            one(read_gauges, "gauges", gauges[0] if len(gauges) == 1 else gauges) if gauges else None,
            {name: one(read_grid, name, file) for name, file in files.items()},
            one(read_grid, "dem", dem) if dem else None,
            crs=crs,
            **{kind: one(READERS[kind], kind, given) for kind, given in sources.items() if given},
        )
    except InputError as error:
        if not seen:
            error.add_note("`hyetos check` shows what is understood of the inputs.")
        raise


def read_polygons(catchments: Path | None, read: list[str] | None) -> tuple[list[str], "Polygons | None"]:
    """The reader options of the other inputs, and the catchments."""
    from hyetos.products.polygons import read_catchments

    own = [pair for pair in read or () if catchments and pair.startswith("catchments.")]
    chosen = split_pairs([pair.partition(".")[2] for pair in own], "--read")
    polygons = read_with(read_catchments, str(catchments), chosen) if catchments else None
    return [pair for pair in read or () if pair not in own], polygons


def read_with(reader: Any, source: str | list[str], options: dict[str, str]) -> Any:
    from inspect import signature

    from hyetos.data.read.gauges import read_gauges

    # The readers of links and totals pass their options on.
    known = list(signature(read_gauges if "options" in signature(reader).parameters else reader).parameters)[1:]
    if unknown := options.keys() - known:
        raise InputError(f"{source} has no reader option {min(unknown)!r}. Choose from: {', '.join(known)}.")
    return reader(source, **options)


def parse_time(text: str | None) -> Any:
    """What `Scene.sel` takes."""
    if text is None:
        return None
    if text.count("/") == 1:
        return slice(*(end or None for end in text.split("/")))
    return text.split(",")


def check_outputs(*outputs: Path | None) -> None:
    """Refuse files that cannot be written, before anything is read."""
    from hyetos.data.write.atomic import check_writable

    for output in filter(None, outputs):
        check_writable(output)
