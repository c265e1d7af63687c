"""Places: their coordinates in any CRS, their position in kilometres, and grid values there."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pyproj
import xarray as xr
from numpy.polynomial.chebyshev import chebpts1, chebvander

LONLAT = pyproj.CRS.from_epsg(4326).to_wkt()
_NODES, _TOLERANCE_KM = 16, 1e-5


@lru_cache(maxsize=64)
def is_geographic(crs: str) -> bool:
    return bool(crs) and pyproj.CRS(crs).is_geographic


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transform(x: np.ndarray, y: np.ndarray, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert (east, north) coordinates between two CRSs. An empty CRS is a local plane: nothing moves."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if source == target or not source or not target or x.size == 0:
        return x, y
    if x.size == 1:  # pyproj takes a one-element array for a scalar
        east, north = _transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, east), np.full(y.shape, north)
    return _transformer(source, target).transform(x, y)


def _interpolated_transform(
    x: np.ndarray, y: np.ndarray, source: str, target: str, limit: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Of a grid's cells, from a polynomial through a few exact points; None if that errs by the limit."""
    nodes = chebpts1(_NODES)
    inverse = np.linalg.inv(chebvander(nodes, _NODES - 1))
    across, down = (chebvander(2 * (axis - axis.min()) / np.ptp(axis) - 1, _NODES - 1) @ inverse for axis in (x, y))
    points = np.meshgrid(*(axis.min() + (nodes + 1) / 2 * np.ptp(axis) for axis in (x, y)))
    rows, columns = (np.linspace(0, axis.size - 1, _NODES).astype(int) for axis in (y, x))
    with np.errstate(invalid="ignore"):
        whole = down @ np.array(transform(points[0], points[1], source, target)) @ across.T
        checked = np.meshgrid(x[columns], y[rows])
        error = whole[:, rows[:, None], columns] - transform(checked[0], checked[1], source, target)
    return (whole[0].ravel(), whole[1].ravel()) if np.abs(error).max() < limit else None


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """The n + 1 edges of ascending cells; a lone cell is unbounded, since its width is unknown."""
    if centres.size == 1:
        return np.array([-np.inf, np.inf])
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def cell_index(grid: xr.DataArray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row and column of the cell nearest to each point of the grid's CRS, and whether the point is in it."""
    columns, rows = grid.coords.variables["x"].values, grid.coords.variables["y"].values
    x_edges, y_edges = cell_edges(columns), cell_edges(rows)
    if is_geographic(grid.attrs.get("crs", "")):
        middle = float(columns.mean())
        x = x - 360 * np.round((x - middle) / 360)
    inside = (x >= x_edges[0]) & (x <= x_edges[-1]) & (y >= y_edges[0]) & (y <= y_edges[-1])
    return np.searchsorted(y_edges[1:-1], y), np.searchsorted(x_edges[1:-1], x), inside


def sample_grid(grid: xr.DataArray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Nearest-cell values at points of the grid's CRS, NaN outside it. A leading time axis is kept."""
    row, column, inside = cell_index(grid, np.asarray(x, float), np.asarray(y, float))
    return np.where(inside, grid.values[..., row, column].astype(float), np.nan)


@dataclass(frozen=True)
class Plane:
    """The flat map on which a scene measures distances and directions: x east, y north, in km."""

    crs: str
    km_per_unit: float

    @classmethod
    def around(cls, lon: np.ndarray, lat: np.ndarray) -> Self:
        """An azimuthal equidistant map centred on the points: within 0.5% out to 1,100 km."""
        # Rounded, so that the order of the points cannot change the last bits of a result.
        centre_lon = round(float(np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))), 2)
        centre_lat = round(float(lat.min() + lat.max()) / 2, 2)
        return cls(f"+proj=aeqd +lon_0={centre_lon} +lat_0={centre_lat} +datum=WGS84 +type=crs", 1e-3)


@dataclass(frozen=True, eq=False)
class Sites:
    """Gauges, points or grid cells.

    `shape` is (rows, columns) when the sites are a whole grid in row-major order. `gauge_like` says that
    a prediction there is a gauge's reading, noise included, and not the rain itself. Cells have a `cell_km`, as from
    `cell_size_km`.
    """

    x: np.ndarray
    y: np.ndarray
    crs: str
    plane: Plane
    elevation: np.ndarray | None = None
    shape: tuple[int, int] | None = None
    gauge_like: bool = True
    cell_km: tuple[float, float] = (0.0, 0.0)
    _converted: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_points(cls, points: xr.Dataset, plane: Plane) -> Self:
        columns = points.variables
        elevation = columns["elevation"].values.astype(float) if "elevation" in columns else None
        return cls(columns["x"].values, columns["y"].values, points.attrs["crs"], plane, elevation)

    @classmethod
    def of_grid(cls, grid: xr.DataArray, plane: Plane) -> Self:
        x, y = np.meshgrid(grid["x"].values, grid["y"].values)
        (rows, columns), size = x.shape, cell_size_km(grid, plane)
        return cls(x.ravel(), y.ravel(), grid.attrs["crs"], plane, None, (rows, columns), False, size)

    def __len__(self) -> int:
        return self.x.size

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        elevation = None if self.elevation is None else self.elevation[index]
        subset = replace(self, x=self.x[index], y=self.y[index], elevation=elevation, shape=None)
        subset._converted.update({crs: (x[index], y[index]) for crs, (x, y) in self._converted.items()})
        return subset

    def coordinates(self, crs: str) -> tuple[np.ndarray, np.ndarray]:
        if crs not in self._converted:
            smooth = None
            if self.shape and min(self.shape) > 4 * _NODES and self.crs != crs == self.plane.crs:
                axes = self.x[: self.shape[1]], self.y[:: self.shape[1]]
                smooth = _interpolated_transform(*axes, self.crs, crs, _TOLERANCE_KM / self.plane.km_per_unit)
            self._converted[crs] = smooth or transform(self.x, self.y, self.crs, crs)
        return self._converted[crs]

    @cached_property
    def xy(self) -> np.ndarray:
        """(sites, 2): km east and north on the scene's plane."""
        return np.column_stack(self.coordinates(self.plane.crs)) * self.plane.km_per_unit

    @property
    def lonlat(self) -> np.ndarray | None:
        """(sites, 2) in degrees, or None on a local plane."""
        return np.column_stack(self.coordinates(LONLAT)) if self.crs else None

    def sample(self, grid: xr.DataArray) -> np.ndarray:
        """The grid's nearest-cell values here, NaN outside it. A leading time axis is kept."""
        return sample_grid(grid, *self.coordinates(grid.attrs["crs"]))


def cell_size_km(grid: xr.DataArray, plane: Plane) -> tuple[float, float]:
    """Height and width of the grid's middle cell."""
    axes = (grid.coords.variables[name].values for name in "xy")
    x, y = (tuple(axis[max(axis.size // 2 - 1, 0) :][:2].tolist()) for axis in axes)
    return _cell_size_km(x, y, grid.attrs["crs"], plane)


@lru_cache(maxsize=64)
def _cell_size_km(x: tuple[float, ...], y: tuple[float, ...], crs: str, plane: Plane) -> tuple[float, float]:
    east, north = np.meshgrid(x, y)
    xy = Sites(east.ravel(), north.ravel(), crs, plane).xy.reshape(len(y), len(x), 2)
    height, width = float(np.hypot(*(xy[-1, 0] - xy[0, 0]))), float(np.hypot(*(xy[0, -1] - xy[0, 0])))
    return height or width or 1.0, width or height or 1.0
