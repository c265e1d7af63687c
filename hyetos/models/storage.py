"""A fit as one netCDF file, with no pickles. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.atomic import PathLike, atomic_path
from hyetos.data.output import compression
from hyetos.data.scene import Scene
from hyetos.data.sites import Plane
from hyetos.errors import InputError
from hyetos.inference.sampling import Sampling
from hyetos.models.base import model_from
from hyetos.models.fit import Fit
from hyetos.models.piece import Piece
from hyetos.models.registry import MODELS

FIT_FORMAT = 1


def save(fit: Fit, path: PathLike) -> None:
    if fit.model._name not in MODELS:
        raise InputError(f"{fit.model._name} is not a registered model, so its fit could not be loaded again.")
    scene = fit.scene
    nodes = {"scene/gauges": scene.gauges}
    # Users' names may hold any character, so they go in the manifest and the groups are numbered.
    for kind in ("grids", "covariates", "swaths"):
        for number, data in enumerate(getattr(scene, kind).values()):
            nodes[f"scene/{kind}/{number}"] = data if kind == "swaths" else data.to_dataset(name="values")
    if scene.dem is not None:
        nodes["scene/dem"] = scene.dem.to_dataset(name="values")
    for number, piece in enumerate(fit._pieces):
        nodes |= {f"pieces/{number}/{name}": group for name, group in piece.groups.items()}
    manifest = {
        "sampling": asdict(fit._sampling) | {"progressbar": False},
        "plane": asdict(scene._plane),
        "notes": scene.notes,
        **{kind: list(getattr(scene, kind)) for kind in ("grids", "covariates", "swaths")},
        "pieces": [{"groups": list(p.groups), "dropped": p.dropped, "dry": p.dry} for p in fit._pieces],
    }
    header = {"hyetos_format": "fit", "hyetos_format_version": FIT_FORMAT, "manifest": json.dumps(manifest)}
    nodes = {f"/{name}": _saveable(data) for name, data in nodes.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header | fit._provenance()), **nodes})
    with atomic_path(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding={name: compression(d) for name, d in nodes.items()})


def _saveable(data: xr.Dataset) -> xr.Dataset:
    """Without the packing of the file that it came from, and with free-form columns as text."""
    data = data.drop_encoding()
    text = {name: c.astype(str) for name, c in data.coords.items() if c.dtype.kind not in "biufMmU"}
    return data.assign_coords({name: (c.dims, np.array(c.values.tolist(), str)) for name, c in text.items()})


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
    scene = Scene.__new__(Scene)._replace(
        gauges=node("scene/gauges"),
        grids={name: node(f"scene/grids/{i}")["values"] for i, name in enumerate(manifest["grids"])},
        covariates={name: node(f"scene/covariates/{i}")["values"] for i, name in enumerate(manifest["covariates"])},
        swaths={name: node(f"scene/swaths/{i}") for i, name in enumerate(manifest["swaths"])},
        dem=node("scene/dem")["values"] if "dem" in tree["scene"].children else None,
        notes=manifest["notes"],
        _plane=Plane(**manifest["plane"]),
    )
    sampling = Sampling(**manifest["sampling"])
    pieces = [
        Piece(
            model,
            scene if model._series else scene._step(number),
            sampling,
            {name: node(f"pieces/{number}/{name}") for name in piece["groups"]},
            tuple(piece["dropped"]),
            piece["dry"],
        )
        for number, piece in enumerate(manifest["pieces"])
    ]
    return Fit(model, scene, sampling, pieces)
