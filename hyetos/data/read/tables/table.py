"""Delimited text, spreadsheets and data frames as one kind of table."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hyetos.data.names import ROLES, is_rain_name, is_zone, role_of, split_unit, words
from hyetos.data.options import Options
from hyetos.data.read.files import check_unpacked_size, file_format, reading
from hyetos.data.time.parse import as_text
from hyetos.data.units import rain_unit
from hyetos.errors import InputError, require

type Row = tuple[int, list[str]]  # line number and cells

_HEADER_WITHIN = 200
_ROWS_AT_ONCE = 20_000
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\ufeff\u200b]")


@dataclass
class Table:
    """Cells under their column names. The index holds each row's number in the source."""

    frame: pd.DataFrame
    source: str
    row_word: str = "line"
    delimiter: str = ""
    units: dict[str, str] = field(default_factory=dict)
    preamble: list[Row] = field(default_factory=list)
    period: str = ""  # that of each reading, where an agency's layout tells it

    def where(self, position: int) -> str:
        return f"{self.row_word} {self.frame.index[position]} of {self.source}"

    def unit(self, column: str) -> str:
        return self.units.get(column) or split_unit(column)[1]


def decode(raw: bytes, source: str, encoding: str | None) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a Western code page. Other code pages must be named."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = encoding or next((name for mark, name in marks.items() if raw.startswith(mark)), None)
    if not encoding and len(raw) >= 8 and not (any(raw[1:8:2]) and any(raw[0:8:2])):
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{source} cannot be decoded as {encoding} ({error}). It may be truncated; if not, save it as UTF-8."
            ) from error
    # Western words have an accented letter here and there; other scripts give runs of them.
    text = raw.decode("utf-8", "surrogateescape")
    runs = re.finditer(r"[^\x00-\x7f]{3,}|[\udc81\udc8d\udc8f\udc90\udc9d]", text)
    if foreign := next((run for run in runs if re.search("[\udc80-\udcff]", run[0])), None):
        raise InputError(
            f"Line {text.count(chr(10), 0, foreign.start()) + 1} of {source} is neither UTF-8 nor Latin-1 text. "
            "Save it as UTF-8, or give its encoding with the reader option encoding, such as encoding=cp1251."
        )
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text)


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def _split(text: str, delimiter: str, source: str, strict: bool = False) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip(" \t\x00\x1a\xa0"):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {reader.line_num} of {source} cannot be split into cells ({error}). Check its quotes."
            ) from error


def _find_header(rows: list[Row], options: Options) -> tuple[tuple[int, bool, bool], int]:
    """How much the likeliest header looks like one, and its position."""
    if not rows:
        return (0, False, False), 0
    usual_width = Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    given = {words(column): role for role, column in options.columns.items()}

    def score(cells: list[str]) -> tuple[int, bool, bool]:
        names = [name for cell in cells if (name := cell.strip())]
        texts = [name for name in names if not name[0].isdigit() or given]
        roles = {given.get(words(name)) or role_of(name) for name in texts} - {None}
        # A block about the station, above the readings, may name more roles than their header does.
        readings = roles & {"time", "date", "start"} and len(texts) == len(names) >= usual_width - 1
        count = len(roles) + len(ROLES) * bool(readings and any(map(is_rain_name, texts)))
        return count * (len(cells) > 1), len(cells) == usual_width > 1, len(names) >= max(len(cells) - 1, 2)

    scores = [score(cells) for _, cells in rows]
    return max(scores), scores.index(max(scores))


def _name_columns(header: list[str]) -> list[str]:
    """Distinct names; a repeated one gains trailing spaces, so that it keeps its meaning."""
    seen: Counter[str] = Counter()
    names = []
    for name in map(_clean, header):
        names.append(name + " " * seen[name])
        seen[name] += 1
    return names


def _is_units_row(cells: list[str]) -> bool:
    bare = [cell.strip("()[] ") for cell in cells if cell]
    if any(re.fullmatch(r"[-+]?\d[-\d.,:/ TZ+]*", cell) for cell in bare):
        return False
    known = r"-+|°.*|deg.*|units?|ft|km|yyyy.*"
    return any(rain_unit(cell) or is_zone(cell) or re.fullmatch(known, cell.lower()) for cell in bare)


def _regular_rows(rows: Iterable[Row], header: list[str], source: str, options: Options) -> Iterator[Row]:
    """Rows of the header's width. A row with cells too few or too many would put values in wrong columns."""
    width = len(header)
    # A name that ends in a colon heads remarks in the margin.
    needed = max((k for k, name in enumerate(header, 1) if name.strip() and not name.endswith(":")), default=width)
    for line, cells in rows:
        if cells == header or cells[0].startswith("```") or (cells[0].startswith("# ") and len(cells) != width):
            continue
        if len(cells) == width:
            yield line, cells
        elif len(cells) >= needed and not "".join(cells[width:]).strip():
            yield line, (cells + [""] * width)[:width]
        elif len(cells) == 1 and (cells[0].startswith("#") or re.search(r"[^\W\d]{2}:? \S+", cells[0])):
            options.note(f"Line {line} of {source} ({cells[0][:40]!r}) is not a row of the table and was skipped.")
        else:
            cause = (
                "The file may be truncated; complete or remove the row"
                if len(cells) < width
                else "Put quotes around cells that hold the separator, such as numbers with a decimal comma"
            )
            raise InputError(f"Line {line} of {source} has {len(cells)} cells, but the header has {width}. {cause}.")


