"""The prior of a positive parameter, as the kernels that walk on its logarithm take it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

if TYPE_CHECKING:
    from hyetos.inference.priors import Prior

BOUNDED_KINDS = ("LogNormal", "Truncated LogNormal", "Uniform")
_LOWEST, _HIGHEST = -18.0, 18.0  # logs beyond which a covariance matrix is singular or no longer changes


@dataclass(frozen=True)
class Bounded:
    """Lognormal between bounds, or uniform if it has no median. The bounds may be zero and infinity."""

    lower: float
    upper: float
    median: float | None = None
    log_sd: float = 1.0

    @classmethod
    def of(cls, prior: "Prior") -> Self:
        """From one of the `BOUNDED_KINDS`."""
        bounds = prior.arguments.get("lower", 0.0), prior.arguments.get("upper", np.inf)
        return cls(*bounds) if prior.family == "Uniform" else cls(*bounds, np.exp(prior["mu"]), prior["sigma"])

    def log_bounds(self, reach: float = np.inf) -> tuple[float, float]:
        """The logs of the bounds. An open end is put `reach` prior sds away."""
        low = np.log(self.lower) if self.lower > 0 else -np.inf
        high = np.log(self.upper)
        centre = np.clip(np.log(self.median or self.upper), low, high)
        width = reach * (self.log_sd if self.median else 2.0)
        ends = np.clip([centre - width, centre + width], min(centre - 1, _LOWEST), max(centre + 1, _HIGHEST))
        return (low if self.lower > 0 else ends[0]), (high if self.upper < np.inf else ends[1])

    def dispersed(self, rng: np.random.Generator) -> float:
        """A start for a chain: within the bounds, and within one sd of the median if that is."""
        low, high = self.log_bounds(reach=1)
        centre = np.clip(np.log(self.median or self.upper), low, high)
        return float(np.exp(rng.uniform(max(low, centre - self.log_sd), min(high, centre + self.log_sd))))

    def log_density_of_log(self, log_value: Any) -> Any:
        return log_value if self.median is None else -0.5 * ((log_value - np.log(self.median)) / self.log_sd) ** 2
