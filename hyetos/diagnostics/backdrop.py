"""What tells a reader where a map lies: coasts, borders, rivers, a graticule and a scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj

from hyetos.data.sites import LONLAT, is_geographic, transform
from hyetos.diagnostics.outlines import Window, outlines

_STYLES = {
    "rivers": {"color": "#5b8fb9", "linewidth": 0.5},
    "states": {"color": "0.35", "linewidth": 0.5, "linestyle": (0, (3, 1.5))},
    "countries": {"color": "0.2", "linewidth": 0.8, "linestyle": (0, (4, 1, 1, 1))},
    "gshhs": {"color": "0.15", "linewidth": 0.6},
}
_SAMPLES = 101


def halo(width: float) -> list[Any]:
    """A pale edge, which keeps a dark line or label visible on heavy rain."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white", alpha=0.75)]


def _degrees(value: float, sides: str) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):.8g}°{'' if abs(value) in (0, 180) else sides[int(value < 0)]}"


@dataclass(frozen=True, eq=False)
class Backdrop:
    """For a view in the coordinates of `crs`. Without a CRS it is a local plane, with a scale if it is `in_km`."""

    crs: str
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    in_km: bool = True

    def place(self, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """In the view's coordinates, NaN where it cannot hold them."""
        x, y = (np.where(np.isfinite(part), part, np.nan) for part in transform(x, y, crs, self.crs))
        return (x - 360 * np.round((x - np.mean(self.xlim)) / 360) if is_geographic(self.crs) else x), y

    def _line(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.place(lon, lat, LONLAT)
        # A line that leaves by one side of the world and comes back by the other must not cross the map.
        jumps = np.flatnonzero((np.abs(np.diff(x)) > np.ptp(self.xlim) / 2) & (self._window.is_wide)) + 1
        return np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan)

    def _lonlat(self, across: Any, up: Any) -> tuple[np.ndarray, np.ndarray]:
        """At shares of the view's width and height. NaN off the globe."""
        x, y = np.broadcast_arrays(np.interp(across, (0, 1), self.xlim), np.interp(up, (0, 1), self.ylim))
        lon, lat = transform(x.ravel(), y.ravel(), self.crs, LONLAT)
        on_globe = np.isfinite(lon) & (np.abs(lat) <= 90)
        return np.where(on_globe, lon, np.nan), np.where(on_globe, lat, np.nan)

    @cached_property
    def _window(self) -> Window:
        shares = np.linspace(0, 1, _SAMPLES)
        lon, lat = self._lonlat(shares, shares[:, None])
        lon, lat = np.sort(lon[np.isfinite(lon)] % 360), lat[np.isfinite(lon)]
        # The view lies opposite the widest gap between its longitudes.
        gaps = np.diff(lon, append=lon[0] + 360)
        west = (lon[(gaps.argmax() + 1) % lon.size] + 180) % 360 - 180
        return Window(west, west + 360 - gaps.max(), lat.min(), lat.max())

    @cached_property
    def lines(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        layers = [layer for layer in _STYLES if layer != "rivers" or not self._window.is_wide]
        return {layer: self._line(*outlines(layer, self._window).T) for layer in layers}

    def draw(self, axes: Any) -> None:
        if self.crs:
            self._graticule(axes)
            for layer, line in self.lines.items():
                edge = [] if layer == "rivers" else halo(1.5)
                axes.plot(*line, label=f"_{layer}", path_effects=edge, zorder=1.5, **_STYLES[layer])
        else:
            axes.set(xlabel="x" + " (km)" * self.in_km, ylabel="y" + " (km)" * self.in_km)
            axes.locator_params(nbins=5)
        if self.crs or self.in_km:
            self._scale(axes)
        axes.set(xlim=self.xlim, ylim=self.ylim)

    def _graticule(self, axes: Any) -> None:
        """Meridians are labelled where they cross the lower edge, and parallels where they cross the left one."""
        from matplotlib.ticker import MaxNLocator

        west, east, south, north = self._window
        shares, pad = np.linspace(0, 1, _SAMPLES), 0.05 * (north - south)
        lons, lats = np.linspace(west - pad, east + pad, _SAMPLES), np.linspace(south - pad, north + pad, _SAMPLES)
        lats, across = lats.clip(-90, 90), (east - west) * np.cos(np.radians(lats.mean())) / (north - south)
        style = {"color": "0.4", "linewidth": 0.4, "alpha": 0.5, "zorder": 1.4}
        meridians = MaxNLocator(int(np.clip(7 * across, 3, 6)), steps=[1, 2, 5, 10]).tick_values(west, east)
        parallels = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(south, north)
        for lon in meridians:
            axes.plot(*self._line(np.full(_SAMPLES, lon), lats), **style)
        for lat in (lat for lat in parallels if abs(lat) < 90):
            axes.plot(*self._line(lons, np.full(_SAMPLES, lat)), **style)
        edges = (
            (axes.xaxis, self.xlim, meridians, self._lonlat(shares, 0)[0], "EW"),
            (axes.yaxis, self.ylim, parallels, self._lonlat(0, shares)[1], "NS"),
        )
        for axis, limits, levels, along, sides in edges:
            ticks = {}
            for level in levels:
                beyond = (along - level + 180) % 360 - 180
                for i in np.flatnonzero((beyond[:-1] * beyond[1:] <= 0) & (np.abs(np.abs(np.diff(beyond)) - 90) < 90)):
                    share = (i + beyond[i] / (beyond[i] - beyond[i + 1])) / (_SAMPLES - 1)
                    ticks[float(np.interp(share, (0, 1), limits))] = _degrees(level, sides)
            axis.set_ticks(list(ticks), list(ticks.values()), fontsize=9)

    def _scale(self, axes: Any) -> None:
        """A bar of a round length, true where it is drawn."""
        start, height, probe = 0.05, 0.045, 0.2
        width_km = np.ptp(self.xlim)
        if self.crs:
            lon, lat = self._lonlat([start, start + probe], height)
            width_km = pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2] / 1000 / probe
        if not width_km > 0:
            return
        decade = 10 ** np.floor(np.log10(0.3 * width_km))
        km = max(length for length in (decade, 2 * decade, 5 * decade) if length <= 0.3001 * width_km)
        ends, style = [start, start + km / width_km], {"transform": axes.transAxes, "color": "black", "zorder": 4}
        axes.plot(ends, [height] * 2, linewidth=2.5, solid_capstyle="butt", label="_scale", **style)[0].set(
            path_effects=halo(4.5)
        )
        axes.text(start, height + 0.012, f"{km:,g} km", va="bottom", fontsize=9, path_effects=halo(3), **style)
