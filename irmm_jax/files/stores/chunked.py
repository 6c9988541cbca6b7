"""Zarr stores that survive being killed at any moment.

Zarr writes the metadata. Chunks are plain bytes, written here, with the status last. So a member
has a status only once all its results are whole, and a missing file reads as NaN or as "pending".
"""

import hashlib
import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .bucket import Bucket
from .folder import Folder
from .labelled import Array, Labelled
from .tiling import Chunking

Location = Folder | Bucket


class StoreHeader(NamedTuple):
    """The metadata that identify a store."""

    version: int
    described: dict[str, Any]  # its scan
    chunk_shape: Sequence[int]  # the shape of the chunks of its status

    @classmethod
    def of(cls, location: Location) -> "StoreHeader | None":
        """Read the header of the store at this location, or return None if there is no store."""
        try:
            attrs = json.loads(location.read("zarr.json"))["attributes"]
            grid = json.loads(location.read("status/zarr.json"))["chunk_grid"]["configuration"]
            return cls(
                attrs["format_version"], json.loads(attrs["specification"]), grid["chunk_shape"]
            )
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None

    @property
    def identity(self) -> str:
        """A digest of the header. Scans with equal digests write identical bytes."""
        given = {name: x for name, x in self.described.items() if x is not None}
        return hashlib.sha256(
            json.dumps([given, list(self.chunk_shape)], sort_keys=True).encode()
        ).hexdigest()


@dataclass(frozen=True)
class Store:
    """The location of a store, and its chunking."""

    location: Location
    chunking: Chunking
    arrays: dict[str, Array]  # with the status last
    identity: str

    def create(self, dims: tuple[str, ...], frame: Labelled) -> None:
        """Create an empty store with these coordinates, replacing any existing one."""
        import zarr

        def build(draft: Path) -> None:
            frame.to_xarray().to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            for name, array in self.arrays.items():
                group.create_array(
                    name,
                    shape=self.chunking.grid + array.shape,
                    chunks=self.chunking.chunk_shape + array.shape,
                    dtype=array.dtype,
                    fill_value=array.fill,
                    compressors=None,
                    dimension_names=(*dims, *array.trailing),
                    attributes={key: np.asarray(x).tolist() for key, x in array.attrs.items()},
                )
            zarr.consolidate_metadata(draft)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that consolidation is not yet in Zarr's standard
            self.location.replace(build)

    def _file(self, name: str, chunk: int) -> str:
        position = self.chunking.position(chunk) + (0,) * len(self.arrays[name].shape)
        return "/".join([name, "c", *map(str, position)])

    def missing(self) -> list[int]:
        """Return the chunks that have a missing or incomplete file."""
        size_of, members = self.location.sizes(), math.prod(self.chunking.chunk_shape)

        def is_complete(chunk: int) -> bool:
            arrays = reversed(self.arrays.items())
            return all(size_of(self._file(name, chunk)) == members * x.bytes for name, x in arrays)

        return [k for k in range(len(self.chunking)) if not is_complete(k)]

    def write(self, chunk: int, results: dict[str, np.ndarray]) -> None:
        """Write a chunk. Writing it again, even from another process, is harmless."""

        def pieces(name: str, array: Array) -> list[memoryview]:
            values = np.ascontiguousarray(results[name], array.dtype)
            spare = math.prod(self.chunking.chunk_shape + array.shape) - values.size
            return [values.data, np.full(spare, array.fill, array.dtype).data]

        files = {self._file(name, chunk): pieces(name, x) for name, x in self.arrays.items()}
        self.location.write(files, self.require_same_store)

    def require_same_store(self) -> None:
        """Raise if the store has been removed, or replaced by that of another scan."""
        if (header := StoreHeader.of(self.location)) is None:
            raise OSError(f"{self.location} is not there; all workers must reach it")
        if header.identity != self.identity:
            raise FileExistsError(f"another scan has replaced {self.location}, so this one stops")

    def statuses(self, chunk: int) -> np.ndarray:
        """Return the status of each member of a chunk that is stored."""
        start, stop = self.chunking.span(chunk)
        count = (stop - start) * self.arrays["status"].bytes
        return np.frombuffer(self.location.read(self._file("status", chunk)), np.int8, count)


def require_replaceable(location: Location) -> None:
    """Raise `FileExistsError` unless the location holds a Zarr store, which may be deleted."""
    if not any(map(location.sizes(), ("zarr.json", ".zgroup"))):
        raise FileExistsError(
            f"{location} is not a Zarr store, so it is not replaced; remove it yourself"
        )
