"""What a fit's model predicts at gauges that it has not seen, for the verdict and the report."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from hyetos.diagnostics.baselines import baseline_means
from hyetos.diagnostics.folds import make_folds
from hyetos.diagnostics.validation import HeldOut, fold_jobs
from hyetos.errors import InputError
from hyetos.fitting.contracts import BayesianModel
from hyetos.fitting.fit import Fit
from hyetos.progress import track

MEMBERS, FOLDS = 300, 5
_LAGS, _MOST_PAIRS = 8, 4000


class Replicated(NamedTuple):
    """A statistic of the readings, and its values in the members along the first axis."""

    observed: np.ndarray
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class HeldOutCheck:
    """`rows` are the scores of all checked steps. `parts` are the folds of one of them, the `step` that is shown."""

    fit: Fit
    step: int
    rows: pd.DataFrame
    parts: list[HeldOut]
    folds: list[np.ndarray]

    @classmethod
    def of(cls, fit: Fit, step: int, others: int = 4) -> Self | None:
        """Five folds at the step and at the wettest `others`. None where too few gauges can be held out."""
        scene, model = fit.scene, fit.model
        by_rain = np.argsort(-np.nansum(scene.readings, axis=1), kind="stable")
        steps = [
            step,
            *[index for index in by_rain if index != step and np.nansum(scene.readings[index]) > 0][:others],
        ]
        time = None if scene.times is None else scene.times[steps]
        try:
            folds = make_folds(scene, min(FOLDS, scene.gauges.sizes["station"]), 1, fit.seed)
            jobs = fold_jobs(model, scene, folds, time, model.fold_sampling(seed=fit.seed), MEMBERS)
            shown = track(jobs, "Checking held-out gauges", fit.sampling.progressbar)
            parts = [part for job in shown for part in job.predictions(joint=isinstance(model, BayesianModel))]
        except InputError:
            return None
        rows = pd.concat([part.rows for part in parts], ignore_index=True).dropna(subset="mean")
        own = [part for part in parts if time is None or part.rows["time"].iloc[0] == time[0]]
        return cls(fit, step, rows, own, folds) if len(rows) else None

    @cached_property
    def baselines(self) -> pd.DataFrame:
        time = self.rows["time"].unique() if "time" in self.rows else None
        return baseline_means(self.fit.scene, self.folds, time, self.rows)

    @property
    def has_members(self) -> bool:
        return bool(self.parts) and all(part.prediction.members is not None for part in self.parts)

    def readings(self) -> Replicated:
        """The step's held-out readings and members, over the gauges that have a prediction."""
        observed = np.concatenate([part.rows["observed"] for part in self.parts])
        members = np.hstack([np.asarray(part.prediction.members) for part in self.parts])
        known = np.isfinite(members).all(axis=0)
        return Replicated(observed[known], members[:, known])

    def variogram(self) -> tuple[np.ndarray, Replicated]:
        """Lags, and the semivariance of √rain between held-out gauges and those that their fit saw.

        A member stands in for the held-out reading alone, so under a right model the pair has its true distribution.
        """
        scene = self.fit.scene
        xy, roots, lags, halves = scene.gauge_sites.xy, np.sqrt(scene.readings[self.step]), [], []
        for part in self.parts:
            values = np.vstack([roots[part.stations], np.sqrt(np.asarray(part.prediction.members))])
            known = np.isfinite(values).all(axis=0)
            seen = np.setdiff1d(np.flatnonzero(np.isfinite(roots)), part.stations)
            distance = cdist(xy[part.stations[known]], xy[seen])
            # Short lags are the rarest and matter most, so the sample of pairs leans to them.
            picks = np.unique((np.linspace(0, 1, _MOST_PAIRS) ** 2 * distance.size / 2).astype(int))[: distance.size]
            held, other = np.unravel_index(distance.argsort(axis=None)[picks], distance.shape)
            lags.append(distance[held, other])
            halves.append((values[:, known][:, held] - roots[seen[other]]) ** 2 / 2)
        lag, half = np.concatenate(lags), np.hstack(halves)
        bins = [index for index in np.array_split(lag.argsort(), _LAGS) if index.size]
        means = np.array([half[:, index].mean(axis=1) for index in bins]).reshape(-1, len(half)).T
        return np.array([lag[index].mean() for index in bins]), Replicated(means[0], means[1:])

    def suspects(self) -> pd.DataFrame:
        """The step's gauges that the model takes for broken, or whose reading is beyond all but one held-out member."""
        if not self.has_members:
            return pd.DataFrame()
        rows = pd.concat([part.rows for part in self.parts]).set_index("station")
        flagged = (rows["pit"] - 0.5).abs() > 0.5 - 2 / MEMBERS
        # A dry reading ties with the dry members, so its place among them is only chance.
        flagged &= (rows["observed"] > 0) | (rows["prob_wet"] > 1 - 2 / MEMBERS)
        table = rows[["observed", "mean", "lower", "upper"]]
        posterior = self.fit.estimate_at(self.step).groups.get("posterior")
        if posterior and "suspect" in posterior:
            table = table.assign(broken=posterior["suspect"].mean(["chain", "draw"]).to_series())
            flagged |= table["broken"] > 0.5
        return table.loc[(table["observed"] - table["mean"])[flagged].abs().sort_values(ascending=False).index]
