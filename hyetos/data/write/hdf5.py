"""A file for HDF5 to write to. That library crashes the process if a write fails, so it must never see one fail."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hyetos import signals


class _Forgiving(io.FileIO):
    """From the first error on, writes are kept in memory, where HDF5 can read them back until it has closed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+" if path.exists() else "w+")
        self.error: OSError | None = None
        self._kept: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), self.tell()
        try:
            while self.error is None and (done := self.tell() - start) < view.nbytes:
                super().write(view[done:])
        except OSError as error:
            self.error = error.with_traceback(None)
        if self.error is not None:
            self._kept.append((start, bytes(view)))
            self.seek(start + view.nbytes)
        return view.nbytes

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = 0
        while count < view.nbytes and (more := super().readinto(view[count:])):
            count += more
        view[count:] = bytes(view.nbytes - count)
        for offset, kept in self._kept:
            low, high = max(start, offset), min(start + view.nbytes, offset + len(kept))
            if low < high:
                view[low - start : high - start] = kept[low - offset : high - offset]
        return view.nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return os.fstat(self.fileno()).st_size


@contextmanager
def hdf5_file(path: Path) -> Iterator[Any]:
    """Close the HDF5 file within the block. A failed write, or a signal, is raised after it."""
    with signals.postponed(), _Forgiving(path) as file:
        try:
            yield file
        finally:
            if file.error is not None:
                raise file.error
