"""Any kernel as a PyMC step method."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.replace import clone_replace

from hyetos.errors import InputError
from hyetos.inference.sampling import Kernel


class KernelStep(BlockedStep):
    """Updates `vars` with a kernel under `pm.sample(step=...)`; PyMC gives any other variables to NUTS.

    The kernel sees the untransformed values of all free variables, by name.
    """

    name = "hyetos_kernel"

    def __new__(cls, vars: Any, kernel: Kernel, **kwargs: Any) -> "KernelStep":
        step = super().__new__(cls, vars, kernel, **kwargs)
        step.stats_dtypes = [dict.fromkeys(kernel.stat_names, np.float64)]
        step.stats_dtypes_shapes = {name: (np.float64, []) for name in kernel.stat_names}
        return step

    def __init__(self, vars: Any, kernel: Kernel, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.kernel, self.rng, self.tune = kernel, get_random_generator(rng), True
        self._names = [rv.name for rv in model.free_RVs]
        self._value_names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
        self._constrain = _compile(
            [model.rvs_to_values[rv] for rv in model.free_RVs], model.replace_rvs_by_values(model.free_RVs)
        )
        natural = {rv: rv.type() for rv in model.free_RVs}
        forward = []
        for value in self.vars:
            rv = model.values_to_rvs[value]
            transform = model.rvs_to_transforms[rv]
            forward.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        self._unconstrain = _compile(list(natural.values()), clone_replace(forward, natural))
        self._data = {data: data.get_value() for data in model.data_vars if hasattr(data, "get_value")}
        self.kernel.start(self.rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        for data, value in self._data.items():
            if not np.array_equal(data.get_value(), value, equal_nan=True):
                raise InputError(f"{data.name!r} was changed after this step method was made. Make the step again.")
        self.rng, self.tune = get_random_generator(rng, copy=False), tune > 0
        self.kernel.start(self.rng)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        values = self._constrain(*(point[name] for name in self._value_names))
        state = dict(zip(self._names, values, strict=True))
        moved, stats = self.kernel.sweep(state, self.rng, self.tune)
        updates = self._unconstrain(*(np.asarray(moved.get(name, state[name])) for name in self._names))
        changed = {var.name: np.array(value) for var, value in zip(self.vars, updates, strict=True)}
        return {**point, **changed}, [stats]


def _compile(inputs: list[Any], outputs: list[Any]) -> Any:
    # The transforms are a few element-wise operations, which are not worth a compiler's time.
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore", allow_input_downcast=True)
