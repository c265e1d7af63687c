"""Cross-validation, on gauges or on pixels."""

from typing import Any

from hyetos.data.scene import Scene
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.pixel_validation import validate_pixels
from hyetos.diagnostics.validation import CrossValidation, fold_jobs, run_folds
from hyetos.fitting.contracts import Model, model_from
from hyetos.workers import open_pool


def cross_validate(
    model: Model | str,
    scene: Scene,
    folds: Any = 5,
    *,
    hold_out: str = "gauges",
    time: Any = None,
    repeats: int = 20,
    members: int = 400,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
    **sampling: Any,
) -> CrossValidation:
    """Refit without each fold's stations, at all times, and score the predictions for them.

    Parameters
    ----------
    folds
        A number k: with the ids sorted as text, station i is in fold i mod k. "loo": each station alone.
        "drop25" or "drop50": that share of the stations at random, `repeats` times. "blocks": five compact
        regions. Or one's own: lists of stations, or a label for each station as a mapping or the name of
        a column of the gauge table. Stations labelled "train" are never held out.
    hold_out
        "gauges"; or, for `SatelliteMerger`, the sensors' "pixels" in k random folds. "wet_pixels" scores only the
        wet ones, each against its prediction given that it is wet.
    time
        The steps to score; by default all. A series model is still fitted on all of them.
    members
        The number of predictive draws behind the CRPS and the PIT.
    workers, scheduler
        Spread the gauges' folds over this many local processes, or over the Dask scheduler at this address.
    sampling
        `draws`, `tune`, `chains`, `cores` and `sampler`, as for `fit`.

    Examples
    --------
    >>> result = hy.cross_validate(hy.KED(), scene, folds=3)
    >>> len(result.predictions), len(result.fold_scores)
    (30, 3)
    """
    model = model_from(model)
    model.check_scene(scene)
    options = model.fold_sampling(seed=seed, **sampling)
    if hold_out != "gauges":
        return validate_pixels(model, scene, hold_out, folds, time, options, members, progressbar)
    jobs = fold_jobs(model, scene, make_folds(scene, folds, repeats, options.seed), time, options, members)
    with open_pool(workers, scheduler) as pool:
        return CrossValidation(model, run_folds(jobs, pool, "Cross-validating", progressbar))
