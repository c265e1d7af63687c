"""The default priors of both forms. `Design` gives the figures that they depend on."""

from hyetos.inference.priors import Prior, Quantity

# A few wet gauges cannot rule out huge variances, so the prior must.
ERROR_SHAPE = Quantity("2 + 40 / (1 + wet gauges)²")
ERROR_SCALE = Quantity("(alpha − 1) × the variance of the input's held-out errors")
LOG_VARIANCE = Quantity("the α₀ that gives a mean cell a tenth of the held-out errors' variance")
SLOPE = Quantity("(typical depth of rain)^−½")
# Dry ground is flat whatever τ² is. Unless it also adds to the prior, it shrinks τ² until a storm passes for error.
FIELD_SHAPE, FIELD_SCALE = Quantity("2 + dry cells"), Quantity("1 + dry cells")
HALF_MSE = Quantity("half the MSE of the gauges regressed on the input")
DIFFUSE_SHAPE, DIFFUSE_SCALE = Quantity("2 + (MSE / 2)² / 100"), Quantity("(alpha − 1) × MSE / 2")


def default_priors(local: bool, input_t: bool, gauge_errors: str) -> dict[str, Prior]:
    if local:
        priors = {
            "field_variance": Prior("InverseGamma", alpha=FIELD_SHAPE, beta=FIELD_SCALE),
            "alpha0": Prior("Normal", mu=LOG_VARIANCE, sigma=1),
            "alpha1": Prior("Normal", mu=SLOPE, sigma=SLOPE / 4),
            "support_variance": Prior("InverseGamma", alpha=ERROR_SHAPE, beta=ERROR_SCALE),
            "gauge_variance": Prior("InverseGamma", alpha=ERROR_SHAPE, beta=ERROR_SCALE / 10),
        }
    else:
        diffuse = Prior("InverseGamma", alpha=DIFFUSE_SHAPE, beta=DIFFUSE_SCALE)
        # The thesis's 1/σ² has no posterior, so it is cut off far below any variance that matters.
        reciprocal = Prior("InverseGamma", alpha=1e-3, beta=1e-6 * HALF_MSE)
        priors = {
            "field_variance": Prior("InverseGamma", alpha=2, beta=1),
            "alpha0": Prior("Normal", mu=0, sigma=1),
            "alpha1": Prior("Normal", mu=0, sigma=1),
            "support_variance": diffuse,
            "gauge_variance": reciprocal if gauge_errors == "joint" else diffuse,
        }
    tails = {"input_nu": input_t, "gauge_nu": gauge_errors != "normal"}
    return priors | {name: Prior("PCDegreesOfFreedom", upper=10, alpha=0.5) for name, heavy in tails.items() if heavy}
