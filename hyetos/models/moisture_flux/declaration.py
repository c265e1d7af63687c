"""The moisture flux model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.inference.distributions.gaussian_rain import ConditionedField, GaussianRain, dry_depth
from hyetos.inference.distributions.von_mises_field import VonMisesField
from hyetos.models.moisture_flux.design import Design
from hyetos.models.moisture_flux.predict import DirectionField
from hyetos.spatial.circular import von_mises_angle
from hyetos.spatial.covariance import correlation


def declare(design: Design, data: Places) -> pm.Model:
    settings, gauges = design.model, design.gauges.sites
    with pm.Model(coords=design.coords) as model:
        sill = settings.chosen_priors(design.figures())["sill"].declare("sill")
        sd = pt.sqrt(sill)
        priors = settings.chosen_priors(design.figures(sd))
        range_km, nugget, gain = (priors[name].declare(name) for name in ("range_km", "nugget", "windward_gain"))
        beta = priors["beta"].declare("beta", dims="term")
        direction = VonMisesField("direction", gauges.xy, settings.gamma, radius_km=settings.radius_km, dims="station")
        added, added_at_gauges = added_trend(data)

        def trend_at(places: Places, direction: Any) -> Any:
            tilt = design.orography.tilt(places.sites)
            return design.orography.design(places.sites) @ beta + gain * np.abs(tilt) * pt.cos(
                np.angle(tilt) - direction
            )

        trend = trend_at(data.gauges, direction) + added_at_gauges
        if data.precip is not None:
            covariance = sill * (correlation(cdist(data.xy, data.xy), range_km, xp=pt) + nugget * np.eye(len(data)))
            GaussianRain("precip", trend, covariance, design.link, data.precip, dims="station")
        else:
            residual, dry = design.values - trend, design.problem.dry
            residual = residual[dry].inc(-dry_depth()) if dry.size else residual
            field = ConditionedField("field", gauges.xy, data.xy, range_km, residual / sd, nugget, "exponential")
            noise = pt.sqrt(nugget) * pm.Normal("noise", shape=len(data)) * float(data.sites.gauge_like)
            latent = trend_at(data, _direction_at(design, data, direction)) + added + sd * (field + noise)
            pm.Deterministic("precip", design.link.rain(latent, pt))
    return model


def _direction_at(design: Design, data: Places, at_gauges: Any) -> Any:
    field = DirectionField(design, data.sites)

    def random(direction: np.ndarray, zeros: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        return von_mises_angle(field.pull({"direction": direction}), field.smooth_scores(rng))

    return pm.CustomDist("local_direction", at_gauges, np.zeros(len(data)), random=random, signature="(g),(n)->(n)")
