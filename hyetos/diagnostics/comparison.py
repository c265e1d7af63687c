"""Several models on the same folds, ranked."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from hyetos.data.scene import Scene
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.paired import clustered_mean
from hyetos.diagnostics.scores import detection, strata, summarise
from hyetos.diagnostics.validation import check_members, fold_jobs, run_folds
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.contracts import Model, model_from
from hyetos.fitting.registry import MODELS
from hyetos.workers import Outcome, open_pool

_COLUMNS = [
    "rank", "crps", "crps_diff", "crps_diff_se", "level", "rmse", "rmse_diff", "rmse_diff_se", "mae", "bias_percent",
    "r2", "brier", "cover90", "width90", "n", "missing", "failure", "correlation", "kge",
]  # fmt: skip


class Comparison(pd.DataFrame):
    """A table with a row for each model, best first. `compare` describes its columns.

    `models` maps the labels to the models, and `predictions` has a row for each model and held-out reading.
    """

    _metadata: ClassVar[list[str]] = ["models", "predictions", "method", "scene", "sampling"]
    models: dict[str, Model]
    predictions: pd.DataFrame
    method: list[tuple[str, str]]
    scene: Scene
    sampling: dict[str, Any]

    def scores_by(self, by: Literal["amount", "distance"], edges: Sequence[float] | None = None) -> pd.DataFrame:
        """The scores in classes of the observed amount in mm, or of the distance to the nearest gauge in km."""
        rows = self.predictions[self.predictions["shared"]]
        return rows.groupby([strata(rows, by, edges), "model"], observed=True).apply(summarise).drop(columns="missing")

    def detection(self, thresholds: Any = None) -> pd.DataFrame:
        """The probability of detection, false alarm ratio and critical success index at thresholds in mm."""
        models = self.predictions[self.predictions["shared"]].groupby("model", observed=True)
        return models.apply(detection, thresholds).swaplevel().sort_index()


def compare(
    models: Sequence[Model | str] | Mapping[str, Model | str] | None,
    scene: Scene,
    folds: Any = 5,
    *,
    time: Any = None,
    repeats: int = 20,
    members: int = 400,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
    **sampling: Any,
) -> Comparison:
    """Cross-validate the models on the same folds, and rank them by CRPS on the readings that all of them predict.

    `models` is a list, a mapping from labels to models, or None for every model that the scene allows. The scores
    are those of `cross_validate`.

    `crps_diff` and `rmse_diff` are differences from the first model. Their standard errors allow for readings that
    share a station or a step. A model is `level` with the first if the 95% interval of its `crps_diff` includes zero.
    A model that fails comes last, with the reason as its `failure`; if all fail, that is an `InputError`.

    Parameters
    ----------
    folds, time, repeats, members, workers, scheduler, sampling
        As for `cross_validate`.

    Examples
    --------
    >>> table = hy.compare({"radar": hy.RawGrid(), "merged": hy.KED()}, scene, folds=3)
    >>> errors = table["rmse"], table.scores_by("amount")
    """
    if not isinstance(scene, Scene):
        raise InputError(f"compare needs the models and then a Scene, not a {type(scene).__name__}.")
    chosen = _applicable(scene) if models is None else labelled(models)
    check_members(members)
    # Options that are wrong for every model are the caller's mistake, not a model's failure.
    seed = model_from("raw").sampling_options(seed=seed, **sampling).seed
    steps = scene.step_count if time is None else scene.find_steps(time).size
    held = make_folds(scene, folds, repeats, seed)
    tables, failures = {}, {}
    with open_pool(workers, scheduler) as pool:
        for label, model in chosen.items():
            try:
                jobs = fold_jobs(model, scene, held, time, model.fold_sampling(seed=seed, **sampling), members)
                rows = run_folds(jobs, pool, f"Cross-validating {label}", progressbar)
                if not np.isfinite(rows["mean"]).any() or np.isinf(rows["mean"]).any():
                    raise InputError("It predicted none of the held-out readings, or some as infinite.")
                tables[label] = rows
            except Exception as error:
                failures[label] = Outcome(error=error).reason
    if not tables:
        raise InputError("Every model failed. " + " ".join(f"{label}: {why}" for label, why in failures.items()))
    predictions = _joined(tables)
    result = Comparison(_ranked(predictions, failures))
    order = [label for label in result.index if label in tables]
    result.predictions = predictions.assign(model=pd.Categorical(predictions["model"], order, ordered=True))
    result.models, result.scene, result.sampling = chosen, scene, {"seed": seed, **sampling}
    result.method = [
        *scene.describe(),
        ("steps scored", f"{steps:,}"),
        ("folds", f"{len(held):,}" + (f" ({folds})" if isinstance(folds, str) else "")),
        ("members", str(members)),
        ("seed", str(seed)),
        *((name, str(value)) for name, value in sampling.items()),
    ]
    return result


def labelled(models: Any) -> dict[str, Model]:
    """A model's label is its name, followed by the settings that it changes if another model has that name too."""
    if isinstance(models, Mapping) and models:
        return {str(label): model_from(model) for label, model in models.items()}
    if isinstance(models, str) or not np.iterable(models) or not (listed := [model_from(model) for model in models]):
        raise InputError(
            "Give a list of models, such as [hy.KrigingBlend(), hy.KED()], or a mapping of labels to them."
        )
    return dict(zip(labels_for(listed), listed, strict=True))


