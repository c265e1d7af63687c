"""A whole scene summed to days, pentads or months."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from hyetos.data.time import periods
from hyetos.data.time.summing import to_period
from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.data.scene import Scene


def time_label(data: xr.Dataset | xr.DataArray) -> str:
    """What a time marks: as stated, else the end of a step below a day and the start of a longer one."""
    is_short = data.attrs.get("period_seconds", periods.DAY) < periods.DAY
    return data.attrs.get("time_label") or ("end" if is_short else "start")


def aggregated_parts(scene: "Scene", period: str) -> dict[str, Any]:
    """The scene's gauges and grids as totals, each labelled by the start of its period."""
    if scene.times is None:
        raise InputError(f"The scene has no times, so it cannot be summed to {period}. Give it a series.")
    if scene.swaths:
        raise InputError("The pixels of a swath move from step to step, so they cannot be summed. Leave swaths out.")
    length = periods.parse_period(period)[0]
    # The sources share one time axis, so a label that any of them states holds for all.
    sources: list[Any] = [scene.gauges, *scene.grids.values()]
    label = time_label(next((data for data in sources if data.attrs.get("time_label")), scene.gauges))

    def total(data: Any) -> Any:
        summed = to_period(data.assign_attrs(time_label=label), period)
        if summed.attrs["time_label"] != "end":
            return summed
        starts, _ = periods.step_bounds(summed["time"].values, length, "end")
        return summed.assign_coords(time=starts).assign_attrs(time_label="start")

    return {"gauges": total(scene.gauges), "grids": {name: total(grid) for name, grid in scene.grids.items()}}
