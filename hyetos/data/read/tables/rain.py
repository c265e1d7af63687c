"""The rain of each row of a table: which rows hold it, in which unit, and which are to be left out."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from hyetos.data.missing import RAIN_FILLS, mask_fills, refuse_negative
from hyetos.data.names import is_rain_name, is_rate_name, listing, split_unit, words
from hyetos.data.options import Options
from hyetos.data.read.tables import preamble
from hyetos.data.read.tables.cells import labels, matching, numbers
from hyetos.data.read.tables.table import Table
from hyetos.data.time import periods
from hyetos.data.units import refuse_rate_without_units
from hyetos.errors import InputError

_FLAG_WORDS = re.compile(r"(^|_)(quality|qual|qc|qa|q|flag|flags|status|code|data|value)(?=_|$)")
_REJECTING = r"(?i)bad|invalid|suspect|rejected|missing|fail(ed)?|erroneous|error|wrong|faulty|doubtful"
_DAYS_COVERED = re.compile(r"period_over_which|ob_day_cnt|days_(of_)?accum|accum[a-z]*_days")


def rain_rows(table: Table, column: str, roles: dict[str, str], options: Options) -> Table:
    """Of a table with a row for each quantity, the rows of rain. Their quantity's name may state the unit."""
    if "parameter" not in roles or (is_rain_name(column) and not options.variable):
        if options.variable:
            raise InputError(
                f"{table.source} has no column of quantities for the reader option variable. Leave it out."
            )
        return table
    quantities = labels(table.frame[roles["parameter"]])
    known = sorted(set(quantities))
    chosen = [name for name in known if (name == options.variable if options.variable else is_rain_name(name))]
    chosen = chosen or (known if len(known) == 1 and not options.variable and "precip" in options.columns else [])
    if len(chosen) != 1:
        raise InputError(
            f"{table.source} holds the quantities {listing(known)}. Choose its rain with the reader option "
            f"variable={(chosen or known)[0]}."
        )
    options.understood["quantity"] = chosen[0]
    unit = table.unit(column) or split_unit(chosen[0])[1]
    if is_rate_name(chosen[0]) and not (unit or options.units or "units" in roles):
        raise refuse_rate_without_units(chosen[0], table.source)
    return replace(table, frame=table.frame[quantities == chosen[0]], units=table.units | {column: unit})


def without_flagged(table: Table, column: str, flagged: np.ndarray, by: str, options: Options) -> Table:
    """With blank rain in the flagged rows."""
    flagged = flagged & ~matching(table.frame[column], r"(-9+(\.9+)?)?")
    if not flagged.any():
        return table
    options.note(f"{flagged.sum():,} reading(s) of {table.source} are flagged in {by.strip()!r}, and were left out.")
    return replace(table, frame=table.frame.assign(**{column: table.frame[column].mask(flagged)}))


def without_rejected(table: Table, column: str, options: Options) -> Table:
    """Flags in plain words need no agency's key."""
    for name in table.frame:
        subject, found = _FLAG_WORDS.subn("", words(name))
        if found and name != column and (not subject or subject.strip("_") == split_unit(column)[0]):
            table = without_flagged(table, column, matching(table.frame[name], _REJECTING), name, options)
    return table


def rain_values(table: Table, column: str, options: Options) -> np.ndarray:
    values = mask_fills(numbers(table, column, options, "precip"), RAIN_FILLS + options.missing)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise refuse_negative(values[row], f"Column {column!r} in {table.where(row)}")
    return values


def rain_units(table: Table, column: str, roles: dict[str, str], options: Options) -> str:
    if units := options.units or table.unit(column):
        return units
    if "units" in roles:
        found = sorted(set(labels(table.frame[roles["units"]])) - {""})
        if len(found) > 1:
            raise InputError(f"{table.source} mixes the units {listing(found)}. Keep only the rain, in one unit.")
        return found[0] if found else ""
    units = preamble.stated_unit(table, column, options)
    if is_rate_name(column) and not units:
        raise refuse_rate_without_units(column, table.source)
    return units


def without_long_totals(
    precip: xr.DataArray, table: Table, codes: np.ndarray, times: np.ndarray, options: Options
) -> None:
    """Blank each total of several days among daily readings, and the days that it covers."""
    column = next((name for name in table.frame if _DAYS_COVERED.search(words(name))), None)
    if column is None or (periods.spacing(precip["time"].values) or 0) > 7 * periods.DAY:
        return
    days, axis = numbers(table, column, options), precip["time"].values
    rows = np.flatnonzero(days > 1)
    for row in rows:
        covered = times[row] - periods.span((min(days[row], 9999) - 0.5) * periods.DAY), times[row]
        precip.values[slice(*np.searchsorted(axis, covered, "right")), codes[row]] = np.nan
    if rows.size:
        options.note(
            f"{rows.size:,} multi-day total(s) of {table.source} were left out, with the days that they cover."
        )
