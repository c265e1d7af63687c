"""Reversible jump for the terms and the range, with NUTS on the continuous parameters.

A jump integrates out the weights of a surface and the field at the knots, and then draws them anew. It holds y and
every other parameter, so those may have any prior.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hyetos.inference.distributions.mars import Spline
from hyetos.inference.sampling import Groups, Kernel, Sampling, State, Stats, sample_model
from hyetos.inference.steps.reversible_jump import KNOWN_VARIANCE, MOVES, Errors, Jumper
from hyetos.models.satellites.sampler.conjugate import draw_latents
from hyetos.models.satellites.sampler.kernel import SURFACES, HurdleKernel, Parameters
from hyetos.models.satellites.sampler.readings import GAIN, OFFSET

_ROUNDS, _MOVES = 6, 10
_DEEPEST_TREE, _TARGET_ACCEPTANCE = 7, 0.98
_PARTS = ("count", "order", "variable", "sign", "knot", "coefficient", "intercept")
JUMPING = ("range_index", "knot_field", *(f"{surface}_{part}" for surface in SURFACES for part in _PARTS))


class JumpKernel(Kernel):
    """Moves the `JUMPING` variables. Of the priors of the `whole` kernel it uses the counts' and the intercepts'."""

    stat_names = tuple(f"{name}_{move}_rate" for name in SURFACES for move in MOVES)

    def __init__(self, whole: HurdleKernel) -> None:
        self._readings, self._places = whole.readings, whole.places
        priors = whole.prior.amount, whole.prior.occurrence
        amount, self._occurrence = (Jumper(*whole.places, prior, KNOWN_VARIANCE, _MOVES) for prior in priors)
        self._field = replace(whole.field, jumper=amount)

    def start(self, rng: np.random.Generator) -> State:
        return {}

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, Stats]:
        now, values, readings = Parameters.from_state(state), np.asarray(state["log_rain"], float), self._readings
        sd, table, tallies = np.sqrt(now.sill), now.table, np.zeros((2, len(self.stat_names)))
        offset, gain = table[readings.sensor, OFFSET], table[readings.sensor, GAIN]
        weights = np.bincount(readings.site, gain**2) + 1e-12
        for _ in range(_ROUNDS):
            now.range_index, amount = self._field.update(values / sd, _times(now.amount, 1 / sd), now.range_index, rng)
            now.amount, now.field = _times(_at_scale(amount.spline, now.amount.scale), sd), amount.field * sd

            latent = draw_latents(readings, table, now.occurrence(*self._places) + now.coupling * values, rng)
            response = np.bincount(readings.site, gain * (latent - offset)) / weights - now.coupling * values
            occurrence = self._occurrence(now.occurrence, response, Errors.independent(weights), rng)
            now.occurrence = _at_scale(occurrence.spline, now.occurrence.scale)
            rates = np.concatenate([amount.acceptance, occurrence.acceptance])
            tallies += np.isfinite(rates), np.fmax(rates, 0)
        rates = tallies[1] / np.where(tallies[0], tallies[0], np.nan)
        return now.to_state() | {"log_rain": values}, dict(zip(self.stat_names, rates, strict=True))


def _times(spline: Spline, factor: float) -> Spline:
    return replace(spline, coefficients=spline.coefficients * factor, intercept=spline.intercept * factor)


def _at_scale(spline: Spline, scale: float) -> Spline:
    """Undo the conjugate draw of the scale with which a jump ends. The idle coefficients follow it."""
    spline.coefficients[spline.count :] *= np.sqrt(scale / spline.scale)
    return replace(spline, scale=scale)


def sample_beside_nuts(model: Any, whole: HurdleKernel, sampling: Sampling, own_priors: set[str]) -> Groups:
    """The variables with `own_priors`, which may be bounded, start where PyMC puts them."""
    import pymc as pm

    from hyetos.inference.steps.kernel_step import KernelStep

    # The step leaves y alone, but not its score, which is what a point holds.
    moved = [rv for rv in model.free_RVs if rv.name in (*JUMPING, "log_rain")]
    continuous = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
    nuts = pm.NUTS(
        continuous, model=model, target_accept=_TARGET_ACCEPTANCE, max_treedepth=_DEEPEST_TREE, early_max_treedepth=5
    )
    names = {rv.name for rv in model.free_RVs} - own_priors
    starts = [{k: v for k, v in whole.start(rng).items() if k in names} for rng in sampling.generators()]
    return sample_model(
        model, sampling, step=[KernelStep(moved, JumpKernel(whole), model=model), nuts], initvals=starts
    )
