"""Running totals: telling them from the rain of steps, and turning them into it."""

import re
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.lazy import is_loaded, lazy_grid, read_block
from hyetos.data.names import split_unit, words
from hyetos.data.options import Options
from hyetos.data.time import periods
from hyetos.data.time.intervals import Intervals, intervals_of, with_intervals
from hyetos.errors import InputError

CHECKED = "not_running"  # an attribute of data that are known to hold the rain of steps
_SAME_MM = 2e-3  # packing and single precision move a total by this much
_EVAPORATION_MM = 0.5
_MOST_VALUES = 1_000_000


def parse_running(value: Any) -> bool | str | None:
    """True or false, or the period at whose start the totals return to zero."""
    answers = {"true": True, "yes": True, "false": False, "no": False, "none": None}
    if str(value).lower() in answers:
        return answers[str(value).lower()]
    try:
        periods.parse_period(value)
    except InputError as error:
        raise InputError(
            f"The reader option running takes true, false or a period like 1D+9h, not {value!r}."
        ) from error
    return str(value)


def hint_in(*names: object) -> int:
    """2 if a name says running totals, and 1 if it allows for them: many sources call a step's rain "accumulated"."""
    text = " ".join(map(words, names))
    return 2 if re.search(r"cumulative|running|ytd", text) else int(bool(re.search(r"cum|since|counter|rainn?c", text)))


