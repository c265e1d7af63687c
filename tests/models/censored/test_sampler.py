import numpy as np
import pytest
from scipy import stats

import hyetos as hy
from hyetos.datasets.storm import simulate_storm
from hyetos.models.censored.priors import named
from hyetos.models.censored.sampler import density
from hyetos.models.censored.sampler.problem import AMPLITUDE, TREND, UNREAD, alone
from tests.geweke import assert_keeps_joint
from tests.models.censored.simulation import design_for, prior_draw, readings_given, with_sources
from tests.oracles import declared_log_density

SMALL = simulate_storm(4, gauges=14, cells=20).scene
LARGE = simulate_storm(4, gauges=70, cells=40).scene
MIXED = with_sources(SMALL, personal=4, links=5)


def settled(design, seed):
    """The compiled state after a few sweeps, its position, and the log density as a function of one."""
    kernel, problem, rng = design.kernel, design.problem, np.random.default_rng(seed)
    state, context = kernel.start(rng), alone(design.order.size)
    for _ in range(10):
        state, _ = kernel.sweep(state, rng, True)
    chain, work = kernel.unpack(state, rng)
    density.refresh(problem, context, chain, work, True)
    work.sites[density.SCATTER] = rng.standard_normal(design.order.size)
    position = density.position_of(problem, context, chain, work)
    return chain, work, position, lambda at: density.log_density(problem, context, at, chain, work, True)


def slopes(function, at, step=2e-3):
    return np.array([(function(at + nudge) - function(at - nudge)) / (2 * step) for nudge in step * np.eye(at.size)])


@pytest.mark.parametrize(
    "scene", [SMALL, hy.Scene(SMALL.gauges), MIXED], ids=["radar and terrain", "gauges alone", "sources"]
)
def test_the_trajectories_follow_the_declared_density(scene):
    model = hy.CensoredField()
    design, declared, gaps = model.design(scene), declared_log_density(model.build(scene)), []
    wet, back = design.problem.uncensored, np.argsort(design.order)
    assert 0 < wet < 14
    for seed in range(5):
        chain, work, position, log_density = settled(design, seed)

        def natural(at, chain=chain, work=work, log_density=log_density):
            """What a position and the scatters stand for: θ, ν, the field, the errors' variances and the dry errors."""
            work.sites[density.SCATTER] = at[-14:]
            log_density(at[:-14])
            variance = [density.root_of(each, 1 + np.exp(chain.tail[0]) / 2) ** -3 for each in at[-14:]]
            theta = [np.ravel(values) for values in named(design.parameters, chain.theta).values()]
            return np.concatenate([*theta, 2 + np.exp(chain.tail), chain.field, variance, chain.errors[wet:]])

        whole = np.append(position, work.sites[density.SCATTER])
        log_jacobian = np.linalg.slogdet(slopes(natural, whole, 5e-4))[1]
        values = natural(whole)
        variance, state = values[chain.theta.size + 15 :][:14], named(design.parameters, chain.theta)
        state |= {"nu": values[chain.theta.size], "field": chain.field[back], "error_variance": variance[back]}
        # The declaration has integrated out each error, and where in its interval a reading lies.
        trend, amplitude = work.drift[[TREND, AMPLITUDE], :14].astype(float)
        _, log_factor, own_scale, log_odds = work.traits[:, :14].astype(float)
        power, scale, factor = state["power"], amplitude * np.sqrt(state["nugget"]) * own_scale, np.exp(log_factor)
        bounds = ((np.array([design.problem.lower, design.problem.upper]) / factor) ** power - 1) / power
        bounds[0, wet:] = -np.inf
        low, high = (bounds - trend - amplitude * chain.field) / (scale * np.sqrt(variance))
        mass = np.where(low > 0, stats.norm.sf(low) - stats.norm.sf(high), stats.norm.cdf(high) - stats.norm.cdf(low))
        mass[wet:] += np.exp(log_odds[wet:])
        given = (stats.norm.logpdf(chain.errors, 0, np.sqrt(variance)) - np.log(mass)).sum()
        given += np.log(chain.values ** (power - 1) / factor**power / scale)[:wet].sum()
        given += log_odds[chain.values == UNREAD].sum()
        gaps.append(log_density(position) - log_jacobian - given - declared(state))
    assert np.ptp(gaps) < 0.01  # the Jacobian is by differences in single precision


@pytest.mark.parametrize(
    "scene", [SMALL, LARGE, MIXED, with_sources(LARGE, 15, 30)], ids=["exact", "neighbours", "links", "many links"]
)
def test_the_gradient_is_that_of_the_density_and_a_position_gives_back_its_state(scene):
    design = hy.CensoredField().design(scene)
    chain, work, position, log_density = settled(design, 1)
    before, gradient = np.append(chain.field, chain.errors), np.empty(position.size)
    log_density(position)
    np.testing.assert_allclose(np.append(chain.field, chain.errors), before, atol=1e-4)
    density.set_gradient(design.problem, position, chain, work, gradient)
    np.testing.assert_allclose(gradient, slopes(log_density, position), atol=0.03, rtol=0.01)


@pytest.mark.parametrize("others", [0, 3], ids=["gauges", "sources"])
def test_the_moves_keep_the_joint_distribution(others):
    scene = hy.Scene(SMALL.gauges.isel(station=slice(8)), SMALL.grids)
    template = hy.CensoredField().design(with_sources(scene, others, others) if others else scene)

    def move(state, readings, rng):
        kernel = design_for(template, readings).kernel
        trace, _ = kernel._advance(*kernel.unpack(state, rng), 8, False, rng)
        return {name: trace[name][-1] for name in state}

    def watch(state, readings):
        return state | {"agreement": np.sqrt(readings) @ state["field"] / (1 + np.sqrt(readings).sum())}

    draw, simulate = (lambda rng: prior_draw(template, rng)), (lambda *given: readings_given(template, *given))
    assert_keeps_joint(draw, simulate, move, watch=watch, chains=300, steps=3)
