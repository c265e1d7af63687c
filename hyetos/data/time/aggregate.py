"""A whole scene summed to days, pentads or months."""

from typing import TYPE_CHECKING, Any

from hyetos.data.time.intervals import START
from hyetos.data.time.summing import to_period
from hyetos.errors import InputError

if TYPE_CHECKING:
    from hyetos.data.scene import Scene


def aggregated_parts(scene: "Scene", period: str) -> dict[str, Any]:
    """The scene's gauges and grids as totals, each labelled by the start of its period."""
    if scene.times is None:
        raise InputError(f"The scene has no times, so it cannot be summed to {period}. Give it a series.")
    if scene.swaths:
        raise InputError("The pixels of a swath move from step to step, so they cannot be summed. Leave swaths out.")

    def total(data: Any) -> Any:
        summed = to_period(data, period, disjoint=True)
        return summed.assign_coords(time=summed[START].values).assign_attrs(time_label="start")

    return {
        "gauges": total(scene.gauges),
        "grids": {name: total(grid) for name, grid in scene.grids.items()},
        "sources": {kind: total(data) if "time" in data.dims else data for kind, data in scene.sources.items()},
    }
