"""Rain has no edge where a grid has one, so a fit with the grid gives way gradually to a fit without it."""

import numpy as np
import xarray as xr
from scipy.ndimage import binary_erosion
from scipy.spatial import KDTree

from hyetos.data.sites import Sites, cell_size_km
from hyetos.fitting.prediction import Prediction, Request

_FADE_CELLS, _FADE_SHARE, _FADE_KM = 4, 0.08, (12.0, 60.0)
_MEMBER_RAMP = 0.6

type Share = tuple[np.ndarray, np.ndarray, Prediction]  # some sites, the weights there, and what is predicted there


def grid_weight(grid: xr.DataArray, sites: Sites) -> np.ndarray:
    """One where the grid has a value, falling smoothly to zero beyond: over 8% of its size, within limits."""
    weight = np.isfinite(sites.sample(grid)).astype(float)
    outside, known = np.flatnonzero(weight == 0), np.isfinite(grid.values)
    if outside.size and known.any():
        rows, columns = np.nonzero(known & ~binary_erosion(known))
        rim = Sites(grid["x"].values[columns], grid["y"].values[rows], grid.attrs["crs"], sites.plane)
        cell = max(cell_size_km(grid, sites.plane))
        reach = max(_FADE_CELLS * cell, np.clip(_FADE_SHARE * cell * max(known.shape), *_FADE_KM))
        distance = KDTree(rim.xy).query(sites.xy[outside], distance_upper_bound=reach + cell)[0] - cell / 2
        left = np.clip(1 - distance / reach, 0, 1)
        weight[outside] = left * left * (3 - 2 * left)
    return weight


def blend(parts: list[Share], sites: int, request: Request) -> Prediction:
    """The mixture of the parts, whose weights sum to one. Quantiles are averaged.

    Averaged members would lose spread. So each passes from one part to the next over a stretch of its own.
    """

    def average(values: list[np.ndarray]) -> np.ndarray:
        total = np.zeros((*values[0].shape[:-1], sites))
        for (index, weight, _), value in zip(parts, values, strict=True):
            total[..., index] += weight * value
        return total

    mean, sds, quantiles, wet = (
        [getattr(p, name) for *_, p in parts] for name in ("mean", "sd", "quantiles", "prob_wet")
    )
    centre = average(mean)
    squares = [sd**2 + (own - centre[index]) ** 2 for (index, *_), own, sd in zip(parts, mean, sds, strict=True)]
    summaries = centre, np.sqrt(average(squares)), average(quantiles), average(wet)
    mixed, spread, levels, chance = (values.astype(np.float32) for values in summaries)
    result = Prediction(mixed, spread, levels, chance)
    if request.members:
        ramp, below = _MEMBER_RAMP if request.joint else 1e-6, np.zeros(sites)
        result.members = np.zeros((request.members, sites), np.float32)
        starts = (request.history.generator(4) if request.history else request.rng).random(request.members) * (1 - ramp)
        for index, weight, part in parts:
            assert part.members is not None
            bounds = np.array([below[index], below[index] + weight])
            for member, start, values in zip(result.members, starts, part.members, strict=True):
                before, after = np.clip((bounds - start) / ramp, 0, 1)
                member[index] += (after - before) * values
            below[index] += weight
    return result
