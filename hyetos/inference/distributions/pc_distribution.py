"""The penalised-complexity prior for ν as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval, _default_transform
from pytensor.tensor.random.op import RandomVariable

from hyetos.inference.distributions import pc_prior


class _DegreesOfFreedomRV(RandomVariable):
    name = "pc_degrees_of_freedom"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name = ("PCDegreesOfFreedom", r"\operatorname{PC}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, upper: Any, alpha: Any, size: Any) -> np.ndarray:
        return np.asarray(pc_prior.quantile(rng.random(size), np.asarray(upper).item(), np.asarray(alpha).item()))


def _constants(*parameters: Any) -> list[float]:
    return [float(pt.get_underlying_scalar_constant_value(parameter)) for parameter in parameters]


class PCDegreesOfFreedom(Continuous):
    """Degrees of freedom ν > 2 of a Student t, shrunk towards the normal (Simpson et al. 2014).

    The numbers `upper` and `alpha` state that P(ν < upper) = alpha. It is sampled as log(ν − 2).

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     nu = hy.inference.PCDegreesOfFreedom("nu", upper=10, alpha=0.5)
    >>> model.value_vars[0].ndim
    0
    """

    rv_op = _DegreesOfFreedomRV()

    @classmethod
    def dist(cls, upper: float = 10, alpha: float = 0.5, **kwargs: Any) -> Any:
        pc_prior.rate(upper, alpha)
        return super().dist([np.float64(upper), np.float64(alpha)], **kwargs)

    def support_point(rv: Any, size: Any, upper: Any, alpha: Any) -> Any:
        median = pt.as_tensor(pc_prior.quantile(0.5, *_constants(upper, alpha)))
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Any, upper: Any, alpha: Any) -> Any:
        return pc_prior.log_density(value, *_constants(upper, alpha), xp=pt)

    def logcdf(value: Any, upper: Any, alpha: Any) -> Any:
        return pc_prior.log_cdf(value, *_constants(upper, alpha), xp=pt)


@_default_transform.register(PCDegreesOfFreedom)
def _log_excess(op: Any, rv: Any) -> Interval:
    return Interval(lower=2.0, upper=None)
