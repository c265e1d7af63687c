"""The interval of each step, which data carry as the coordinates `time_start` and `time_end`."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.time import periods
from hyetos.data.time.periods import DAY, HOUR, SECOND, span

START, END = EDGES = ("time_start", "time_end")
_TITLES = {START: "start of the step", END: "end of the step"}
# Set where the stamps were plain dates before a zone or a shift moved them: the seconds that move them back.
TO_DATES = "to_dates_seconds"


class Intervals(NamedTuple):
    start: np.ndarray
    end: np.ndarray

    @property
    def seconds(self) -> np.ndarray:
        return (self.end - self.start) / SECOND

    @property
    def middle(self) -> np.ndarray:
        return self.start + (self.end - self.start) // 2

    @property
    def coords(self) -> dict[str, Any]:
        return {name: ("time", edge, {"long_name": _TITLES[name]}) for name, edge in zip(EDGES, self, strict=True)}

    def take(self, index: Any) -> "Intervals":
        return Intervals(self.start[index], self.end[index])

    def shifted(self, seconds: float) -> "Intervals":
        return Intervals(self.start + span(seconds), self.end + span(seconds))

    def label_of(self, times: np.ndarray) -> str | None:
        """What the times mark, or None if they do not belong to these intervals."""
        if not (self.start < self.end).all():
            return None
        if (times == self.start).all() or (times == self.end).all():
            return "start" if times[0] == self.start[0] else "end"
        # A day may go by the date on which it starts.
        earliest = np.where(self.seconds >= DAY - HOUR, self.start.astype("datetime64[D]"), self.start)
        return "middle" if ((earliest <= times) & (times <= self.end)).all() else None


def default_label(period: float | None) -> str:
    return "end" if period is not None and period < DAY else "start"


def time_label(data: xr.Dataset | xr.DataArray) -> str:
    """What a time marks: as stated, else the end of a step below a day and the start of a longer one."""
    return data.attrs.get("time_label") or default_label(data.attrs.get("period_seconds"))


def wall_clock(times: np.ndarray, zone: dt.tzinfo | None) -> np.ndarray:
    if zone is None:
        return times
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy("datetime64[ns]")


def _from_wall_clock(wall: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    local = pd.DatetimeIndex(wall).tz_localize(zone, np.ones(wall.size, bool), pd.Timedelta(hours=1).to_pytimedelta())
    return local.tz_convert(None).to_numpy("datetime64[ns]")


def from_stamps(times: np.ndarray, period: float, label: str | None, zone: dt.tzinfo | None = None) -> Intervals:
    """The steps that sorted times mark. Steps above an hour follow the clocks of the zone."""
    if label is None and period == DAY and zone is None and are_dates((times + span(60)).astype("datetime64[m]")):
        times = times.astype("datetime64[D]").astype(times.dtype)  # 23:59 closes its own date
    label = label or default_label(period)
    if zone is None or period <= HOUR:
        start, end = periods.step_bounds(times, period, label)
    else:
        wall = wall_clock(times, zone)
        start, end = (
            np.where(edge == wall, times, _from_wall_clock(edge, zone))
            for edge in periods.step_bounds(wall, period, label)
        )
    if period >= DAY:
        # Where the clocks change, a day lasts from one reading to the next.
        meets = np.flatnonzero(np.abs(start[1:] - end[:-1]) <= span(HOUR))
        start, end = start.copy(), end.copy()
        if label == "end":
            start[meets + 1] = end[meets]
        else:
            end[meets] = start[meets + 1]
    return Intervals(start, end)


def carried(data: xr.Dataset | xr.DataArray) -> Intervals | None:
    if not all(name in data.coords for name in EDGES):
        return None
    return Intervals(*(np.atleast_1d(data[name].values).astype("datetime64[ns]") for name in EDGES))


def date_zone(attrs: dict[Any, Any]) -> dt.tzinfo | None:
    """The fixed offset at which the stamps are plain dates, where a zone or a shift has moved them."""
    seconds = float(attrs.get(TO_DATES, 0))
    return dt.timezone(dt.timedelta(seconds=seconds)) if 0 < abs(seconds) < DAY else None


def intervals_of(data: xr.Dataset | xr.DataArray) -> Intervals | None:
    """The steps of what a reader or a scene holds; None without times or a known period."""
    if "time" not in data.dims or "period_seconds" not in data.attrs:
        return None
    times, period = data["time"].values.astype("datetime64[ns]"), data.attrs["period_seconds"]
    return carried(data) or from_stamps(times, period, data.attrs.get("time_label"), date_zone(data.attrs))


def with_intervals[Data: (xr.Dataset, xr.DataArray)](data: Data, steps: Intervals | None) -> Data:
    data = data.drop_vars(EDGES, errors="ignore")
    return data if steps is None else data.assign_coords(steps.coords)


def without_plain_intervals[Data: (xr.Dataset, xr.DataArray)](data: Data) -> Data:
    """Drop intervals that each time and the attributes imply, since xarray cannot select by three times at once."""
    own, bare = carried(data), data.drop_vars(EDGES, errors="ignore")
    if own is None or (implied := intervals_of(bare)) is None:
        return data
    singly = periods.step_bounds(data["time"].values, data.attrs["period_seconds"], time_label(data))
    return bare if np.array_equal(own, implied) and np.array_equal(own, singly) else data


def are_dates(times: np.ndarray) -> bool:
    return bool((times == times.astype("datetime64[D]")).all())


def settle(
    times: np.ndarray | None,
    known: Intervals | None,
    earlier: dict[Any, Any],
    *,
    stated: float | None,
    asked: Any,
    label: str | None,
    zone: dt.tzinfo | None = None,
    shift: float = 0.0,
) -> tuple[Intervals | None, dict[str, Any]]:
    """A source's steps, and the attributes that say what is stated of them. The shift is yet to be added.

    `known` are the bounds that came with the times. `earlier` may be left from an earlier reading, `stated` is the
    file's period, and `asked` and `label` are the user's.
    """
    label = label or earlier.get("time_label")
    attrs: dict[str, Any] = {"time_label": label} if label else {}
    asked = None if asked is None else periods.parse_period(asked)[0]
    if times is None:
        return None, attrs | periods.period_attrs(None, stated, asked, earlier)
    wall = wall_clock(times, zone)
    step, local = periods.spacing(times), periods.spacing(np.unique(wall))
    if local and local > HOUR:
        step = local
    elif zone is not None and times.size > 1:
        zone = None
    # A user may have moved or thinned the times of what was read before.
    if known and known.label_of(times) != (label or default_label(earlier.get("period_seconds"))):
        known = None
    if known and "period_seconds" in earlier and (known.end[:-1] == known.start[1:]).any():
        step = earlier["period_seconds"]
    attrs |= periods.period_attrs(times, stated, asked, earlier, step)
    if (zone or shift) and are_dates(wall):
        attrs[TO_DATES] = float(((wall - times) / SECOND).max() - shift)
    elif TO_DATES in earlier:
        attrs[TO_DATES] = earlier[TO_DATES] - shift
    if (period := attrs.get("period_seconds")) is None:
        return None, attrs
    if not (known and periods.spans(known.seconds, period)):
        known = from_stamps(times, period, label, zone or date_zone(earlier))
    return known.shifted(shift), attrs
