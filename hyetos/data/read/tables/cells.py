"""Numbers and names from the cells of a table."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.names import words
from hyetos.data.options import Options
from hyetos.data.read.tables.table import Table
from hyetos.data.time.parse import as_text
from hyetos.errors import InputError

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", "missing", "m", "-", "--", "---", "."}
_BLANKS |= {"nd", "n.d.", "n/d", "s/d", "s/i", "mq", "nodata", "no data", "///", "***", "****", "*****", "unknown"}
_TRACE = {"t", "tr", "tr.", "trace", "traza", "trazas", "ip", "spur", "<0.1", "<0,1", "<0.05", "<0.01"}
_ANGLE = re.compile(
    r"(?P<before>[-+nsewo]?) ?(?P<degrees>\d{1,3}(?:[.,]\d+)?)(?:(?:[°o:] ?| )(?P<minutes>[0-5]?\d(?:[.,]\d+)?)"
    r"(?:(?:['′:] ?| )(?P<seconds>[0-5]?\d(?:[.,]\d+)?))?)?[°'′\"” ]*(?P<after>[nsewo]?)"
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal mark, or a thousands mark?
_WRITTEN_WITH = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([, '])\d{3}(\2\d{3})*)(\.\d*)?(e[-+]?\d{1,2})?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}([. '])\d{3}(\2\d{3})*)(,\d*)?(e[-+]?\d{1,2})?"),
}


def _tidy(value: Any) -> str:
    return unicodedata.normalize("NFKC", as_text(value)).lower().replace("−", "-").replace("’", "'")


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks of the numbers that can be read in only one way."""
    fits = ([mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(text)] for text in texts)
    return {marks[0] for marks in fits if len(marks) == 1}


def _decide_mark(table: Table, texts: list[str], position: int, large: bool, options: Options) -> str | None:
    """The decimal mark for a number such as 1,234: that of its column, else that of the table."""
    if options.decimal:
        return options.decimal
    own = "," if "," in texts[position] else "."
    marks = _decimal_marks(texts)
    if marks:
        return marks.pop() if len(marks) == 1 else None
    cells = table.frame.iloc[:2000].to_numpy(object).ravel()
    marks = _decimal_marks({_tidy(cell) for cell in cells if isinstance(cell, str)} - _BLANKS)
    if marks == {own} or (not marks and (own == "." or table.delimiter == ";")):
        return own
    if not large:
        return "." if own == "." and "." in marks else None
    return marks.pop() if len(marks) == 1 else None


def is_negative_side(side: str, column: str, source: str) -> bool:
    """Whether a hemisphere is west or south. "O" is west in the Romance languages, and east in German."""
    side = re.sub(r"^(°|deg[a-z]*)[ _]?", "", side.lower())
    if side == "o" and not words(column).startswith(("longitud", "lange", "laenge")):
        raise InputError(f"'O' in column {column!r} of {source} could be east or west. Write E or W.")
    if side == "o":
        return words(column).startswith("longitud")
    return bool(re.fullmatch(r"-|w|west|oeste|ouest|s|south|su[rdl]", side))


def _degrees(text: str, column: str, source: str) -> float | None:
    """From degrees, minutes and seconds, or from degrees with a hemisphere; None for any other text."""
    found = _ANGLE.fullmatch(text)
    if found is None or any(form.fullmatch(text) for form in _WRITTEN_WITH.values()):
        return None
    parts = [float((found[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")]
    negative = any(is_negative_side(found[side], column, source) for side in ("before", "after"))
    return round(float(np.dot(parts, [1, 1 / 60, 1 / 3600])), 9) * (-1 if negative else 1)


def numbers(table: Table, column: str, options: Options, role: str = "") -> np.ndarray:
    """A column as floats, NaN where it is blank. A trace of rain is zero."""
    cells = table.frame[column]
    if pd.api.types.is_numeric_dtype(cells) and not np.isinf(values := cells.to_numpy(float, na_value=np.nan)).any():
        return values
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [_tidy(value) for value in distinct]
    texts = ["" if text in _BLANKS else "0" if role == "precip" and text in _TRACE else text for text in texts]
    values = np.full(len(texts), np.nan)
    decided = None

    def refuse(code: int, problem: str) -> InputError:
        place = table.where(int(np.argmax(codes == code)))
        return InputError(f"{as_text(distinct[code])[:40]!r} in column {column!r}, {place}, {problem}.")

    for code, text in enumerate(texts):
        if not text:
            continue
        if role in ("lon", "lat") and (angle := _degrees(text, column, table.source)) is not None:
            values[code] = angle
            continue
        mark = "." if _WRITTEN_WITH["."].fullmatch(text) else ","
        if _EITHER.fullmatch(text) and isinstance(distinct[code], str):
            if role in ("lon", "lat"):
                mark = "," if "," in text else "."
            elif decided := decided or _decide_mark(table, texts, code, role != "precip", options):
                mark = decided
            else:
                raise refuse(
                    code, "could have a decimal or a thousands mark. Give the reader option decimal=. or decimal=,"
                )
        plain = re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", ".")
        if not (_WRITTEN_WITH[mark].fullmatch(text) and _PLAIN.fullmatch(plain)):
            raise refuse(code, "is not a finite number. Correct it, or leave the cell empty if it is missing")
        values[code] = float(plain)
    return values[codes]


def labels(cells: Any) -> np.ndarray:
    """Cells as text, "" where they are blank."""
    codes, distinct = pd.factorize(pd.Series(cells), use_na_sentinel=False)
    return np.array([as_text(value) for value in distinct], object)[codes]


def matching(cells: Any, pattern: str) -> np.ndarray:
    codes, distinct = pd.factorize(pd.Series(cells), use_na_sentinel=False)
    return np.array([bool(re.fullmatch(pattern, as_text(value))) for value in distinct], bool)[codes]


def numbers_or_labels(cells: np.ndarray, delimiter: str) -> np.ndarray:
    """Floats if every cell is a plain number, else text; codes with leading zeros stay text."""
    texts = labels(cells)
    plain = ["" if text.lower() in ("na", "nan") else text for text in texts]
    plain = [text.replace(",", ".") for text in plain] if delimiter == ";" else plain
    if any(plain) and all(_PLAIN.fullmatch(text) and not re.match(r"0\d|\d{16}", text) for text in plain if text):
        return np.array([float(text or "nan") for text in plain])
    return texts.astype(str)
