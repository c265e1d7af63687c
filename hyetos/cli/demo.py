"""hyetos demo"""

from pathlib import Path
from typing import Annotated

import typer

from hyetos.errors import InputError
from hyetos.fitting.registry import DEFAULT_MODEL, model_class


def demo(
    out: Annotated[Path, typer.Option(help="Folder for the results.", metavar="DIR")] = Path("hyetos-demo"),
) -> None:
    """Merge a simulated storm, offline, and check the result against its known truth."""
    import numpy as np

    from hyetos.data.write.atomic import atomic_path
    from hyetos.data.write.output import write_netcdf
    from hyetos.datasets.storm import simulate_storm
    from hyetos.diagnostics.maps import plot_maps

    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    scene, truth = simulate_storm()
    typer.echo(f"Simulated storm (not real data): {scene.gauges.sizes['station']} gauges and a biased radar.")
    fit = model_class(DEFAULT_MODEL)().fit(scene, seed=1, progressbar=True)
    rain = fit.predict().assign_attrs(title="Simulated storm (not real data)")
    rain["truth"] = (truth.dims, truth.values, {"units": "mm", "long_name": "simulated true precipitation"})
    write_netcdf(rain, out / "rain.nc")
    figure = plot_maps(fit, rain, truth=truth)
    figure.suptitle(f"Simulated storm (not real data), merged by {type(fit.model).__name__}")
    with atomic_path(out / "maps.png") as scratch:
        figure.savefig(scratch, dpi=110)
    for label, estimate in (("radar", scene.grids["radar"]), ("merged", rain["precip_mean"])):
        typer.echo(f"RMSE against the truth, {label}: {np.sqrt(np.mean((estimate.values - truth.values) ** 2)):.2f} mm")
    typer.echo(f"Wrote {out / 'rain.nc'} and {out / 'maps.png'}")
