"""RobustFusion's samplers against the model as printed under nutpie, and the cost of a sweep against the cells.

python -m benchmarks.fusion_speed
"""

import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import hyetos as hy
from benchmarks.timing import timed
from hyetos.datasets.fusion import simulate_fusion
from hyetos.inference.convergence import check_convergence
from hyetos.inference.distributions.icar import ICAR
from hyetos.inference.distributions.pc_distribution import PCDegreesOfFreedom
from hyetos.inference.steps.nu_step import NuStep
from hyetos.models.fusion.sampler.kernel import JITTER, FusionKernel

MODEL = hy.RobustFusion.published(input="raw")
NUTS = {"draws": 500, "tune": 400, "chains": 2, "cores": 1}


def literal(problem):
    """Equations 5.2 to 5.7 as printed, with a sparse ICAR and the gauges' correlation factorised once."""
    prior, gauges = problem.prior, problem.readings.size
    whitener = np.linalg.inv(np.linalg.cholesky(problem.correlation + JITTER * np.eye(gauges)))
    start = problem.input + np.random.default_rng(0).normal(0, 0.1, problem.input.size)
    with pm.Model() as model:
        scale = pt.sqrt(pm.InverseGamma("field_variance", *prior.field_variance))
        field = ICAR("field", problem.lattice, scale, initval=start)
        variance = pm.LogNormal("variance", pm.Normal("alpha0") + pm.Normal("alpha1", initval=0) * field, 1)
        pm.StudentT("input", nu=PCDegreesOfFreedom("input_nu"), mu=field, sigma=variance**0.5, observed=problem.input)
        support = pm.InverseGamma("support_variance", *prior.support_variance)
        at_gauges = pm.Normal("at_gauges", field[problem.cell], pt.sqrt(support))
        error_sd = pt.sqrt(pm.InverseGamma("gauge_variance", *prior.gauge_variance))
        pm.Normal("precip", pt.dot(whitener, at_gauges), error_sd, observed=whitener @ problem.readings)
    return model


def under_nutpie(model):
    compiled = nutpie.compile_pymc_model(model)
    return lambda: nutpie.sample(compiled, seed=1, progress_bar=False, save_warmup=False, **NUTS)


def under_nuts_and_nu_step(model):
    with model:
        steps = [pm.NUTS([rv for rv in model.free_RVs if rv.name != "input_nu"]), NuStep([model["input_nu"]])]
    options = {"step": steps, "model": model, "progressbar": False, "compute_convergence_checks": False}
    pm.sample(2, tune=2, chains=1, **options)
    return lambda: pm.sample(random_seed=1, **options, **NUTS)


def efficiency(scene):
    """The smallest bulk ESS is over the parameters and the field. Compilation is not timed."""
    problem = MODEL._prepare(scene)[0].problem
    MODEL.fit(scene, draws=10, tune=0, chains=1)
    jobs = {
        "gibbs": lambda: lambda: MODEL.fit(scene, seed=1).idata,
        "as printed, nutpie": lambda: under_nutpie(literal(problem)),
        "nuts": lambda: under_nutpie(MODEL.build(scene)),
        "nuts+nu": lambda: under_nuts_and_nu_step(MODEL.build(scene)),
    }
    for label, prepare in jobs.items():
        seconds, idata = timed(prepare())
        figures = check_convergence(idata["posterior"].to_dataset()[[*problem.scalar_names, "field"]])
        ess, rhat = figures.ess_bulk_min, figures.rhat_max
        print(
            f"{label:20}{seconds:6.1f} s, R-hat {rhat:.3f}, ESS {ess:5.0f}, {ess / seconds:6.2f} a second", flush=True
        )


def seconds_per_draw(cells):
    model = hy.RobustFusion.published(input="raw", cell_km=12)
    kernel = FusionKernel(model._prepare(simulate_fusion(cells=cells).scene)[0].problem)
    return timed(lambda: kernel.run(np.random.default_rng(0), 10, 20), repeats=3)[0] / 30


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    small, large = seconds_per_draw(726), seconds_per_draw(7260)
    print(f"a draw: {1e3 * small:.1f} ms on 726 cells, {1e3 * large:.1f} ms on 7,260 ({large / small:.1f} times)")
    efficiency(simulate_fusion().scene)