def _assemble(rows: Iterator[Row], source: str, options: Options, row_word: str, delimiter: str) -> Table:
    top = list(islice(rows, _HEADER_WITHIN))
    if not top:
        raise InputError(f"{source} is empty. Export it again.")
    position = _find_header(top, options)[1]
    header = top[position][1]
    names = _name_columns(header)
    lines: list[int] = []
    blocks = []
    body = _regular_rows(chain(top[position + 1 :], rows), header, source, options)
    while True:
        flat: list[str] = []  # lists of rows would keep the garbage collector busy
        for line, row in islice(body, _ROWS_AT_ONCE):
            lines.append(line)
            flat += row
        if not flat:
            break
        # Cleaning each distinct cell once is quick, and lets equal cells share their memory.
        codes, distinct = pd.factorize(np.fromiter(flat, object, len(flat)))
        blocks.append(np.array([_clean(cell) for cell in distinct], object)[codes].reshape(-1, len(names)))
    cells = np.concatenate(blocks) if blocks else np.empty((0, len(names)), object)
    table = Table(
        pd.DataFrame(cells, np.array(lines, int), names, dtype=object), source, row_word, delimiter, {}, top[:position]
    )
    if lines and _is_units_row(list(cells[0])):
        table.units = {name: unit.strip("()[]- ") for name, unit in zip(names, cells[0], strict=True)}
        # Loggers add a row that says how each column was aggregated.
        table.frame = table.frame.iloc[2 if len(lines) > 1 and not re.search(r"\d", "".join(cells[1])) else 1 :]
    if len(lines) > 1 and _SUMMARY.fullmatch(next(filter(None, cells[-1]), "")):
        options.note(f"The summary in {table.where(-1)} is not a reading and was skipped.")
        table.frame = table.frame.iloc[:-1]
    if table.frame.empty:
        raise InputError(f"{source} has no rows below its header. It may be truncated; export it again.")
    return table


def parse_text(raw: bytes, source: str, options: Options) -> Table:
    text = decode(raw, source, options.encoding)
    start = text[:1_000_000]
    if re.search("[\x01-\x08]", start[:2000]):
        raise InputError(f"{source} is not a text table. Give a CSV, xlsx or netCDF file.")
    scores = {
        delimiter: _find_header(list(islice(_split(start, delimiter, source), _HEADER_WITHIN)), options)[0]
        for delimiter in ";\t|,"
        if delimiter in start or delimiter == ","
    }
    delimiter = max(scores, key=lambda mark: scores[mark])
    if not any(scores[delimiter][:2]):
        delimiter = " "
    last_quote = text.rfind('"')
    if text.count('"') % 2 and text[last_quote - 1 : last_quote] in ("", "\n", delimiter):
        raise InputError(f"{source} ends inside a quoted cell. It may be truncated; if not, close the quote.")
    return _assemble(_split(text, delimiter, source, strict=True), source, options, "line", delimiter)


def _excel_cell(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and not value.is_integer():
        return f"{value!r}0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)  # never thousands
    return as_text(value)


def _read_excel(path: Path, options: Options) -> Table:
    openpyxl = require("openpyxl", "excel", f"Reading {path.name}")
    sheets: dict[str, list[Row]] = {}
    with reading(path.name), path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs declare them wrongly
            rows = [[_excel_cell(cell) for cell in row] for row in sheet.iter_rows()]
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [
                (number, row + [""] * (width - len(row))) for number, row in enumerate(rows, 1) if any(row)
            ]
    scores = {title: _find_header(rows[:_HEADER_WITHIN], options)[0] for title, rows in sheets.items()}
    best = max(scores, key=lambda title: scores[title])
    if sum(score[0] > 1 for score in scores.values()) > 1:
        options.note(f"{path.name} has tables on several sheets; only {best!r} was read.")
    return _assemble(iter(sheets[best]), path.name, options, "row", "")


def from_frame(frame: pd.DataFrame, source: str = "the data frame") -> Table:
    meaningful = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    if meaningful and not set(frame.index.names) & set(frame.columns):
        if not any(frame.index.names) and frame.index.nlevels == 1:
            role = "time" if isinstance(frame.index, pd.DatetimeIndex) else "station"
            taken = any(role_of(column) == role for column in frame.columns)
            frame = frame.rename_axis("" if taken else role)
        frame = frame.reset_index()
    frame = frame.set_axis(_name_columns([as_text(name) for name in frame.columns]), axis=1)
    frame = frame.set_axis(np.arange(1, len(frame) + 1)).dropna(how="all")
    if frame.empty:
        raise InputError(f"There are no rows in {source}. Check how it was selected.")
    return Table(frame, source, "row")


def read_table(path: Path, options: Options, rewrite: Callable[[bytes], bytes] = bytes) -> Table:
    """`rewrite` gives a header and separators to the text of files that have none."""
    kind = file_format(path)
    if kind not in ("text", "gzip", "zip"):
        raise InputError(f"{path.name} is a {kind} file, not a table that can be read. Save it as CSV or xlsx.")
    check_unpacked_size(path, kind)
    if kind == "zip":
        return _read_excel(path, options)
    with reading(path.name):
        raw = rewrite(gzip.decompress(path.read_bytes()) if kind == "gzip" else path.read_bytes())
    return parse_text(raw, path.name, options)
