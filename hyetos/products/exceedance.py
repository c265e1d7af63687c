"""The probability that rain exceeds given amounts."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.read.origins import FILES
from hyetos.errors import InputError

MAX_THRESHOLDS = 100


def checked_thresholds(thresholds: Any) -> np.ndarray:
    """Distinct amounts in mm, in ascending order."""
    try:
        amounts = np.unique(np.asarray(thresholds, float))
    except (TypeError, ValueError):
        amounts = np.array([np.nan])
    if not (np.isfinite(amounts) & (amounts >= 0)).all():
        raise InputError(f"Thresholds must be amounts of rain in mm, zero or more, not {thresholds!r}.")
    if amounts.size > MAX_THRESHOLDS:
        raise InputError(f"{amounts.size} thresholds is above the limit of {MAX_THRESHOLDS}. Give fewer.")
    return amounts


def share_above(members: xr.DataArray, thresholds: Any) -> xr.DataArray:
    """The share of the members above each threshold, with `threshold` in the place of `member`."""
    amounts = checked_thresholds(thresholds)
    if amounts.size == 0:
        raise InputError("Give at least one threshold in mm.")
    known = members.notnull().all("member")
    # In the members' own precision, so that a member equal to a threshold does not exceed it.
    shares = [(members > amount).mean("member").where(known) for amount in amounts.astype(members.dtype)]
    stacked = xr.concat(shares, "threshold").astype(np.float32).drop_attrs(deep=False)
    stacked = stacked.transpose(*("threshold" if dim == "member" else dim for dim in members.dims))
    stacked = stacked.assign_coords(threshold=("threshold", amounts, {"units": "mm"}))
    mapping = {key: members.attrs[key] for key in ("grid_mapping",) if key in members.attrs}
    return stacked.assign_attrs(units="1", long_name="probability that precipitation exceeds the threshold", **mapping)


def exceedance(rain: xr.Dataset, thresholds: Any) -> xr.DataArray:
    """The probability of more rain than each threshold in mm, from the members of `fit.predict(members=...)`.

    Parameters
    ----------
    rain
        A prediction with members.
    thresholds
        Amounts in mm.

    Examples
    --------
    >>> hy.exceedance(rain, [1, 5]).sizes["threshold"]
    2
    """
    if not isinstance(rain, xr.Dataset) or "precip" not in rain or "member" not in rain["precip"].dims:
        raise InputError(
            "Exceedance needs a prediction with members. Use fit.predict(members=200) of a Bayesian model."
        )
    shares = share_above(rain["precip"], thresholds).rename("prob_exceed")
    shares.encoding |= {key: rain.encoding[key] for key in (FILES,) if key in rain.encoding}
    return shares
