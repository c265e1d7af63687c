"""A normal variable that samplers see as its standard score, so that it makes no funnel with its parents."""

from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Standardised(Transform):
    """For `pm.Normal(..., transform=Standardised())`. The trace holds the variable itself."""

    name = "score"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)
