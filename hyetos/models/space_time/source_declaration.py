"""The likelihoods of a record's personal stations, links and totals in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.inference.priors import Prior
from hyetos.models.censored.declaration import Readings, SourceReadings, traits_of
from hyetos.models.censored.link import PowerLink
from hyetos.models.censored.sampler.problem import ERROR_SCALE, FACTOR, FLOOR
from hyetos.models.space_time.design import StepDesign
from hyetos.models.space_time.priors import DIMS
from hyetos.models.space_time.sampler.series import EFFECT_NU
from hyetos.models.space_time.sampler.sources import StepSources, pieces_of


def declare_sources(designs: list[StepDesign], own: list[dict[str, Any]], latent: Any, sd: Any, prior: Prior) -> None:
    """`latent` and its errors' `sd` are (steps, personal stations and links); `own` holds each step's parameters."""
    sources = designs[0].sources
    source_sd = prior.declare("source_sd", dims=DIMS["source_sd"])
    effect = pm.StudentT(
        "source_effect", EFFECT_NU, sigma=source_sd[:, sources.kind_numbers], dims=DIMS["source_effect"]
    )
    traits = pt.stack([traits_of(design.sources, one) for design, one in zip(designs, own, strict=True)], axis=1)
    for row, trait in enumerate((FACTOR, ERROR_SCALE, FLOOR)):
        traits = traits[trait].inc(effect[row])
    precip, half = np.array([(design.sources.precip, design.sources.wet_threshold) for design in designs]).swapaxes(
        0, 1
    )
    step, site = np.nonzero(np.isfinite(precip))
    power, unit = pt.stack([one["power"] for one in own]), np.array([design.link.unit for design in designs])
    given = latent[step, site], sd[step, site], power[step], traits[:, step, site], unit[step], half[step, site]
    SourceReadings("source_precip", *given, observed=precip[step, site])


def declare_totals(sources: list[StepSources], power: Any, latent: Any, sd: Any) -> None:
    """A total is zero if all its steps are dry. Otherwise its root is that of their sum, with a normal error."""
    links = np.array([(one.link.unit, one.link.knee, one.link.wet_threshold) for one in sources]).T
    precip, pieces = np.array([one.totals.precip for one in sources]), pieces_of(sources)
    score = pm.Normal("total_score", dims=DIMS["total_score"])
    rain = PowerLink(*links[..., None]).rain(latent + sd * score, power[:, None], pt)
    pm.Deterministic("total_rain", pt.where(precip > 0, rain, precip), dims=DIMS["total_rain"])
    if (precip == 0).any():
        step, site = np.nonzero(precip == 0)
        link, zeros = PowerLink(*links[:, step]), np.zeros(step.size)
        Readings("dry_totals", latent[step, site], sd[step, site], power[step], link, observed=zeros)
    if pieces.station.size:
        piece = np.repeat(np.arange(pieces.station.size), np.diff(pieces.first))
        sums = pt.zeros(pieces.station.size)[piece].inc(rain[pieces.steps, pieces.station[piece]])
        pm.Normal("total_root", pt.sqrt(sums + 1e-12), pieces.sd, observed=pieces.root)
