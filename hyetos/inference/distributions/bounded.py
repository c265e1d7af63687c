"""A prior between bounds, which a kernel and a declaration can share."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Bounded:
    """A positive parameter's prior: lognormal between bounds, or uniform if it has no median."""

    lower: float
    upper: float
    median: float | None = None
    log_sd: float = 1.0

    def log_density_of_log(self, log_value: np.ndarray) -> np.ndarray:
        return log_value if self.median is None else -0.5 * ((log_value - np.log(self.median)) / self.log_sd) ** 2

    def declare(self, name: str) -> Any:
        import pymc as pm

        if self.median is None:
            return pm.Uniform(name, self.lower, self.upper)
        return pm.Truncated(name, pm.LogNormal.dist(np.log(self.median), self.log_sd), self.lower, self.upper)
