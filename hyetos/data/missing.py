"""The numbers that stand for a missing value."""

from typing import Any

import numpy as np

from hyetos.errors import InputError

FILLS = (-9999.0, -9999.9, -9999.99, -999.0, -999.9, -999.99, -99999.0, -32768.0, -32767.0, -2147483647.0)
# These could be heights, but never rain.
RAIN_FILLS = (*FILLS, -99.0, -99.9, -99.99, 9999.0, 9999.9, 99999.0, 65535.0)
# These could be a year's rain, so they count only where they stand far above all other readings.
_CODES = (
    888.8,
    999.9,
    999.99,
    6999.0,
    7777.0,
    7999.0,
    8888.0,
    8888.8,
    9998.0,
    9999.99,
    32766.0,
    32767.0,
    99999.9,
    999999.0,
)
DOUBTFUL_CODES = (888.0, 999.0)
ROUNDING_MM = 1e-3  # packing and regridding leave dry cells this far below zero
_HUGE_FILL = 1e19


def mask_fills(values: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """A floating-point copy with NaN for each fill value, also after rounding to single precision."""
    values = values.astype(values.dtype if values.dtype in (np.float32, np.float64) else float)
    marks = np.array(fills, np.float32)
    smallest = np.abs(marks).min() * 0.99
    suspect = np.abs(values) >= smallest
    if suspect.any():
        found = values[suspect]
        filled = np.abs(found) >= _HUGE_FILL
        for mark in marks:
            filled |= np.abs(found - mark) <= 3e-7 * abs(mark)
        values[suspect] = np.where(filled, np.nan, found)
    return values


def refuse_negative(value: float, where: str) -> InputError:
    return InputError(
        f"{where} has negative rain ({value:g}). Correct it or, if that number marks a missing value, give "
        f"the reader option missing={value:g}."
    )


def lone_codes(values: np.ndarray, codes: tuple[float, ...] = _CODES) -> np.ndarray:
    """Where the readings are one of the codes, and over twice every reading that is none."""
    if not (values >= min(codes)).any():
        return np.zeros(values.shape, bool)
    others = values[~np.isin(values, _CODES + DOUBTFUL_CODES) & ~np.isnan(values)]
    return np.isin(values, codes) & (values > 2 * others.max(initial=0)) & bool(others.size)


def valid_range(attrs: dict[Any, Any], encoding: dict[Any, Any]) -> tuple[float, float] | None:
    """CF's limits of valid values. Whole numbers are limits of the values as they are packed."""
    limits = list(np.ravel(attrs.get("valid_range", ())))
    limits = limits if len(limits) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    found = [-np.inf, np.inf]
    for side, limit in enumerate(np.ravel(limit)[0] for limit in limits):
        if isinstance(limit, np.integer | np.floating):
            value = float(limit) * scale + offset if isinstance(limit, np.integer) else float(limit)
            found[side] = value + (2 * side - 1) * 1e-6 * abs(value)
    return (found[0], found[1]) if found[0] < found[1] and np.isfinite(found).any() else None
