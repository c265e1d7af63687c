"""The Scene: gauges, grids and terrain, aligned in space and time."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data import limits
from hyetos.data.align.inputs import align, load_step
from hyetos.data.align.places import note_far_stations
from hyetos.data.read.origins import files_of
from hyetos.data.sites import LONLAT, Plane, Sites, transform
from hyetos.data.sources import LINKS, PERSONAL, SILENCE, TITLES, TOTALS, coverage, with_silence
from hyetos.data.time.aggregate import aggregated_parts
from hyetos.data.time.intervals import intervals_of
from hyetos.display import html_summary
from hyetos.errors import DataWarning, InputError

ELEVATION = "elevation"
_DISTORTED_BEYOND_KM = 2200  # where the plane stretches distances by 2%


def gauge_resolution(readings: np.ndarray) -> float:
    """The step in which the gauges report, in mm. A step above 0.1 needs enough wet readings to show it."""
    wet = readings[readings > 0]
    coarse = (1.0, 0.5, 0.254, 0.2) if np.unique(wet).size >= 10 else ()
    for step in (*coarse, 0.1):
        if (np.abs(wet / step - np.round(wet / step)) <= 1e-3).all():
            return step
    return 0.01


def rounding_interval(precip: np.ndarray, half: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    dry = precip < half
    return np.where(dry, 0.0, np.maximum(precip - half, half)), np.where(dry, half, precip + half)


@dataclass(frozen=True, eq=False)
class Observations:
    """The readings of one time step, without the missing ones."""

    station: np.ndarray
    sites: Sites
    precip: np.ndarray

    def __len__(self) -> int:
        return self.precip.size

    @cached_property
    def resolution(self) -> float:
        return gauge_resolution(self.precip)

    @property
    def wet_threshold(self) -> float:
        """Rain below this reads as zero."""
        return self.resolution / 2

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds in mm of the amounts that round to each reading; the lower one is 0 where it is dry."""
        return rounding_interval(self.precip, self.wet_threshold)


