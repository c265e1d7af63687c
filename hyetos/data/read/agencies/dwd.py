"""Station files of the Deutscher Wetterdienst's Climate Data Center, defined in its descriptions of the data sets."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hyetos.data.options import Options
from hyetos.data.read.agencies.layout import Layout
from hyetos.data.read.files import check_unpacked_size, file_format, reading
from hyetos.data.read.tables.cells import labels
from hyetos.data.read.tables.table import Table, decode, parse_text
from hyetos.errors import InputError

_LIST_START = b"Stations_id von_datum bis_datum"
_PLACE_COLUMNS = ("Stationshoehe", "Geogr.Breite", "Geogr.Laenge")


def read_station_list(path: Path) -> Table | None:
    """A "Beschreibung_Stationen" list, whose header does not line up with its columns; else None."""
    if not path.is_file():
        return None
    with reading(path.name), path.open("rb") as file:
        if file.read(len(_LIST_START)) != _LIST_START:
            return None
    header, _, *lines = [*decode(path.read_bytes(), path.name, None).splitlines(), ""]
    rows = {number: line.split()[:6] for number, line in enumerate(lines, 3) if line.strip("\x1a ")}
    if not rows or any(len(cells) < 6 for cells in rows.values()):
        raise InputError(f"The station list {path.name} is truncated. Download it again.")
    frame = pd.DataFrame(list(rows.values()), list(rows), header.split()[:6], dtype=object)
    return Table(frame.drop(columns=["von_datum", "bis_datum"]), path.name)


def read_archive(path: Path, options: Options) -> Table | None:
    """The readings in a station's zip archive, at the station's latest place; None for other files."""
    if file_format(path) != "zip":
        return None
    check_unpacked_size(path, "zip")
    with reading(path.name), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names:  # a spreadsheet
            return None
        products = [name for name in names if name.startswith("produkt_")]
        if len(products) != 1:
            raise InputError(f"{path.name} is neither xlsx nor a DWD station archive. Unpack it, or save it as CSV.")
        table = parse_text(archive.read(products[0]), path.name, options)
        sites = [name for name in names if name.startswith("Metadaten_Geographie") and name.endswith(".txt")]
        history = parse_text(archive.read(sites[0]), sites[0], options).frame if sites else None
        frame = table.frame.drop(columns="eor", errors="ignore")
        frame["STATIONS_ID"] = frame["STATIONS_ID"].str.zfill(5)
        if history is not None:
            frame = frame.assign(**{column: history[column].iloc[-1] for column in _PLACE_COLUMNS})
            since = history["von_datum"].iloc[-1]
            if len(history) > 1 and np.any(frame["MESS_DATUM"].str[:8] < since):
                options.note(f"The station of {path.name} has moved. Its place since {since} is used throughout.")
    table.frame = frame
    return table


def _in_utc(table: Table, options: Options) -> tuple[Table, Options]:
    """Data by the minute or by ten minutes are in MEZ before 2000, and in UTC since."""
    early = labels(table.frame["MESS_DATUM"]) < "2000"
    if options.timezone or not early.any():
        return table, options
    options.note(f"The times of {table.source} before 2000 are in MEZ, and were converted to UTC.")
    return replace(table, frame=table.frame.assign(timezone=np.where(early, "+01:00", "+00:00"))), options


LAYOUTS = [Layout("DWD", {"precip": "RWS_10|RS_0[15]"}, {"MESS_DATUM": r"\d{12}"}, prepare=_in_utc)]