def labels_for(models: list[Model]) -> list[str]:
    counts = Counter(model.registered_name for model in models)
    labels: list[str] = []
    for model in models:
        defaults = _default_settings(model) if counts[model.registered_name] > 1 else model.settings()
        changed = [
            f"{name}={value.registered_name if isinstance(value, Model) else value}"
            for name, value in model.settings().items()
            if value != defaults.get(name)
        ]
        label = model.registered_name + (f" ({', '.join(changed)})" if changed else "")
        labels.append(f"{label} {len(labels) + 1}" if label in labels else label)
    return labels


def _default_settings(model: Model) -> dict[str, Any]:
    try:
        return type(model)().settings()
    except TypeError:  # a user's model may have settings without a default
        return {}


def _applicable(scene: Scene) -> dict[str, Model]:
    found = {}
    for name in MODELS:
        try:
            (model := model_from(name)).check_scene(scene)
        except InputError:
            continue
        found[name] = model
    return found


def _joined(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """All rows, with `shared` marking the readings that every model predicted."""
    rows = pd.concat(tables, names=["model", None]).reset_index("model").reset_index(drop=True)
    rows["shared"] = rows.groupby(_keys(rows))["mean"].transform("count") == len(tables)
    if not rows["shared"].any():
        raise InputError("No held-out reading was predicted by every model. Leave out those whose grids have gaps.")
    predicted = rows["mean"].notna().groupby(rows["model"]).sum()
    if (shared := rows["shared"].sum() // len(tables)) < predicted.max():
        warnings.warn(
            f"The models are compared on the {shared:,} readings that all predict, of {predicted.max():,}; "
            f"{predicted.idxmin()} predicts the fewest.",
            DataWarning,
            stacklevel=3,
        )
    return rows


def _keys(rows: pd.DataFrame) -> list[str]:
    return [key for key in ("fold", "time", "station") if key in rows]


def _ranked(predictions: pd.DataFrame, failures: dict[str, str]) -> pd.DataFrame:
    shared = predictions[predictions["shared"]].sort_values(_keys(predictions))
    rows = {label: part.reset_index(drop=True) for label, part in shared.groupby("model")}
    table = pd.DataFrame({label: summarise(part) for label, part in rows.items()}).T.sort_values("crps", kind="stable")
    best = rows[table.index[0]]
    differences = pd.DataFrame.from_dict({label: _against(part, best) for label, part in rows.items()}, orient="index")
    table = table.join(differences).assign(rank=np.arange(len(table)) + 1)
    table["missing"] = predictions["mean"].isna().groupby(predictions["model"]).sum()
    table = table.reindex([*table.index, *failures]).rename_axis("model")
    table = table.assign(failure=[failures.get(label, "") for label in table.index], level=table["level"].eq(True))
    return table[_COLUMNS].astype(dict.fromkeys(("rank", "n", "missing"), "Int64"))


def _against(rows: pd.DataFrame, best: pd.DataFrame) -> dict[str, Any]:
    crps = clustered_mean(rows["crps"] - best["crps"], rows)
    own, other = ((table["mean"] - table["observed"]) ** 2 for table in (rows, best))
    # A difference of roots is the difference of the squares over the sum of the roots.
    rmse = clustered_mean((own - other) / (np.sqrt(own.mean()) + np.sqrt(other.mean()) or 1), rows)
    return {
        "crps_diff": crps.mean,
        "crps_diff_se": crps.se,
        "level": not crps.mean > crps.margin,
        "rmse_diff": rmse.mean,
        "rmse_diff_se": rmse.se,
    }
