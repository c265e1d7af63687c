"""Maps of values at the places of a prediction."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import LONLAT, Plane, Sites, cell_edges, is_geographic, transform
from hyetos.diagnostics.backdrop import Backdrop, halo
from hyetos.diagnostics.figure import plain
from hyetos.diagnostics.outlines import CREDIT
from hyetos.errors import InputError
from hyetos.products.cell_weights import placed_shapes
from hyetos.products.polygons import read_catchments

_CATCHMENT_COLOUR, _MOST_NAMES, _LONGEST_NAME = "#C2185B", 12, 24


def thinned[Maps: (xr.Dataset, xr.DataArray)](maps: Maps, most: int = 600) -> Maps:
    """Every nth cell of a grid that has more along a side than a figure can show."""
    sides = [dim for dim in ("y", "x", "lat", "lon") if dim in maps.dims]
    every = -(-max((maps.sizes[dim] for dim in sides), default=1) // most)
    return maps.isel(dict.fromkeys(sides, slice(None, None, every))) if every > 1 else maps


def colour_bar(image: Any, label: str, **options: Any) -> Any:
    """As tall as its map, whatever the map's shape."""
    return image.axes.figure.colorbar(image, cax=image.axes.inset_axes([1.03, 0, 0.04, 1]), label=label, **options)


def _widened(limits: tuple[float, float], places: np.ndarray) -> tuple[float, float]:
    low, high = np.nanmin([*places, limits[0]]), np.nanmax([*places, limits[1]])
    pad = 0.03 * (high - low)
    return low - pad * (low < limits[0]), high + pad * (high > limits[1])


