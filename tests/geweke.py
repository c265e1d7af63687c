"""A joint-distribution test of a sampler's real moves (Geweke 2004).

Draw parameters from the prior and data given them. A move that leaves the posterior alone, and a fresh draw of the
data, both keep that joint distribution. So many short chains end as they began, however slowly they mix.
"""

import numpy as np
from scipy import stats

LIMIT = 4.0  # standard errors: one false alarm in 300 runs of 50 statistics


def drifts(prior, simulate, move, *, chains=200, steps=5, watch=None, seed=0):
    """How far each quantity's location and spread moved from the chains' starts to their ends, in standard errors.

    `prior(rng)` gives a state, a dict of arrays; `simulate(state, rng)` data; and `move(state, data, rng)` the next
    state. Write the first two without the sampler's code, hold priors that scale with the data fixed, and do not
    tune. `watch(state, data)` gives the quantities by name, by default the state. Add one that joins state and data,
    such as a sum of squared residuals: a move that ignores the data keeps the prior too.
    """
    watch = watch or (lambda state, data: state)
    starts, ends = [], []
    for rng in np.random.default_rng(seed).spawn(chains):
        state = prior(rng)
        data = simulate(state, rng)
        starts.append({name: np.array(value, float) for name, value in watch(state, data).items()})
        for step in range(steps):
            data = simulate(state, rng) if step else data
            state = move(state, data, rng)
        ends.append({name: np.array(value, float) for name, value in watch(state, data).items()})
    found = {}
    for name in starts[0]:
        values = np.reshape([row[name] for row in starts + ends], (2 * chains, -1))
        assert np.isfinite(values).all(), f"{name} is not finite"
        assert not np.array_equal(values[:chains], values[chains:]), f"{name} never moved"
        # Ranks have moments whatever the prior's tails.
        scores = stats.norm.ppf(stats.rankdata(values, axis=0) / (2 * chains + 1))
        for kind, statistic in {"location": scores, "spread": np.abs(scores)}.items():
            change = statistic[chains:] - statistic[:chains]
            z = change.mean(axis=0) / np.maximum(change.std(axis=0, ddof=1), 1e-12) * np.sqrt(chains)
            found[f"{name} {kind}"] = round(float(z[np.abs(z).argmax()]), 2)
    return found


def assert_keeps_joint(prior, simulate, move, **options):
    """Takes the arguments of `drifts`. A broken move fails with "drifted"."""
    found = drifts(prior, simulate, move, **options)
    print(found)
    assert max(map(abs, found.values())) < LIMIT, f"drifted: {found}"
