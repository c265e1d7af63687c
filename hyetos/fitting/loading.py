"""Opening saved fits, of this release and of every earlier one."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import Plane
from hyetos.data.sources import TITLES
from hyetos.data.write.atomic import PathLike
from hyetos.errors import InputError
from hyetos.fitting.contracts import Model, model_from
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.fit import Fit
from hyetos.fitting.registry import MODELS, name_of
from hyetos.fitting.saving import FIT_FORMAT
from hyetos.fitting.settings import validated
from hyetos.inference.sampling import Sampling


def load(path: PathLike, model: type[Model] | Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or any earlier one.

    A file holds no code, so the fit of your own `model` needs its class, or an instance of it.

    Parameters
    ----------
    path
        The netCDF file.

    Examples
    --------
    >>> saved = fit.save("fit.nc")
    >>> hy.load("fit.nc").predict(members=50).equals(rain)
    True
    """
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
        return _rebuild(tree, _saved_model(source, tree.attrs, model))
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source} is damaged: {error} is missing or wrong. Fit and save it again.") from error


def _saved_model(source: Path, attrs: dict[Any, Any], given: Any) -> Model:
    name, settings = attrs["model"], json.loads(attrs["settings"])
    if given is None:
        if name not in MODELS:
            raise InputError(
                f"There is no model {name!r} in Hyetos. If {source} is the fit of your own class, pass that: "
                f"hy.load(path, model={name})."
            )
        return model_from({"model": name, "settings": settings})
    owner = given if isinstance(given, type) else type(given)
    if not issubclass(owner, Model):
        raise InputError(f"model must be the class of the fitted model, not {given!r}.")
    if name_of(owner) != name:
        raise InputError(f"{source} is a fit of {name}, not of {owner.__name__}. Pass the class that made it.")
    if isinstance(given, type):
        return owner(**validated(owner, settings))
    if json.loads(json.dumps(given.to_record()["settings"])) != settings:
        raise InputError(f"{source} was fitted with other settings: {settings}. Pass the class, {owner.__name__}.")
    return given


def _rebuild(tree: xr.DataTree, model: Model) -> Fit:
    def node(name: str) -> Any:
        return tree[name].to_dataset().drop_encoding()

    manifest = json.loads(tree.attrs["manifest"])
    # The parts were aligned before they were saved.
    scene = Scene.__new__(Scene).replace(
        gauges=node("scene/gauges"),
        grids={name: node(f"scene/grids/{i}")["values"] for i, name in enumerate(manifest["grids"])},
        covariates={name: node(f"scene/covariates/{i}")["values"] for i, name in enumerate(manifest["covariates"])},
        swaths={name: node(f"scene/swaths/{i}") for i, name in enumerate(manifest["swaths"])},
        sources={kind: node(f"scene/{kind}") for kind in TITLES if kind in tree["scene"].children},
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
