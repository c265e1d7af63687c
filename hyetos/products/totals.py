"""Totals over longer periods."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from hyetos.data.read.gauges import read_gauges
from hyetos.data.read.grids.series import read_grid
from hyetos.data.read.origins import FILES
from hyetos.data.time import periods
from hyetos.data.time.intervals import Intervals, carried, from_stamps, without_plain_intervals
from hyetos.data.time.parse import show
from hyetos.data.time.summing import Windows, to_period, windows_of
from hyetos.data.write import cf
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.fit import HISTORIES
from hyetos.fitting.prediction import QUANTILES, Prediction
from hyetos.products.exceedance import share_above

WHOLE = "all"
# How each variable of the steps enters their total. Of the diagnostics, the worst step's is kept.
_COMBINED: dict[str, np.ufunc] = {
    **dict.fromkeys(("precip_mean", "precip", "catchment_mean", "catchment_precip"), np.add),
    **dict.fromkeys(("catchment_coverage", "ess_bulk_min"), np.fmin),
    **dict.fromkeys(("rhat_max", "divergences"), np.fmax),
}
_SUMMARIES = {
    "precip": {"precip_sd": "sd", "precip_quantile": "quantiles", "prob_wet": "prob_wet", "prob_exceed": "exceed"},
    "catchment_precip": {"catchment_sd": "sd", "catchment_quantile": "quantiles", "catchment_prob_exceed": "exceed"},
}


def accumulate[Rain: (xr.Dataset, xr.DataArray)](data: Rain, period: Any, *, label: str | None = None) -> Rain:
    """Sum gauges, a grid or a prediction to a longer period. A total with any step missing is missing.

    A prediction's mean is the sum of the means. Its other summaries are made anew from the summed members.

    Parameters
    ----------
    data
        From `read_gauges`, `read_grid`, `Fit.predict` or `catchment_totals`, or the output of `merge`. What is still
        on disk is read a step at a time.
    period
        Such as ``"1h"``, ``"1D"``, ``"pentad"``, ``"dekad"`` or ``"month"``. Periods are counted from midnight
        UTC, or from an offset: ``"1D+6h"`` runs from 06:00 to 06:00. For a prediction, ``"all"`` gives one total.
    label
        Whether a time marks the ``"start"`` or the ``"end"`` of its period, in the data and in the result. The
        default is what the file states, else the end for steps below a day and the start for longer ones.

    Examples
    --------
    >>> hy.accumulate(hours.grids["radar"], "2h+1h").sizes["time"]
    2
    """
    if not isinstance(data, xr.Dataset | xr.DataArray) or "time" not in data.dims:
        raise InputError(
            "accumulate needs gauges or a grid with times, from read_gauges or read_grid, or a prediction with times."
        )
    if isinstance(data, xr.Dataset) and ("precip_mean" in data or "catchment_mean" in data):
        return _accumulate_prediction(data, period, periods.parse_label(label))
    # Read first without the period, which a reader would take as the length of widely spaced steps.
    read: Any = read_gauges if isinstance(data, xr.Dataset) else read_grid
    return without_plain_intervals(to_period(read(data, label=label), period))


def _accumulate_prediction(rain: xr.Dataset, period: Any, label: str | None) -> xr.Dataset:
    if not rain.indexes["time"].is_monotonic_increasing:
        rain = rain.sortby("time")
    grouping = Grouping.by_period(rain, period, label)
    warn_of_summing(rain.attrs, "member" in rain.dims, grouping)
    steps, totals = rain.drop_vars([n for n, c in rain.coords.items() if "time" in c.dims]), []
    for index in range(len(grouping)):
        total = RunningTotal()
        for step in grouping.steps(index):
            total.add(steps.isel(time=step))
        totals.append(total.result(grouping.windows.complete[index]))
    result = xr.concat(totals, "time", data_vars="all", coords="minimal", compat="override", join="exact")
    result = cf.described(result.assign_coords(grouping.times.coords))
    result.attrs.pop("run", None)
    result.encoding |= {key: rain.encoding[key] for key in (FILES,) if key in rain.encoding}
    return result


def warn_of_summing(provenance: dict[Any, Any], members: bool, grouping: "Grouping") -> None:
    """Say what the totals of this model's steps cannot tell."""
    name = provenance.get("model", "this prediction")
    if not members:
        message = "The prediction has no members, so its totals have a mean but no intervals."
    elif HISTORIES.items() <= provenance.items() or grouping.windows.used.size == len(grouping):
        return
    else:
        lasting = ", apart from their bias field" * (name == "varying-bias")
        message = (
            f"The members of {name} are independent from step to step{lasting}. Errors persist, so the intervals of "
            "their totals are too narrow. The model 'space-time' (SpaceTimeField) has members that can be summed."
        )
    warnings.warn(message, DataWarning, stacklevel=4)


