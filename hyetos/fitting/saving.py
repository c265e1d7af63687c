"""A fit as one netCDF file, with no pickles. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from hyetos.data.read.origins import without_files
from hyetos.data.write.atomic import PathLike, atomic_path, refuse_replacing
from hyetos.data.write.hdf5 import hdf5_file
from hyetos.data.write.output import compression

if TYPE_CHECKING:
    from hyetos.fitting.fit import Fit
FIT_FORMAT = 2


def save(fit: "Fit", path: PathLike) -> None:
    scene = fit.scene
    refuse_replacing([path], scene.files)
    nodes = {"scene/gauges": scene.gauges}
    # Users' names may hold any character, so they go in the manifest and the groups are numbered.
    for kind in ("grids", "covariates", "swaths"):
        for number, data in enumerate(getattr(scene, kind).values()):
            nodes[f"scene/{kind}/{number}"] = data if kind == "swaths" else data.to_dataset(name="values")
    nodes |= {f"scene/{kind}": data for kind, data in scene.sources.items()}
    if scene.dem is not None:
        nodes["scene/dem"] = scene.dem.to_dataset(name="values")
    for number, estimate in enumerate(fit.estimates):
        nodes |= {f"pieces/{number}/{name}": group for name, group in estimate.groups.items()}
    manifest = {
        "sampling": asdict(fit.sampling) | {"progressbar": False},
        "plane": asdict(scene.plane),
        "notes": scene.notes,
        **{kind: list(getattr(scene, kind)) for kind in ("grids", "covariates", "swaths")},
        "pieces": [{"groups": list(p.groups), "dropped": p.dropped, "dry": p.dry} for p in fit.estimates],
    }
    header = {"hyetos_format": "fit", "hyetos_format_version": FIT_FORMAT, "manifest": json.dumps(manifest)}
    nodes = {f"/{name}": _saveable(data) for name, data in nodes.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header | fit.provenance()), **nodes})
    with atomic_path(path) as scratch, hdf5_file(scratch) as file:
        tree.to_netcdf(file, engine="h5netcdf", encoding={name: compression(d) for name, d in nodes.items()})


def _saveable(data: xr.Dataset) -> xr.Dataset:
    """Without the packing of the file that it came from, and with free-form columns as text."""
    data = without_files(data).drop_encoding()
    text = {name: c.astype(str) for name, c in data.coords.items() if c.dtype.kind not in "biufMmU"}
    return data.assign_coords({name: (c.dims, np.array(c.values.tolist(), str)) for name, c in text.items()})
