"""From a record to draws: what lasts is learnt from some blocks of steps, and the others then follow it."""

from collections.abc import Container, Iterable, Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.errors import InputError
from hyetos.fitting.estimate import derive_seed
from hyetos.inference.sampling import Groups, Sampling, as_draws, sample_kernel, states_of
from hyetos.models.censored.priors import Parameter
from hyetos.models.space_time.design import Record, StepDesign
from hyetos.models.space_time.priors import DIMS, lasting
from hyetos.models.space_time.sampler.kernel import RecordKernel, StepProblem, follow
from hyetos.models.space_time.sampler.pooled import Pooled
from hyetos.models.space_time.sampler.series import EFFECTS
from hyetos.models.space_time.sampler.sources import StepSources
from hyetos.models.space_time.totals import spans

BLOCK_STEPS, LEAD_IN, LEAD_OUT = 32, 2, 1
MARGIN = LEAD_IN + 1  # the steps beside a block that are read for it
_LEARNING_BLOCK, _LEARNING_SITES, _LEARNING_STEPS = 6, 6000, (24, 96)
_MOST_SITE_STEPS = 60_000
_FOLLOWING_TUNE = 16


def designs_of(record: Record, steps: Iterable[int]) -> Iterator[StepDesign]:
    return (design for step in steps if (design := record.design(int(step))) is not None)


def problems_of(
    record: Record, designs: Iterable[StepDesign], earlier: pd.Timestamp | None = None, kept: Container = ()
) -> tuple[list[StepProblem], dict[str, Any]]:
    """Also the labels of the draws. Each design's grids are let go in turn."""
    problems, stamps, kinds = [], [], record.sources.kind_numbers
    coords: dict[str, Any] = {}
    prior = record.model.priors_for_kernel(record.figures)["source_sd"]
    source_sd = Parameter.of("source_sd", prior, (len(EFFECTS), max(len(record.sources.tables), 1)))
    for design in designs:
        follows = earlier is not None and record.follows(earlier, design.stamp)
        sources = StepSources(design.link, design.totals, kinds, source_sd, design.stamp in kept)
        wetness = design.wetness(record.sites)
        own = design.problem, design.order, design.slack, design.regressors
        problems.append(StepProblem(*own, wetness, follows, sources))
        stamps.append(earlier := design.stamp)
        coords = coords or record.coords([design])
    return problems, coords | {"time": pd.DatetimeIndex(stamps).values}


def kernel_of(record: Record, problems: list[StepProblem]) -> RecordKernel:
    priors, count = record.model.priors_for_kernel(record.figures), problems[0].problem.prior_sd.size
    shapes = {
        "offset": (problems[0].regressors.size, count),
        "scatter": (count,),
        "persistence": (),
        "pattern_sd": (2, 2),
        "pattern_range_km": (),
    }
    parameters = [Parameter.of(name, priors[name], shape) for name, shape in shapes.items()]
    return RecordKernel(problems, Pooled.of(parameters, record.sites.xy))


def learning_steps(record: Record) -> np.ndarray:
    """All steps of a short record. Of a long one, blocks that are spread evenly over its wet readings."""
    most, count = int(np.clip(_LEARNING_SITES / len(record.sites), *_LEARNING_STEPS)), record.stamps.size
    if count <= most:
        return np.arange(count)
    runs, tables = spans(record.facts, _LEARNING_BLOCK), (table["precip"].values for table in record.scene.tables)
    wet = sum((rain > 0).sum(axis=1) for rain in (record.totals.guess - 0.1, *tables))
    worth = np.add.reduceat(np.sqrt(wet), [run[0] for run in runs])
    worth, wanted = worth + 1e-3, min(max(most // max(run.size for run in runs), 2), len(runs))
    for _ in range(wanted):  # no block can be taken twice
        worth = np.minimum(worth, worth.sum() / wanted)
    blocks = np.unique(np.searchsorted(worth.cumsum(), (np.arange(wanted) + 0.5) / wanted * worth.sum()))
    return np.concatenate([runs[block] for block in blocks])


def learn(record: Record, sampling: Sampling) -> Groups:
    """The draws of the steps are kept only if they are all of the record's."""
    steps = learning_steps(record)
    problems, coords = problems_of(record, designs_of(record, steps))
    if not problems:
        problems, coords = problems_of(record, islice(designs_of(record, range(record.stamps.size)), steps.size))
    if not problems:
        raise InputError("No step with rain has both gauges and grids at them. Choose the model 'censored'.")
    groups = sample_kernel(kernel_of(record, problems), sampling, DIMS, coords)
    if steps.size < record.stamps.size:
        groups["posterior"] = groups["posterior"].drop_dims("time")
    return groups | {"record": record.facts}


def blocks_of(facts: xr.Dataset) -> list[np.ndarray]:
    """Where blocks cannot help cutting some totals, they are as long as memory allows."""
    return spans(facts, BLOCK_STEPS, min(_MOST_SITE_STEPS // facts.sizes["site"], 3 * BLOCK_STEPS))


def followed(record: Record, learnt: xr.Dataset, seed: int, steps: np.ndarray) -> xr.Dataset:
    """The draws of consecutive steps. A few on each side take part, so that the field runs on across blocks."""
    around = range(max(steps[0] - LEAD_IN, 0), min(steps[-1] + LEAD_OUT + 1, record.stamps.size))
    carried = "earlier_field" in learnt and record.stamps[around[0]] == record.facts.indexes["time"][0]
    earlier = pd.Timestamp(record.facts.attrs["earlier_time"]) if carried else None
    problems, coords = problems_of(record, designs_of(record, around), earlier, record.stamps[steps])
    if not problems:
        return xr.Dataset()
    before = learnt["earlier_field"].values.reshape(-1, len(record.sites)) if carried else None
    rng = np.random.default_rng(derive_seed(seed, record.stamps[steps[0]], "follow"))
    trace = follow(problems, states_of(lasting(learnt)), before, _FOLLOWING_TUNE, rng)
    shape = learnt["persistence"].shape
    draws = as_draws({name: values.reshape(*shape, *values.shape[1:]) for name, values in trace.items()}, DIMS, coords)
    draws = draws.assign_coords(follows=("time", [problem.follows for problem in problems]))
    return draws.isel(time=draws.indexes["time"].isin(record.stamps[steps]))


def with_links(record: Record, posterior: xr.Dataset) -> xr.Dataset:
    """With the coordinate `follows`: whether a step takes its field over from the one before."""
    stamps = posterior.indexes["time"]
    return posterior.assign_coords(follows=("time", [False, *(record.follows(*pair) for pair in pairwise(stamps))]))
