"""The area that each catchment shares with each cell of a grid."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse

from hyetos.data.sites import LONLAT, cell_edges, is_geographic, transform
from hyetos.errors import DataWarning, InputError
from hyetos.products.polygons import Polygons

_SEGMENTS = 200  # pieces across a polygon's extent, so that a straight edge can bend in another CRS


def grid_axes(rain: xr.Dataset, purpose: str) -> tuple[str, str, str]:
    """The names of a prediction's north and east axes, and its CRS."""
    for north, east in (("lat", "lon"), ("y", "x")):
        if rain.sizes.get(north, 0) > 1 and rain.sizes.get(east, 0) > 1:
            return north, east, rain["crs"].attrs["crs_wkt"] if "crs" in rain.variables else ""
    raise InputError(f"{purpose} needs a prediction on a grid of at least 2 × 2 cells, not at points.")


@dataclass(frozen=True, eq=False)
class CellWeights:
    """`shared` is (catchments, cells in row-major order) and `area` each whole catchment's, both in km².

    On a local plane without a CRS they are in the square of its unit.
    """

    names: np.ndarray
    shared: sparse.csr_array
    area: np.ndarray

    @classmethod
    def of(cls, polygons: Polygons, rain: xr.Dataset) -> Self:
        """The axes of `rain` must ascend."""
        north, east, crs = grid_axes(rain, "A catchment total")
        x_edges, y_edges = cell_edges(rain[east].values), cell_edges(rain[north].values)
        rows, areas = [], []
        for placed in placed_shapes(polygons, crs, float(x_edges.mean())):
            if placed is None:
                rows.append(sparse.csr_array((1, (x_edges.size - 1) * (y_edges.size - 1))))
                areas.append(np.nan)
            else:
                rows.append(_overlap(placed, x_edges, y_edges, crs))
                areas.append(float(_true_area(placed, placed, crs)))
        weights = cls(polygons.names, sparse.vstack(rows, "csr"), np.array(areas))
        covered = np.nan_to_num(weights.shared.sum(axis=1) / weights.area)
        if not covered.any():
            raise InputError(f"No polygon of {polygons.source} overlaps the grid. Check their CRS.")
        if (partial := polygons.names[covered < 0.99]).size:
            warnings.warn(
                f"{partial.size} of the catchments, such as {str(partial[0])!r}, reach beyond the grid. Their totals "
                "are of the part within it; see catchment_coverage.",
                DataWarning,
                stacklevel=3,
            )
        return weights


def placed_shapes(polygons: Polygons, crs: str, middle: float) -> list[Any]:
    """The shapes in the coordinates of a grid whose x is about `middle`."""
    own_crs = _polygon_crs(polygons, crs)
    return [_placed(shape, own_crs, crs, middle) for shape in polygons.shapes]


def _polygon_crs(polygons: Polygons, grid_crs: str) -> str:
    """GeoJSON counts as longitude and latitude whatever it holds, so the numbers are consulted too."""
    import shapely

    in_degrees = (np.abs(shapely.total_bounds(polygons.shapes)) <= [360, 90, 360, 90]).all()
    if not grid_crs or (polygons.crs and (in_degrees or not is_geographic(polygons.crs))):
        return polygons.crs
    if not in_degrees and is_geographic(grid_crs):
        raise InputError(
            f"The coordinates of {polygons.source} are not degrees, and their CRS is unknown. Give it with crs=... "
            "(--read catchments.crs=EPSG:32632)."
        )
    warnings.warn(
        f"The CRS of {polygons.source} is not declared, so it is taken as "
        f"{'longitude and latitude' if in_degrees else 'that of the grid'}.",
        DataWarning,
        stacklevel=5,
    )
    return LONLAT if in_degrees else grid_crs


def _moved(shapes: Any, source: str, target: str) -> Any:
    import shapely

    return shapely.transform(shapes, lambda xy: np.column_stack(transform(xy[:, 0], xy[:, 1], source, target)))


def _placed(shape: Any, source: str, target: str, middle: float) -> Any:
    """The shape in the grid's coordinates; None where that CRS cannot hold it."""
    import shapely

    west, south, east, north = shape.bounds
    shape = _moved(shapely.segmentize(shape, max(east - west, north - south) / _SEGMENTS), source, target)
    corners = shapely.get_coordinates(shape)
    if not np.isfinite(corners).all():
        return None
    if is_geographic(target):
        # Each longitude goes to the side of the first, so that a shape across the seam stays in one piece.
        anchor = corners[0, 0] - 360 * np.round((corners[0, 0] - middle) / 360)
        corners[:, 0] -= 360 * np.round((corners[:, 0] - anchor) / 360)
        shape = shapely.set_coordinates(shape, corners)
    return shapely.make_valid(shape)


def _true_area(shapes: Any, around: Any, crs: str) -> np.ndarray:
    import shapely

    if not crs:
        return shapely.area(shapes)
    west, south = np.reshape(around.bounds[:2], (2, 1))
    lon, lat = (float(value[0]) for value in transform(west, south, crs, LONLAT))
    equal_area = f"+proj=laea +lon_0={lon:.0f} +lat_0={lat:.0f} +datum=WGS84 +type=crs"
    return shapely.area(_moved(shapes, crs, equal_area)) / 1e6


def _overlap(shape: Any, x_edges: np.ndarray, y_edges: np.ndarray, crs: str) -> sparse.csr_array:
    """Row by row, so that a cell is cut with a strip of the outline and not with all of it."""
    import shapely

    def spanned(edges: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.flatnonzero((edges[1:] > low) & (edges[:-1] < high))

    west, south, east, north = shape.bounds
    columns, width = spanned(x_edges, west, east), x_edges.size - 1
    cells, areas = [np.empty(0, int)], [np.empty(0)]
    for row in spanned(y_edges, south, north) if columns.size else ():
        strip = shapely.intersection(shape, shapely.box(west, y_edges[row], east, y_edges[row + 1]))
        strip = shapely.multipolygons([part for part in shapely.get_parts(shapely.get_parts(strip)) if part.area > 0])
        shapely.prepare(strip)
        boxes = shapely.box(x_edges[columns], y_edges[row], x_edges[columns + 1], y_edges[row + 1])
        share = shapely.covers(strip, boxes).astype(float)
        cut = (share == 0) & shapely.intersects(strip, boxes)
        share[cut] = shapely.area(shapely.intersection(strip, boxes[cut])) / shapely.area(boxes[cut])
        cells.append(row * width + columns[share > 0])
        areas.append(share[share > 0] * _true_area(boxes[share > 0], shape, crs))
    index = np.concatenate(cells)
    return sparse.csr_array((np.concatenate(areas), (0 * index, index)), (1, width * (y_edges.size - 1)))
