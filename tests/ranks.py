"""The check behind simulation-based calibration (Talts et al. 2018)."""

import numpy as np
from scipy import stats

FALSE_ALARM_RATE = 0.01


def uniformity(ranks, draws):
    """The p-value of each parameter's ranks (0 to `draws`) being uniform: location, spread and shape."""
    rng, p_values = np.random.default_rng(0), {}
    for name, values in ranks.items():
        uniform = (np.asarray(values) + rng.random(len(values))) / (draws + 1)
        tests = [stats.kstest(u, "uniform").pvalue for u in (uniform, 2 * np.abs(uniform - 0.5))]
        p_values[name] = min(1.0, 2 * min(tests))
    return p_values


def assert_uniform(ranks, draws):
    """`ranks` maps each parameter to the counts of nearly independent posterior draws below the truth."""
    p_values = uniformity(ranks, draws)
    print({name: round(float(p), 3) for name, p in p_values.items()})
    assert min(p_values.values()) > FALSE_ALARM_RATE / len(p_values), p_values
