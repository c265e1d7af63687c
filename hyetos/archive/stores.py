"""Output that grows step by step: a Zarr store, or a netCDF file. docs/formats.md describes both."""

import json
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from hyetos.data.time.intervals import EDGES
from hyetos.data.write import cf
from hyetos.data.write.atomic import check_writable
from hyetos.data.write.hdf5 import hdf5_file
from hyetos.data.write.output import OUTPUT_FORMAT
from hyetos.errors import InputError, require

PENDING, DONE, FAILED = range(3)
_STEPS_A_CHUNK = 1024
_CHUNK_SIDE = 1024


def skeleton(template: xr.Dataset, times: xr.Dataset, attrs: dict[str, Any]) -> xr.Dataset:
    """The output before any step: coordinates, attributes, and every step pending."""
    dims, shape = tuple(times.sizes), tuple(times.sizes.values())
    flags = {"flag_values": np.array([PENDING, DONE, FAILED], np.int8), "flag_meanings": "pending done failed"}
    variables = {"status": (dims, np.full(shape, PENDING, np.int8), {"long_name": "state of the step", **flags})}
    frame = template.assign(variables).assign_attrs(attrs)
    return cf.for_file(frame.assign_coords(times.coords))


class Store(ABC):
    """Variables appear with the first step that has them, and are missing at the others."""

    def __init__(self, path: Path, frame: xr.Dataset) -> None:
        self.path, self._frame = path, frame
        self._timed = "time" in frame.dims
        self._labels: dict[Any, Any] = {}

    def write(self, index: int, step: xr.Dataset) -> None:
        """`step` has no time axis."""
        fresh = [name for name in step.coords if name not in self._frame.coords and name not in self._labels]
        if fresh:
            self._labels |= {name: step[name].variable for name in fresh}
            self._add_coordinates(xr.Dataset(coords={name: self._labels[name] for name in fresh}))
        for name, labels in self._labels.items():
            if name in step.coords and not labels.equals(step[name].variable):
                raise RuntimeError(f"The labels of {name} change from step to step.")
        for name, variable in step.data_vars.items():
            self._put(str(name), variable, index)

    def _at(self, index: int) -> Any:
        return index if self._timed else ...

    def _layout(self, variable: xr.DataArray) -> tuple[tuple[str, ...], tuple[int, ...], tuple[int, ...]]:
        """Dimensions, shape and chunks. A chunk of maps holds one step, so no write touches another step's."""
        dims, shape = tuple(map(str, variable.dims)), variable.shape
        chunks = tuple(min(size, _CHUNK_SIDE) for size in shape)
        if variable.ndim > 2:
            chunks = (max(1, min(shape[0], _CHUNK_SIDE**2 // (chunks[-1] * chunks[-2]))), *chunks[1:])
        if not self._timed:
            return dims, shape, chunks
        steps = self._frame.sizes["time"]
        return ("time", *dims), (steps, *shape), (1 if shape else min(steps, _STEPS_A_CHUNK), *chunks)

    def _attrs(self, variable: xr.DataArray) -> dict[str, Any]:
        auxiliary = [str(name) for name in variable.coords if name not in variable.dims]
        auxiliary = auxiliary * bool(variable.ndim) + [name for name in EDGES if name in self._frame.coords]
        return variable.attrs | ({"coordinates": " ".join(auxiliary)} if auxiliary else {})

    @abstractmethod
    def _add_coordinates(self, labels: xr.Dataset) -> None: ...

    @abstractmethod
    def _put(self, name: str, variable: xr.DataArray, index: int) -> None: ...

    @abstractmethod
    def mark(self, index: int, status: int, failure: str = "", inputs: str = "") -> None:
        """Record how a step ended. It comes after the step's values, so that a done step is whole."""


_FAILURE = xr.DataArray("", attrs={"long_name": "why the step failed"})
_INPUTS = xr.DataArray("", attrs={"long_name": "digest of the step's inputs"})


class NetcdfStore(Store):
    def __init__(self, path: Path, frame: xr.Dataset) -> None:
        super().__init__(path, frame)
        self._dump(frame, "w")
        self._created = set(frame.variables)

    def _add_coordinates(self, labels: xr.Dataset) -> None:
        self._dump(labels, "a")

    def _dump(self, data: xr.Dataset, mode: str) -> None:
        """`to_netcdf` would import Dask and its scheduler, only to choose a lock."""
        with hdf5_file(self.path) as file, H5NetCDFStore.open(file, mode, lock=False) as store:
            cf.names_as_characters(data).dump_to_store(store)

    def _put(self, name: str, variable: xr.DataArray, index: int) -> None:
        import h5py

        if name not in self._created:
            self._create(name, variable)
        # h5netcdf reads every dimension each time that it opens a file, which costs more than a small map.
        with hdf5_file(self.path) as raw, h5py.File(raw, "r+") as file:
            file[name][self._at(index)] = variable.values if variable.ndim else variable.item()

    def _create(self, name: str, variable: xr.DataArray) -> None:
        import h5netcdf
        import h5py

        dims, _, chunks = self._layout(variable)
        if variable.dtype.kind == "U":
            storage: dict[str, Any] = {"dtype": h5py.string_dtype()}
        else:
            storage = {"dtype": variable.dtype, "fillvalue": np.nan}
        if variable.ndim:
            storage |= {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
        with hdf5_file(self.path) as raw, h5netcdf.File(raw, "r+") as file:
            file.create_variable(name, dims, **storage).attrs.update(self._attrs(variable))
        self._created.add(name)

    def mark(self, index: int, status: int, failure: str = "", inputs: str = "") -> None:
        if failure:
            self._put("failure", _FAILURE.copy(data=np.array(failure)), index)
        self._put("status", xr.DataArray(np.int8(status)), index)


class ZarrStore(Store):
    """Only one process writes, and Zarr replaces each chunk atomically, so a kill cannot damage a done step."""

    def __init__(self, path: Path, frame: xr.Dataset) -> None:
        super().__init__(path, frame)
        self._zarr = require("zarr", "archive", "Writing Zarr")
        if not path.exists():
            scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
            try:
                # Zarr's own writes go on after one has failed, and would make the folder again.
                files: dict[str, Any] = {}
                frame.to_zarr(self._zarr.storage.MemoryStore(files), zarr_format=2, consolidated=True)
                for name, content in files.items():
                    (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                    (scratch / name).write_bytes(content.to_bytes())
                scratch.rename(path)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
        self._group = self._zarr.open_group(path, mode="r+", zarr_format=2, use_consolidated=False)
        self._arrays: dict[str, Any] = {}

    def _add_coordinates(self, labels: xr.Dataset) -> None:
        # Written again by every run, since the one before may have been killed half way through them.
        for name, values in labels.coords.items():
            array = self._array(str(name), values, tuple(map(str, values.dims)), values.shape, values.shape)
            array[...] = values.values

    def _array(self, name: str, like: xr.DataArray, dims: tuple[str, ...], shape: Any, chunks: Any) -> Any:
        if name not in self._arrays:
            array = self._group.get(name)
            # An array's description and its attributes are two files, and a kill may fall between them.
            if array is None or "_ARRAY_DIMENSIONS" not in array.attrs:
                kind = like.dtype.kind
                array = self._group.create_array(
                    name,
                    shape=shape,
                    chunks=chunks,
                    dtype=str if kind in "UO" else like.dtype,
                    fill_value=np.nan if kind == "f" else None,
                    attributes={"_ARRAY_DIMENSIONS": dims, **({} if name in like.coords else self._attrs(like))}
                    | like.attrs,
                    overwrite=True,
                )
            if like.dtype.kind in "UO" and array.nchunks_initialized == 0:
                array[...] = ""
            self._arrays[name] = array
            self._zarr.consolidate_metadata(self.path, zarr_format=2)
        return self._arrays[name]

    def _put(self, name: str, variable: xr.DataArray, index: int) -> None:
        self._array(name, variable, *self._layout(variable))[self._at(index)] = variable.values

    def mark(self, index: int, status: int, failure: str = "", inputs: str = "") -> None:
        self._put("failure", _FAILURE.copy(data=np.array(failure)), index)
        self._put("input_digest", _INPUTS.copy(data=np.array(inputs)), index)
        self._group["status"][self._at(index)] = status


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out of a store. The system frees the lock when its process ends, however that happens."""
    filelock = require("filelock", "archive", "Writing Zarr")
    store = path.resolve()
    name = check_writable(store.with_name(f".{store.name}.lock"))
    lock = filelock.FileLock(name, blocking=False)
    try:
        lock.acquire()
        if not name.exists():  # the run before removed it at this very moment
            lock.release()
            lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"Another run is writing {path}. Wait until it has ended, or choose another name.") from error
    try:
        yield
    finally:
        with suppress(OSError):
            name.unlink()
        lock.release()


def earlier_run(path: Path) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """What a store says of the run that made it, and each step's status and digest."""
    zarr = require("zarr", "archive", "Resuming a run")
    try:
        group = zarr.open_group(path, mode="r", zarr_format=2, use_consolidated=False)
        version, run = group.attrs["hyetos_format_version"], json.loads(group.attrs["run"])
        status = np.atleast_1d(group["status"][...])
        digests = np.atleast_1d(group["input_digest"][...]) if (status == DONE).any() else np.full(status.shape, "")
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a store that merge wrote, so it cannot be resumed. Choose another.") from error
    if version > OUTPUT_FORMAT:
        raise InputError(f"{path} has format version {version}, newer than this release's. Upgrade Hyetos.")
    return run, status, digests
