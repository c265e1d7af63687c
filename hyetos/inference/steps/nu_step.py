"""A random walk for the degrees of freedom of a Student t, as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

_TARGET_ACCEPTANCE = 0.44
_WALKS_PER_STEP = 3


class NuStep(BlockedStep):
    """Updates degrees of freedom ν > 2 by a normal walk on log(ν − 2), whose scale adapts while tuning.

    The walk is not symmetric in ν: its Hastings ratio is (ν′ − 2) / (ν − 2). A variable with a transform is walked
    on that scale, which for `PCDegreesOfFreedom` is the same one. PyMC gives the other variables to NUTS.

    Parameters
    ----------
    vars
        The variables to update.
    model, rng, compile_kwargs
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     nu = hy.inference.PCDegreesOfFreedom("nu", upper=10, alpha=0.5)
    ...     errors = pm.StudentT("errors", nu, observed=[0.1, -0.4, 6.0])
    ...     idata = pm.sample(100, tune=100, chains=1, step=hy.inference.NuStep([nu]), progressbar=False)
    >>> bool(idata["posterior"]["nu"].min() > 2)
    True
    """

    name = "hyetos_nu"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"nu_accepted": (np.float64, [])}

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None, compile_kwargs: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        self._natural = {v.name: model.rvs_to_transforms[model.values_to_rvs[v]] is None for v in self.vars}
        terms = [term.sum() for term in model.logp(sum=False) if set(self.vars) & set(ancestors([term]))]
        self._logp = model.compile_fn(
            pt.sum(terms), inputs=model.value_vars, on_unused_input="ignore", **(compile_kwargs or {})
        )
        self.setup_chain(get_random_generator(rng), 1, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng, self.tune, self._tuned = get_random_generator(rng, copy=False), tune > 0, 0
        self._scales: dict[tuple[str, tuple[int, ...]], float] = {}

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        entries = [(name, index) for name in self._natural for index in np.ndindex(np.shape(point[name]))]
        current, acceptances = self._logp(point), []
        self._tuned += self.tune
        for name, index in entries * _WALKS_PER_STEP:
            scale = self._scales.get((name, index), 1.0)
            jump, value = scale * self.rng.standard_normal(), np.array(point[name])
            value[index] = 2 + (value[index] - 2) * np.exp(jump) if self._natural[name] else value[index] + jump
            proposed = self._logp({**point, name: value})
            log_ratio = proposed - current + (jump if self._natural[name] else 0)
            acceptances.append(0.0 if np.isnan(log_ratio) else np.exp(min(log_ratio, 0)))
            if self.rng.random() < acceptances[-1]:
                point, current = {**point, name: value}, proposed
            if self.tune:
                self._scales[name, index] = scale * np.exp((acceptances[-1] - _TARGET_ACCEPTANCE) / self._tuned**0.6)
        return point, [{"nu_accepted": float(np.mean(acceptances))}]
