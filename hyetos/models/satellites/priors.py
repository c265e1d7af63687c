"""The default priors of both forms, and those that the samplers implement."""

import numpy as np

from hyetos.inference.priors import Prior, Quantity

LOG_VARIANCE = Quantity("the variance of the reference's log amounts")
FIELD_SD = Quantity("√sill")
NO_BIAS = Quantity("no bias")
BIAS_SD = Quantity("2 for level and offset; 0.5 for slope and gain")
NOISE_SHAPE = Quantity("3 for gauges; else 2, raised beside gauges if smooth")
NOISE_SCALE = Quantity("0.1 for gauges; else 0.3, raised likewise")

KERNEL_PRIORS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("sill", "noise_variance", "amount_scale", "occurrence_scale"), ("InverseGamma",)),
    **dict.fromkeys(("coupling", "bias", "occurrence_intercept"), ("Normal",)),
    **dict.fromkeys(("amount_count", "occurrence_count"), ("Poisson",)),
}
JUMP_PRIORS = ("amount_count", "occurrence_count", "amount_intercept", "occurrence_intercept")  # in its ratios


def default_priors(published: bool, mean_terms: float, max_terms: int) -> dict[str, Prior]:
    if published:
        sill = noise = scale = Prior("InverseGamma", alpha=2, beta=4)
        coupling, bias, intercept_sd = Prior("Normal", mu=0, sigma=10), Prior("Normal", mu=NO_BIAS, sigma=10), 10
    else:
        sill = Prior("InverseGamma", alpha=3, beta=2 * LOG_VARIANCE)
        noise = Prior("InverseGamma", alpha=NOISE_SHAPE, beta=NOISE_SCALE)
        # A heavy tail on the scale admits steep terms in corners, which trap chains and run wild in gaps.
        scale = Prior("InverseGamma", alpha=20, beta=100)
        coupling, bias, intercept_sd = Prior("Normal", mu=1.5, sigma=1), Prior("Normal", mu=NO_BIAS, sigma=BIAS_SD), 2
    priors = {
        "sill": sill,
        "coupling": coupling,
        "bias": bias,
        "noise_variance": noise,
        "amount_intercept": Prior("Normal", mu=0, sigma=intercept_sd * FIELD_SD),
        "occurrence_intercept": Prior("Normal", mu=0, sigma=intercept_sd),
    }
    count = Prior("Poisson", mu=mean_terms)
    terms = {"amount_count": count, "occurrence_count": count, "amount_scale": scale, "occurrence_scale": scale}
    return priors | (terms if max_terms else {})


def kernel_takes(name: str, prior: Prior) -> bool:
    centred = name != "occurrence_intercept" or np.all(prior.arguments.get("mu") == 0)
    shaped = prior.is_scalar or name in ("bias", "noise_variance")
    return bool(prior.kind in KERNEL_PRIORS.get(name, ()) and shaped and centred)
