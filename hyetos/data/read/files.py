"""Finding input files and opening the binary ones."""

import glob
import gzip
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from hyetos.data import limits
from hyetos.errors import InputError, require

_SIGNATURES = {
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "cdf5",
    b"II*\x00": "raster",
    b"MM\x00*": "raster",
    b"II+\x00": "raster",
    b"MM\x00+": "raster",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"GRIB": "GRIB",
    b"\x0e\x03\x13\x01": "HDF4",
    b"\xd0\xcf\x11\xe0": "Excel 97",
    b"PAR1": "Parquet",
    b"%PDF": "PDF",
}
ARRAY_FORMATS = ("hdf5", "netcdf3", "cdf5", "zarr")
_BEST_COMPRESSION = 1032  # of deflate
_READ_WHOLE_BELOW = 2**20  # bytes


def find_files(source: Any) -> list[Path]:
    """The existing files that a path or a glob names, with numbers in their natural order."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a file name, a DataFrame or an xarray object.")
    path = Path(os.path.expanduser(source))
    if os.path.exists(path):
        return [path]
    matches = glob.glob(str(path), recursive=True)
    if not matches:
        raise InputError(f"{source} does not exist. Check the name and the folder.")
    matches.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))
    return [Path(match) for match in matches]


def list_sources(source: Any) -> list[Any]:
    """One entry for each file or in-memory object that `source` stands for."""
    sources: list[Any] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        sources += [item] if hasattr(item, "attrs") or hasattr(item, "frame") else find_files(item)
    if not sources:
        raise InputError("The list of files is empty. Give at least one.")
    return sources


def name_of_several(names: list[str]) -> str:
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1:,} more files"


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failure inside a file library, whatever its type, as a fault of the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"There is no permission to read {name}. Change its permissions.") from error
    except Exception as error:
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{name} cannot be read and may be truncated or damaged ({cause}). Copy or download it again."
        ) from error


def file_format(path: Path) -> str:
    """The format by content, since providers' extensions say little; "text" if it is no known binary one."""
    if path.is_dir():
        if any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            return "zarr"
        raise InputError(f"{path} is a folder. Name a file, or several with a pattern such as {path}/*.nc.")
    if not path.is_file():
        return "text"  # a pipe can be read only once
    with reading(path.name), path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{path.name} is empty. Export or download it again.")
    return format_of(start)


def check_unpacked_size(path: Path, kind: str) -> None:
    """Refuse what is too large to be read whole, without holding any of it."""
    size = path.stat().st_size
    with reading(path.name):
        if kind == "zip":
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        elif kind == "gzip" and size * _BEST_COMPRESSION > limits.MAX_UNPACKED_BYTES:
            with gzip.open(path) as file:  # its trailer tells the size only of its last part, and modulo 4 GiB
                size = file.seek(limits.MAX_UNPACKED_BYTES + 1)
    limits.check_unpacked(size, path.name)


def first_bytes(path: Path, kind: str, count: int = 512) -> bytes:
    """Of the file's content, unpacked."""
    with reading(path.name), gzip.open(path) if kind == "gzip" else path.open("rb") as file:
        return file.read(count)


def format_of(start: bytes) -> str:
    return next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), "text")


def open_arrays(path: Path) -> xr.Dataset:
    """Open netCDF, HDF5 or Zarr lazily, leaving times as numbers."""
    kind = file_format(path)
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    with reading(path.name):
        if kind == "zarr":
            require("zarr", "archive", f"Reading {path.name}")
            return xr.open_dataset(path.resolve(), engine="zarr", consolidated=False, **options)
        if kind == "cdf5":
            if find_spec("netCDF4") is None:
                raise InputError(f"{path.name} is in the CDF-5 format. Install the package netCDF4 to read it.")
            return xr.open_dataset(path, engine="netcdf4", **options)
        if kind == "netcdf3":
            # SciPy notices a truncated classic file, where the netCDF library reads zeros.
            mapped = path.stat().st_size > _READ_WHOLE_BELOW
            if mapped:  # xarray hands out copies, so this warning at exit is a false alarm
                warnings.filterwarnings("ignore", "Cannot close a netcdf_file opened with mmap")
            return xr.open_dataset(path, engine="scipy", mmap=mapped, **options)
        options |= {"engine": "h5netcdf", "phony_dims": "sort"}
        data = xr.open_dataset(path, **options)
        if data.variables:
            return data
        import h5py

        with h5py.File(path) as file:
            groups = [name for name, item in file.items() if isinstance(item, h5py.Group)]
        if len(groups) != 1:
            raise InputError(
                f"{path.name} has no variables at its top level. Open the right group with xarray and pass that."
            )
        return xr.open_dataset(path, group=groups[0], **options).assign_attrs(data.attrs)
