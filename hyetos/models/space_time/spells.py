"""The spells in which gauges were faulty, as fits and outputs keep them: JSON in an attribute."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hyetos.errors import InputError, require
from hyetos.fitting.fit import Fit
from hyetos.inference.sampling import Groups

HEALTH = "gauge_health"
COLUMNS = {"station": str, "fault": str, "start": "datetime64[ns]", "end": "datetime64[ns]", "readings": int}
_NAMED = 5


def gauge_health(source: Fit | xr.Dataset | str | Path) -> pd.DataFrame:
    """The spells in which a gauge was stuck at zero, read high or low, or was a day early or late.

    `source` is a fit of `SpaceTimeField`, or what `merge` wrote with that model, as a data set or a path. Each row has
    the `station`, the `fault`, the times of its first and last reading (`start`, `end`), and the number of `readings`
    that the model left out. A record with under 20 steps, 6 gauges or 100 wet readings is not judged.

    Examples
    --------
    >>> hy.gauge_health(hy.SpaceTimeField().fit(hours, seed=1)).columns.tolist()
    ['station', 'fault', 'start', 'end', 'readings']
    """
    if isinstance(source, Fit):
        attrs = source.provenance() | health_attrs(source.estimates[0].groups)
    else:
        attrs = source.attrs if isinstance(source, xr.Dataset) else _attrs_of(source)
    if HEALTH in attrs or (attrs.get("model") == "space-time" and isinstance(source, Fit)):  # a dry fit has no groups
        return _from_text(attrs.get(HEALTH, "[]"))
    raise InputError(
        "There is no record of the gauges' health here. Pass a fit of SpaceTimeField, or the output of a merge with "
        "the model 'space-time'."
    )


def _attrs_of(source: Any) -> dict[Any, Any]:
    if not isinstance(source, str | Path):
        return {}
    if (path := Path(source).expanduser()).is_dir():
        require("zarr", "archive", "Reading Zarr")
    try:
        with xr.open_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf") as output:
            return output.attrs
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot open {path} ({error}). Give the .nc file or .zarr store of a merge.") from error


def health_attrs(groups: Groups) -> dict[str, str]:
    return {HEALTH: groups["record"].attrs[HEALTH]} if HEALTH in groups.get("record", xr.Dataset()).attrs else {}


def as_text(spells: pd.DataFrame) -> str:
    return json.dumps(spells.to_dict("records"), default=pd.Timestamp.isoformat)


def _from_text(text: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(json.loads(text), columns=list(COLUMNS)).astype(COLUMNS)
    except (ValueError, TypeError) as error:
        raise InputError(f"The attribute {HEALTH} is damaged ({error}). Merge the record again.") from error


def health_note(groups: Groups) -> str:
    """Names the longest spells, if there are any."""
    spells = _from_text(health_attrs(groups).get(HEALTH, "[]")).sort_values("readings", ascending=False, kind="stable")
    if spells.empty:
        return ""
    form = (
        "%Y-%m-%d" if all(time == time.normalize() for time in (*spells["start"], *spells["end"])) else "%Y-%m-%dT%H:%M"
    )
    named = [
        f"{spell.station} {'a day ' * (spell.fault in ('early', 'late'))}{spell.fault} "
        f"from {spell.start:{form}} to {spell.end:{form}}"
        for spell in spells.head(_NAMED).itertuples()
    ]
    more = f"; and {len(spells) - _NAMED:,} more, which hy.gauge_health lists" * (len(spells) > _NAMED)
    return f"Gauges that seem faulty are left out for these spells: {'; '.join(named)}{more}."
