"""The rain of each row of a table: which rows hold it, in which unit, and which are to be left out."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from hyetos.data.missing import RAIN_FILLS, mask_fills, refuse_negative
from hyetos.data.names import is_rain_name, is_rate_name, listing, split_unit, subject_of, words
from hyetos.data.options import Options
from hyetos.data.read import prose
from hyetos.data.read.flags import REJECTING
from hyetos.data.read.tables import preamble
from hyetos.data.read.tables.cells import labels, matching, numbers
from hyetos.data.read.tables.table import Table
from hyetos.data.time import periods
from hyetos.data.units import rain_unit, refuse_rate_without_units
from hyetos.errors import InputError

_NO_READING = r"(-9+(\.9+)?)?"
_FLAG = "quality|qual|qc|qa|flags?"
_FLAG_OR_FILLER = f"{_FLAG}|q|status|code|data|value"
_ACCEPTING = r"(?i)|good|ok|valid|pass(ed)?|checked|approved|t|trace"
_UNITS = "(units?|uom|einheit|unidade?s?|unite|enhet)(_name|_of_measure(ment)?|_de_medida)?"
_COVERED = {
    r"period_over_which|ob_day_cnt|days_(of_)?accum|accum[a-z]*_days|^(n|num|duration|period)_?days$": periods.DAY,
    r"^(n|num|duration|period|accum[a-z]*)_?(h|hrs|hours)$": periods.HOUR,
}


def _columns_about(table: Table, column: str, aspect: str, alone: bool = True) -> list[str]:
    """The columns that tell an aspect of another. One that names no subject counts if it may stand `alone`."""
    subjects = {name: subject_of(name, aspect) for name in table.frame.columns if name != column}
    return [name for name, subject in subjects.items() if subject == split_unit(column)[0] or (alone and subject == "")]


def unit_in_column(table: Table, column: str, alone: bool = False) -> str:
    """The unit that another column gives for one."""
    names = _columns_about(table, column, _UNITS, alone=False) or _columns_about(table, column, _UNITS, alone)
    found = sorted(set(labels(table.frame[names[0]])) - {""}) if names else []
    if len(found) > 1:
        raise InputError(f"{table.source} mixes the units {listing(found)}. Keep only the rain, in one unit.")
    return found[0] if found else ""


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
    flagged = flagged & ~matching(table.frame[column], _NO_READING)
    if not flagged.any():
        return table
    options.note(f"{flagged.sum():,} reading(s) of {table.source} are flagged in {by.strip()!r}, and were left out.")
    return replace(table, frame=table.frame.assign(**{column: table.frame[column].mask(flagged)}))


def without_rejected(table: Table, column: str, options: Options) -> Table:
    """Flags in plain words need no agency's key. Others are pointed out."""
    for name in _columns_about(table, column, "(is_)?valid"):
        table = without_flagged(table, column, matching(table.frame[name], "(?i)false|no|0"), name, options)
    for name in _columns_about(table, column, _FLAG_OR_FILLER):
        table = without_flagged(table, column, matching(table.frame[name], REJECTING), name, options)
        if "layout" not in options.understood and subject_of(name, _FLAG) is not None:
            kept = sorted(set(labels(table.frame[name])[~matching(table.frame[column], _NO_READING)]))
            if len(kept) > 1 and (unknown := [flag for flag in kept if not re.fullmatch(_ACCEPTING, flag)]):
                options.note(
                    f"The flags {listing(unknown, 5)} in {name.strip()!r} of {table.source} are not understood, and "
                    "their readings were kept. Blank any that the source rejects."
                )
    return table


def rain_values(table: Table, column: str, options: Options) -> np.ndarray:
    values = mask_fills(numbers(table, column, options, "precip"), RAIN_FILLS + options.missing)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise refuse_negative(values[row], f"Column {column!r} in {table.where(row)}")
    return values


def rain_units(table: Table, column: str, roles: dict[str, str], options: Options) -> str:
    if options.units:
        return options.units
    named, lines = table.unit(column), preamble.lines(table)
    if "units" in options.columns and "units" in roles:
        table = replace(table, frame=table.frame[[roles["units"]]].set_axis(["units"], axis=1))
    try:
        beside = unit_in_column(table, column, alone=True)
    except InputError:
        if not named:
            raise
        beside = ""  # those of other quantities
    if named and (unit := rain_unit(beside)) and unit.mm not in (1000, getattr(rain_unit(named), "mm", unit.mm)):
        raise InputError(f"{table.source} states both {named!r} and {beside!r}. Give the reader option units.")
    units = named or beside or prose.stated_unit(lines, column, table.source, options)
    prose.refuse_scale(lines, column, units, table.source)
    for name in _columns_about(table, column, "scale(_factor)?|multiplier"):
        if matching(table.frame[name], r"10+|0[.,]\d+").any():
            raise prose.refuse_vague_scale(f"a factor in {name.strip()!r}", table.source)
    if is_rate_name(column) and not units:
        raise refuse_rate_without_units(column, table.source)
    return units


def without_long_totals(
    precip: xr.DataArray, table: Table, codes: np.ndarray, times: np.ndarray, options: Options
) -> None:
    """Blank each total that a column says is of several steps, and the steps that it covers."""
    found = ((name, unit) for name in table.frame for form, unit in _COVERED.items() if re.search(form, words(name)))
    column, unit = next(found, (None, 0.0))
    axis = precip["time"].values
    if column is None or (step := max(periods.spacing(axis) or unit, unit)) > 7 * periods.DAY:
        return
    seconds = np.minimum(numbers(table, column, options), 9999) * unit
    rows = np.flatnonzero(seconds > 1.5 * step)
    for row in rows:
        covered = times[row] - periods.span(seconds[row] - step / 2), times[row]
        precip.values[slice(*np.searchsorted(axis, covered, "right")), codes[row]] = np.nan
    if rows.size:
        kind = "day" if step == periods.DAY else "step"
        options.note(
            f"{rows.size:,} multi-{kind} total(s) of {table.source} were left out, with the {kind}s that they cover."
        )
