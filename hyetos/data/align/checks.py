"""Checks on the values of a scene's inputs, at a cost that does not grow with the length of a grid series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.align.space import locate
from hyetos.data.align.time import Match
from hyetos.data.lazy import is_loaded
from hyetos.data.missing import DOUBTFUL_CODES, ROUNDING_MM, lone_codes, refuse_negative
from hyetos.data.names import listing
from hyetos.data.time import periods
from hyetos.data.time.parse import show
from hyetos.data.time.running import CHECKED, looks_running, refuse_running
from hyetos.data.time.summing import coarser_stations

_SAMPLE_CELLS = 4_000_000
_SAMPLE_STEPS = 128
_LAG_GAUGES = 200
_CHUNK_CELLS = 250_000
_SUSPECT_RATIO = 6.0  # below 10, so that an ordinary bias cannot hide a factor of ten


def refuse_negative_cells(values: np.ndarray, source: str, times: np.ndarray | None) -> None:
    """`values` has a leading axis of steps."""
    negative = values <= -ROUNDING_MM
    if negative.any():
        step = int(negative.any(axis=(1, 2)).argmax())
        when = "" if times is None else f" at {show(times[step])}"
        raise refuse_negative(float(np.nanmin(values[step])), f"The grid {source}{when}")


@dataclass(frozen=True)
class Pairs:
    """A grid's values at the gauges over some steps, and where the gauges' `readings` are for each lag, or -1."""

    grid: np.ndarray
    readings: np.ndarray
    by_lag: dict[int, np.ndarray]
    step: float | None
    cells: np.ndarray | None = None  # (steps, places): all around the gauges

    @property
    def ratio(self) -> float | None:
        """Gauge total over grid total, if enough readings are wet in both to tell."""
        gauge, grid = self.readings[self.by_lag[0]], self.grid
        known, wet = np.isfinite(gauge + grid), (gauge > 0) & (grid > 0)
        if wet.sum() < 3:
            return None
        # A grid that misses showers changes the first ratio only; other units change both.
        ratios = [gauge[part].sum() / grid[part].sum() for part in (known, wet)]
        return float(min(ratios, key=lambda ratio: abs(np.log(ratio))))


def _affordable_steps(grid: xr.DataArray, box: xr.DataArray) -> int:
    cells, summed = box.sizes["y"] * box.sizes["x"], 1
    if not is_loaded(grid):
        # A file is unpacked in large chunks, however few cells are wanted, and once for each step of a sum.
        cells = max(cells, min(grid.sizes["y"] * grid.sizes["x"], _CHUNK_CELLS))
        summed = grid.attrs.get("steps_summed", 1)
    return max(1, min(_SAMPLE_CELLS // (cells * summed), _SAMPLE_STEPS, 8 * _SAMPLE_STEPS // summed))


def sample_pairs(gauges: xr.Dataset, grid: xr.DataArray, match: Match) -> Pairs | None:
    """Compare the wettest run of steps that fits the budget. Negative rain among them is refused."""
    row, column, inside = locate(gauges, grid)
    if not inside.any():
        return None
    row, column = row[inside], column[inside]
    box = grid.isel(y=slice(row.min(), row.max() + 1), x=slice(column.min(), column.max() + 1))
    readings = np.atleast_2d(gauges["precip"].values)
    shared = np.flatnonzero(match.found >= 0)
    if not shared.size:
        return None
    count = min(_affordable_steps(grid, box), shared.size)
    wetness = np.nansum(readings, axis=1)[shared]
    start = int(np.convolve(wetness, np.ones(count), "valid").argmax())
    chosen = shared[start : start + count]
    times, needed = grid["time"].values if "time" in grid.dims else None, match.found[chosen]
    values = box.values[None] if times is None else box.isel(time=needed).values
    refuse_negative_cells(values, grid.attrs["source"], None if times is None else times[needed])
    at_gauges = values[:, row - row.min(), column - column.min()].astype(float)
    by_lag = {0: chosen}
    if match.steps and match.period:
        middles, reach = pd.Index(match.steps.middle), int(np.clip(periods.DAY / match.period, 1, 1440))
        lags = np.arange(-reach, reach + 1)
        wanted = match.steps.middle[chosen] - lags[:, None] * periods.span(match.period)
        rows = middles.get_indexer(pd.Index(wanted.ravel()), "nearest", tolerance=periods.span(match.period / 4))
        by_lag = dict(zip(lags.tolist(), rows.reshape(wanted.shape), strict=True))
    return Pairs(
        at_gauges, readings if inside.all() else readings[:, inside], by_lag, match.period, values.reshape(count, -1)
    )


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.sqrt((first @ first) * (second @ second)), 1e-12))


def lag_correlations(pairs: Pairs) -> dict[int, tuple[float, float, float]]:
    """For each lag with enough rain: the correlation there, that of the same readings without it, and the noise."""
    every = -(-pairs.grid.shape[1] // _LAG_GAUGES)
    grid, readings = pairs.grid[:, ::every], pairs.readings[:, ::every]
    now, found = readings[pairs.by_lag[0]], {}
    for lag, rows in pairs.by_lag.items():
        moved = readings[rows]
        known = np.isfinite(grid + now + moved) & (rows >= 0)[:, None]
        if (moved[known] > 0).sum() >= 8:
            # Neighbours share their weather, so a few steps must show a much clearer gain than many.
            noise = max(1.5 / np.sqrt(known.sum()), 0.5 / np.sqrt(known.any(axis=1).sum()))
            found[lag] = _correlation(grid[known], moved[known]), _correlation(grid[known], now[known]), noise
    return found


def note_lag(pairs: Pairs, grid_name: str, notes: list[str]) -> None:
    better = []
    for lag, (lagged, same, noise) in lag_correlations(pairs).items():
        # Among the many longer lags, some fit fairly well by chance.
        if lagged > max(same, 0.1 if abs(lag) == 1 else 0.4) + noise:
            better.append((round(lagged - noise, 6), -abs(lag), lag, lagged, same))
    if better and pairs.step:
        *_, lag, lagged, same = max(better)
        remedy = f"shift={'-' if lag < 0 else ''}{periods.describe(abs(lag) * pairs.step)}"
        notes.append(
            f"The gauges fit {grid_name} better {'one step' if abs(lag) == 1 else f'{abs(lag)} steps'} "
            f"{'later' if lag > 0 else 'earlier'} (a lag of {lag:+d}: correlation {lagged:.2f} against {same:.2f}). "
            "Check the time zone and whether times mark the start or the end of a period"
            + (f"; the gauges' reader option {remedy} moves them." if pairs.step <= periods.DAY else ".")
        )


def note_units(pairs: Pairs, grid_name: str, notes: list[str]) -> None:
    ratio = pairs.ratio
    if ratio is not None and not 1 / _SUSPECT_RATIO < ratio < _SUSPECT_RATIO:
        more, less = ("the gauges", grid_name) if ratio > 1 else (grid_name, "the gauges")
        notes.append(
            f"There is {max(ratio, 1 / ratio):,.0f} times as much rain in {more} as in {less}. Check the units "
            "(tenths of a mm differ by 10, inches by 25) and the periods. The reader option units corrects them."
        )


def _world_record(period: float) -> float:
    return 422 * (period / periods.HOUR) ** 0.475  # the envelope of the world's greatest falls


def check_grid(values: np.ndarray, grid: xr.DataArray, name: str, notes: list[str]) -> None:
    """`values` are some of the grid's, over (steps, places)."""
    if CHECKED not in grid.attrs and looks_running(values):
        raise refuse_running(name[0].upper() + name[1:])
    period, largest = grid.attrs.get("period_seconds", periods.YEAR), np.fmax.reduce(values, axis=None)
    if largest > _world_record(period):
        notes.append(
            f"A cell of {name} holds {largest:g} mm in one step, beyond the world record. If that marks a missing "
            "cell, give it as the reader option missing; if it is scaled, give units."
        )


