"""The groups that `fit.idata` adds to a posterior: the readings, their likelihood and replicates, and the log prior."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hyetos.data.scene import Scene
from hyetos.inference.sampling import Groups, spread_indices

if TYPE_CHECKING:
    from hyetos.fitting.estimate import Estimate


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.array(self.compute()[key], float)

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self


def _deferred(compute: Callable[[], np.ndarray], sizes: dict[Any, int]) -> xr.Variable:
    """Values that are computed when they are first read, like those of an opened file."""
    unread: Any = indexing.LazilyIndexedArray(_Deferred(compute, tuple(sizes.values())))
    unread = indexing.CopyOnWriteArray(unread)
    return xr.Variable(tuple(sizes), indexing.MemoryCachedArray(unread))


def readings_group(scene: Scene) -> xr.Dataset:
    """The readings that are not missing: along `station`, or along `reading` if there are several steps."""
    present = np.isfinite(scene.readings)
    step, station = np.nonzero(present)
    names = scene.gauges["station"].values[station]
    if scene.times is None or scene.times.size == 1:
        return xr.Dataset({"precip": ("station", scene.readings[present])}, {"station": names})
    coords = {"station": ("reading", names), "time": ("reading", scene.times.values[step])}
    return xr.Dataset({"precip": ("reading", scene.readings[present])}, coords)


def all_groups(scene: Scene, estimates: list["Estimate"]) -> Groups:
    """Steps that were fitted one by one are stacked along `time`, and thinned to the length of the shortest."""
    observed = readings_group(scene)
    sampled = [estimate for estimate in estimates if estimate.model.bayesian and not estimate.dry]
    draws = min((estimate.groups["posterior"].sizes["draw"] for estimate in sampled), default=0)
    groups = (estimates[0].groups if len(estimates) == 1 else _stacked(estimates, draws)) | {"observed_data": observed}
    if not sampled:
        return groups
    axes = {axis: groups["posterior"][axis].values for axis in ("chain", "draw")}
    sizes = {axis: labels.size for axis, labels in axes.items()}
    if observed["precip"].size:
        coords, pointwise = dict(observed.coords) | axes, sizes | dict(observed.sizes)
        joined = partial(_along_readings, estimates, (sizes["chain"], draws))
        likelihood = _dithered(joined("log_likelihood"))
        groups["log_likelihood"] = xr.Dataset({"precip": (tuple(pointwise), likelihood)}, coords)
        replicates = _deferred(partial(joined, "replicates"), pointwise)
        groups["posterior_predictive"] = xr.Dataset({"precip": replicates}, coords)
    if len(estimates) > 1:
        axes["time"], sizes["time"] = groups["posterior"]["time"].values, len(sampled)
    if names := dict.fromkeys(name for estimate in sampled for name in estimate.prior_names):
        densities = {name: _deferred(partial(_log_prior, sampled, name, sizes), sizes) for name in names}
        groups["log_prior"] = xr.Dataset(densities, axes)
    return groups


def _stacked(estimates: list["Estimate"], draws: int) -> Groups:
    def thinned(group: xr.Dataset) -> xr.Dataset:
        if group.sizes.get("draw", draws) == draws:
            return group
        return group.isel(draw=spread_indices(group.sizes["draw"], draws)).assign_coords(draw=np.arange(draws))

    groups = {}
    for name in dict.fromkeys(name for estimate in estimates for name in estimate.groups):
        steps = [thinned(p.groups[name]).expand_dims(time=p.scene.times) for p in estimates if name in p.groups]
        joined = xr.concat(steps, "time", join="outer", coords="minimal", compat="override")
        groups[name] = joined.transpose("chain", "draw", ..., missing_dims="ignore")
    return groups


def _thin(values: np.ndarray, draws: int) -> np.ndarray:
    return values[:, spread_indices(values.shape[1], draws)]


def _along_readings(estimates: list["Estimate"], shape: tuple[int, int], member: str) -> np.ndarray:
    # A step that is dry everywhere is predicted dry with certainty, so its replicates and log probabilities are zero.
    columns = [
        np.zeros((*shape, np.isfinite(estimate.scene.readings).sum()))
        if estimate.dry or not np.isfinite(estimate.scene.readings).any()
        else _thin(getattr(estimate, member), shape[1])
        for estimate in estimates
    ]
    return np.concatenate(columns, axis=-1)


def _log_prior(sampled: list["Estimate"], name: str, sizes: dict[str, int]) -> np.ndarray:
    absent = np.zeros((sizes["chain"], sizes["draw"]))
    steps = [_thin(estimate.log_prior.get(name, absent), sizes["draw"]) for estimate in sampled]
    return np.stack(steps, -1).reshape(tuple(sizes.values()))


def _dithered(log_likelihood: np.ndarray) -> np.ndarray:
    """ArviZ refuses a reading whose likelihood is the same in every draw, as that of a surely dry gauge is."""
    return log_likelihood - 1e-9 * np.random.default_rng(0).random((*log_likelihood.shape[:2], 1))
