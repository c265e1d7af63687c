"""The robust fusion model in PyMC: equations 5.1 to 5.7 of Waken (2016).

The log variances and the correlated error are held as standard scores.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.fitting.declared import added_trend
from hyetos.fitting.places import Places
from hyetos.inference.distributions.gaussian_rain import ConditionedField
from hyetos.inference.distributions.icar import ICAR
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.sampler.kernel import JITTER, FusionProblem


def declare(design: Design, data: Places, input_mm: np.ndarray | None) -> pm.Model:
    """`input_mm` is the input at places that are not the gauges, in the default form."""
    problem, priors = design.problem, design.problem.priors
    with pm.Model(coords=design.coords) as model:
        field_sd = pt.sqrt(priors["field_variance"].declare("field_variance"))
        field = ICAR("field", problem.lattice, field_sd, centre=_smoothed(problem), dims="cell")

        alpha0, alpha1 = priors["alpha0"].declare("alpha0"), priors["alpha1"].declare("alpha1")
        input_sd = pt.exp((alpha0 + alpha1 * field + pm.Normal("variance_score", dims="cell")) / 2)
        if problem.input_t:
            nu = priors["input_nu"].declare("input_nu")
            pm.StudentT("input", nu=nu, mu=field, sigma=input_sd, observed=problem.input, dims="cell")
        else:
            pm.Normal("input", field, input_sd, observed=problem.input, dims="cell")

        support_sd, correlated_sd, gauge_nu = declare_gauge_errors(problem)
        error = pt.dot(problem.error_root, pm.Normal("error_score", dims="mode"))
        added = added_trend(data)[0]
        if data.precip is not None:
            mean = field[problem.cell] + added[design.used] + problem.amplitude * correlated_sd * error
            observe_gauges(design, mean, support_sd, gauge_nu)
            return model

        cell, known = design.blocks.locate(data.sites, design.means)
        detail, amplitude = design.within_cell(cell, None if input_mm is None else np.nan_to_num(input_mm))
        latent = field[cell] + detail + added
        if design.local or data.sites.gauge_like:
            xy, range_km = design.gauges.sites.xy, design.error_correlation.range_km
            error = ConditionedField("error", xy, data.xy, range_km, error, JITTER, "exponential")
            own = _scatter(0, support_sd, *(gauge_nu if data.sites.gauge_like else ()), size=len(data))
            latent += amplitude * (correlated_sd * error + own)
        known = known if input_mm is None else np.isfinite(input_mm)
        pm.Deterministic("precip", pt.where(known, design.link.rain(latent, pt), np.nan))
    return model


def _smoothed(problem: FusionProblem) -> np.ndarray:
    """A start for the field. The input itself is the neck of a funnel, in which the errors' variances vanish."""
    adjacency = problem.lattice.adjacency
    ripple = 0.01 * (problem.input.std() or 1) * np.cos(np.arange(problem.input.size))
    return 0.7 * problem.input + 0.3 * (adjacency @ problem.input) / adjacency.sum(axis=1) + ripple


def declare_gauge_errors(problem: FusionProblem) -> tuple[Any, Any, tuple[Any, ...]]:
    """The scales of the independent and of the correlated error, and the first one's ν if it has one."""
    support, variance = (problem.priors[name].declare(name) for name in ("support_variance", "gauge_variance"))
    if problem.gauge_errors == "normal":
        return pt.sqrt(support), pt.sqrt(variance), ()
    nu = problem.priors["gauge_nu"].declare("gauge_nu")
    if problem.gauge_errors == "joint":
        return pt.sqrt(support), pt.sqrt(variance / pm.Gamma("gauge_weight", nu / 2, nu / 2)), ()
    return pt.sqrt(support), pt.sqrt(variance), (nu,)


def observe_gauges(design: Design, mean: Any, support_sd: Any, nu: tuple[Any, ...]) -> None:
    """`precip` in mm, whose latent values scatter about `mean` plus the input's detail."""
    link = design.link

    def draw(*parameters: Any) -> Any:
        return link.rain(_scatter(*parameters[:-1], size=parameters[-1]), pt)

    def logcdf(value: Any, *parameters: Any) -> Any:
        return pm.logcdf(_scatter(*parameters), link.latent(value, pt))

    def logp(value: Any, *parameters: Any) -> Any:
        density = pm.logp(_scatter(*parameters), link.latent(value, pt)) + link.log_slope(value, pt)
        return pt.switch(value < link.wet_threshold, logcdf(value, *parameters), density) if link.censored else density

    pm.CustomDist(
        "precip", mean + design.detail, design.amplitude * support_sd, *nu, dist=draw, logp=logp, logcdf=logcdf,
        observed=design.gauges.precip, dims="station",
    )  # fmt: skip


def _scatter(mean: Any, sd: Any, *nu: Any, size: Any = None) -> Any:
    return pm.StudentT.dist(*nu, mu=mean, sigma=sd, size=size) if nu else pm.Normal.dist(mean, sd, size=size)