class Scene:
    """Everything that is known about the rain over one region, for one time step or many.

    Parameters
    ----------
    gauges
        From `read_gauges`, or anything that it reads. None, for models that need no gauges.
    grids
        Rain estimates by name (radar, satellites), from `read_grid`. Each keeps its CRS and resolution.
    dem
        Elevation in metres.
    covariates
        Other grids by name that do not change in time and are not rain, such as distance to the coast.
    swaths
        Rain estimates at scattered pixels by name, in the form of a gauge table.
    links
        The mean rain along microwave links, from `read_links`, or anything that it reads.
    personal
        Personal weather stations, unfiltered, in the form of a gauge table.
    totals
        Readings that each cover several steps, from `read_totals`, or anything that it reads.
    crs
        The CRS of the inputs that declare none.

    Examples
    --------
    >>> merged = hy.Scene(hours.gauges, grids={"radar": hours.grids["radar"]}, dem=hours.dem)
    >>> len(merged.sel(time=slice("2000-06-01 13:00", None)).times)
    3
    """

    gauges: xr.Dataset
    grids: dict[str, xr.DataArray]
    dem: xr.DataArray | None
    covariates: dict[str, xr.DataArray]
    swaths: dict[str, xr.Dataset]
    sources: dict[str, xr.Dataset]
    notes: list[str]
    plane: Plane
    _loaded: dict[str, xr.DataArray]

    def __init__(
        self,
        gauges: Any = None,
        grids: Mapping[str, Any] | None = None,
        dem: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        swaths: Mapping[str, Any] | None = None,
        links: Any = None,
        personal: Any = None,
        totals: Any = None,
        crs: Any = None,
    ) -> None:
        _check_names(grids=grids, covariates=covariates, swaths=swaths)
        given = {PERSONAL: personal, LINKS: links, TOTALS: totals}
        sources = {kind: data for kind, data in given.items() if data is not None}
        aligned = align(gauges, dict(grids or {}), dem, dict(covariates or {}), dict(swaths or {}), crs, sources)
        # Stations are kept in the order of their ids, so that the order of a file's rows cannot change a result.
        self.gauges = aligned.gauges.isel(station=np.argsort(aligned.gauges["station"].values.astype(str)))
        self.grids, self.dem, self.sources = aligned.grids, aligned.dem, aligned.sources
        self.covariates, self.swaths, self.notes = aligned.covariates, aligned.swaths, list(aligned.notes)
        self._loaded = {}
        for name, grid in self.grids.items():
            limits.check_cells(grid.sizes["y"] * grid.sizes["x"], f"The grid {name!r}")
        limits.check_gauges(self.gauges.sizes["station"])
        self.plane = self._choose_plane(aligned.km_per_unit)
        note_far_stations(self.gauges["station"].values, self.gauge_sites, self.notes)
        for note in self.notes[len(aligned.notes) :]:
            warnings.warn(note, DataWarning, stacklevel=2)

    def _choose_plane(self, km_per_unit: float) -> Plane:
        tables = self.tables
        grids = [grid for grid in (*self.grids.values(), self.dem) if grid is not None]
        if not tables and not grids:
            raise InputError("The scene is empty. Give it gauges, a grid or both.")
        first = (tables or grids)[0]
        if not first.attrs["crs"]:
            return Plane("", km_per_unit)
        x, y = first["x"].values, first["y"].values
        if not tables:
            x, y = (axis.ravel() for axis in np.meshgrid(x[[0, x.size // 2, -1]], y[[0, y.size // 2, -1]]))
        plane = Plane.around(*transform(x, y, first.attrs["crs"], LONLAT))
        reach = np.hypot(*Sites(x, y, first.attrs["crs"], plane).xy.T).max()
        if reach > _DISTORTED_BEYOND_KM:
            self.notes.append(
                f"The scene reaches {reach:,.0f} km from its centre, so distances near its edge are "
                "stretched by over 2%. Split it into regions."
            )
        return plane

    @property
    def links(self) -> xr.Dataset | None:
        return self.sources.get(LINKS)

    @property
    def personal(self) -> xr.Dataset | None:
        return self.sources.get(PERSONAL)

    @property
    def totals(self) -> xr.Dataset | None:
        return self.sources.get(TOTALS)

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """The time steps in UTC, or None where the inputs have no times."""
        return pd.DatetimeIndex(self.gauges.variables["time"].values) if "time" in self.gauges.dims else None

    @property
    def intervals(self) -> pd.IntervalIndex | None:
        """The start (`.left`) and end (`.right`) of each step in UTC, or None where no input tells their length."""
        steps = intervals_of(self.gauges)
        return None if steps is None else pd.IntervalIndex.from_arrays(*steps, closed="left")

    def sel(self, *, time: Any = None, station: Any = None) -> Self:
        """A scene with some of the steps (a time, a list or a slice of times) or some of the stations."""
        scene = self
        if time is not None:
            scene = scene.take_steps(self.find_steps(time))
        if station is not None:
            wanted = [str(name) for name in np.atleast_1d(station)]
            found = pd.Index(self.gauges["station"].values).get_indexer(wanted)
            if (found < 0).any():
                raise InputError(f"There is no station {wanted[found.argmin()]!r}. See scene.gauges.station.")
            scene = scene.take_stations(found)
        return scene

    def aggregate(self, period: str) -> Self:
        """A scene of totals for each "day", "pentad" (six a month) or "month" in UTC, labelled by its start.

        A total with any step missing is missing, and a period that the record's ends cut off is left out.
        "day+6h" runs from 06:00 to 06:00.
        """
        plain = {kind: data.drop_vars(SILENCE, errors="ignore") for kind, data in self.sources.items()}
        summed = self.replace(**aggregated_parts(self.replace(sources=plain), period))
        if summed.personal is not None:
            summed.sources[PERSONAL] = with_silence(summed.personal, self.plane)
        return summed

    def find_steps(self, time: Any) -> np.ndarray:
        times = self.times
        if times is None:
            raise InputError(f"Cannot select the time {time!r}: the inputs have no times. Leave it out.")
        if isinstance(time, slice):
            start, stop = (None if end is None else _parse_time(end) for end in (time.start, time.stop))
            # A date as the end of a slice means that whole day, as in pandas and xarray.
            if isinstance(time.stop, str) and stop is not None and pd.Timestamp(time.stop).tz is None:
                stop = pd.Period(time.stop).end_time
            found = np.arange(times.size)[times.slice_indexer(start, stop, time.step)]
        else:
            wanted = [_parse_time(one) for one in (time if np.ndim(time) else [time])]
            found = np.unique(times.get_indexer(pd.DatetimeIndex(wanted)))
        if found.size == 0 or found[0] < 0:
            raise InputError(
                f"There is no time step at {time}. The {times.size} steps run from "
                f"{times[0].isoformat()} to {times[-1].isoformat()} UTC; choose among them."
            )
        return found

    def __repr__(self) -> str:
        return "\n".join(["Scene", *(f"  {label}: {text}" for label, text in self.describe())])

    def _repr_html_(self) -> str:
        return html_summary("Scene", self.describe())

    def describe(self) -> list[tuple[str, str]]:
        rows = [("gauges", f"{self.gauges.sizes['station']:,}")]
        if (times := self.times) is not None:
            span = f"{times.size:,} steps, {times[0]} to {times[-1]}" if times.size > 1 else str(times[0])
            rows.append(("time", f"{span} UTC"))
        for name, grid in {**self.grids, **self.covariates, "dem": self.dem}.items():
            if grid is not None:
                rows.append((name, f"{grid.sizes['y']} × {grid.sizes['x']} cells"))
        rows += [(name, f"{swath.sizes['station']:,} pixels") for name, swath in self.swaths.items()]
        for kind, source in self.sources.items():
            count = f"{source.sizes['total']:,} at " if kind == TOTALS else ""
            rows.append((TITLES[kind], f"{count}{source.sizes['station']:,}{' stations' if count else ''}"))
        return rows + [("note", note) for note in self.notes]

    # What follows is the interface of the upper packages. Users may rely only on what docs/reference.md lists.

    def replace(self, **parts: Any) -> Self:
        scene = copy.copy(self)
        vars(scene).update(parts)
        if "grids" in parts:
            scene._loaded = {}
        return scene

    @property
    def files(self) -> list[str]:
        """The files that were read."""
        parts = [part for kind in vars(self).values() for part in (kind.values() if isinstance(kind, dict) else [kind])]
        return files_of(*parts)

    @property
    def tables(self) -> list[xr.Dataset]:
        """All that has stations."""
        return [t for t in (self.gauges, *self.swaths.values(), *self.sources.values()) if t.sizes["station"]]

    @property
    def step_count(self) -> int:
        return self.gauges.sizes.get("time", 1)

    def take_steps(self, index: np.ndarray | list[int]) -> Self:
        return self.replace(
            gauges=self.gauges.isel(time=index),
            grids={name: grid.isel(time=index) for name, grid in self.grids.items()},
            swaths={name: swath.isel(time=index) for name, swath in self.swaths.items()},
            sources={kind: data.isel(time=index, missing_dims="ignore") for kind, data in self.sources.items()},
        )

    def step(self, index: int | np.integer) -> Self:
        return self if self.step_count == 1 else self.take_steps([int(index)])

    def portable(self) -> Self:
        """A copy for one job. A single step is read into memory, so that a worker needs none of the files."""
        single = self.step_count == 1
        return self.replace(grids={name: grid.compute() if single else grid for name, grid in self.grids.items()})

    def take_stations(self, index: np.ndarray) -> Self:
        return self.replace(gauges=self.gauges.isel(station=index))

    def with_readings(self, readings: np.ndarray | float) -> Self:
        """The scene with other `readings` of its gauges."""
        own = self.readings
        values = np.broadcast_to(readings, own.shape).astype(float)
        if np.array_equal(own, values, equal_nan=True):
            return self
        return self.replace(gauges=self.gauges.copy(data={"precip": values.reshape(self.gauges["precip"].shape)}))

    def without(self, layers: Iterable[str]) -> Self:
        """The scene without some of its grids, covariates or elevation."""
        gone = set(layers)
        if not gone:
            return self
        return self.replace(
            gauges=self.gauges.drop_vars(gone & {ELEVATION}, errors="ignore"),
            grids={name: grid for name, grid in self.grids.items() if name not in gone},
            covariates={name: grid for name, grid in self.covariates.items() if name not in gone},
            dem=None if ELEVATION in gone else self.dem,
        )

    @property
    def gauge_sites(self) -> Sites:
        return Sites.of_points(self.gauges, self.plane)

    @property
    def readings(self) -> np.ndarray:
        """(steps, stations), NaN where missing."""
        return self.gauges.variables["precip"].values.reshape(self.step_count, self.gauges.sizes["station"])

    def observations(self, swath: str | None = None) -> Observations:
        """The gauges, or one swath's pixels, of a single-step scene."""
        self.require_one_step()
        table = self.gauges if swath is None else self.swaths[swath]
        precip = table["precip"].values.ravel()
        present = np.isfinite(precip)
        sites = Sites.of_points(table, self.plane)[present]
        return Observations(table["station"].values[present], sites, precip[present])

    def field(self, name: str) -> xr.DataArray:
        """The (y, x) values of a rain grid of a single-step scene."""
        self.require_one_step()
        if name not in self._loaded:
            grid = self.grids[name]
            self._loaded[name] = load_step(grid.isel(time=0) if "time" in grid.dims else grid)
        return self._loaded[name]

    def layer(self, name: str, sites: Sites) -> np.ndarray:
        """A rain grid, a covariate or elevation at the sites; NaN where it is unknown."""
        if name != ELEVATION:
            return sites.sample(self.field(name) if name in self.grids else self.covariates[name])
        terrain = np.full(len(sites), np.nan) if self.dem is None else sites.sample(self.dem)
        if sites.elevation is None:
            return terrain
        return np.where(np.isfinite(sites.elevation), sites.elevation, terrain)

    def is_dry(self) -> bool:
        """Whether a single step has data, and no rain in any of it."""
        sources = [self.readings, *(self.field(name).values for name in self.grids)]
        tables = (*self.swaths.values(), *self.sources.values())
        sources += [table["precip"].values for table in tables if table is not self.totals]
        if self.totals is not None and (steps := intervals_of(self.gauges)) is not None:
            first, stop, _ = coverage(self.totals, steps)
            sources.append(self.totals["precip"].values[stop > first])
        return any((values == 0).any() for values in sources) and not any((v > 0).any() for v in sources)

    def require_one_step(self) -> None:
        if self.step_count != 1:
            raise InputError(f"This needs one time step, but the scene has {self.step_count}. Use scene.sel(time=...).")


def wettest_step(scene: Scene) -> int:
    """The step with the largest total of the gauges or, without them, of the other readings. Else the first."""
    others = [data for data in scene.sources.values() if "time" in data.dims and not scene.readings.size]
    return int(np.nansum(others[0]["precip"].values if others else scene.readings, axis=1).argmax())


def _parse_time(value: Any) -> pd.Timestamp:
    if isinstance(value, xr.DataArray):
        value = value.values[()]
    try:
        stamp = pd.Timestamp(str(value) if isinstance(value, str) else value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{value!r} is not a time. Write it like 2018-07-11T13:50.") from error
    return stamp if stamp.tz is None else stamp.tz_convert(None)


def _check_names(**groups: Mapping[str, Any] | None) -> None:
    taken = {ELEVATION, "intercept", "gauges"}
    for argument, group in groups.items():
        if group is not None and not isinstance(group, Mapping):
            raise InputError(f"{argument} must map names to data, as in {argument}={{'radar': ...}}.")
        for name in group or ():
            if not isinstance(name, str) or not name or name in taken:
                raise InputError(f"The name {name!r} in {argument} is empty, reserved or used twice. Rename it.")
            taken.add(name)
