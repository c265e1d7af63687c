"""Grids that give each cell's longitude and latitude, resampled to straight rows."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hyetos.data import limits
from hyetos.errors import InputError


@dataclass(frozen=True, eq=False)
class Resampling:
    """A regular grid in degrees, with the source's nearest cell for each of its own; -1 beyond the source."""

    lon: np.ndarray
    lat: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Scaled so that short distances are in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.degrees(np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1))


def resample(lon: np.ndarray, lat: np.ndarray, source: str) -> Resampling:
    if min(lon.shape) < 2 or not (known := (np.abs(lat) <= 90) & (np.abs(lon) <= 360))[1:, 1:].any():
        raise InputError(f"{source} has too few cells with a longitude and a latitude. Check how it was cropped.")
    return _resample(np.where(known, [lon, lat], np.nan).astype(float).tobytes(), lon.shape)


@lru_cache(maxsize=1)  # the files of a series have the same cells
def _resample(places: bytes, shape: tuple[int, int]) -> Resampling:
    from scipy.spatial import KDTree

    lon, lat = np.frombuffer(places).reshape(2, *shape)
    points, known = _on_sphere(lon, lat), np.flatnonzero(np.isfinite(lat))
    sides = [np.linalg.norm(np.gradient(points, axis=axis), axis=-1) for axis in (0, 1)]
    height = min(float(np.nanmedian(side)) for side in sides)
    if not height > 0:
        raise InputError("The cells of a curved grid repeat their longitudes and latitudes. Correct them.")
    middle = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(lon)))))
    lon = lon - 360 * np.round((lon - middle) / 360)
    lon = lon + 360 * (np.nanmin(lon) < -180)
    steps = height / np.cos(np.radians(np.nanmedian(np.abs(lat)))), height
    counts = [
        round((np.nanmax(axis) - np.nanmin(axis)) / step) + 1 for axis, step in zip((lon, lat), steps, strict=True)
    ]
    limits.check_cells(counts[0] * counts[1], "A curved grid, once resampled,")
    east, north = (np.linspace(np.nanmin(a), np.nanmax(a), count) for a, count in zip((lon, lat), counts, strict=True))
    reach = np.nan_to_num(0.51 * np.hypot(*sides), nan=height).ravel()[known]
    tree = KDTree(points.reshape(-1, 3)[known])
    distance, nearest = tree.query(_on_sphere(*np.meshgrid(east, north)), distance_upper_bound=reach.max())
    nearest = np.minimum(nearest, known.size - 1)
    rows, columns = np.where(distance <= reach[nearest], np.divmod(known[nearest], shape[1]), -1).astype(np.int32)
    return Resampling(east, north, rows, columns)
