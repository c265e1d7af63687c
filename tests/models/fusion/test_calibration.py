import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hyetos.inference.distributions import pc_prior
from hyetos.models.fusion.sampler.kernel import JITTER, FusionKernel, FusionPrior, FusionProblem
from hyetos.spatial.rook_lattice import Lattice
from tests.ranks import assert_uniform

RUNS, KEPT, THIN, GAUGES = 300, 19, 4, 10
PRIOR = FusionPrior((-2.0, 1.0), (0.05, 0.04), (3.0, 2.0), (3.0, 1.0), (3.0, 1.0))


def simulate(rng, input_t, gauge_errors):
    """A problem on two islands, with unequal edges and gauges, and the truth behind it."""
    mask = np.ones((4, 7), bool)
    mask[:, 4] = False
    plain = Lattice.of_mask(mask)
    lattice = Lattice(plain.size, plain.edges, rng.lognormal(0, 0.5, len(plain.edges)))
    truth = {name: rng.normal(*getattr(PRIOR, name)) for name in ("alpha0", "alpha1")}
    for name in ("field_variance", "support_variance", "gauge_variance"):
        truth[name] = getattr(PRIOR, name)[1] / rng.gamma(getattr(PRIOR, name)[0])
    truth["input_nu"], truth["gauge_nu"] = pc_prior.quantile(rng.random(2))
    truth["gauge_weight"] = rng.gamma(truth["gauge_nu"] / 2, 2 / truth["gauge_nu"]) if gauge_errors == "joint" else 1
    # The islands' levels have a flat prior; this range is some forty posterior standard deviations wide.
    field = rng.uniform(-10, 10, 2)[lattice.component] + np.sqrt(truth["field_variance"]) * lattice.draw(rng)[0]

    def noise(size, nu, heavy):
        return rng.standard_t(nu, size) if heavy else rng.standard_normal(size)

    input_sd = np.sqrt(rng.lognormal(truth["alpha0"] + truth["alpha1"] * field))
    given = field + input_sd * noise(field.size, truth["input_nu"], input_t)
    xy, cell, amplitude = rng.random((GAUGES, 2)), rng.integers(field.size, size=GAUGES), rng.uniform(0.5, 1.5, GAUGES)
    among = np.exp(-3 * cdist(xy, xy))
    error = np.linalg.cholesky(among + JITTER * np.eye(GAUGES)) @ rng.standard_normal(GAUGES)
    error *= np.sqrt(truth["gauge_variance"] / truth["gauge_weight"])
    error += np.sqrt(truth["support_variance"]) * noise(GAUGES, truth["gauge_nu"], gauge_errors == "independent")
    readings = field[cell] + amplitude * error
    problem = FusionProblem(lattice, given, input_t, cell, readings, amplitude, among, gauge_errors, PRIOR)
    return problem, truth | {"field": field}


@pytest.mark.slow
@pytest.mark.parametrize(("input_t", "gauge_errors"), [(True, "normal"), (True, "independent"), (False, "joint")])
def test_ranks_are_uniform(input_t, gauge_errors):
    rng, ranks = np.random.default_rng(0), {}
    for _ in range(RUNS):
        problem, truth = simulate(rng, input_t, gauge_errors)
        draws, _ = FusionKernel(problem).run(rng, 30, KEPT * THIN)
        for name in problem.scalar_names:
            ranks.setdefault(name, []).append((draws[name][::THIN] < truth[name]).sum())
        for label, cell in {"gauged cell": problem.cell[0], "first cell": 0}.items():
            ranks.setdefault(label, []).append((draws["field"][::THIN, cell] < truth["field"][cell]).sum())
    assert_uniform(ranks, KEPT)
