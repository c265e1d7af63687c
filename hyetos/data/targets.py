"""Where to predict: points, a given grid, or a grid over the gauges."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from hyetos.data import limits
from hyetos.data.read.gauges import read_points
from hyetos.data.read.grids.series import read_as
from hyetos.data.read.origins import files_of
from hyetos.data.scene import Scene
from hyetos.data.sites import LONLAT, Sites, is_geographic
from hyetos.data.write.cf import grid_mapping
from hyetos.errors import InputError

_DEFAULT_CELLS_ACROSS = 200
_MARGIN = 0.05
_GRID_SUFFIXES = {".nc", ".nc4", ".h5", ".hdf5", ".tif", ".tiff", ".zarr", ".asc", ".hdf", ".grib", ".grib2", ".grb2"}


@dataclass(frozen=True, eq=False)
class Target:
    """The sites, and an empty data set with the coordinates that label them."""

    sites: Sites
    template: xr.Dataset
    dims: tuple[str, ...]
    files: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sites.shape or (len(self.sites),)


def choose_target(scene: Scene, at: Any = None, resolution: float | None = None) -> Target:
    if resolution is not None and at is not None:
        raise InputError("Give either the places to predict at or a resolution, not both.")
    if at is None:
        own = next(iter(scene.grids.values()), scene.dem)
        return _grid_target(
            scene, _grid_over_gauges(scene, resolution) if own is None or resolution is not None else own
        )
    if _is_grid(at):
        return _grid_target(scene, _in_scene_crs(scene, read_as(at, "cells")))
    return _point_target(scene, _in_scene_crs(scene, read_points(at)))


def _is_grid(at: Any) -> bool:
    if isinstance(at, str | Path):
        return Path(at).suffix.lower() in _GRID_SUFFIXES
    if not isinstance(at, xr.DataArray | xr.Dataset):
        return False
    return len({str(dim).lower() for dim in at.dims} - {"time", "nv", "bnds"}) >= 2 and "station" not in at.dims


def _in_scene_crs[Places: (xr.Dataset, xr.DataArray)](scene: Scene, places: Places) -> Places:
    """Places without a CRS are in the gauges' or, failing that, in that of a grid which holds them."""
    if places.attrs["crs"]:
        if not scene.plane.crs:
            raise InputError(
                f"{places.attrs['source']} has a CRS, but the scene lies on a local plane without one. "
                "Give the places in the scene's own x and y."
            )
        return _within_reach(scene, places)
    inputs = [scene.gauges, *scene.grids.values(), *([] if scene.dem is None else [scene.dem])]
    in_degrees = np.abs(places["x"]).max() <= 360 and np.abs(places["y"]).max() <= 90
    for source in inputs:
        if not source.attrs["crs"] or is_geographic(source.attrs["crs"]) == in_degrees:
            return _within_reach(scene, places.assign_attrs(crs=source.attrs["crs"]))
    raise InputError(
        f"The CRS of {places.attrs['source']} is unknown. Give lon and lat, or read it with crs=... (--crs)."
    )


