"""ERA5 and ERA5-Land from the Climate Data Store (ECMWF's "ERA5: data documentation")."""

from typing import Any

from hyetos.data.options import Options
from hyetos.data.time.periods import MONTH

VERSIONS = "expver"  # each step has values in one version: the final or the preliminary one
_MEANS_OF_DAILY_TOTALS = ("avgad", "avgas")


def attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    if attrs.get("GRIB_stepType") in _MEANS_OF_DAILY_TOTALS and attrs.get("units") == "m":
        return {"units": "m/day", "period_seconds": MONTH, "period_basis": "spacing"}
    return {}


def restart(attrs: dict[Any, Any]) -> str | None:
    """ERA5-Land sums from midnight UTC. ERA5 has the same attributes, but holds the rain of each hour."""
    return "1D" if attrs.get("GRIB_stepType") == "accum" else None


def note_monthly_means(name: str, units: str, period: float | None, source: str, options: Options) -> None:
    """Older files do not say that they are means."""
    if (name.lower(), units, period) == ("tp", "m", MONTH) and not options.units:
        options.note(
            f"{source} was read as monthly totals. If it holds ERA5's monthly means, which are amounts for one day, "
            "give the reader option units=m/day."
        )
