"""The priors of what the steps of a record share."""

import numpy as np
import xarray as xr

from hyetos.inference.priors import Prior, Quantity
from hyetos.models.censored.priors import EXTENT
from hyetos.models.censored.priors import PRIORS as STEP_PRIORS
from hyetos.spatial.covariance import Correlation

OFFSET_SD = Quantity("0.7 for the record, 0.3 for the kind of rain and 0.35 for the season")

# `offset` and `scatter` count in sds of a lone step's priors. Together they leave one step about as free.
PRIORS = {
    "offset": Prior("Normal", mu=0.0, sigma=OFFSET_SD),
    "scatter": Prior("LogNormal", mu=float(np.log(0.6)), sigma=0.4),
    "persistence": Prior("LogitNormal", mu=-1.0, sigma=1.0),
    "pattern_sd": Prior("LogNormal", mu=np.log([[0.25, 0.12], [0.15, 0.08]]).tolist(), sigma=0.7),
    "pattern_range_km": Prior("LogNormal", mu=(0.35 * EXTENT).log(), sigma=0.6),
    "nu": STEP_PRIORS["nu"],
    "source_sd": Prior("LogNormal", mu=np.log([[0.15], [0.3], [0.15]]).tolist(), sigma=0.6),
}
DIMS = {
    "offset": ("regressor", "parameter"),
    "scatter": ("parameter",),
    "pattern_sd": ("kind", "part"),
    "pattern": ("kind", "station"),
    "source_sd": ("trait", "source_kind"),
    "source_effect": ("trait", "source"),
    **dict.fromkeys(["total_score", "total_rain"], ("time", "total_station")),
    "theta": ("time", "parameter"),
    "nu": ("time",),
    **dict.fromkeys(["innovation", "field", "error_variance", "suspect"], ("time", "station")),
}
POOLED = ("offset", "scatter", "persistence", "pattern_sd", "pattern_range_km", "pattern")
OF_SOURCES = ("source_sd", "source_effect")  # these last too, in a record with personal stations or links
PATTERN_SMOOTHNESS, PATTERN_BROAD_SHARE = 0.5, 0.3
TOTAL_SD = 0.05  # of a total's √mm: 0.1 mm of 1 mm, and 0.5 mm of 25 mm


def pattern_correlation(range_km: float) -> Correlation:
    return Correlation(float(range_km), smooth=PATTERN_SMOOTHNESS, broad=PATTERN_BROAD_SHARE)


def lasting(posterior: xr.Dataset) -> xr.Dataset:
    return posterior[[name for name in (*POOLED, *OF_SOURCES) if name in posterior]]
