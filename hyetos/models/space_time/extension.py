"""What was learnt from one record, made ready for a part of it, or for later steps."""

import numpy as np
import xarray as xr

from hyetos.data.scene import Scene
from hyetos.errors import InputError
from hyetos.inference.sampling import Groups
from hyetos.models.censored.drift import smoothed_root
from hyetos.models.censored.sources import Sources
from hyetos.models.space_time import network
from hyetos.models.space_time.design import Record, facts_of, stamps_of
from hyetos.models.space_time.priors import lasting, pattern_correlation
from hyetos.models.space_time.sampler.series import EFFECT_NU
from hyetos.models.space_time.spells import HEALTH
from hyetos.spatial.conditioning import Conditioner

_READINGS = "earlier_readings"
# A few new steps say little of a gauge's health, so this many earlier readings, and steps at least, are judged too.
_REMEMBERED_READINGS, _REMEMBERED_STEPS = 2**19, 250


def part_of(groups: Groups, window: Scene) -> Groups:
    """All that some consecutive steps need. Its size does not grow with the record."""
    facts, posterior, stamps = groups["record"], groups["posterior"], stamps_of(window)
    if stamps[0] != facts.indexes["time"][0]:
        facts, posterior = _without_earlier(facts), _without_earlier(posterior)
    facts = facts.drop_dims("earlier_step", errors="ignore").sel(time=slice(stamps[0], stamps[-1]))
    if "total_index" in facts:
        index = facts["total_index"]
        kept = np.unique(index.values[index.values >= 0])
        renumbered = index.copy(data=np.where(index < 0, -1, kept.searchsorted(index)).astype(index.dtype))
        facts = facts.isel(total=np.append(kept, -1)).assign(total_index=renumbered)  # -1 stands for no total
    if "time" in posterior.dims:
        posterior = posterior.sel(time=slice(stamps[0], stamps[-1]))
        posterior = posterior if posterior.sizes["time"] else posterior.drop_dims("time")
    return {"posterior": posterior, "record": facts.assign_attrs({HEALTH: "[]"})}


def last_step(record: Record, groups: Groups) -> Groups:
    """The groups of the record's last step alone, from which it is predicted, and extended, as from the whole."""
    last, facts = record.stamps.size - 1, record.facts
    part = part_of(groups, record.scene.step(last))
    before = _grids_at(record, last - 1, record.scene) if last and record.follows(*record.stamps[-2:]) else {}
    kept = part["record"].assign(before).assign_attrs(facts.attrs)
    kept[_READINGS] = _readings_before(record, record.stamps[last]).rename(time="earlier_step")
    return groups | part | {"record": kept}


def _without_earlier(group: xr.Dataset) -> xr.Dataset:
    return group.drop_vars([name for name in group.data_vars if str(name).startswith("earlier_")])


def _readings_before(record: Record, stamp: np.datetime64) -> xr.DataArray:
    """The latest readings that the record holds or remembers, with the faulty ones."""
    readings = record.given.gauges["precip"].reset_coords(drop=True).drop_attrs()
    if _READINGS in record.facts:
        readings = xr.concat([record.facts[_READINGS].rename(earlier_step="time"), readings], "time", join="exact")
    count = max(_REMEMBERED_READINGS // readings.sizes["station"], _REMEMBERED_STEPS)
    return readings.isel(time=np.flatnonzero(readings.indexes["time"] < stamp)[-count:])


def _grids_at(record: Record, step: int, later: Scene) -> dict[str, tuple[tuple[str, str], np.ndarray]]:
    """A step's grids, as predictors of the next one. Those whose cells have changed are left out."""
    grids = [record.step(step).field(name) for name in record.scene.grids]
    return {
        f"earlier_{number}": ((f"y_{number}", f"x_{number}"), smoothed_root(grid, record.scene.plane))
        for number, (name, grid) in enumerate(zip(record.scene.grids, grids, strict=True))
        if all(np.array_equal(grid[axis], later.grids[name][axis]) for axis in "yx")
    }


def carried_over(record: Record, groups: Groups, later: Scene, rng: np.random.Generator) -> tuple[Scene, Groups]:
    """The later scene with the learnt gauges too, and the groups that its steps follow.

    A new site gets a draw of the patterns from those around it, and of its own effects from their prior.
    """
    old, facts, posterior = record.network, record.facts, groups["posterior"]
    later = network.joined(old, _checked(record, later))
    names = network.labels_of(later)
    earlier = _readings_before(record, stamps_of(later)[0]).reindex(station=later.gauges["station"].values)
    unused = set(record.lone.optional_layers(later)) - set(record.layers)
    fresh = facts_of(later.without(unused), record.layers, 0, earlier)
    fresh[_READINGS] = earlier.rename(time="earlier_step")
    known = np.isin(names, network.labels_of(old))
    fresh["used"] |= known
    fresh["learnt"] = facts["learnt"].reindex(site=names, fill_value=False)
    fresh.attrs = {key: value for key, value in facts.attrs.items() if key != "earlier_time"} | {
        HEALTH: fresh.attrs[HEALTH]
    }
    learnt = lasting(posterior).reindex(station=names[fresh["used"].values])
    if (new := ~known[fresh["used"].values]).any():
        conditioner = Conditioner(record.sites.xy, network.sites_of(later).xy[fresh["used"].values][new])
        pattern, sds, ranges = (learnt[name].values for name in ("pattern", "pattern_sd", "pattern_range_km"))
        for at in np.ndindex(pattern.shape[:-1]):
            (smooth, local), values = sds[at], pattern[at][~new]
            mean, variance = conditioner.moments(
                pattern_correlation(ranges.item(at[:2])), values, (local / smooth) ** 2
            )
            pattern[at][new] = rng.normal(mean, np.sqrt(smooth**2 * variance + local**2))
    if "source" in learnt.dims:
        learnt = _with_effects(learnt, Sources(network.take_sites(later, fresh["used"].values), every=True), rng)
    last = record.stamps[-1]
    if record.follows(last, fresh.indexes["time"][0]):
        fresh = fresh.assign(_grids_at(record, record.stamps.size - 1, later))
        if last in posterior.indexes.get("time", ()):
            learnt["earlier_field"] = posterior["field"].sel(time=last, drop=True).reindex_like(learnt, fill_value=0)
            fresh.attrs["earlier_time"] = last.isoformat()
    return later, {"posterior": learnt, "record": fresh}


def _with_effects(learnt: xr.Dataset, sources: Sources, rng: np.random.Generator) -> xr.Dataset:
    learnt, sds = learnt.reindex(source=sources.labels), learnt["source_sd"].values[..., sources.kind_numbers]
    return learnt.assign(source_effect=learnt["source_effect"].fillna(sds * rng.standard_t(EFFECT_NU, sds.shape)))


def _checked(record: Record, later: Scene) -> Scene:
    old = record.scene
    if later.times is None or old.times is None:
        raise InputError(
            f"The {'fitted' if old.times is None else 'later'} scene has no times. Give its inputs a time."
        )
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
