"""Checks on the values of a scene's inputs, at a cost that does not grow with the length of a grid series."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.align.space import locate
from hyetos.data.lazy import is_loaded
from hyetos.data.names import listing
from hyetos.data.time import periods
from hyetos.data.time.parse import show
from hyetos.data.time.summing import coarser_stations
from hyetos.data.units import ROUNDING_MM, refuse_negative

_SAMPLE_CELLS = 4_000_000
_SAMPLE_STEPS = 128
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
    """Gauge readings over some steps, and the grid's values at them one step before, then and one after."""

    readings: np.ndarray
    by_lag: dict[int, np.ndarray]
    step: float | None

    @property
    def ratio(self) -> float | None:
        """Gauge total over grid total, if enough readings are wet in both to tell."""
        gauge, grid = self.readings, self.by_lag[0]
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


def sample_pairs(gauges: xr.Dataset, grid: xr.DataArray) -> Pairs | None:
    """Compare the wettest run of steps that fits the budget. Negative rain among them is refused."""
    row, column, inside = locate(gauges, grid)
    if not inside.any():
        return None
    row, column = row[inside], column[inside]
    box = grid.isel(y=slice(row.min(), row.max() + 1), x=slice(column.min(), column.max() + 1))
    readings = np.atleast_2d(gauges["precip"].values)
    step = grid.attrs.get("period_seconds")
    found, times = {0: np.zeros(1, int)}, None
    if "time" in grid.dims:
        times, ours = grid["time"].values, gauges["time"].values
        lags = {0: ours}
        if step:
            lags |= {-1: periods.step_bounds(ours, step, "end")[0], 1: periods.step_bounds(ours, step, "start")[1]}
        found = {lag: pd.Index(times).get_indexer(wanted) for lag, wanted in lags.items()}
    shared = np.flatnonzero(found[0] >= 0)
    if not shared.size:
        return None
    count = min(_affordable_steps(grid, box), shared.size)
    wetness = np.nansum(readings, axis=1)[shared]
    start = int(np.convolve(wetness, np.ones(count), "valid").argmax())
    chosen = shared[start : start + count]
    needed = np.setdiff1d(np.concatenate([steps[chosen] for steps in found.values()]), [-1])
    values = box.values[None] if times is None else box.isel(time=needed).values
    refuse_negative_cells(values, grid.attrs["source"], None if times is None else times[needed])
    at_gauges = values[:, row - row.min(), column - column.min()].astype(float)
    by_lag = {
        lag: np.where(steps[chosen, None] >= 0, at_gauges[np.searchsorted(needed, steps[chosen])], np.nan)
        for lag, steps in found.items()
    }
    return Pairs(readings[chosen][:, inside], by_lag, step)


def note_lag(pairs: Pairs, grid_name: str, notes: list[str]) -> None:
    better = []
    for lag in pairs.by_lag.keys() - {0}:
        series = np.stack([pairs.readings, pairs.by_lag[0], pairs.by_lag[lag]])
        known = np.isfinite(series).all(axis=0)
        series = series[:, known]
        if (series[0] > 0).sum() < 8 or not (np.ptp(series, axis=1) > 0).all():
            continue
        _, same, lagged = np.corrcoef(series)[0]
        # Neighbours share their weather, so a few steps must show a much clearer gain than many.
        noise = max(1.5 / np.sqrt(known.sum()), 0.5 / np.sqrt(known.any(axis=1).sum()))
        if lagged > max(same, 0.1) + noise:
            better.append((lagged, same, lag))
    if better and pairs.step:
        lagged, same, lag = max(better)
        remedy = f"shift={'-' if lag < 0 else ''}{periods.describe(pairs.step)}"
        notes.append(
            f"The gauges fit {grid_name} better one step {'later' if lag > 0 else 'earlier'} (a lag of {lag:+d}: "
            f"correlation {lagged:.2f} against {same:.2f}). Check the time zone and whether times mark the start "
            "or the end of a period"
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


def note_readings(gauges: xr.Dataset, name: str, notes: list[str]) -> None:
    values = gauges["precip"].values
    if missing := int(np.isnan(values).sum()):
        notes.append(f"{missing:,} of {values.size:,} readings of {name} are missing, and are left out of their steps.")
    for step, columns in coarser_stations(gauges).items():
        notes.append(
            f"The stations {listing(gauges['station'].values[columns], 5)} report only every "
            f"{periods.describe(step)}. If those are totals, give the reader option period={periods.describe(step)}."
        )
    if period := gauges.attrs.get("period_seconds"):
        record = 422 * (period / periods.HOUR) ** 0.475  # the envelope of the world's greatest falls
        if (values > record).any():
            station = gauges["station"].values[np.nanargmax(values) % gauges.sizes["station"]]
            notes.append(
                f"Station {str(station)!r} reads {np.nanmax(values):g} mm in {periods.describe(period)}, beyond the "
                "world record. If that marks a missing reading, give it as the reader option missing."
            )
