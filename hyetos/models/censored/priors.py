"""The censored field's priors, and how its sampler holds them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from hyetos.errors import InputError
from hyetos.inference.priors import Prior, Quantity
from hyetos.inference.sampling import State, Trace

EXTENT, SPREAD = Quantity("the network's extent"), Quantity("the spread of the transformed readings")
BETA_MEAN, BETA_SD = Quantity("near 1 for the grids' rain together"), Quantity("a width for each term")
SHIFT_SD = Quantity("1.5 cells, or km for finer cells")

# In the order of the sampler's θ, which ν follows.
PRIORS = {
    "range_km": Prior("LogNormal", mu=(0.3 * EXTENT).log(), sigma=1.0),
    "nugget": Prior("LogNormal", mu=float(np.log(0.1)), sigma=1.2),
    "anisotropy": Prior("Normal", mu=0.0, sigma=0.4),
    "smoothness": Prior("LogitNormal", mu=0.0, sigma=1.5),
    "broad_share": Prior("LogitNormal", mu=-1.0, sigma=1.2),
    "power": Prior("LogitNormal", mu=0.0, sigma=0.4),
    "shift": Prior("Normal", mu=0.0, sigma=SHIFT_SD),
    "sd": Prior("LogNormal", mu=SPREAD.log(), sigma=0.8),
    "beta": Prior("Normal", mu=BETA_MEAN, sigma=BETA_SD),
    # Many sources set the nugget. A gauge, which reads one point in whole tips, need not be as precise as they say.
    "gauge_error": Prior("LogNormal", mu=0.4, sigma=0.6),
    "personal_factor": Prior("LogNormal", mu=0.0, sigma=0.2),
    "personal_floor": Prior("Normal", mu=0.0, sigma=0.2),
    "personal_error": Prior("LogNormal", mu=0.5, sigma=0.7),
    "personal_false_zero": Prior("LogitNormal", mu=-3.0, sigma=1.0),
    "personal_spell": Prior("Normal", mu=2.0, sigma=0.7),
    "link_factor": Prior("LogNormal", mu=0.0, sigma=0.3),
    "link_factor_power": Prior("Normal", mu=0.0, sigma=0.15),
    "link_floor": Prior("Normal", mu=0.0, sigma=0.2),
    "link_error": Prior("LogNormal", mu=0.5, sigma=0.7),
    "link_error_power": Prior("Normal", mu=-0.3, sigma=0.3),
    "link_false_zero": Prior("LogitNormal", mu=-3.5, sigma=1.0),
    "growth": Prior("Normal", mu=0.0, sigma=0.4),
    "nu": Prior("PCDegreesOfFreedom", upper=10.0, alpha=0.5),
}
_LINKS = {"Normal": (np.asarray, np.asarray), "LogNormal": (np.exp, np.log), "LogitNormal": (expit, logit)}


class Parameter(NamedTuple):
    """A named block of θ, which is normal on the scale of its prior's `family`."""

    name: str
    family: str
    mean: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, name: str, prior: Prior, shape: tuple[int, ...]) -> "Parameter":
        try:
            mean, sd = (np.broadcast_to(np.asarray(prior[key], float), shape) for key in ("mu", "sigma"))
        except ValueError:
            raise InputError(f"The prior of {name}, {prior}, does not have its shape, {shape}.") from None
        return cls(name, prior.family, mean, sd)

    def natural(self, free: np.ndarray) -> np.ndarray:
        return _LINKS[self.family][0](free)

    def free(self, natural: np.ndarray) -> np.ndarray:
        return _LINKS[self.family][1](natural)


def theta_of(parameters: Sequence[Parameter], state: State) -> np.ndarray:
    return np.concatenate([np.ravel(p.free(np.asarray(state[p.name], float))) for p in parameters])


def named(parameters: Sequence[Parameter], thetas: np.ndarray) -> Trace:
    """The inverse of `theta_of`, along the last axis."""
    edges = np.cumsum([p.mean.size for p in parameters])[:-1]
    return {
        p.name: p.natural(block).reshape((*thetas.shape[:-1], *p.mean.shape))
        for p, block in zip(parameters, np.split(thetas, edges, axis=-1), strict=True)
    }
