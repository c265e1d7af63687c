"""Which personal stations and links a fit distrusted, and when."""

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.data.sources import PREFIXES
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit


def has_distrust(fit: Fit) -> bool:
    return any(kind in fit.scene.sources and kind in fit.model.sources for kind in PREFIXES)


def distrust(fit: Fit) -> pd.DataFrame:
    """A row for each reading of a personal station or link that entered the fit.

    The columns are `source`, `station`, `time` if there are times, `precip`, and the `probability` that the reading is
    a false zero that hides rain, or an outlier. A step that is dry everywhere has no rows.

    Examples
    --------
    >>> official, personal = scene.gauges.isel(station=slice(15)), scene.gauges.isel(station=slice(15, None))
    >>> fit = hy.CensoredField().fit(hy.Scene(official, scene.grids, personal=personal), seed=1)
    >>> len(hy.diagnostics.distrust(fit)["probability"])
    15
    """
    if not isinstance(fit, Fit) or not has_distrust(fit):
        raise InputError("distrust needs a fit of CensoredField or SpaceTimeField with personal stations or links.")
    rows = []
    for estimate in fit.estimates:
        posterior, scene = estimate.groups.get("posterior", xr.Dataset()), estimate.scene
        for kind in PREFIXES.keys() & scene.sources.keys() if "suspect" in posterior else ():
            precip, suspect = scene.sources[kind]["precip"].reset_coords(drop=True), posterior["suspect"]
            labelled = precip.assign_coords(station=np.char.add(PREFIXES[kind], precip["station"].values.astype(str)))
            share = suspect.mean(["chain", "draw"]).reindex_like(labelled).broadcast_like(labelled)
            table = precip.to_dataset().assign(probability=share.variable).to_dataframe().dropna()
            rows.append(table.reset_index().assign(source=kind))
    keys = ["source", "station", *([] if fit.scene.times is None else ["time"])]
    columns = [*keys, "precip", "probability"]
    return (pd.concat(rows)[columns] if rows else pd.DataFrame(columns=columns)).sort_values(keys, ignore_index=True)


def distrusted_stations(rows: pd.DataFrame) -> pd.DataFrame:
    """Those with a reading that is more likely wrong than not, the worst first."""
    wrong = rows[rows["probability"] > 0.5].assign(zero=lambda part: part["precip"] == 0).groupby(["source", "station"])
    table = pd.DataFrame({"false zeros": wrong["zero"].sum(), "outliers": wrong.size() - wrong["zero"].sum()})
    table["readings"] = rows.groupby(["source", "station"]).size().reindex(table.index)
    if "time" in rows:
        table["first"], table["last"] = wrong["time"].min().astype(str), wrong["time"].max().astype(str)
    table = table.iloc[np.argsort(-wrong.size().to_numpy(), kind="stable")]
    return table.set_axis([PREFIXES[kind] + name for kind, name in table.index])
