"""Checks that tie a kernel to its PyMC declaration."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor


def declared_log_density(model):
    """The declaration's log density as a function of untransformed values by name."""
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    values = plain.value_vars
    compiled = pytensor.function(values, plain.logp(), mode="FAST_COMPILE")
    return lambda state: float(compiled(*(state[value.name] for value in values)))


def assert_same_posterior(first, second, names, tolerance=4.5):
    """Quartiles agree within Monte Carlo error. They, unlike means, exist for every posterior."""
    for name in names:
        for level in (0.25, 0.5, 0.75):
            cut = first[name].quantile(level, ["chain", "draw"]).drop_vars("quantile")
            below = [(draws[name] <= cut).astype(float).rename("below").to_dataset() for draws in (first, second)]
            error = np.hypot(*(az.mcse(share, method="mean")["below"] for share in below))
            gap = (below[0].mean(["chain", "draw"]) - below[1].mean(["chain", "draw"]))["below"]
            assert (abs(gap) < tolerance * error).all(), f"{name} at {level}: {gap.values} ± {error.values}"
