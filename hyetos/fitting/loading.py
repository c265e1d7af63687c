"""Opening saved fits, of this release and of every earlier one."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import Plane
from hyetos.data.write.atomic import PathLike
from hyetos.errors import InputError
from hyetos.fitting.contracts import model_from
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit
from hyetos.fitting.saving import FIT_FORMAT
from hyetos.inference.sampling import Sampling


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or any earlier one."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"{source} does not exist. Check the path.")
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_timedelta=False) as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{source} is not a saved fit, or is damaged or truncated ({error}).") from error
    if tree.attrs.get("hyetos_format") != "fit":
        raise InputError(f"{source} is not a saved fit. Open maps with xarray, and save fits with fit.save.")
    if (version := tree.attrs["hyetos_format_version"]) > FIT_FORMAT:
        raise InputError(
            f"{source} has format version {version}, newer than this release's {FIT_FORMAT}. Upgrade Hyetos."
        )
    try:
        return _rebuild(tree)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source} is damaged: {error} is missing or wrong. Fit and save it again.") from error


def _rebuild(tree: xr.DataTree) -> Fit:
    def node(name: str) -> Any:
        return tree[name].to_dataset().drop_encoding()

    manifest = json.loads(tree.attrs["manifest"])
    model = model_from({"model": tree.attrs["model"], "settings": json.loads(tree.attrs["settings"])})
    # The parts were aligned before they were saved.
    scene = Scene.__new__(Scene).replace(
        gauges=node("scene/gauges"),
        grids={name: node(f"scene/grids/{i}")["values"] for i, name in enumerate(manifest["grids"])},
        covariates={name: node(f"scene/covariates/{i}")["values"] for i, name in enumerate(manifest["covariates"])},
        swaths={name: node(f"scene/swaths/{i}") for i, name in enumerate(manifest["swaths"])},
        dem=node("scene/dem")["values"] if "dem" in tree["scene"].children else None,
        notes=manifest["notes"],
        plane=Plane(**manifest["plane"]),
    )
    sampling = Sampling(**manifest["sampling"])
    estimates = [
        Estimate(
            model,
            scene if model.fits_series else scene.step(number),
            sampling,
            {name: node(f"pieces/{number}/{name}") for name in estimate["groups"]},
            tuple(estimate["dropped"]),
            estimate["dry"],
        )
        for number, estimate in enumerate(manifest["pieces"])
    ]
    return Fit(model, scene, sampling, estimates)
