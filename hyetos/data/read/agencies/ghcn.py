"""GHCN-Daily tables from NOAA, which do not state their units."""

import re

import numpy as np

from hyetos.data.options import Options
from hyetos.data.read.tables.cells import labels
from hyetos.data.read.tables.table import Table
from hyetos.errors import InputError

_STATION = re.compile(r"(GHCND:)?[A-Z]{2}[0-9A-Z]{9}")


def units(table: Table, options: Options) -> str | None:
    """Tenths of a millimetre for the archive's whole numbers; None if the table is not from GHCN."""
    frame = table.frame
    if not {"STATION", "DATE", "PRCP"} <= set(frame) or not _STATION.fullmatch(str(frame["STATION"].iloc[0])):
        return None
    if any("." in text for text in np.unique(labels(frame["PRCP"]))):
        raise InputError(
            f"{table.source} is a GHCN-Daily export, which may be in millimetres or in inches. Give the reader "
            "option units=mm or units=in."
        )
    options.note(f"{table.source} is a GHCN-Daily table of whole numbers, so PRCP was read as tenths of a mm.")
    return "0.1mm"
