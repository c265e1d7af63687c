"""Settling the CRS of every input of a scene, and checking that they lie in one place."""

from typing import Any

import numpy as np
import xarray as xr

from hyetos.data.crs import crs_name, in_degree_range, rescaled, with_crs
from hyetos.data.names import listing
from hyetos.data.sites import LONLAT, cell_index, is_geographic, transform
from hyetos.data.units import length_unit
from hyetos.errors import InputError

type Inputs = dict[str, Any]  # tables and grids, by their names in messages

_PROBES_ACROSS = 30


def _is_table(data: Any) -> bool:
    return isinstance(data, xr.Dataset)


def _probes(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The stations of a table, or cells spread over a grid."""
    x, y = data["x"].values, data["y"].values
    if _is_table(data):
        return x, y
    east, north = np.meshgrid(*(a[np.linspace(0, a.size - 1, _PROBES_ACROSS).astype(int)] for a in (x, y)))
    return east.ravel(), north.ravel()


def locate(data: Any, grid: Any, swapped: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row and column in `grid` of the stations or probes of `data`, and whether they are inside it."""
    x, y = _probes(data)[:: -1 if swapped else 1]
    x, y = transform(x, y, data.attrs["crs"], grid.attrs["crs"])
    with np.errstate(invalid="ignore"):  # places that a projection cannot show are infinite
        return cell_index(grid, x, y)


def _footprint(table: xr.Dataset) -> xr.DataArray:
    """Four cells that cover a table's stations with a wide margin."""
    geographic = is_geographic(table.attrs["crs"])
    x, y = _probes(table)
    if geographic:
        x = x - 360 * np.round((x - x[0]) / 360)
    margin = max(np.ptp(x), np.ptp(y), 1.0) / 2
    coords = {name: [a.min() - margin / 2, a.max() + margin / 2] for name, a in (("y", y), ("x", x))}
    return xr.DataArray(np.zeros((2, 2)), coords, ("y", "x"), attrs={"crs": table.attrs["crs"]})


def _share_inside(data: Any, other: Any, swapped: bool = False) -> float:
    """The share of a table's stations in a grid or near another table; of two grids, the larger overlap."""
    if _is_table(other):
        if not _is_table(data):
            return _share_inside(other, data, swapped)
        other = _footprint(other)
    share = float(locate(data, other, swapped)[2].mean())
    return share if _is_table(data) else max(share, float(locate(other, data, swapped)[2].mean()))


def extent(data: Any) -> str:
    x, y = _probes(data)
    east, north = ("lon", "lat") if is_geographic(data.attrs["crs"]) else ("x", "y")
    return f"{east} {x.min():.7g} to {x.max():.7g}, {north} {y.min():.7g} to {y.max():.7g}"


def _may_be_degrees(data: Any) -> bool:
    return "axis_unit" not in data.attrs and in_degree_range(data["x"].values, data["y"].values)


def _adopt(name: str, data: Any, known: Inputs, notes: list[str]) -> Any:
    """Give an input without a CRS the one under which it meets another input."""
    guesses = [(LONLAT, "longitude and latitude")] if _may_be_degrees(data) else []
    for other_name, other in known.items():
        if not is_geographic(crs := other.attrs["crs"]):
            guesses.append((crs, f"in the CRS of {other_name} ({crs_name(crs)})"))
    for crs, meaning in guesses:
        placed = with_crs(data, crs)
        if any(_share_inside(placed, other) >= 0.3 for other in known.values()):
            notes.append(f"No CRS is stated for {name}, so x and y were taken to be {meaning}, where they fit.")
            return placed
    for crs, _ in guesses:
        for other_name, other in known.items():
            _refuse_if_swapped(name, with_crs(data, crs), other_name, other, 0.0)
    raise InputError(
        f"The CRS of {name} is unknown, and its coordinates ({extent(data)}) do not fit those of "
        f"{next(iter(known))}. Give its CRS with crs=... (--crs), such as EPSG:32717."
        + " A grid that also holds each cell's longitude and latitude is placed by crs=EPSG:4326."
        * (not _is_table(data))
    )


def _look_like_degrees(inputs: Inputs) -> bool:
    """Small numbers away from the origin: a local plane in metres is larger, and one in km starts near zero."""
    if not all(map(_may_be_degrees, inputs.values())):
        return False
    x, y = (np.concatenate([data[axis].values for data in inputs.values()]) for axis in "xy")
    size = max(np.ptp(x), np.ptp(y))
    return bool(size > 0 and max(np.abs(x).min(), np.abs(y).min()) > size / 2)


def _on_local_plane(inputs: Inputs, notes: list[str]) -> tuple[Inputs, float]:
    """Bring all to one unit: the first that is stated, else metres."""
    stated = {name: size for name, data in inputs.items() if (size := length_unit(data.attrs.get("axis_unit", "")))}
    if not stated:
        if all(map(_may_be_degrees, inputs.values())):
            notes.append(
                "No input has a CRS, so x and y were taken as metres on a local plane, although they are small. "
                "For degrees give crs=EPSG:4326 (--crs); for kilometres name the columns x_km and y_km."
            )
        return inputs, 1e-3
    reference = next(iter(stated))
    metres, unit = stated[reference], inputs[reference].attrs["axis_unit"]
    placed = {
        name: rescaled(data, stated.get(name, metres) / metres).assign_attrs(axis_unit=unit)
        for name, data in inputs.items()
    }
    return placed, metres / 1000


def resolve_crs(inputs: Inputs, notes: list[str]) -> tuple[Inputs, float]:
    """The inputs, either all with a CRS or all on a local plane, and the km in one unit of that plane."""
    if not any(data.attrs["crs"] for data in inputs.values()):
        if not _look_like_degrees(inputs):
            return _on_local_plane(inputs, notes)
        notes.append(
            "No input has a CRS, and x and y were taken to be longitude and latitude. If they are not, give "
            "crs=... (--crs), or name the columns x_m and y_m, or x_km and y_km, for a local plane."
        )
        return {name: with_crs(data, LONLAT) for name, data in inputs.items()}, 1e-3
    placed = dict(inputs)
    for name, data in placed.items():
        if not data.attrs["crs"]:
            placed[name] = _adopt(name, data, {n: d for n, d in placed.items() if d.attrs["crs"]}, notes)
    return placed, 1e-3


def _refuse_if_swapped(name: str, data: Any, other_name: str, other: Any, share: float) -> None:
    if share < 0.5 and _share_inside(data, other, swapped=True) >= max(0.5, 3 * share):
        axes = "Latitude and longitude" if is_geographic(data.attrs["crs"]) else "x and y"
        raise InputError(
            f"{axes} seem to be swapped: {name} ({extent(data)}) and {other_name} overlap only the other way "
            "round. Exchange the names of the two coordinates."
        )


def check_overlap(inputs: Inputs, has_gauges: bool, notes: list[str]) -> None:
    """Refuse an input that does not meet the first, and note gauges outside a grid."""
    (name, first), *others = inputs.items()
    for other_name, other in others:
        share = _share_inside(first, other)
        if _is_table(first) and _is_table(other):
            share = max(share, _share_inside(other, first))
        if share == 0 or first["x"].size >= 5:
            _refuse_if_swapped(name, first, other_name, other, share)
        if share == 0:
            raise InputError(
                f"There is no overlap in space between {name} ({extent(first)}) and {other_name} "
                f"({extent(other)}). Check the region, the CRS and its unit, and the signs of the coordinates."
            )
        if has_gauges and not _is_table(other) and share < 1:
            outside = first["station"].values[~locate(first, other)[2]]
            notes.append(
                f"{outside.size:,} of {first.sizes['station']:,} gauges lie outside {other_name}: "
                f"{listing(outside, 5)}."
            )
