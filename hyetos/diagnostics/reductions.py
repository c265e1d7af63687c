"""Percent reductions in error against a reference method (Seo 1998, equations 35 and 36)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from hyetos.diagnostics.scores import strata
from hyetos.diagnostics.validation import CrossValidation
from hyetos.errors import InputError


def percent_reductions(
    result: CrossValidation,
    reference: CrossValidation,
    by: Literal["amount", "distance"] = "amount",
    edges: Sequence[float] | None = None,
) -> pd.DataFrame:
    """PRiAME and PRiRMSE: by how many percent the absolute mean error and the RMSE are below the reference's.

    The paper's reference is inverse distance squared, `IDW()`. Rows are all readings, and then classes of the
    observed amount in mm or of the distance to the nearest gauge in km. Each class includes its upper edge.

    Parameters
    ----------
    result, reference
        From `cross_validate`, on the same folds.
    by, edges
        "amount" or "distance", and the edges of its classes.

    Examples
    --------
    >>> results = [hy.cross_validate(model, scene, folds=3) for model in (hy.KED(), hy.IDW())]
    >>> table = hy.diagnostics.percent_reductions(*results, edges=[0, 1, 5])
    """
    keys = [
        key
        for key in ("fold", "time", "station", "observed")
        if key in result.predictions and key in reference.predictions
    ]
    rows = result.predictions.merge(reference.predictions[[*keys, "mean"]], on=keys, suffixes=("", "_reference"))
    if not len(rows) == len(result.predictions) == len(reference.predictions):
        raise InputError("The two cross-validations scored different readings. Use the same scene, folds and times.")
    rows = rows.dropna(subset=["mean", "mean_reference"])
    classes = {"all": rows, **dict(iter(rows.groupby(strata(rows, by, edges), observed=True)))}
    table = {name: _reductions(part) for name, part in classes.items() if len(part)}
    return pd.DataFrame.from_dict(table, orient="index").rename_axis(by)


def _reductions(rows: pd.DataFrame) -> dict[str, float]:
    errors = rows[["mean", "mean_reference"]].to_numpy() - rows[["observed"]].to_numpy()
    scores = {"PRiAME": np.abs(errors.mean(axis=0)), "PRiRMSE": np.sqrt((errors**2).mean(axis=0))}
    return {"n": len(rows)} | {
        name: 100 * (1 - own / other) if other else np.nan for name, (own, other) in scores.items()
    }
