"""The deterministic input: another model's map, on the lattice and at the gauges."""

import warnings
from math import ceil

import numpy as np
import xarray as xr
from scipy import ndimage

from hyetos.data.scene import Scene
from hyetos.data.sites import Sites
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.contracts import Model
from hyetos.fitting.estimate import Estimate
from hyetos.fitting.prediction import Request
from hyetos.inference.sampling import Groups
from hyetos.models.classical.ridw import RIDW
from hyetos.models.fusion.blocks import Blocks

_PREFIX = "input_"
_FOLDS = 10
_SEED = 0  # the input is data, so every fit and declaration of a scene must have the same one
_SAFE_LEVERAGE = 0.5  # above it, RIDW might not fit the same slopes without the gauge


def fit_input(model: Model, scene: Scene, blocks: Blocks, cross_fit: bool) -> Groups:
    """The input's own groups, and "constant_data" with its block means and, if asked, held-out values."""
    groups = {
        _PREFIX + name: group for name, group in model.estimate(scene, model.sampling_options(seed=_SEED)).items()
    }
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
        stations = {"station": scene.gauges["station"].values}
        constant["held_out_input"] = xr.DataArray(_held_out(model, scene, groups), stations)
    return {"constant_data": constant, **groups}


def _held_out(model: Model, scene: Scene, groups: Groups) -> np.ndarray:
    """The input at each gauge, from a fit without the gauge, or else without its fold."""
    values, present = np.full(len(scene.gauge_sites), np.nan), np.flatnonzero(np.isfinite(scene.readings[0]))
    order = present[np.argsort(scene.gauges["station"].values[present])]
    if order.size - ceil(order.size / _FOLDS) < model.min_gauges:
        raise InputError(
            f"RobustFusion refits {type(model).__name__} without some gauges, which leaves under its minimum of "
            f"{model.min_gauges} from the {order.size} that it can use. Add gauges, or set input='raw'."
        )
    if type(model) is RIDW:
        line = model.regression(scene)
        safe = line.station[((line.design @ line.inverse_gram) * line.design).sum(axis=1) < _SAFE_LEVERAGE]
        values[safe] = np.maximum(scene.readings[0] - groups[_PREFIX + "parameters"]["loo_error"].values, 0)[safe]
        order = order[np.isnan(values[order])]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit to all gauges has given them
        for held in (order[fold::_FOLDS] for fold in range(min(_FOLDS, order.size))):
            rest = Estimate.fit(
                model, scene.take_stations(np.setdiff1d(present, held)), model.fold_sampling(seed=_SEED)
            )
            values[held] = rest.predict(scene.gauge_sites[held], Request(np.random.default_rng(0))).mean
    return values


def input_at(model: Model, scene: Scene, groups: Groups, sites: Sites) -> np.ndarray:
    """The input in mm; NaN in the gaps of its layers."""
    own = {name.removeprefix(_PREFIX): group for name, group in groups.items() if name.startswith(_PREFIX)}
    known, values = np.ones(len(sites), bool), np.full(len(sites), np.nan)
    for name in model.optional_layers(scene):
        known &= np.isfinite(scene.layer(name, sites))
    if known.any():
        request = Request(np.random.default_rng(0))
        values[known] = model.predict_sites(scene, own, sites if known.all() else sites[known], request).mean
    return np.maximum(values, 0)
