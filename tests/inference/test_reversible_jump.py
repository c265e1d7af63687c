import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from hyetos.errors import InputError
from hyetos.inference.distributions.mars import KNOT, ORDER, SIGN, VARIABLE, MarsPrior, Predictors, Spline
from hyetos.inference.steps.reversible_jump import KNOWN_VARIANCE, Errors, Jumper, _project, log_evidence
from hyetos.models.satellites.sampler.surface import MarsField
from hyetos.spatial.predictive_process import PredictiveProcess

X = np.array([0.0, 0.3, 0.55, 1.0])
Y = np.array([2.5, -0.4, 0.1, 3.0])
WEIGHTS = np.array([4.0, 9.0, 2.0, 6.0])
BASIS = np.array([[0.5, 0.0], [0.25, 0.25], [0.125, 0.5], [-0.25, 0.5]], np.float32)
VARIANCE = (3.0, 2.0)


def jumper_for(x, prior, variance, moves=10):
    ladder = Predictors.of(x)
    return Jumper(ladder.scaled(x), ladder.knots, prior, variance, moves)


def chain(jumper, response, errors, length, seed=0):
    rng, jumps = np.random.default_rng(seed), []
    spline = Spline.from_prior(jumper.prior, jumper.knots, 1.0, rng)
    for _ in range(length):
        jumps.append(jumper(spline, response, errors, rng))
        spline = jumps[-1].spline
    return jumps


def assert_means(draws, expected, batches=40):
    """Within 4.5 Monte Carlo standard errors, which are estimated from batch means."""
    means = np.reshape(draws, (batches, -1, np.size(expected))).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(batches)
    assert (np.abs(means.mean(axis=0) - expected) <= 4.5 * error + 1e-3).all(), (means.mean(axis=0), expected, error)


def test_with_the_likelihood_off_the_sampler_returns_the_prior():
    x = np.random.default_rng(1).random((7, 3))
    jumper = jumper_for(x, MarsPrior(max_terms=5, mean_terms=3.0), KNOWN_VARIANCE, moves=120)
    splines = [jump.spline for jump in chain(jumper, np.zeros(7), Errors.independent(np.full(7, 1e-30)), 4000)]
    poisson = stats.poisson(3).pmf(np.arange(6))
    counts = np.bincount([spline.count for spline in splines])
    assert stats.chisquare(counts, counts.sum() * poisson / poisson.sum()).pvalue > 1e-3
    terms = np.concatenate([spline.terms[: spline.count] for spline in splines])
    terms[:, ORDER] -= 1
    for column, levels in enumerate([2, 3, 3, 2, 2, 7, 7]):
        assert stats.chisquare(np.bincount(terms[:, column], minlength=levels)).pvalue > 1e-3, column
    assert stats.kstest([spline.scale for spline in splines[::10]], stats.invgamma(2, scale=4).cdf).pvalue > 1e-3


def enumerate_posterior(noise, variance, prior):
    """P(count), the expected number of terms with each order and first hinge, and the mean surface."""
    hinges = [np.maximum(sign * (X - knot), 0) for sign in (-1, 1) for knot in X]
    columns = np.array(hinges + [first * second for first in hinges for second in hinges])
    labels = np.eye(16)[np.concatenate([np.arange(8), 8 + np.repeat(np.arange(8), 8)])]
    chance = np.array([1 / 16] * 8 + [1 / 128] * 64)
    scales = stats.invgamma(prior.scale[0], scale=prior.scale[1]).ppf((np.arange(40) + 0.5) / 40)
    total = 0.0
    for count in range(3):
        sets = np.array(list(itertools.product(range(72), repeat=count)), int).reshape(72**count, count)
        outer = np.einsum("ski,skj->sij", columns[sets], columns[sets])
        for scale in scales:
            signal = prior.intercept_variance + scale * outer
            solved = np.linalg.solve(signal + noise, Y)
            misfit = solved @ Y / 2
            fit = np.exp(-misfit) if variance == KNOWN_VARIANCE else (variance[1] + misfit) ** -(variance[0] + 2)
            mass = fit / np.sqrt(np.linalg.det(signal + noise)) * chance[sets].prod(axis=1)
            mass *= stats.poisson(prior.mean_terms).pmf(count)
            surface = np.einsum("sij,sj->si", signal, solved)
            total += mass @ np.hstack([np.eye(3)[[count] * len(sets)], labels[sets].sum(axis=1), surface])
    return total / total[:3].sum()


@pytest.mark.parametrize("variance", [VARIANCE, KNOWN_VARIANCE])
def test_the_posterior_matches_exact_enumeration(variance):
    prior = MarsPrior(max_terms=2, mean_terms=0.8, scale=(6.0, 60.0), intercept_variance=2.0)
    jumper, rows = jumper_for(X[:, None], prior, variance), []
    for jump in chain(jumper, Y, Errors.low_rank(WEIGHTS, BASIS), 20_000):
        terms = jump.spline.terms[: jump.spline.count]
        kinds = np.bincount(8 * (terms[:, ORDER] - 1) + 4 * terms[:, SIGN] + terms[:, KNOT], minlength=16)
        rows.append([*np.eye(3)[len(terms)], *kinds, *jump.spline(jumper.scaled, jumper.knots)])
    exact = enumerate_posterior(np.diag(1 / WEIGHTS) + BASIS @ BASIS.T, variance, prior)
    assert exact[2] > 0.4  # the prior gives 0.15, so the data matter
    assert_means(rows, exact)


