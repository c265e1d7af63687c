"""Ways to choose the stations that are held out together."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.errors import InputError

_DROPPED_SHARE = {"drop25": 0.25, "drop50": 0.5}
_BLOCKS = 5
_TRAINING_LABEL = "train"


def make_folds(scene: Scene, folds: Any, repeats: int, seed: int) -> list[np.ndarray]:
    """The indices of the stations in each fold. `cross_validate` lists what `folds` may be."""
    names = scene.gauges["station"].values.astype(str)
    by_name = np.argsort(names)
    if names.size < 2:
        raise InputError(f"Cross-validation needs at least 2 gauges, but the scene has {names.size}.")
    if isinstance(folds, Integral):
        if not 2 <= int(folds) <= names.size:
            raise InputError(f"folds must be between 2 and the number of gauges, {names.size}, not {folds}.")
        return [by_name[fold :: int(folds)] for fold in range(int(folds))]
    if not isinstance(folds, str):
        return _given(names, folds)
    if folds == "loo":
        return list(by_name[:, None])
    if folds in _DROPPED_SHARE:
        if repeats < 1:
            raise InputError(f"repeats must be at least 1, not {repeats}.")
        rng, size = np.random.default_rng(seed), max(round(_DROPPED_SHARE[folds] * names.size), 1)
        return [rng.choice(by_name, size, replace=False) for _ in range(repeats)]
    if folds == "blocks":
        return _blocks(scene.gauge_sites.xy, by_name, min(_BLOCKS, names.size))
    if folds in scene.gauges.coords and scene.gauges[folds].dims == ("station",):
        return _by_label(scene.gauges[folds].values)
    raise InputError(
        f"folds={folds!r} is unknown. Give a number, loo, drop25, drop50, blocks, or a column of the gauge table."
    )


def _blocks(xy: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Compact blocks of nearly equal size, by cutting across the longer side again and again."""
    if count == 1:
        return [members]
    axis = np.ptp(xy[members], axis=0).argmax()
    ordered = members[np.argsort(xy[members, axis], kind="stable")]
    cut = members.size * (count // 2) // count
    return _blocks(xy, ordered[:cut], count // 2) + _blocks(xy, ordered[cut:], count - count // 2)


def _by_label(labels: np.ndarray) -> list[np.ndarray]:
    codes, kinds = pd.factorize(labels, sort=True)
    folds = [np.flatnonzero(codes == code) for code, kind in enumerate(kinds) if str(kind).lower() != _TRAINING_LABEL]
    if not folds or folds[0].size == labels.size:
        raise InputError("These folds hold out no station, or all at once. Use at least two labels.")
    return folds


def _given(names: np.ndarray, folds: Any) -> list[np.ndarray]:
    def positions(wanted: Any) -> np.ndarray:
        wanted = [str(name) for name in wanted]
        found = pd.Index(names).get_indexer(wanted)
        if (found < 0).any():
            raise InputError(f"The folds name a station {wanted[found.argmin()]!r} that the scene lacks.")
        return found

    if isinstance(folds, Mapping | pd.Series):
        labels = np.full(names.size, None, object)
        labels[positions(dict(folds))] = list(dict(folds).values())
        return _by_label(labels)
    listed = list(folds) if np.iterable(folds) else []
    if not listed or any(isinstance(fold, str) or not np.iterable(fold) for fold in listed):
        raise InputError("folds must be a whole number, a name, lists of stations, or a mapping of station to fold.")
    return [positions(fold) for fold in listed]
