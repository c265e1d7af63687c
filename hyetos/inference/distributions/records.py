"""A PyMC distribution as a record of its family and numbers."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from hyetos.errors import InputError

_RENAMED = {
    "InvGamma": "InverseGamma",
    "WeibullBeta": "Weibull",
    "TruncatedNormal": "Normal",
    "_DegreesOfFreedom": "PCDegreesOfFreedom",
}


def record_of(distribution: Any, families: dict[str, str]) -> dict[str, Any]:
    """`families` gives the arguments of each family that may be recorded."""
    node = distribution.owner
    if node is None or not isinstance(node.op, RandomVariable | SymbolicRandomVariable):
        raise InputError("It is not a distribution. Give one such as pm.LogNormal.dist(3, 0.5)")
    operator = type(node.op).__name__.removesuffix("RV")
    family = _RENAMED.get(operator, operator)
    if family == "Truncated":
        base = node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
        return record_of(base, families) | _bounds(node.inputs[-2:])
    if family not in families:
        raise InputError(
            f"A {family} cannot be saved as data. Declare it in a subclass, or choose from: {', '.join(families)}"
        )
    parameters = list(node.op.dist_params(node))
    if family == "Mixture":
        if len(parameters) < 3:
            raise InputError("Give the components of a Mixture as a list")
        parts = [record_of(part, families) for part in parameters[1:]]
        return {"family": family, "w": _numbers(parameters[0]), "comp_dists": parts}
    values = parameters[1:] if family == "HalfNormal" else parameters  # which starts with a location of zero
    names = families[family].replace("+", "").split()
    record = {name: _numbers(value) for name, value in zip(names, values, strict=False)}
    if family == "Gamma":  # which holds a scale
        record["beta"] = (1 / np.array(record["beta"])).tolist()
    return {"family": family, **record, **(_bounds(parameters[-2:]) if operator == "TruncatedNormal" else {})}


def _bounds(pair: list[Any]) -> dict[str, Any]:
    bounds = dict(zip(("lower", "upper"), map(_numbers, pair), strict=True))
    return {name: bound for name, bound in bounds.items() if not np.isinf(bound).all()}


def _numbers(parameter: Any) -> Any:
    if any(isinstance(source.type, RandomType) for source in ancestors([parameter])):
        raise InputError("Its arguments must be numbers. Declare a hierarchical prior in a subclass")
    values = np.asarray(parameter.eval(mode="FAST_COMPILE"))
    return values.item() if values.size == 1 else values.tolist()