class Canvas:
    """Draws in the prediction's own coordinates, over a `Backdrop` and any catchments.

    `scene` gives the plane on which `sites` lie, and the credits among its notes. The view grows to hold the
    places in `holding`.
    """

    def __init__(
        self, scene: Scene | None, rain: xr.Dataset, catchments: Any = None, holding: Sites | None = None
    ) -> None:
        names = ("lon", "lat") if "lon" in rain.coords and rain["lon"].ndim == 1 else ("x", "y")
        x, y = (rain[name].values.astype(float) for name in names)
        self._crs = rain["crs"].attrs["crs_wkt"] if "crs" in rain.variables else ""
        self._gridded = "station" not in rain.dims
        plane = scene.plane if scene else Plane(self._crs, 1.0)
        if self._gridded:
            east, north = (axis.ravel() for axis in np.meshgrid(x, y))
            self.sites = Sites(east, north, self._crs, plane, shape=(y.size, x.size), gauge_like=False)
        else:
            self.sites = Sites(x, y, self._crs, plane)
        self._unit = 1.0 if self._crs else plane.km_per_unit
        if is_geographic(self._crs) and not self._gridded:
            x = x - 360 * np.round((x - x[0]) / 360)
        self._x, self._y = x * self._unit, y * self._unit
        self._aspect = 1 / np.cos(np.radians(min(abs(y.mean()), 80))) if is_geographic(self._crs) else 1.0
        xlim, ylim = self._limits()
        self.backdrop = Backdrop(self._crs, xlim, ylim, in_km=scene is not None)
        if holding:
            xlim, ylim = map(_widened, (xlim, ylim), self.position(holding))
            self.backdrop = replace(self.backdrop, xlim=xlim, ylim=ylim)
        self.tallness = float(np.clip(self._aspect * np.ptp(ylim) / np.ptp(xlim), 0.4, 1.6))
        self._catchments = {} if catchments is None else self._place_catchments(catchments)
        notes = [note for note in (scene.notes if scene else ()) if note.startswith("Data: ")]
        self._credit = " ".join([*notes, CREDIT * bool(self._crs)]).strip()

    def _limits(self) -> list[tuple[float, float]]:
        axes = (self._x, self._y)
        if self._gridded and min(axis.size for axis in axes) > 1:
            return [tuple(cell_edges(np.sort(axis))[[0, -1]]) for axis in axes]
        lone = 0.1 if is_geographic(self._crs) else 1000.0 if self._crs else 1.0
        pad = 0.08 * max(np.ptp(axis) for axis in axes) or lone
        # The scale needs room under the places.
        return [(self._x.min() - pad, self._x.max() + pad), (self._y.min() - 2 * pad, self._y.max() + pad)]

    def _place_catchments(self, catchments: Any) -> dict[str, Any]:
        polygons = read_catchments(catchments)
        import shapely

        view = shapely.box(*np.transpose([self.backdrop.xlim, self.backdrop.ylim]).ravel() / self._unit)
        shapes = zip(polygons.names, placed_shapes(polygons, self._crs, view.centroid.x), strict=True)
        shown = {str(name): shape for name, shape in shapes if shape is not None and shape.intersects(view)}
        if not shown:
            raise InputError(f"No polygon of {polygons.source} overlaps the map. Check their CRS.")
        return shown

    def figure_size(self, rows: int, columns: int, side: float = 4.0) -> tuple[float, float]:
        """In inches, for maps with colour bars that are about `side` across."""
        width = side / max(self.tallness, 1) ** 0.5
        return columns * (width + 1.45), 0.6 + rows * (0.65 + width * self.tallness)

    def position(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.backdrop.place(sites.x, sites.y, sites.crs)
        return x * self._unit, y * self._unit

    def draw(self, axes: Any, values: np.ndarray, title: str, unit: str | None, **style: Any) -> Any:
        """Without a `unit` there is no colour bar. Grey has no value."""
        if self._gridded:
            cells = np.reshape(values, (self._y.size, self._x.size))
            image = axes.pcolormesh(self._x, self._y, cells, rasterized=True, **style)
        else:
            image = axes.scatter(self._x, self._y, 30, values, "s", edgecolors="0.3", linewidths=0.3, zorder=2, **style)
        self.frame(axes, title)
        axes.set_facecolor("0.88" if self._gridded else "0.97")
        if unit is not None:
            colour_bar(image, unit)
        return image

    def frame(self, axes: Any, title: str) -> None:
        """All of a map but its values."""
        self.backdrop.draw(axes)
        axes.set(title=title, aspect=self._aspect)
        if self._catchments:
            self._draw_catchments(axes)
        if self._credit:
            lines = textwrap.fill(plain(self._credit), int(18 * axes.figure.get_figwidth()))
            axes.figure.supxlabel(lines, x=0.995, ha="right", fontsize=7, color="0.35")

    def _draw_catchments(self, axes: Any) -> None:
        import shapely
        from matplotlib.collections import LineCollection

        parts = shapely.get_parts(shapely.get_parts(list(self._catchments.values())))
        rings = [self._unit * shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]
        few = len(self._catchments) <= _MOST_NAMES
        lines = LineCollection(rings, colors=_CATCHMENT_COLOUR, linewidths=1.2 if few else 0.6, label="_catchments")
        axes.add_collection(lines, autolim=False)
        for name, shape in self._catchments.items() if few else ():
            inside = self._unit * shapely.get_coordinates(shape.representative_point())[0]
            style = {"color": _CATCHMENT_COLOUR, "fontsize": 8, "path_effects": halo(3), "clip_on": True}
            shown = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
            axes.text(*inside, plain(shown), ha="center", va="center", zorder=3.5, **style).set_in_layout(False)

    def mark(self, axes: Any, sites: Sites, **style: Any) -> Any:
        size = float(np.clip(3000 / max(len(sites), 1), 6, 36))
        defaults = {"s": size, "edgecolors": "black", "linewidths": 0.4, "zorder": 5}
        return axes.scatter(*self.position(sites), **defaults | style)


def canvas_around(scene: Scene, sites: Sites) -> Canvas:
    """A map that just holds some places, in longitude and latitude where those are known."""
    if not sites.crs:
        return Canvas(scene, xr.Dataset(coords={"x": ("station", sites.x), "y": ("station", sites.y)}))
    lon, lat = transform(sites.x, sites.y, sites.crs, LONLAT)
    crs = ((), 0, {"crs_wkt": LONLAT})
    return Canvas(scene, xr.Dataset(coords={"lon": ("station", lon), "lat": ("station", lat), "crs": crs}))