@dataclass(frozen=True)
class Grouping:
    """Which steps make up each entry of a result's time axis, `times`."""

    times: xr.Dataset
    windows: Windows

    def __len__(self) -> int:
        return self.windows.first.size

    def steps(self, index: int) -> np.ndarray:
        return self.windows.used[self.windows.first[index] : self.windows.last[index]]

    @classmethod
    def by_step(cls, times: xr.Dataset) -> Self:
        each = np.arange(times.sizes.get("time", 1))
        return cls(times, Windows(each, each, each + 1, np.ones(each.size, bool)))

    @classmethod
    def by_period(cls, times: xr.Dataset, period: Any, label: str | None = None) -> Self:
        if "time" not in times.dims:
            raise InputError(f"The inputs have no times, so they cannot be summed to {period}. Give them a series.")
        stamps, steps = times["time"].values.astype("datetime64[ns]"), carried(times)
        if not stamps.size or np.unique(stamps).size < stamps.size:
            raise InputError("To be summed, a prediction needs steps, and each time only once.")
        if steps is None and (spacing := periods.spacing(stamps)):
            steps = from_stamps(stamps, spacing, label)
        if steps is None:
            raise InputError(
                f"The times are too few or too irregular to tell how long a step lasts, so they cannot be summed to "
                f"{period}. Give the readers the option period."
            )
        totals, windows = _whole(steps) if period == WHOLE else _periods(steps, period)
        stamps = totals.end if (label or steps.label_of(stamps)) == "end" else totals.start
        return cls(xr.Dataset(coords={"time": stamps, **totals.coords}), windows)


def _whole(steps: Intervals) -> tuple[Intervals, Windows]:
    if (broken := np.flatnonzero(steps.start[1:] != steps.end[:-1])).size:
        raise InputError(
            f"The step that ends at {show(steps.end[broken[0]])} is followed by one from "
            f"{show(steps.start[broken[0] + 1])}, so the steps make no single total. Choose an unbroken span."
        )
    count = steps.start.size
    windows = Windows(np.arange(count), np.array([0]), np.array([count]), np.array([True]))
    return Intervals(steps.start[:1], steps.end[-1:]), windows


def _periods(steps: Intervals, period: Any) -> tuple[Intervals, Windows]:
    step, length = float(np.median(steps.seconds)), periods.parse_period(period)[0]
    if step > length and not periods.same_period(step, length):
        raise InputError(
            f"Steps of {periods.describe(step)} cannot be summed to {period}. Choose a period made of several of them."
        )
    return windows_of(steps, step, period, "the prediction")


class RunningTotal:
    """The sum of a prediction's steps, which have no time axis. In double precision, their order does not matter."""

    def __init__(self) -> None:
        self.count = 0
        self._frame = xr.Dataset()
        self._layouts: dict[str, xr.Variable] = {}
        self._sums: dict[str, np.ndarray] = {}

    def add(self, step: xr.Dataset) -> None:
        step = step.transpose("member", "quantile", "threshold", ..., missing_dims="ignore")
        if not self.count:
            self._frame = xr.Dataset(coords=step.coords, attrs=step.attrs)
            for name, like in step.data_vars.items():
                blank = np.broadcast_to(np.zeros((), like.dtype), like.shape)
                self._layouts[str(name)] = xr.Variable(like.dims, blank, like.attrs)
        for name in _COMBINED.keys() & self._layouts.keys():
            if self.count:
                _COMBINED[name](self._sums[name], step[name].values, out=self._sums[name])
            else:
                self._sums[name] = np.array(step[name].values, float)
        self.count += 1

    def result(self, complete: bool = True) -> xr.Dataset:
        """A model's own outputs are no amounts, and are left out. An incomplete total is missing."""
        values = {
            name: (total if complete else total * np.nan).astype(self._layouts[name].dtype)
            for name, total in self._sums.items()
        }
        for name, summaries in _SUMMARIES.items():
            if name in values and "member" in self._layouts[name].dims:
                members = values[name].reshape(len(values[name]), -1)
                found = vars(Prediction.from_draws(members, np.atleast_1d(self._frame.get("quantile", QUANTILES))))
                if "threshold" in self._frame:
                    found["exceed"] = share_above(
                        xr.DataArray(members, dims=("member", "at")), self._frame["threshold"]
                    )
                values |= {summary: np.asarray(found[kind]) for summary, kind in summaries.items() if kind in found}
        variables = {
            name: like.copy(data=np.reshape(values[name], like.shape).astype(like.dtype, copy=False))
            for name, like in self._layouts.items()
            if name in values
        }
        total = self._frame.assign(variables)
        return total.drop_dims(set(total.dims) - {dim for variable in variables.values() for dim in variable.dims})
