"""The penalised-complexity prior for the degrees of freedom ν > 2 of a Student t (Simpson et al. 2014).

The distance d(ν) = √(2·KLD) from the unit-variance t to the normal is exponential, with its rate set by
P(ν < upper) = alpha. `xp` is NumPy, or `pytensor.tensor`: all is built from elementary functions, so that
every backend can compile and differentiate it.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import bernoulli

from hyetos.errors import InputError

# With x = ν/2 and g(x) = log[Γ(x + ½) / (Γ(x) √x)]:  KLD = g − (x + ½) g′ − 1/(4x) − ½ log(1 − 1/x).
# Series are in powers of 1/x. They hold from x = _SHIFT, and g's recurrence reaches the x below that.
_SHIFT = 16
_ORDER = np.arange(15.0)
_G = np.append(0, ((2**-_ORDER - 2) * bernoulli(_ORDER.size)[1:])[1:] / (_ORDER * (_ORDER + 1))[1:])
_KLD = ((1 + _ORDER) * _G)[2:] + (_ORDER * _G)[1:-1] / 2 + 0.5 / _ORDER[2:]  # from the power 2


def _series(coefficients: np.ndarray, inverse: Any) -> Any:
    return (coefficients * inverse[..., None] ** _ORDER[: coefficients.size]).sum(axis=-1)


def _distance(nu: Any, xp: Any = np) -> tuple[Any, Any]:
    """d(ν) and log|d′(ν)|."""
    half = nu / 2
    near = half < _SHIFT
    # Each branch gets an argument that is safe for it, or the unused one would spoil the gradient.
    x, far = xp.where(near, half, _SHIFT), 1 / xp.where(near, _SHIFT, half)
    shifted, steps = 1 / (x + _SHIFT), x[..., None] + np.arange(_SHIFT)
    cubic = steps * (steps + 1) * (2 * steps + 1)
    g = _series(_G, shifted) - xp.log1p(0.25 / (steps * (steps + 1))).sum(axis=-1) / 2
    slope = (0.5 / cubic).sum(axis=-1) - shifted * _series(_ORDER * _G, shifted)
    curvature = shifted**2 * _series(_ORDER * (_ORDER + 1) * _G, shifted)
    curvature -= ((3 * steps * (steps + 1) + 0.5) / cubic**2).sum(axis=-1)
    near_distance = xp.sqrt(2 * (g - (x + 0.5) * slope - 0.25 / x + xp.log(x / (x - 1)) / 2))
    near_fall = ((x + 0.5) * curvature - 0.25 / x**2 + 0.5 / (x * (x - 1))) / (2 * near_distance)
    root = xp.sqrt(2 * _series(_KLD, far))
    far_log_fall = 2 * xp.log(far) + xp.log(_series(_ORDER[2:] * _KLD, far) / (2 * root))
    return xp.where(near, near_distance, far * root), xp.where(near, xp.log(near_fall), far_log_fall)


def kld(nu: Any) -> Any:
    """The Kullback–Leibler divergence of the unit-variance t from the standard normal."""
    return _distance(np.asarray(nu, float))[0] ** 2 / 2


def rate(upper: float = 10, alpha: float = 0.5) -> float:
    """λ, the rate of the distance."""
    if not (2 < upper < np.inf and 0 < alpha < 1):
        raise InputError(f"The PC prior needs upper > 2 and 0 < alpha < 1, not upper={upper!r} and alpha={alpha!r}.")
    return _rate(float(upper), float(alpha))


@cache
def _rate(upper: float, alpha: float) -> float:
    return float(-np.log(alpha) / _distance(np.asarray(upper))[0])


def _inside(nu: Any, xp: Any) -> tuple[Any, Any]:
    """Whether ν is in the support, and a ν at which the formulas are finite."""
    nu = np.asarray(nu, float) if xp is np else nu
    inside = (nu > 2) & (nu < np.inf)
    return inside, xp.where(inside, nu, 3.0)


def log_density(nu: Any, upper: float = 10, alpha: float = 0.5, *, xp: Any = np) -> Any:
    """The log density of ν itself, −∞ for ν ≤ 2."""
    inside, safe = _inside(nu, xp)
    distance, log_fall = _distance(safe, xp)
    scale = rate(upper, alpha)
    return xp.where(inside, np.log(scale) - scale * distance + log_fall, -np.inf)[()]


def log_cdf(nu: Any, upper: float = 10, alpha: float = 0.5, *, xp: Any = np) -> Any:
    inside, safe = _inside(nu, xp)
    outside = xp.where(xp.isinf(nu) & (xp.sign(nu) > 0), 0.0, -np.inf)
    return xp.where(inside, -rate(upper, alpha) * _distance(safe, xp)[0], outside)[()]


def cdf(nu: Any, upper: float = 10, alpha: float = 0.5) -> Any:
    return np.exp(log_cdf(nu, upper, alpha))


def quantile(probability: Any, upper: float = 10, alpha: float = 0.5) -> Any:
    """The inverse of `cdf`. Applied to uniform numbers, it gives random draws."""
    probability = np.asarray(probability, float)
    if not ((probability >= 0) & (probability <= 1)).all():
        raise InputError("The PC prior's quantile needs probabilities between 0 and 1.")
    interior = (probability > 0) & (probability < 1)
    target = -np.log(np.where(interior, probability, 0.5)) / rate(upper, alpha)
    # log d is concave in log(ν − 2), so Newton's method descends steadily from this upper bound.
    excess = np.sqrt(1.5) / target
    for _ in range(40):
        distance, log_fall = _distance(2 + excess)
        step = np.log(distance / target) * distance / (np.exp(log_fall) * excess)
        previous, excess = excess, np.maximum(excess * np.exp(step), 2 * np.finfo(float).eps)
        if (np.abs(excess - previous) <= 1e-12 * (2 + excess)).all():
            break
    return np.where(interior, 2 + excess, np.where(probability == 0, 2.0, np.inf))[()]
