"""hyetos check"""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from hyetos.cli import options
from hyetos.errors import DataWarning


def check(
    gauges: options.Gauges = None,
    grid: options.Grids = None,
    dem: options.Dem = None,
    links: options.Links = None,
    personal: options.Personal = None,
    totals: options.Totals = None,
    time: options.Time = None,
    at: options.At = None,
    catchments: options.Catchments = None,
    crs: options.Crs = None,
    read: options.Read = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.png", help="Draw the gauges on each grid, their totals against its own, and the lag."
        ),
    ] = None,
    config: options.Config = None,
) -> None:
    """Show what is understood of the inputs of `merge`, without fitting.

    The exit status is 0 if they can be merged, and 2 if not.
    """
    from hyetos.data.targets import choose_target
    from hyetos.data.write.atomic import atomic_path, refuse_replacing
    from hyetos.diagnostics import inputs
    from hyetos.products.cell_weights import CellWeights
    from hyetos.products.export import check_suffix

    options.check_outputs(plot)
    kind = check_suffix(plot, (".png", ".pdf", ".svg")) if plot else ""
    as_read: dict[str, Any] = {}

    def show_input(name: str, data: Any) -> None:
        as_read[name] = data
        _print(name, inputs.describe_input(data, is_rain=name != "dem"))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            read, polygons = options.read_polygons(catchments, read)
            scene = options.read_scene(
                gauges, grid, dem, crs, read, show_input, links=links, personal=personal, totals=totals
            )
            scene = scene.sel(time=options.parse_time(time))
            for name in scene.grids:
                _print(f"pairing with {name}", inputs.describe_pairing(scene, name, as_read[name]))
            target = choose_target(scene, at) if at or polygons else None
            if target and at:
                _print("at", [("places", f"{len(target.sites):,}")])
            if target and polygons:
                names = CellWeights.of(polygons, target.template).names
                _print("catchments", [("names", f"{names.size:,}: {', '.join(names[:8])}{', ...' * (names.size > 8)}")])
        finally:
            notes = dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning)
            typer.echo("\n".join(f"Note: {note}" for note in notes) or "No notes.")
    if plot:
        refuse_replacing([plot], scene.files)
        with atomic_path(plot) as scratch:
            inputs.plot_inputs(scene).savefig(scratch, format=kind[1:], dpi=110)
        typer.echo(f"Wrote {plot}.")


def _print(title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        typer.echo("\n".join([title, *(f"  {topic:<12} {text}" for topic, text in rows), ""]))
