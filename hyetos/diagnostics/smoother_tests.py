"""How a `LocalPolynomial` was chosen, and whether it beats a linear regression (Verdin 2013, section 2.3.2)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data import limits
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.models.classical.local_polynomial import COVARIATES, LocalPolynomial, smoother_from
from hyetos.spatial.local_regression import Smoother, all_subsets, choose_smoother


def _steps(fit: Fit) -> Iterator[tuple[Any, LocalPolynomial, Smoother, np.ndarray, np.ndarray]]:
    """The time, model, smoother, places and errors of each step that has a smoother."""
    if not isinstance(fit, Fit) or not isinstance(fit.model, LocalPolynomial):
        raise InputError("This needs a fit of LocalPolynomial, such as hy.LocalPolynomial().fit(scene).")
    if not any(run.groups for run in fit.estimates):
        raise InputError("No step has enough gauges under the grid for a local polynomial. Add gauges.")
    for run in fit.estimates:
        if run.groups:
            time = pd.NaT if run.scene.times is None else run.scene.times[0]
            yield time, fit.model, smoother_from(run.groups["smoother"]), *fit.model.paired_errors(run.seen)


def gcv_by_subset(fit: Fit) -> pd.DataFrame:
    """For each step and each subset of east, north and elevation, the smoother with the least GCV score.

    `alpha` is the share of the gauges in a neighbourhood. The `best` rows make the thesis's Table 2.1.

    Examples
    --------
    >>> best = hy.diagnostics.gcv_by_subset(hy.LocalPolynomial().fit(scene)).query("best")
    """
    rows = []
    for time, model, _, places, errors in _steps(fit):
        for subset in all_subsets(places.shape[1]):
            found = choose_smoother(places, errors, model.order, model.neighbours, [subset])
            rows.append(
                {
                    "time": time,
                    "covariates": ", ".join(COVARIATES[column] for column in subset),
                    "order": found.order,
                    "alpha": found.neighbours / errors.size,
                    "gcv": found.assess(places, errors)[0],
                }
            )
    table = pd.DataFrame(rows)
    table["best"] = table.groupby("time", dropna=False)["gcv"].rank(method="first") == 1
    return table.set_index(["time", "covariates"])


def local_anova(fit: Fit) -> pd.DataFrame:
    """For each step, the F test of the local polynomial against least squares on the same covariates.

    A small `p` says that the satellite's error is not linear in them. The test takes the errors to be independent and
    the smoother to be given, so `p` is too small where GCV chose it.

    Examples
    --------
    >>> p = hy.diagnostics.local_anova(hy.LocalPolynomial().fit(scene))["p"]
    """
    rows = {}
    for time, _, smoother, places, errors in _steps(fit):
        limits.check_gauges(errors.size, limits.MAX_EXACT_GAUGES, "the F test")
        rows[time] = {"n": errors.size, **smoother.against_linear(places, errors)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("time")
