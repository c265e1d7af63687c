"""What the steps' pooled parameters follow: the kind of rain in a step and, in a long record, the season."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from hyetos.models.space_time.priors import OFFSET_SD

_SEASONAL_FROM = pd.Timedelta(days=180)
_WET_MM, _DRIZZLE_MM = 0.04, 0.3
_LEAST_SPREADS, _FARTHEST_SDS = np.array([0.3, 0.1]), 3.0
_WIDTHS = {"constant": 0.7, "amount": 0.3, "wet share": 0.3, "cosine": 0.35, "sine": 0.35}


def regressor_facts(rain: np.ndarray, stamps: pd.DatetimeIndex) -> xr.Dataset:
    """Each step's log mean wet reading and share of wet readings, and their mean and sd over the record's rain.

    `rain` is (steps, sites).
    """
    wet, read = (rain > _WET_MM).sum(axis=1), np.isfinite(rain).sum(axis=1)
    kinds = np.column_stack([np.log((np.nansum(rain, axis=1) + _DRIZZLE_MM) / (wet + 1)), (wet + 0.5) / (read + 1)])
    weights = np.sqrt(wet) + 1e-9
    centre = np.average(kinds, axis=0, weights=weights)
    spread = np.maximum(np.sqrt(np.average((kinds - centre) ** 2, axis=0, weights=weights)), _LEAST_SPREADS)
    names = list(_WIDTHS)[: 5 if stamps[-1] - stamps[0] >= _SEASONAL_FROM else 3]
    attrs = {"regressors": json.dumps(names), "usual_kind": json.dumps([centre.tolist(), spread.tolist()])}
    kinds[read == 0] = np.nan
    return xr.Dataset({"log_amount": ("time", kinds[:, 0]), "wet_share": ("time", kinds[:, 1])}, attrs=attrs)


class Regressors:
    """`values` is (steps, regressors), for some `steps` of the facts. A step without readings is of the usual kind."""

    def __init__(self, facts: xr.Dataset, steps: np.ndarray) -> None:
        self.names, (centre, spread) = (json.loads(facts.attrs[key]) for key in ("regressors", "usual_kind"))
        kinds = np.column_stack([facts[name].values[steps] for name in ("log_amount", "wet_share")])
        scores = np.clip(np.nan_to_num((kinds - centre) / spread), -_FARTHEST_SDS, _FARTHEST_SDS)
        turn = 2 * np.pi * facts.indexes["time"][steps].day_of_year.to_numpy() / 365.25
        columns = [np.ones(turn.size), *scores.T, np.cos(turn), np.sin(turn)]
        self.values = np.column_stack(columns[: len(self.names)])
        self.figures = {OFFSET_SD: np.array([[_WIDTHS[name]] for name in self.names])}
