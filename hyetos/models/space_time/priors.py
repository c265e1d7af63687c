"""The priors of what the steps of a record share."""

import numpy as np

from hyetos.inference.priors import Prior, Quantity
from hyetos.models.censored.priors import PRIORS as STEP_PRIORS

OFFSET_SD = Quantity("0.7 for the record and 0.35 for the season")

# `offset` and `scatter` count in sds of a lone step's priors. Together they leave one step about as free.
PRIORS = {
    "offset": Prior("Normal", mu=0.0, sigma=OFFSET_SD),
    "scatter": Prior("LogNormal", mu=float(np.log(0.6)), sigma=0.4),
    "persistence": Prior("LogitNormal", mu=-1.0, sigma=1.0),
    "pattern_sd": Prior("LogNormal", mu=np.log([[0.25, 0.12], [0.15, 0.08]]).tolist(), sigma=0.7),
    "nu": STEP_PRIORS["nu"],
}
DIMS = {
    "offset": ("harmonic", "parameter"),
    "scatter": ("parameter",),
    "pattern_sd": ("kind", "part"),
    "pattern": ("kind", "station"),
    "theta": ("time", "parameter"),
    "nu": ("time",),
    **dict.fromkeys(["innovation", "field", "error_variance"], ("time", "station")),
}
POOLED = ("offset", "scatter", "persistence", "pattern_sd", "pattern")
