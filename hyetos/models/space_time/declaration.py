"""The space-time field in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.models.censored.declaration import Readings, covariance, drift, drift_at_sites
from hyetos.models.censored.link import PowerLink
from hyetos.models.space_time.design import Record, StepDesign
from hyetos.models.space_time.learning import problems_of
from hyetos.models.space_time.priors import DIMS, PATTERN_BROAD_SHARE, PATTERN_SMOOTHNESS
from hyetos.models.space_time.source_declaration import declare_sources, declare_totals

_NATURAL = {"Normal": pt.as_tensor, "LogNormal": pt.exp, "LogitNormal": pt.sigmoid}


def declare(record: Record, designs: list[StepDesign], data: Places, declared: np.ndarray) -> pm.Model:
    """`declared` marks the readings that `precip` holds."""
    priors, (steps, coords), xy = (
        record.model.chosen_priors(record.figures),
        problems_of(record, designs),
        record.sites.xy,
    )
    read = np.array([design.read[: record.stations.size] for design in designs])
    coords = {dim: labels for dim, labels in coords.items() if np.size(labels)}
    with pm.Model(coords=coords | {"reading": np.flatnonzero(declared)}) as model:
        offset, scatter, persistence, pattern_sd, pattern_range, nu = (
            priors[name].declare(name, dims=DIMS.get(name)) for name in priors if name != "source_sd"
        )

        # The lasting patterns, in the mean and in the log of the spread.
        smooth, local = (pattern_sd[:, part, None, None] ** 2 for part in (0, 1))
        form = {"range_km": pattern_range, "smoothness": PATTERN_SMOOTHNESS, "broad_share": PATTERN_BROAD_SHARE}
        lasting = smooth * covariance(xy, form | {"anisotropy": (0.0, 0.0), "nugget": 0.0}) + local * np.eye(len(xy))
        pattern = pm.MvNormal("pattern", np.zeros(len(xy)), lasting, dims=DIMS["pattern"])

        # Each step's parameters, on the scales on which a lone step's priors are normal.
        centre, width = np.array([(step.problem.prior_mean, step.problem.prior_sd) for step in steps]).swapaxes(0, 1)
        regressors, slack = np.array([step.regressors for step in steps]), np.array([step.slack for step in steps])
        mean, sd = centre + width * (regressors @ offset), width * pt.sqrt(scatter**2 + slack**2)
        theta = pm.Normal("theta", mean, sd, dims=DIMS["theta"])
        own = [_named(design, theta[t]) for t, design in enumerate(designs)]

        covariances = pt.stack([covariance(xy, one, record.paths) for one in own])
        innovation = pm.MvNormal("innovation", np.zeros(len(xy)), covariances, dims=DIMS["innovation"])
        half_nu = nu[:, None] / 2
        error_variance = pm.InverseGamma("error_variance", half_nu, half_nu, dims=DIMS["error_variance"])
        fields, latent, error_sd = [pt.zeros(len(xy))], [], []
        for t, (design, step, one) in enumerate(zip(designs, steps, own, strict=True)):
            rho = persistence * float(step.follows)
            fields.append(rho * fields[-1] + pt.sqrt(1 - rho**2) * innovation[t])
            trend, amplitude = (
                drift_at_sites(design, np.arange(len(xy)), one) if record.paths else drift(design, record.sites, one)
            )
            amplitude *= pt.exp(pattern[1])
            level, loading = pattern[0].mean(), design.pattern_loading(one["beta"], step.wetness)
            trend += loading * (pattern[0] - level) + one["beta"][design.pattern_term] * level
            latent.append(trend + amplitude * fields[-1])
            scale = one.get("gauge_error", 1.0) ** (np.arange(len(xy)) < len(design.gauges))
            error_sd.append(amplitude * scale * pt.sqrt((1 - rho**2) * one["nugget"] * error_variance[t]))
        pm.Deterministic("field", pt.stack(fields[1:]), dims=DIMS["field"])

        step, station = read.nonzero()
        link = PowerLink(*np.array([(d.link.unit, d.link.knee, d.link.wet_threshold) for d in designs])[step].T)
        mean = pt.stack(latent)[step, station] + added_trend(data)[0][declared.nonzero()]
        power, observed = pt.stack([one["power"] for one in own])[step], np.asarray(data.precip)[declared]
        Readings("precip", mean, pt.stack(error_sd)[step, station], power, link, observed=observed, dims="reading")

        both, first_source = pt.stack([pt.stack(latent), pt.stack(error_sd)]), len(xy) - len(record.sources)
        if record.stations.size < first_source:
            theirs, powers = both[..., record.stations.size : first_source], pt.stack([one["power"] for one in own])
            declare_totals([step.sources for step in steps], powers, theirs[0], theirs[1])
        if record.sources:
            declare_sources(designs, own, both[0, :, first_source:], both[1, :, first_source:], priors["source_sd"])
    return model


def _named(design: StepDesign, theta: Any) -> dict[str, Any]:
    ends = np.cumsum([parameter.mean.size for parameter in design.parameters])
    return {
        p.name: _NATURAL[p.family](theta[end - p.mean.size : end]).reshape(p.mean.shape)
        for p, end in zip(design.parameters, ends, strict=True)
    }
