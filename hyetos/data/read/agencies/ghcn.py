"""NOAA's Global Historical Climatology Network, defined in the readme of GHCN-Daily."""

import re
from dataclasses import replace

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.tables.cells import matching
from hyetos.data.read.tables.table import Table
from hyetos.errors import InputError

_ID = "[A-Z]{2}[0-9A-Z]{9}"
_HEADER = b"STATION,DATE,PRCP,PRCP_ATTRIBUTES\n"


def as_csv(raw: bytes) -> bytes:
    """The archive's files without a header (.dly, by year or by station, and the stations), as the exports have it."""
    start = raw[:60].decode("latin-1")
    if re.match(rf"{_ID},\d{{8}},[A-Z0-9]{{4}},", start):
        rows = re.findall(rb"(?m)^(\w{11},\d{8}),PRCP,([^,]*),([^,]*,[^,]*,)", raw)
        return _HEADER + b"".join(b'%s,%s,"%s"\n' % row for row in rows)
    if re.match(rf"{_ID}\d{{6}}[A-Z0-9]{{4}}[- \d]{{5}}", start):
        months = [line.ljust(269) for line in raw.splitlines() if line[17:21] == b"PRCP"]
        days = ((line, day, line[13 + 8 * day : 21 + 8 * day]) for line in months for day in range(1, 32))
        return _HEADER + b"".join(
            b'%s,%s%02d,%s,"%s,%s,"\n' % (line[:11], line[11:17], day, cell[:5], cell[5:6].strip(), cell[6:7].strip())
            for line, day, cell in days
            if cell[:5] != b"-9999"
        )
    if re.match(rf"{_ID} +-?\d+\.\d{{4}} +-?\d+\.\d{{4}} +-?\d+\.\d ", start):
        return b"station,lat,lon,elevation\n" + b"\n".join(b",".join(line.split()[:4]) for line in raw.splitlines())
    return raw


def _with_units(table: Table, options: Options) -> tuple[Table, Options]:
    """Whole numbers are the archive's tenths of a millimetre."""
    rain = options.columns["precip"]
    if "parameter" in options.columns:
        table = replace(table, frame=table.frame[matching(table.frame[options.columns["parameter"]], "PRCP")])
        if table.frame.empty:
            raise InputError(f"{table.source} has no rows of PRCP. Check what was ordered.")
    if options.units:
        return table, options
    if matching(table.frame[rain], r".*\..*").any():
        raise InputError(
            f"{table.source} is a GHCN export, which may be in millimetres or in inches. Give the reader option "
            "units=mm or units=in."
        )
    options.note(f"{table.source} is a GHCN-Daily table of whole numbers, so PRCP was read as tenths of a mm.")
    return replace(table, units=table.units | {rain: "0.1mm"}), options


_EXPORT = {"station": "STATION", "time": "DATE", "precip": "PRCP"}
_MARKS = {"STATION|ID": f"(GHCND:)?{_ID}"}
# Any quality flag means a failed check, and the measurement flag P a zero that was only presumed.
_FLAGS = {"Quality Flag|Q_FLAG": "[A-Z]", "Measurement Flag|M_FLAG": "P"}
LAYOUTS = [
    Layout(
        "GHCN monthly or yearly summaries",
        _EXPORT,
        _MARKS | {"DATE": r"\d{4}(-\d\d)?"},
        rejected={"PRCP_ATTRIBUTES": r"[^,]*,[^,]*,[A-Z],.*"},
        prepare=_with_units,
    ),
    Layout(
        "GHCN-Daily", _EXPORT, _MARKS, rejected=_FLAGS | {"PRCP_ATTRIBUTES": "P,.*|.?,[A-Z],.*"}, prepare=_with_units
    ),
    Layout(
        "GHCN-Daily",
        {"station": "ID", "time": "DATE", "parameter": "ELEMENT", "precip": "DATA_VALUE"},
        _MARKS,
        rejected=_FLAGS,
        prepare=_with_units,
    ),
]
