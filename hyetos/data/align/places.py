"""Checks on where the gauges stand: against each other, and against the terrain."""

import numpy as np
import xarray as xr

from hyetos.data.align.space import locate
from hyetos.data.names import listing
from hyetos.data.sites import Sites

_FOOT = 0.3048
_TALLEST_MAST_M = 30
_FAR_KM = 100


def note_far_stations(station: np.ndarray, sites: Sites, notes: list[str]) -> None:
    if station.size < 5:
        return
    km = np.hypot(*(sites.xy - np.median(sites.xy, axis=0)).T)
    usual = np.quantile(km, 0.8, method="lower")
    if (far := km > max(8 * usual, _FAR_KM)).any():
        notes.append(
            f"{listing(station[far], 5)} of the gauges lie up to {km.max():,.0f} km from the middle of the others, "
            f"most of which are within {usual:,.0f} km. Check their coordinates."
        )


def with_checked_heights(gauges: xr.Dataset, dem: xr.DataArray, name: str, notes: list[str]) -> xr.Dataset:
    """Heights that are plainly in feet, or above the ground, are corrected. Other disagreement is noted."""
    if "elevation" not in gauges.coords:
        return gauges
    row, column, inside = locate(gauges, dem)
    rows, columns = (
        np.clip(at[:, None] + [-1, 0, 1], 0, dem.sizes[dim] - 1) for at, dim in ((row, "y"), (column, "x"))
    )
    around = dem.values[rows[:, :, None], columns[:, None, :]].reshape(row.size, -1)
    ground, own = np.where(inside, around[:, 4], np.nan), gauges["elevation"].values
    known = np.isfinite(ground + own)
    # A coarse cell's mean can be far from a gauge in its valley or on its peak.
    slack = np.fmax.reduce(around, axis=1) - np.fmin.reduce(around, axis=1) + 0.25 * np.abs(ground)

    def are_off(heights: np.ndarray, metres: float = 30) -> np.ndarray:
        return known & (np.abs(heights - ground) > np.minimum(slack, 0.6 * np.abs(ground) + metres) + metres)

    if known.sum() < 3 or 2 * are_off(own).sum() <= known.sum():
        if (far := known & (np.abs(own - ground) > slack + 500)).any():
            first = int(far.argmax())
            notes.append(
                f"The heights of the gauges {listing(gauges['station'].values[far], 5)} are far from those of {name}: "
                f"{own[first]:,.0f} m against {ground[first]:,.0f} m for the first. Check them and their coordinates."
            )
        return gauges
    ratio = float(np.median(own[known]) / max(np.median(ground[known]), 1))
    if abs(ratio * _FOOT - 1) < 0.1 and 4 * are_off(own * _FOOT).sum() < known.sum():
        notes.append(f"The gauges' heights are {ratio:.1f} times those of {name}, so they were taken to be in feet.")
        return gauges.assign_coords(elevation=("station", own * _FOOT))
    if np.nanmax(np.abs(own)) <= _TALLEST_MAST_M:
        notes.append(f"The gauges' heights are far below {name}, as heights above the ground are. Its own are used.")
        return gauges.drop_vars("elevation")
    notes.append(
        f"The gauges' heights are about {ratio:.2g} times those of {name}. Check the units of both, or remove the "
        "gauges' heights."
    )
    return gauges
