"""Rain over catchments, with intervals from joint members."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.read.origins import FILES, as_record
from hyetos.data.time.intervals import EDGES
from hyetos.data.write import cf
from hyetos.data.write.output import OUTPUT_FORMAT
from hyetos.errors import DataWarning, InputError
from hyetos.fitting.prediction import QUANTILES
from hyetos.products.cell_weights import CellWeights, grid_axes
from hyetos.products.exceedance import checked_thresholds, share_above
from hyetos.products.polygons import read_catchments


def catchment_totals(rain: xr.Dataset, catchments: Any, *, thresholds: Any = ()) -> xr.Dataset:
    """The area-weighted depth of rain in mm over each catchment: its mean, sd, quantiles and members.

    Parameters
    ----------
    rain
        A prediction on a grid. Without members only the mean is given.
    catchments
        From `read_catchments`, or anything that it reads.
    thresholds
        Depths in mm whose probability of being exceeded is wanted.

    Examples
    --------
    >>> import shapely
    >>> basins = hy.read_catchments({"Upper": shapely.box(8.8, 49.9, 9.2, 50.2)}, crs="EPSG:4326")
    >>> hy.catchment_totals(rain, basins, thresholds=[5])["catchment_area"].round().item()
    956.0
    """
    if not isinstance(rain, xr.Dataset) or "precip_mean" not in rain:
        raise InputError("Catchment totals need a prediction. Use fit.predict(members=200).")
    amounts = checked_thresholds(thresholds)
    if "precip" not in rain:
        if amounts.size:
            raise InputError("Thresholds need members. Use fit.predict(members=200) of a Bayesian model.")
        warnings.warn("The prediction has no members, so catchments get no intervals.", DataWarning, stacklevel=2)
    for axis in grid_axes(rain, "A catchment total")[:2]:
        rain = rain if rain.indexes[axis].is_monotonic_increasing else rain.sortby(axis)
    polygons = read_catchments(catchments)
    totals = weighted_totals(rain, CellWeights.of(polygons, rain), amounts)
    times = {name: rain[name].variable for name in ("time", *EDGES) if name in rain.coords}
    totals = cf.described(totals.assign_coords(times))
    totals.encoding |= as_record([*rain.encoding.get(FILES, "").splitlines(), *polygons.files])
    return totals.assign_attrs(rain.attrs, hyetos_format="catchments", hyetos_format_version=OUTPUT_FORMAT)


def weighted_totals(rain: xr.Dataset, weights: CellWeights, thresholds: np.ndarray) -> xr.Dataset:
    *axes, crs = grid_axes(rain, "A catchment total")

    def summed(maps: np.ndarray) -> np.ndarray:
        sums = np.empty((*maps.shape[:-2], weights.names.size))
        for index in np.ndindex(maps.shape[:-2]):
            sums[index] = weights.shared @ np.nan_to_num(maps[index].ravel())
        return sums

    def over_catchments(maps: xr.DataArray) -> xr.DataArray:
        maps = maps.reset_coords(drop=True)
        return xr.apply_ufunc(summed, maps.load(), input_core_dims=[axes], output_core_dims=[["catchment"]])

    def depth(maps: xr.DataArray) -> xr.DataArray:
        known = over_catchments(maps.notnull())
        return over_catchments(maps) / known.where(known > 0)

    area = xr.DataArray(weights.area, dims="catchment")
    coverage = (over_catchments(rain["precip_mean"].notnull()) / area).fillna(0).clip(max=1)
    outputs = {
        "mean": (depth(rain["precip_mean"]), "mm", "predictive mean of the catchment's depth of precipitation"),
        "coverage": (coverage, "1", "share of the catchment's area that has a prediction"),
    }
    if "precip" in rain:
        members = depth(rain["precip"])
        levels = rain["quantile"].values if "quantile" in rain.dims else QUANTILES
        quantiles = members.quantile(levels, "member", method="hazen", skipna=False)
        quantiles = quantiles.transpose(..., "quantile", "catchment")
        outputs["sd"] = (members.std("member", skipna=False), "mm", "predictive sd of the catchment's depth")
        outputs["quantile"] = (quantiles, "mm", "predictive quantile of the catchment's depth")
        outputs["precip"] = (members, "mm", "joint draw of the catchment's depth")
        if thresholds.size:
            title = "probability that the catchment's depth exceeds the threshold"
            outputs["prob_exceed"] = (share_above(members, thresholds), "1", title)
    variables = {
        f"catchment_{name}": values.astype(np.float32).drop_attrs(deep=False).assign_attrs(units=units, long_name=title)
        for name, (values, units, title) in outputs.items()
    }
    area.attrs = {"long_name": "area of the catchment", **({"units": "km2"} if crs else {})}
    return xr.Dataset(variables, {"catchment": weights.names, "catchment_area": area})