def test_the_marginal_likelihood_matches_numerical_integration():
    errors, hinge, precision = Errors.low_rank(WEIGHTS, BASIS), np.maximum(X - 0.3, 0), np.array([0, 0.5, 0.25])
    columns = np.array([Y, np.ones(4), hinge]) * errors.root_weights
    gram = columns @ columns.T - _project(columns, errors) @ _project(columns, errors).T
    constant = special.gammaln(5) - special.gammaln(3) + 3 * np.log(2) - 2 * np.log(2 * np.pi)
    constant -= errors.half_log_determinant()

    noise = np.diag(1 / WEIGHTS) + BASIS.astype(float) @ BASIS.T
    nodes, log_variances = np.linspace(-9, 9, 241), np.linspace(-4, 7, 111)
    for rows in ([1, 0], [1, 2, 0]):
        scores = np.stack(np.meshgrid(*[nodes] * (len(rows) - 1)), axis=-1).reshape(-1, len(rows) - 1)
        weights = stats.norm.pdf(scores).prod(axis=1) * (nodes[1] - nodes[0]) ** scores.shape[1]
        unit_mean = scores / np.sqrt(precision[rows[:-1]]) @ np.array([np.ones(4), hinge])[: scores.shape[1]]
        integrand = [
            weights
            @ stats.multivariate_normal(Y, v * noise).pdf(np.sqrt(v) * unit_mean)
            * v
            * stats.invgamma.pdf(v, 3, scale=2)
            for v in np.exp(log_variances)
        ]
        closed = constant + log_evidence(gram, precision, np.array(rows), 3.0 + 4 / 2, 2.0)[0]
        assert closed == pytest.approx(np.log(np.trapezoid(integrand, log_variances)), abs=1e-6)


def test_the_range_and_the_field_match_their_closed_form():
    rng = np.random.default_rng(2)
    places, ranges = rng.random((13, 2)), np.array([0.1, 0.4, 1.0, 3.0])
    values, process = np.sin(4 * places[:, 0]) + 0.3 * rng.standard_normal(13), PredictiveProcess(places[:4] + 0.05)
    prior = MarsPrior(max_terms=0, intercept_variance=2.0)
    field = MarsField(jumper_for(places, prior, VARIANCE), process, process.distances(places), ranges)
    mass, means = [], []
    for km in ranges:
        basis, correction = process.basis(field.distances, km)
        covariance = 2 + basis @ basis.T + np.diag(correction)
        mass.append(stats.multivariate_t(np.zeros(13), covariance * 2 / 3, df=6).pdf(values))
        solved = np.linalg.solve(covariance, values)
        means.append([*(basis.T @ solved), (2 + solved @ values / 2) / (3 + 6.5 - 1)])
    mass = np.array(mass) / sum(mass)
    spline, index, rows = Spline.from_prior(prior, field.jumper.knots, 1.0, rng), 0, []
    for _ in range(12_000):
        index, jump = field.update(values, spline, index, rng)
        spline = jump.spline
        rows.append([*np.eye(4)[index], *jump.field, jump.variance])
    assert_means(rows, [*mass, *(mass @ means)])


def test_a_surface_is_its_hinges_and_is_level_beyond_the_data():
    ladder = Predictors.of(np.array([[0.0, 10], [5, 30], [10, 20]]))
    terms = np.zeros((2, 7), np.int64)
    terms[0, [ORDER, VARIABLE + 1, SIGN, KNOT, KNOT + 1]] = 2, 1, 1, 1, 2
    terms[1, [ORDER, SIGN]] = 1  # idle
    spline = Spline(1, terms, np.array([8.0, 99.0]), 1.0, 1.0)
    scaled = ladder.scaled(np.array([[10.0, 20], [1e6, 20], [2, 20], [7.5, 10]]))
    np.testing.assert_allclose(spline(scaled, ladder.knots), [3, 3, 1, 3])


def test_the_step_works_beside_nuts_and_a_saved_trace_predicts(tmp_path):
    import pymc as pm

    from hyetos.inference.steps.mars_model import Mars

    def truth(x):
        return 1 + 6 * np.maximum(x[:, 0] - 0.5, 0)

    rng = np.random.default_rng(3)
    x, t, new = rng.random((80, 2)), rng.standard_normal(80), rng.uniform(0.1, 0.9, (20, 2))
    y = truth(x) + 2 * t + 0.1 * rng.standard_normal(80)
    with pm.Model():
        slope = pm.Normal("slope", 0, 5)
        f = Mars("f", x, max_terms=6, variance=(2.0, 0.02))
        pm.Normal("y", f.surface + slope * t, f.variance**0.5, observed=y)
        quick = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "compute_convergence_checks": False, "progressbar": False}
        idata = pm.sample(100, tune=100, chains=1, step=f.step(y - slope * t), random_seed=1, **quick)
        with pytest.raises(InputError, match="own variables"):
            f.step(y - f.surface)
        with pytest.raises(InputError, match="finite"):
            Mars("g", [[np.nan]])
    posterior, statistics = idata["posterior"], idata["sample_stats"]
    assert posterior["slope"].mean() == pytest.approx(2, abs=0.04)  # 3.5 standard errors
    assert (posterior["f_active"].sum("f_term") == posterior["f_count"]).all() and posterior["f_count"].std() > 0
    assert "tree_depth" in statistics
    assert all(0 < statistics[f"f_{move}_rate"].mean() < 1 for move in ("birth", "death", "change"))
    posterior.to_dataset().to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    surface = f.predict({"posterior": xr.load_dataset(tmp_path / "trace.nc", engine="h5netcdf")}, new)
    np.testing.assert_allclose(surface.mean(axis=(0, 1)), truth(new), atol=0.15)
