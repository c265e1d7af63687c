"""Rain at new places, and at each gauge given the others."""

from functools import partial

import numpy as np

from hyetos.data.sites import Sites
from hyetos.fitting.drift import to_rain, to_scale
from hyetos.fitting.latent import LatentDraw, predict_latent
from hyetos.fitting.prediction import Prediction, Request
from hyetos.inference.intervals import normal_interval_logp
from hyetos.inference.sampling import Trace
from hyetos.models.kriging.design import Design
from hyetos.models.kriging.sampler import NO_NUGGET
from hyetos.spatial.covariance import Correlation


def predict(data: Design, posterior: Trace, sites: Sites, request: Request) -> Prediction:
    design = data.design(sites)
    link = partial(to_rain, scale=data.model.transform, wet_threshold=data.gauges.wet_threshold)

    def draw(index: int) -> LatentDraw:
        beta, sd = posterior["beta"][index], np.sqrt(posterior["sill"][index])
        nugget = posterior["nugget"][index] if data.model.nugget else NO_NUGGET
        field = Correlation(posterior["range_km"][index], data.model.covariance)
        residual = (data.values - data.at_gauges @ beta) / sd
        return LatentDraw(field, residual, nugget, design @ beta, sd, sd * np.sqrt(nugget), link)

    return predict_latent(draw, posterior["sill"].size, data.gauges.sites, sites, request)


def interval_logp(data: Design, posterior: Trace) -> np.ndarray:
    lower, upper = (to_scale(bound, data.model.transform) for bound in data.gauges.interval())
    lower = np.where(lower > 0, lower, -np.inf)
    rows = []
    for index, sill in enumerate(posterior["sill"]):
        nugget = posterior["nugget"][index] if data.model.nugget else NO_NUGGET
        trend = data.at_gauges @ posterior["beta"][index]
        mean, sd = data.chain.leave_one_out(posterior["range_km"][index], nugget, data.values - trend)
        rows.append(normal_interval_logp(lower, upper, trend + mean, sd * np.sqrt(sill)))
    return np.array(rows)
