"""From radar reflectivity to rain."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.errors import InputError

_LARGEST_DBZ = 100


def rain_rate(dbz: Any, *, coefficient: float = 0.017, exponent: float = 0.71) -> Any:
    """Rain in mm/h from reflectivity in dBZ: R = coefficient × Z^exponent, with Z = 10^(dBZ/10) in mm⁶/m³.

    The defaults are equation 1.1 of Waken (2016), for an S-band radar. For a law Z = a·R^b, the exponent is 1/b
    and the coefficient a^(−1/b). Missing values stay missing, and a DataArray keeps its coordinates and CRS.

    Parameters
    ----------
    dbz
        A number, an array or a grid.

    Examples
    --------
    >>> round(float(hy.rain_rate(40)), 1)
    11.8
    """
    if not (0 < coefficient < np.inf and 0 < exponent < np.inf):
        raise InputError(f"coefficient and exponent must be positive, not {coefficient!r} and {exponent!r}.")
    values = np.asarray(dbz, float)
    if (values > _LARGEST_DBZ).any():
        raise InputError(
            f"A reflectivity of {np.nanmax(values):g} is too high to be in dBZ. Mask fill values, or convert "
            "linear Z with 10 * log10(Z)."
        )
    rate = coefficient * 10 ** (exponent * values / 10)
    if not isinstance(dbz, xr.DataArray):
        return rate
    kept = {name: dbz.attrs[name] for name in ("crs", "grid_mapping") if name in dbz.attrs}
    return xr.DataArray(rate, dbz.coords, dbz.dims, "rain_rate", kept | {"units": "mm/h"})