def _within_reach[Places: (xr.Dataset, xr.DataArray)](scene: Scene, places: Places) -> Places:
    """Refuse places that are all far from the data, as swapped or misread coordinates are."""
    x, y = places["x"].values, places["y"].values
    if "station" not in places.dims:
        x, y = (axis.ravel() for axis in np.meshgrid(x[:: x.size // 50 + 1], y[:: y.size // 50 + 1]))
    sites = Sites(x, y, places.attrs["crs"], scene.plane)
    grids = [grid for grid in (*scene.grids.values(), scene.dem) if grid is not None]
    known = [Sites.of_points(table, scene.plane).xy for table in scene.tables]
    known += [Sites.of_grid(grid.isel(y=[0, -1], x=[0, -1]), scene.plane).xy for grid in grids]
    corners = np.concatenate(known)
    corners = corners[np.isfinite(corners).all(axis=1)]
    low, high = corners.min(axis=0), corners.max(axis=0)
    reach = max(2 * np.hypot(*(high - low)), 100.0)
    if not ((sites.xy > low - reach) & (sites.xy < high + reach)).all(axis=1).any():
        raise InputError(
            f"No place in {places.attrs['source']} is within {reach:,.0f} km of the data. Check its CRS, and "
            "whether latitude and longitude are swapped."
        )
    return places


def _grid_over_gauges(scene: Scene, resolution: float | None) -> xr.DataArray:
    table = next(iter(scene.tables), None)
    if table is None:
        raise InputError("A resolution describes a grid over the gauges, but there are none. Leave it out.")
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"The resolution must be a positive number of km, not {resolution}.")
    crs, x, y = table.attrs["crs"], table["x"].values, table["y"].values
    if is_geographic(crs):
        x = x - 360 * np.round((x - x[0]) / 360)
    nudge = 1e-3 if is_geographic(crs) else 1.0
    probe = Sites(x.mean() + np.array([0, nudge, 0]), y.mean() + np.array([0, 0, nudge]), crs, scene.plane).xy
    km_per_unit = np.hypot(*(probe[1:] - probe[0]).T) / nudge
    spans = np.array([np.ptp(x), np.ptp(y)]) * km_per_unit
    extent = max(spans.max(), 1.0)
    cell = resolution or extent * (1 + 2 * _MARGIN) / _DEFAULT_CELLS_ACROSS
    counts = [int(np.ceil((span + 2 * _MARGIN * extent) / cell)) + 1 for span in spans]
    limits.check_cells(counts[0] * counts[1], f"A grid of {cell:g} km cells", limits.MAX_TARGET_CELLS)
    axes = {
        name: (values.min() + values.max()) / 2 + (np.arange(count) - (count - 1) / 2) * cell / scale
        for name, values, count, scale in zip("xy", (x, y), counts, km_per_unit, strict=True)
    }
    return xr.DataArray(np.broadcast_to(0.0, counts[::-1]), axes, ("y", "x"), attrs={"crs": crs})


def _is_rotated(crs: str) -> bool:
    return is_geographic(crs) and pyproj.CRS(crs).is_derived


def _axes(crs: str) -> tuple[tuple[str, dict[str, str]], tuple[str, dict[str, str]]]:
    """CF names and attributes of the east and north coordinates."""
    if _is_rotated(crs):
        return (
            ("x", {"standard_name": "grid_longitude", "long_name": "rotated longitude", "units": "degrees"}),
            ("y", {"standard_name": "grid_latitude", "long_name": "rotated latitude", "units": "degrees"}),
        )
    if is_geographic(crs):
        return (
            ("lon", {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}),
            ("lat", {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}),
        )
    unit = {"units": pyproj.CRS(crs).axis_info[0].unit_name.replace("metre", "meter")} if crs else {}
    return (
        ("x", {"standard_name": "projection_x_coordinate", "long_name": "easting", **unit}),
        ("y", {"standard_name": "projection_y_coordinate", "long_name": "northing", **unit}),
    )


def _template(coords: dict[str, Any], crs: str) -> xr.Dataset:
    if crs:
        coords["crs"] = ((), np.int32(0), grid_mapping(crs))
    return xr.Dataset(coords=coords)


def _grid_target(scene: Scene, grid: xr.DataArray) -> Target:
    limits.check_cells(grid.sizes["y"] * grid.sizes["x"], "The grid to predict on", limits.MAX_TARGET_CELLS)
    (east, east_attrs), (north, north_attrs) = _axes(grid.attrs["crs"])
    coords: dict[str, Any] = {north: (north, grid["y"].values, north_attrs), east: (east, grid["x"].values, east_attrs)}
    sites = Sites.of_grid(grid, scene.plane)
    if _is_rotated(sites.crs):
        for (name, attrs), degrees in zip(_axes(LONLAT), sites.coordinates(LONLAT), strict=True):
            coords[name] = ((north, east), degrees.reshape(grid.sizes["y"], -1), attrs)
    return Target(sites, _template(coords, sites.crs), (north, east), tuple(files_of(grid)))


def _point_target(scene: Scene, points: xr.Dataset) -> Target:
    limits.check_cells(points.sizes["station"], "The list of points", limits.MAX_TARGET_CELLS)
    (east, east_attrs), (north, north_attrs) = _axes(points.attrs["crs"])
    coords = {
        "station": points["station"].values,
        east: ("station", points["x"].values, east_attrs),
        north: ("station", points["y"].values, north_attrs),
    }
    return Target(
        Sites.of_points(points, scene.plane),
        _template(coords, points.attrs["crs"]),
        ("station",),
        tuple(files_of(points)),
    )
