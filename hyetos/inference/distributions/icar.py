"""A sparse, normalised intrinsic conditional autoregression for PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from hyetos.errors import InputError
from hyetos.spatial.rook_lattice import Lattice


def ICAR(
    name: str, lattice: Any, sigma: Any = 1.0, *, level_sd: float | None = None, centre: Any = 0.0, **kwargs: Any
) -> Any:
    """A field in which neighbours differ by about `sigma` (Besag et al. 1991), as a variable of the current model.

    Unlike `pm.ICAR`, the density holds the factor σ^−rank, so `sigma` can be learned, and it costs O(edges).

    Parameters
    ----------
    name
        The variable's name.
    lattice
        A two-dimensional boolean mask, whose True cells are numbered row by row, or a `Lattice`. It may be
        disconnected.
    sigma
        A scalar: given its n neighbours, a cell has the standard deviation sigma / √n.
    level_sd
        The mean of each connected part is normal about that of `centre`, with this standard deviation. By default it
        is flat, so the data must set it, and random draws have the mean of `centre` on each part.
    centre
        A number, or one for each cell. Samplers start there.
    kwargs
        `dims`, `observed`, `initval` and the like, as for any PyMC variable.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     field = hy.inference.ICAR("field", np.ones((4, 5), bool), sigma=pm.HalfNormal("sigma"))
    >>> field.type.shape
    (20,)
    """
    graph = lattice if isinstance(lattice, Lattice) else Lattice.of_mask(lattice)
    if level_sd is not None and not 0 < level_sd < np.inf:
        raise InputError(f"level_sd must be a positive number or None, not {level_sd!r}.")
    sigma = pt.as_tensor(sigma, dtype="float64")
    if sigma.ndim:
        raise InputError("sigma must be a scalar. For a scale that varies, give the Lattice weights.")
    first, second = graph.edges.T.copy()
    if np.shape(centre) not in ((), (graph.size,)) or not np.isfinite(centre).all():
        raise InputError(f"centre must be a finite number, or one for each of the {graph.size} cells.")
    sizes, centre = np.bincount(graph.component), centre + np.zeros(graph.size)
    levels = np.bincount(graph.component, centre) / sizes

    def logp(value: Any, sigma: Any, cells: Any) -> Any:
        roughness = (graph.weights * (value[..., first] - value[..., second]) ** 2).sum(axis=-1)
        density = (graph.log_determinant - graph.rank * pt.log(2 * np.pi * sigma**2) - roughness / sigma**2) / 2
        if level_sd is not None:
            totals = pt.zeros_like(value[..., : sizes.size])[..., graph.component].inc(value - centre)
            density += pm.logp(pm.Normal.dist(0, level_sd * np.sqrt(sizes)), totals / np.sqrt(sizes)).sum(axis=-1)
        return check_parameters(density, sigma > 0, msg="sigma > 0")

    def random(sigma: Any, cells: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        shape = np.shape(sigma) if size is None else tuple(size)
        field = graph.draw(rng, int(np.prod(shape))).reshape(*shape, -1) * np.asarray(sigma)[..., None]
        return field + rng.normal(levels, level_sd or 0, (*shape, sizes.size))[..., graph.component]

    def support_point(rv: Any, size: Any, sigma: Any, cells: Any) -> Any:
        return pt.zeros_like(rv) + cells

    functions = {"logp": logp, "random": random, "support_point": support_point}
    return pm.CustomDist(name, sigma, centre, **functions, signature="(),(n)->(n)", **kwargs)
