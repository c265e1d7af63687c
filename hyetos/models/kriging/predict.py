"""Rain at new places, and at each gauge given the others."""

import numpy as np
import xarray as xr

from hyetos.data.sites import Sites
from hyetos.fitting.latent import LatentDraw, predict_latent
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.links import HeldOutNormal
from hyetos.inference.sampling import Trace, states_of
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.sampler import NO_NUGGET
from hyetos.spatial.covariance import Correlation


def predict(data: Design, posterior: Trace, sites: Sites, request: Request) -> Prediction:
    design = data.design(sites)

    def draw(index: int) -> LatentDraw:
        beta, sd = posterior["beta"][index], np.sqrt(posterior["sill"][index])
        nugget = posterior["nugget"][index] if data.model.nugget else NO_NUGGET
        field = Correlation(posterior["range_km"][index], data.model.covariance)
        residual = (data.values - data.at_gauges @ beta) / sd
        return LatentDraw(field, residual, nugget, design @ beta, sd, sd * np.sqrt(nugget), data.link.rain)

    return predict_latent(draw, posterior["sill"].size, data.gauges.sites, sites, request)


def held_out(data: Design, posterior: xr.Dataset) -> HeldOutNormal:
    rows = []
    for state in states_of(posterior):
        trend, nugget = data.at_gauges @ state["beta"], state.get("nugget", NO_NUGGET)
        mean, sd = data.chain.leave_one_out(state["range_km"], nugget, data.values - trend)
        rows.append((trend + mean, sd * np.sqrt(state["sill"])))
    return HeldOutNormal(data.link, *np.stack(rows, 1).reshape(2, *posterior["sill"].shape, -1))
