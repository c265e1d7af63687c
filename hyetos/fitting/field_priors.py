"""The priors of a Gaussian field's range and nugget, which several models share."""

import numpy as np

from hyetos.inference.priors import Prior, Quantity
from hyetos.spatial.covariance import network_scales

EXTENT, SHORTEST = Quantity("the network's extent"), Quantity("a range too short for it to see")
RANGE_KM = Prior("LogNormal", mu=(EXTENT / 3).log(), sigma=1.2, lower=SHORTEST, upper=4 * EXTENT)
NUGGET = Prior("LogNormal", mu=np.log(0.15), sigma=1.5, lower=1e-3, upper=30.0)


def network_figures(xy: np.ndarray) -> dict[Quantity, float]:
    spacing, extent = network_scales(xy)
    return {EXTENT: extent, SHORTEST: min(spacing / 2, extent / 50)}
