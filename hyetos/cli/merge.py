"""hyetos merge"""

from pathlib import Path
from typing import Annotated

import typer

from hyetos.cli import options
from hyetos.models.registry import DEFAULT_MODEL


def merge(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The netCDF file to write.")],
    gauges: options.Gauges = None,
    grid: options.Grids = None,
    dem: options.Dem = None,
    model: Annotated[str, typer.Option(metavar="NAME", help="See `hyetos models`.")] = DEFAULT_MODEL,
    settings: options.Settings = None,
    time: options.Time = None,
    at: Annotated[
        Path | None, typer.Option(metavar="POINTS.csv", help="Predict at these points, or on this grid.")
    ] = None,
    resolution: Annotated[float | None, typer.Option(metavar="KM", help="Predict on a grid over the gauges.")] = None,
    members: Annotated[int, typer.Option(metavar="N", help="Joint draws of the whole field.")] = 0,
    seed: options.Seed = None,
    crs: options.Crs = None,
    read: options.Read = None,
) -> None:
    """Merge gauges with grids into rainfall maps with intervals."""
    from hyetos.data import limits
    from hyetos.data.output import write_netcdf
    from hyetos.data.targets import choose_target

    options.refuse_overwriting([out], [*(gauges or ()), *(grid or ()), dem, at])
    chosen, sampling = options.make_model(model, settings)
    scene = options.read_scene(gauges, grid, dem, crs, read)
    steps = options.parse_time(time)
    wanted = scene.sel(time=steps)
    limits.check_result(len(choose_target(scene, at, resolution).sites), wanted._step_count, members)
    fit = chosen.fit(scene if chosen._series else wanted, seed=seed, progressbar=True, **sampling)
    write_netcdf(fit.predict(at, members=members, time=steps, resolution=resolution), out)
    typer.echo(f"Wrote {out}: {wanted._step_count} step(s), model {model}, seed {fit.seed}.")