def sample_cells(grid: xr.DataArray) -> np.ndarray:
    """(steps, places) from the start of a grid that has no gauges beside it."""
    series = grid if "time" in grid.dims else grid.expand_dims("time")
    box = series.isel({dim: slice(max(grid.sizes[dim] // 2 - 1000, 0), grid.sizes[dim] // 2 + 1000) for dim in "yx"})
    values = box.isel(time=slice(_affordable_steps(grid, box))).values
    return values.reshape(len(values), -1)


def note_readings(gauges: xr.Dataset, name: str, notes: list[str]) -> None:
    values = gauges["precip"].values
    if missing := int(np.isnan(values).sum()):
        notes.append(f"{missing:,} of {values.size:,} readings of {name} are missing, and are left out of their steps.")
    for step, columns in coarser_stations(gauges).items():
        notes.append(
            f"The stations {listing(gauges['station'].values[columns], 5)} report only every "
            f"{periods.describe(step)}. If those are totals, give the reader option period={periods.describe(step)}."
        )
    if (period := gauges.attrs.get("period_seconds")) and (values > _world_record(period)).any():
        station = gauges["station"].values[np.nanargmax(values) % gauges.sizes["station"]]
        notes.append(
            f"Station {str(station)!r} reads {np.nanmax(values):g} mm in {periods.describe(period)}, beyond the "
            "world record. If that marks a missing reading, give it as the reader option missing."
        )
    elif (codes := lone_codes(values, DOUBTFUL_CODES)).any():
        stations, code = gauges["station"].values[np.atleast_2d(codes).any(axis=0)], values[codes][0]
        notes.append(
            f"{listing(stations, 5)} read {code:g}, far above all others. If that marks a missing reading, give the "
            f"reader option missing={code:g}."
        )
