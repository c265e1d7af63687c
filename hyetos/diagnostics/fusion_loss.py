"""The balanced loss of a robust fusion (Gelfand and Ghosh 1998; Waken 2016, equation 5.9 and table 5.2)."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.errors import InputError
from hyetos.fitting.fit import Fit
from hyetos.fitting.prediction import Request
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.model import RobustFusion

_FEWEST_MEMBERS = 1000


def lattice_rain(fit: Fit) -> tuple[Design, np.ndarray]:
    """The lattice of a one-step fit, and (draws, cells) of its rain in mm, with every error that `predict` includes."""
    if not isinstance(fit.model, RobustFusion):
        raise InputError(f"This needs a fit of RobustFusion, not of {type(fit.model).__name__}.")
    fit.scene.require_one_step()
    estimate = fit.estimate_at(0)
    if estimate.dry:
        raise InputError("The step is dry everywhere, so nothing was sampled. Choose a step with rain.")
    design, sizes = fit.model.design(estimate.seen, estimate.groups), estimate.groups["posterior"].sizes
    draws = sizes["chain"] * sizes["draw"]
    request = Request(np.random.default_rng(fit.seed), draws * ceil(_FEWEST_MEMBERS / draws), joint=False)
    if estimate.predictor is fit.model:
        rain = fit.model.predict_cells(estimate.seen, estimate.groups, request)
    else:
        rain = estimate.predict(design.centres, request)
    return design, np.asarray(rain.members, float)


def balanced_loss(fit: Fit, regret: float = 1.0) -> pd.Series:
    """In mm²: P, the cells' mean predictive variance; G, the mean squared gap between a gauge and its cell's
    predictive median; and the `loss` P + regret × G. `width95` is the mean length of the 95% intervals in mm.

    G uses the gauges that were fitted, so the loss is no substitute for `cross_validate`.

    Examples
    --------
    >>> fused = hy.RobustFusion(input="raw", cell_km=10).fit(scene, seed=1)
    >>> loss = hy.diagnostics.balanced_loss(fused)["loss"]
    """
    if not 0 <= regret < np.inf:
        raise InputError(f"regret must be zero or more, not {regret!r}.")
    design, rain = lattice_rain(fit)
    lower, median, upper = np.quantile(rain, [0.025, 0.5, 0.975], axis=0)
    penalty, misfit = rain.var(axis=0).mean(), np.mean((median[design.cell] - design.gauges.precip) ** 2)
    return pd.Series({"P": penalty, "G": misfit, "loss": penalty + regret * misfit, "width95": (upper - lower).mean()})


def compare_errors(model: RobustFusion, scene: Scene, *, regret: float = 1.0, **sampling: Any) -> pd.DataFrame:
    """The balanced loss of `model` with the errors NN, NT, TN and TT. `sampling` is passed to `fit`.

    Parameters
    ----------
    regret
        As for `balanced_loss`.

    Examples
    --------
    >>> len(hy.diagnostics.compare_errors(hy.RobustFusion(input="raw", cell_km=10), scene))
    4
    """
    if not isinstance(model, RobustFusion):
        raise InputError(f"compare_errors needs a RobustFusion, not {model!r}.")
    model.check_scene(scene)
    scene.require_one_step()
    variants = (replace(model, errors=errors) for errors in ("NN", "NT", "TN", "TT"))
    rows = {variant.errors: balanced_loss(variant.fit(scene, **sampling), regret) for variant in variants}
    return pd.DataFrame(rows).T.rename_axis("errors")
