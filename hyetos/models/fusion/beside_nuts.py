"""The declared posterior in coordinates that suit NUTS, with the ν walk beside it.

As declared, a cell's error and its variance make a funnel, and the errors pin ν. Here the t is a scale mixture whose
weights are held as normal scores, and the field and the correlated error as scores under their rough conditionals.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hyetos.inference.sampling import Groups, Sampling, State, sample_model
from hyetos.inference.steps.nu_step import NuStep
from hyetos.models.fusion.declaration import declare_gauge_errors, observe_gauges
from hyetos.models.fusion.design import Design
from hyetos.models.fusion.sampler.kernel import FusionProblem

_SHARPNESS = 6.0  # of the softplus that keeps the weights positive
_SIZED = {"free_variance": "field", "free_weight": "field", "free_field": "field", "free_error": "error_score"}


def loosened(design: Design) -> pm.Model:
    """It has the declaration's variables, some of them as deterministics of free ones that are named `free_...`."""
    problem, priors = design.problem, design.problem.priors
    with pm.Model(coords=design.coords) as model:
        field_variance, alpha1 = (priors[name].declare(name) for name in ("field_variance", "alpha1"))
        nu = priors["input_nu"].declare("input_nu") if problem.input_t else np.inf
        if priors["alpha0"].kind == "Normal":
            # The data see the variance of a mean cell, and heavier tails add to that.
            alpha0 = pm.Deterministic("alpha0", pm.Flat("free_level") - alpha1 * problem.input.mean() - 3 / nu)
            pm.Potential("alpha0_prior", pm.logp(priors["alpha0"].dist(), alpha0))
        else:
            alpha0 = priors["alpha0"].declare("alpha0")
        log_variance = alpha0 + alpha1 * problem.input + pm.Flat("free_variance", dims="cell")
        mixed = log_variance - _log_weights(nu) if problem.input_t else log_variance
        error = _input_errors(problem, field_variance, mixed)
        field = pm.Deterministic("field", problem.input + error, dims="cell")
        score = pm.Deterministic("variance_score", log_variance - alpha0 - alpha1 * field, dims="cell")
        (first, second), lattice = problem.lattice.edges.T.copy(), problem.lattice
        roughness = (lattice.weights * (field[first] - field[second]) ** 2).sum() / field_variance
        pm.Potential("lattice", -(roughness + lattice.rank * pt.log(field_variance) + (score**2).sum()) / 2)

        support_sd, correlated_sd, gauge_nu = declare_gauge_errors(problem)
        correlated = correlated_sd * pt.dot(problem.error_root, _error_score(problem, support_sd, correlated_sd))
        observe_gauges(design, field[problem.cell] + problem.amplitude * correlated, support_sd, gauge_nu)
    return model


def _log_weights(nu: Any) -> Any:
    """Of Gamma(ν/2, ν/2) weights, whose cube roots are nearly normal (Wilson and Hilferty 1931)."""
    variance, half = 2 / (9 * nu), nu / 2
    line = _SHARPNESS * (1 - variance + pt.sqrt(variance) * pm.Flat("free_weight", dims="cell"))
    root = pt.softplus(line) / _SHARPNESS
    log_root = pt.log(root)
    constant = half * pt.log(half) - pt.gammaln(half) + pt.log(variance) / 2
    log_slope = line - _SHARPNESS * root  # of the softplus
    pm.Potential("weights", constant + (3 * half - 1) * log_root - half * root**3 + log_slope)
    return 3 * log_root


def _input_errors(problem: FusionProblem, field_variance: Any, log_variance: Any) -> Any:
    """field − input, as a score under what it would be if the neighbours' fields were their inputs."""
    adjacency = problem.lattice.adjacency
    degree, score = adjacency.sum(axis=1), pm.Flat("free_field", dims="cell")
    variance = pt.exp(log_variance)
    kept = 1 / (1 + variance * degree / field_variance)
    error = (1 - kept) * (adjacency @ problem.input / degree - problem.input) + pt.sqrt(kept * variance) * score
    pm.Potential("input", (pt.log(kept) - error**2 / variance) / 2)
    return error


def _error_score(problem: FusionProblem, support_sd: Any, correlated_sd: Any) -> Any:
    """As a score under what it would be if the field were the input."""
    eigenvalues, eigenvectors = problem.spectrum
    signal = correlated_sd / support_sd * np.sqrt(eigenvalues)
    kept = 1 / (1 + signal**2 * max(1 - problem.dry.mean(), 0.1))
    mean = kept * signal * (problem.misfit @ eigenvectors) / support_sd
    score = pm.Deterministic("error_score", mean + pt.sqrt(kept) * pm.Flat("free_error", dims="mode"), dims="mode")
    pm.Potential("modes", (pt.log(kept) - score**2) / 2)
    return score


def _start(model: pm.Model, problem: FusionProblem, held: set[str], rng: np.random.Generator) -> State:
    state = problem.start(rng)
    start = {rv.name: state[rv.name] for rv in model.free_RVs if rv.name in state.keys() - held}
    scores = {rv.name: rng.standard_normal(state[name].shape) for rv in model.free_RVs if (name := _SIZED.get(rv.name))}
    return start | scores | ({"free_level": state["alpha0"]} if "free_level" in model.named_vars else {})


def sample_beside_nuts(model: pm.Model, sampling: Sampling, **options: Any) -> Groups:
    """`NuStep` on the model's ν, if it has any, and NUTS on the rest."""
    if tails := [rv for rv in model.free_RVs if rv.name in ("input_nu", "gauge_nu")]:
        options["step"] = NuStep(tails, model=model)
    return sample_model(model, sampling, **options)


def sample_loosened(design: Design, sampling: Sampling, own_priors: set[str]) -> Groups:
    """The variables with `own_priors`, which may be bounded, start where PyMC puts them."""
    model = loosened(design)
    starts = [_start(model, design.problem, own_priors, rng) for rng in sampling.generators()]
    names = [rv.name for rv in (*model.free_RVs, *model.deterministics) if not rv.name.startswith("free_")]
    return sample_beside_nuts(model, sampling, initvals=starts, var_names=names)
