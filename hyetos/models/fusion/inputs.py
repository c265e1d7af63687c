"""The deterministic input: another model's map, on the lattice and at the gauges."""

import numpy as np
import xarray as xr
from scipy import ndimage

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import InputError
from hyetos.inference.sampling import Groups
from hyetos.models.base import Model
from hyetos.models.fusion.blocks import Blocks
from hyetos.models.piece import Piece
from hyetos.models.prediction import Request

_PREFIX = "input_"
_FOLDS = 10


def fit_input(model: Model, scene: Scene, blocks: Blocks, seed: int, cross_fit: bool) -> Groups:
    """The input's own groups, and "constant_data" with its block means and, if asked, held-out values."""
    sampling = model._sampling(seed=seed)
    groups = {_PREFIX + name: group for name, group in model._estimate(scene, sampling).items()}
    means = blocks.average(input_at(model, scene, groups, blocks.pixels))
    # A cell without neighbours has no prior to set its input against.
    parts, _ = ndimage.label(np.isfinite(means.values))
    means = means.where(np.bincount(parts.ravel())[parts] > 1)
    if means.isnull().all():
        raise InputError(
            "RobustFusion needs at least two neighbouring cells with a value. Lower cell_km, or add cells."
        )
    constant = xr.Dataset({"input": means.drop_attrs()})
    if cross_fit:
        values = input_at(model, scene, groups, scene._gauge_sites)
        present = np.flatnonzero(np.isfinite(scene._readings[0]))
        order = present[np.argsort(scene.gauges["station"].values[present])]
        for held in (order[fold::_FOLDS] for fold in range(min(_FOLDS, order.size))):
            if 0 < model._min_gauges <= present.size - held.size:
                rest = Piece._run(model, scene._take_stations(np.setdiff1d(present, held)), sampling, ())
                values[held] = rest.predict(scene._gauge_sites[held], Request(np.random.default_rng(0))).mean
        constant["held_out_input"] = xr.DataArray(values, {"station": scene.gauges["station"].values})
    return {"constant_data": constant, **groups}


def input_at(model: Model, scene: Scene, groups: Groups, sites: Sites) -> np.ndarray:
    """The input in mm; NaN in the gaps of its layers."""
    own = {name.removeprefix(_PREFIX): group for name, group in groups.items() if name.startswith(_PREFIX)}
    known, values = np.ones(len(sites), bool), np.full(len(sites), np.nan)
    for name in model._layers(scene):
        known &= np.isfinite(scene._layer(name, sites))
    if known.any():
        request = Request(np.random.default_rng(0))
        values[known] = model._predict(scene, own, sites if known.all() else sites[known], request).mean
    return np.maximum(values, 0)
