"""The robust fusion model in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.inference.distributions.icar import ICAR
from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom
from hyetos.models.fusion.sampler.kernel import FusionProblem


def declare(problem: FusionProblem, coords: dict[str, np.ndarray]) -> Any:
    """Equations 5.1 to 5.7 of Waken (2016), with the log variances and the correlated error as standard scores."""
    prior, (eigenvalues, eigenvectors) = problem.prior, problem.spectrum
    # NUTS cannot start on the input itself, where the errors' density has a cusp.
    start = problem.input + 0.01 * (problem.input.std() or 1) * np.cos(np.arange(problem.input.size))
    with pm.Model(coords=coords) as model:
        field_variance = pm.InverseGamma("field_variance", *prior.field_variance)
        field = ICAR("field", problem.lattice, pt.sqrt(field_variance), dims="cell", initval=start)

        alpha0, alpha1 = pm.Normal("alpha0", *prior.alpha0), pm.Normal("alpha1", *prior.alpha1)
        input_sd = pt.exp((alpha0 + alpha1 * field + pm.Normal("variance_score", dims="cell")) / 2)
        input_nu = PCDegreesOfFreedom("input_nu") if problem.input_t else None
        _observe("input", input_nu, field, input_sd, observed=problem.input, dims="cell")

        support_variance = pm.InverseGamma("support_variance", *prior.support_variance)
        typical = prior.support_variance[1] / prior.support_variance[0]
        variance = pm.InverseGamma("gauge_variance", *prior.gauge_variance, initval=typical)
        gauge_nu = None if problem.gauge_errors == "normal" else PCDegreesOfFreedom("gauge_nu")
        if gauge_nu is not None and problem.gauge_errors == "joint":
            variance, gauge_nu = variance / pm.Gamma("gauge_weight", gauge_nu / 2, gauge_nu / 2), None
        root = eigenvectors * np.sqrt(eigenvalues)
        correlated = pt.sqrt(variance) * pt.dot(root, pm.Normal("error_score", dims="mode"))
        mean = field[problem.cell] + problem.amplitude * correlated
        gauge_sd = problem.amplitude * pt.sqrt(support_variance)
        _observe("precip", gauge_nu, mean, gauge_sd, observed=problem.readings, dims="station")
    return model


def _observe(name: str, nu: Any, mean: Any, sd: Any, **data: Any) -> None:
    if nu is None:
        pm.Normal(name, mean, sd, **data)
    else:
        pm.StudentT(name, nu=nu, mu=mean, sigma=sd, **data)
