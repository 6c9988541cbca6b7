"""Writing and opening NetCDF files, from any thread and under any name.

On Windows the library is reported to fail in a folder such as `José`. There, and wherever it fails
on such a name, it works on the file's bytes in memory, and Python does the reading or writing.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from threading import RLock
from typing import TYPE_CHECKING, Literal, TypeVar

if TYPE_CHECKING:
    import xarray
    from xarray.backends import NetCDF4DataStore

_T = TypeVar("_T")

HDF5 = RLock()  # that library crashes if two threads are in it, even for different files


def write_netcdf(dataset: "xarray.Dataset", path: Path) -> None:
    """Write a dataset to a new file."""

    def through_memory() -> None:
        store = _in_memory("w", dataset.nbytes)
        dataset.dump_to_store(store)
        path.write_bytes(store.ds.close())

    _either_way(path, partial(dataset.to_netcdf, path, engine="netcdf4"), through_memory)


def open_netcdf(path: Path) -> "xarray.Dataset":
    """Open a NetCDF file as a lazily read dataset."""
    import xarray

    def through_memory() -> xarray.Dataset:
        with xarray.open_dataset(_in_memory("r", path.read_bytes())) as whole:
            return whole.load()

    directly = partial(xarray.open_dataset, path, engine="netcdf4", lock=_SharedLock())
    dataset = (opened := _either_way(path, directly, through_memory)).copy()
    dataset.set_close(partial(_close, opened))  # older versions of xarray close without the lock
    return dataset


def _either_way(path: Path, directly: Callable[[], _T], through_memory: Callable[[], _T]) -> _T:
    """Access a file directly, or through memory if the library fails on its non-ASCII path."""
    with HDF5:
        if str(path.absolute()).isascii():
            return directly()
        try:
            return through_memory() if os.name == "nt" else directly()
        except (OSError, UnicodeError):
            return through_memory()


def _in_memory(mode: Literal["r", "w"], memory: int | bytes) -> "NetCDF4DataStore":
    import netCDF4
    from xarray.backends import NetCDF4DataStore

    return NetCDF4DataStore(netCDF4.Dataset("memory.nc", mode, memory=memory))


def _close(dataset: "xarray.Dataset") -> None:
    with HDF5:
        dataset.close()


class _SharedLock:
    """The lock on HDF5, in a form that can be copied with a dataset."""

    def acquire(self, blocking: bool = True) -> bool:
        return HDF5.acquire(blocking)

    def release(self, *_: object) -> None:
        HDF5.release()

    __enter__, __exit__ = acquire, release
