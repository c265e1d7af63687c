"""The files that data were read from, which no output may replace."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

FILES = "input_files"  # an attribute or an encoding, with a path on each line


def files_of(*sources: Any) -> list[str]:
    """Of paths, of what our readers returned, and of what xarray opened."""
    found: list[str] = []
    for source in sources:
        if isinstance(source, Path):
            found.append(str(source.resolve()))
        encoding = getattr(source, "encoding", None)
        encoding = encoding if isinstance(encoding, dict) else {}
        for listed in (getattr(source, "attrs", {}).get(FILES), encoding.get(FILES), encoding.get("source")):
            found += listed.split("\n") if isinstance(listed, str) else []
    return list(dict.fromkeys(filter(None, found)))


def as_record(files: Iterable[str]) -> dict[str, str]:
    text = "\n".join(files)
    return {FILES: text} if text else {}


def without_files[Data: Any](data: Data) -> Data:
    """The paths mean nothing on another machine, and are no business of whoever gets the file."""
    data = data.copy(deep=False)
    for holder in (data, *getattr(data, "data_vars", {}).values()):
        holder.attrs.pop(FILES, None)
    return data