def looks_running(values: np.ndarray, hint: int = 0) -> bool:
    """Whether series along the first axis rise, stay level while it is dry, and fall only to start again.

    Rain falls off as often as it picks up. Without a hint from the source, it takes more steps to tell.
    """
    values = values[:, :: values.size // _MOST_VALUES + 1]
    before, after = values[:-1], values[1:]
    wet = (before > _SAME_MM) & np.isfinite(after)
    old, new = before[wet], after[wet]
    falls, holds = new < old - _SAME_MM, np.abs(new - old) <= _SAME_MM
    if hint == 2 and old.size and (new >= 0.9 * old).all():
        return True
    if old.size < (4 if hint else 20) or falls.mean() > 0.2 or holds.mean() < (0.05 if hint else 0.2):
        return False
    rises = (after - before)[(after - before > _SAME_MM) & (wet | bool(hint))]
    # Rolling totals, and totals that were spread evenly over shorter steps, fall as often as they rise.
    in_part = (falls & (new > _SAME_MM)).sum()
    return bool(np.unique(rises.round(2)).size >= (1 if hint else 3) and 4 * in_part <= rises.size)


def refuse_running(source: str) -> InputError:
    return InputError(
        f"{source} seems to hold running totals: its values rise or stay level, and hardly ever fall. Give the reader "
        "option running=true to take their differences, or running=false if they are the rain of each step."
    )


def refuse_longer_totals(name: str, steps: Intervals, source: str) -> None:
    """A name such as rain_24h, on steps that follow each other sooner."""
    found = re.search(r"(?<!\d)([1-9]\d*)_?(min|h|d)(?:ute|r|our|ay)?s?(?![a-z\d])", split_unit(name)[0])
    seconds = int(found[1]) * {"min": 60, "h": periods.HOUR, "d": periods.DAY}[found[2]] if found else 0
    if (step := steps.seconds.max(initial=0)) and step < 0.6 * seconds:
        named = periods.describe(seconds)
        raise InputError(
            f"{name.strip()!r} in {source} is named as totals of {named}, but its times are {periods.describe(step)} "
            f"apart. If they overlap, keep only rows {named} apart. If they start again, give the reader option "
            f"running={named}, and if they are the rain of each step, running=false."
        )


def _daily_restart(values: np.ndarray, steps: Intervals, usual: str | None) -> str | None:
    """The day of totals that fall at one time of day, and are then never just as they were."""
    hours = (steps.start[1:] - steps.start[1:].astype("datetime64[D]")) / periods.SECOND
    falls = values[1:] < values[:-1] - _SAME_MM - 1e-3 * values[:-1]
    found = np.unique(hours[falls.any(axis=1)])
    if found.size == 0:
        return usual
    if found.size > 1 or steps.seconds.max() >= periods.DAY:
        return None
    held = (np.abs(values[1:] - values[:-1]) <= _SAME_MM) & (values[1:] > _SAME_MM)
    if held[hours == found[0]].sum() > 0.1 * falls.sum():
        return None
    return f"1D+{periods.describe(found[0])}" if found[0] else "1D"


def _step_rain(totals: np.ndarray, earlier: np.ndarray, fresh: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """A total that fell at an unforeseen time has lost an unknown amount, unless by evaporation."""
    along = (slice(None), *[None] * (totals.ndim - 1))
    change = np.round(totals.astype(float) - earlier, 6)
    level = (totals == 0) | (change >= -np.clip(0.1 * earlier, _SAME_MM, _EVAPORATION_MM))
    change = np.where(change >= 0, change, np.where(level & np.isfinite(change), 0, np.nan))
    return np.where(fresh[along], totals, np.where(follows[along], change, np.nan))


def _read_differences(
    grid: xr.Variable, fresh: np.ndarray, follows: np.ndarray, steps: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    both = read_block(grid, {"time": np.concatenate([steps, np.maximum(steps - 1, 0)]), "y": rows, "x": columns})
    return _step_rain(both[: steps.size], both[steps.size :], fresh[steps], follows[steps])


def _sample(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """(steps, places): all of the gauges, or a grid's first steps around its middle."""
    if isinstance(data, xr.Dataset):
        return data["precip"].values
    box = {dim: slice(max(data.sizes[dim] // 2 - 64, 0), data.sizes[dim] // 2 + 64) for dim in "yx"}
    whole = data.sizes["y"] * data.sizes["x"]
    part = data.isel(box).isel(time=slice(int(np.clip(16 * _MOST_VALUES // whole, 6, 72))))
    return part.values.reshape(part.sizes["time"], -1)


def differenced[Rain: (xr.Dataset, xr.DataArray)](
    data: Rain, options: Options, hint: int, since: np.ndarray | None = None, usual: str | None = None
) -> Rain:
    """The rain of each step, where the user, the source's bounds (`since`), or its name and values show totals.

    `usual` is the period after which such a source starts again, for values that do not show it.
    """
    source, asked = data.attrs["source"], options.running
    steps = intervals_of(data)
    if asked is False or (not asked and steps and (steps.start[1:] < steps.end[:-1]).any()):  # rolling totals
        return data.assign_attrs({CHECKED: 1})
    at_hand, series = isinstance(data, xr.Dataset) or is_loaded(data), data.sizes.get("time", 0) > 1
    if not asked and since is None:
        if not (series and (hint or at_hand) and CHECKED not in data.attrs):
            return data
        if not looks_running(_sample(data), hint):
            return data
        if not hint:
            raise refuse_running(source)
    if steps is None:
        raise InputError(
            f"The running totals of {source} are not at regular times. For a logger's list of events, give the "
            "reader options running=true and tips=true."
        )
    restart = (
        asked if isinstance(asked, str) else None if since is not None else _daily_restart(_sample(data), steps, usual)
    )
    if restart:
        since = periods.enclosing(steps.start, *periods.parse_period(restart))[0]
    fresh = np.zeros(steps.start.size, bool) if since is None else since == steps.start
    follows = np.append(False, steps.end[:-1] == steps.start[1:])
    if since is not None:
        follows[1:] &= since[1:] == since[:-1]
    text = f"{source} holds running totals{f' of each {restart}' if restart else ''}, so their differences were taken."
    options.understood["running totals"] = "differenced"
    if not asked:
        options.note(f"{text} The reader option running=false keeps them.")
    attrs = data.attrs | {CHECKED: 1}
    if isinstance(data, xr.Dataset):
        totals = data["precip"].values
        rain = _step_rain(totals, np.roll(totals, 1, axis=0), fresh, follows)
        return data.assign(precip=data["precip"].copy(data=rain)).assign_attrs(attrs)
    read = partial(_read_differences, data.variable, fresh, follows)
    grid = lazy_grid(read, data["time"].values, data["y"].values, data["x"].values, data.dtype, data.name, attrs)
    return with_intervals(grid.load() if is_loaded(data) else grid, steps)
