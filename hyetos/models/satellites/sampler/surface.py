"""A MARS surface plus a predictive process whose range has a discrete prior, given the field's values."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from hyetos.inference.distributions.mars import Spline
from hyetos.inference.steps.reversible_jump import KNOWN_VARIANCE, Errors, Jump, Jumper, Workspace
from hyetos.spatial.predictive_process import PredictiveProcess


class AtRange(NamedTuple):
    errors: Errors
    correction: np.ndarray
    half_log_determinant: float


@dataclass(frozen=True, eq=False)
class MarsField:
    """values = surface + basis @ w + N(0, σ² · correction), with w ~ N(0, σ² I) and all `ranges` equally likely."""

    jumper: Jumper
    process: PredictiveProcess
    distances: np.ndarray
    ranges: np.ndarray
    _factorised: dict[int, AtRange] = field(default_factory=dict, repr=False)

    def with_fixed_terms(self) -> Self:
        return replace(self, jumper=replace(self.jumper, moves=0))

    def at(self, index: int) -> AtRange:
        """Each range is factorised once, when a chain first comes to it."""
        if index not in self._factorised:
            basis, correction = self.process.basis(self.distances, self.ranges[index])
            errors = Errors.low_rank(1 / correction, basis)
            # Chains on threads may get here together, and must all keep the same object.
            self._factorised.setdefault(index, AtRange(errors, correction, errors.half_log_determinant()))
        return self._factorised[index]

    def update(
        self, values: np.ndarray, spline: Spline, index: int, rng: np.random.Generator, work: Workspace | None = None
    ) -> tuple[int, Jump]:
        """The range, with w and any σ² integrated out; then the terms, with the coefficients integrated out too."""
        jumper, proposal = self.jumper, index + (-2, -1, -1, 1, 1, 2)[int(6 * rng.random())]
        work, now = work or Workspace(), self.at(index)
        jumper.prepare(spline, values, now.errors, work)
        if 0 <= proposal < self.ranges.size:
            then, weights = self.at(proposal), spline.weights
            shape = jumper.variance[0] + (values.size + weights.size) / 2
            rate = 2 * jumper.variance[1] + weights**2 @ spline.precisions(jumper.prior)
            misfit = then.errors.squared_norm(values - spline(jumper.scaled, jumper.knots))
            before, known = work.squared_residual(weights), jumper.variance == KNOWN_VARIANCE
            log_ratio = (before - misfit) / 2 if known else shape * np.log((rate + before) / (rate + misfit))
            if -rng.standard_exponential() < log_ratio + now.half_log_determinant - then.half_log_determinant:
                index = proposal
                jumper.prepare(spline, values, then.errors, work)
        return index, jumper.move(spline, work, rng)
