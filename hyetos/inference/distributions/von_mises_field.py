"""The von Mises Markov random field for PyMC."""

from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from scipy.sparse import triu

from hyetos.errors import InputError
from hyetos.inference.distributions.circular_moves import NOTHING_DRY, Blocks, sweep_field
from hyetos.spatial.circular import Neighbourhood

_SWEEPS_PER_DRAW = 100


class _Wrapped(CircularTransform):
    """PyMC's own refuses a variable whose entries share one density."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value).sum(axis=-1)


def VonMisesField(name: str, places: Any, gamma: float, *, radius_km: float | None = None, **kwargs: Any) -> Any:
    """Angles in radians that agree with their neighbours (Shetiya 2005), as a variable of the current model.

        log p(W) = γ Σ_{k~l} ω_kl cos(W_k − W_l) + constant,   ω = (radius / 2)² / distance²

    The constant is unknown and depends on γ, so γ is a number and never a variable. Each random draw is the end of
    its own Markov chain of 100 sweeps.

    Parameters
    ----------
    name
        The variable's name.
    places
        (n, 2) coordinates in km.
    gamma
        γ: at 0 the angles are independent, and as it grows they become equal.
    radius_km
        Places within it are neighbours, as are those joined by a minimum spanning tree. By default, half of the
        places have ten others within it.
    kwargs
        `dims`, `observed`, `initval` and the like, as for any PyMC variable.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     angles = hy.inference.VonMisesField("angles", np.array([[0, 0], [5, 0], [0, 8]]), gamma=2)
    >>> angles.type.shape
    (3,)
    """
    if not isinstance(gamma, Real) or not 0 <= gamma < np.inf:
        raise InputError(
            f"gamma must be a fixed number, zero or more, not {gamma!r}. The field's normalising constant depends on "
            "it, so it cannot have a prior: choose it by cross-validation."
        )
    if radius_km is not None and not 0 < radius_km < np.inf:
        raise InputError(f"radius_km must be a positive number or None, not {radius_km!r}.")
    places = np.asarray(places, float)
    if places.ndim != 2 or places.shape[1] != 2 or len(places) < 2 or not np.isfinite(places).all():
        raise InputError("places must be finite (east, north) coordinates in km, of shape (n, 2) with n at least 2.")
    coupling, count = float(gamma) * Neighbourhood.of(places, radius_km).weights(), len(places)
    links = triu(coupling, format="coo")

    def logp(value: Any, zeros: Any) -> Any:
        return (links.data * pt.cos(value[..., links.row] - value[..., links.col])).sum(axis=-1)

    def random(zeros: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        blocks, draws = Blocks.of(places, coupling), np.empty((*(() if size is None else size), count))
        no_data = np.zeros(count, complex), np.zeros((count, count)), np.zeros(count), 0.0, 1.0
        for draw in draws.reshape(-1, count):
            heading = np.ones(count, complex)
            sweep_field(blocks, heading, *no_data, *NOTHING_DRY, _SWEEPS_PER_DRAW, rng)
            draw[blocks.order] = np.angle(heading)
        return draws

    if "observed" not in kwargs:
        kwargs.setdefault("default_transform", _Wrapped())
    # The array of zeros tells PyMC the length of a draw.
    return pm.CustomDist(name, np.zeros(count), logp=logp, random=random, signature="(n)->(n)", **kwargs)
