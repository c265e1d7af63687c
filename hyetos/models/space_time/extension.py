"""What was learnt from one record, made ready for later steps."""

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.data.sites import transform
from hyetos.errors import InputError
from hyetos.inference.sampling import Groups
from hyetos.models.censored.drift import smoothed_root
from hyetos.models.space_time.design import Record, facts_of
from hyetos.models.space_time.priors import POOLED
from hyetos.spatial.conditioning import Conditioner


def carried_over(record: Record, groups: Groups, later: Scene, rng: np.random.Generator) -> tuple[Scene, Groups]:
    """The later scene with the learnt gauges too, and the groups that its steps follow.

    A new gauge gets a draw of the patterns from those around it.
    """
    old, facts, posterior = record.scene, record.facts, groups["posterior"]
    later = _with_gauges_of(old, _checked(record, later))
    fresh = facts_of(later.without(set(record.lone.optional_layers(later)) - set(record.layers)), record.layers, 0)
    names = later.gauges["station"].values
    known = np.isin(names, old.gauges["station"].values)
    fresh["used"] |= known
    fresh["learnt"] = facts["learnt"].reindex(station=names, fill_value=False)
    fresh.attrs = {key: facts.attrs[key] for key in ("layers", "step_seconds", "harmonics")}
    learnt = posterior[list(POOLED)].reindex(station=names[fresh["used"].values])
    if (new := ~known[fresh["used"].values]).any():
        conditioner = Conditioner(record.sites.xy, later.gauge_sites.xy[fresh["used"].values][new])
        pattern, sds = learnt["pattern"].values, learnt["pattern_sd"].values
        for at in np.ndindex(pattern.shape[:-1]):
            (smooth, local), values = sds[at], pattern[at][~new]
            mean, variance = conditioner.moments(record.pattern_correlation, values, (local / smooth) ** 2)
            pattern[at][new] = rng.normal(mean, np.sqrt(smooth**2 * variance + local**2))
    last = record.stamps[-1]
    if record.follows(last, fresh.indexes["time"][0]):
        for number, name in enumerate(old.grids):
            grid = record.step(record.stamps.size - 1).field(name)
            if all(grid[axis].equals(later.grids[name][axis]) for axis in "yx"):
                fresh[f"earlier_{number}"] = (f"y_{number}", f"x_{number}"), smoothed_root(grid, old.plane)
        if last in posterior.indexes.get("time", ()):
            learnt["earlier_field"] = posterior["field"].sel(time=last, drop=True).reindex_like(learnt, fill_value=0)
            fresh.attrs["earlier_time"] = last.isoformat()
    return later, {"posterior": learnt, "record": fresh}


def _checked(record: Record, later: Scene) -> Scene:
    old = record.scene
    if later.times is None:
        raise InputError("The later scene has no times. Give its inputs a time.")
    if missing := [name for name in old.grids if name not in later.grids]:
        raise InputError(
            f"The fit learnt from the grid {missing[0]!r}, which the later scene lacks. Add it by that name."
        )
    if later.intervals is not None and old.intervals is not None:
        length = later.intervals.length.min().total_seconds()
        if not 0.8 < length / record.step_seconds < 1.25:
            raise InputError(
                f"The fit learnt from steps of {record.step_seconds / 3600:g} h, and the later scene has steps of "
                f"{length / 3600:g} h. Sum them to one length, or fit anew."
            )
    # The lasting layers are the fit's own.
    grids = {name: later.grids[name] for name in old.grids}
    return later.replace(grids=grids, dem=old.dem, covariates=old.covariates, plane=old.plane)


def _with_gauges_of(old: Scene, later: Scene) -> Scene:
    """Gauges are matched by id, and keep the place and height that they were learnt with."""
    ours, theirs = old.gauges, later.gauges
    names = np.union1d(*(gauges["station"].values.astype(str) for gauges in (ours, theirs)))
    x, y = transform(theirs["x"].values, theirs["y"].values, theirs.attrs["crs"], ours.attrs["crs"])
    theirs = theirs.assign_coords(x=theirs["x"].copy(data=x), y=theirs["y"].copy(data=y))
    joined = theirs.reindex(station=names).assign_attrs(crs=ours.attrs["crs"])
    known = xr.DataArray(np.isin(names, ours["station"].values), dims="station")
    for name in ("x", "y", "elevation"):
        if name in ours.variables:
            kept = ours[name].reset_coords(drop=True).reindex(station=names)
            given = joined[name].variable if name in joined.variables else np.nan
            joined = joined.assign_coords({name: kept.variable.where(known.variable, given)})
    return later.replace(gauges=joined)
