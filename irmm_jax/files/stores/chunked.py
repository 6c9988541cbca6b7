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

from ...core.status import Status
from ...model.labels import attributes
from .bucket import Bucket
from .folder import Folder
from .labelled import Labelled
from .tiling import Chunking

Location = Folder | Bucket


class StoreHeader(NamedTuple):
    """The metadata that identify a store."""

    version: int
    described: dict[str, Any]  # its scan
    chunk_shape: Sequence[int]  # the shape of its chunks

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
    variables: tuple[str, ...]
    time_shape: tuple[int, ...]
    precision: str
    identity: str

    def create(self, dims: tuple[str, ...], frame: Labelled) -> None:
        """Create an empty store with these coordinates, replacing any existing one."""
        import zarr

        def build(draft: Path) -> None:
            frame.to_xarray().to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            for name in (*self.variables, "status"):
                tail, dtype, fill = self._layout(name)
                group.create_array(
                    name,
                    shape=self.chunking.grid + tail,
                    chunks=self.chunking.chunk_shape + tail,
                    dtype=dtype,
                    fill_value=fill,
                    compressors=None,
                    dimension_names=dims + ("time",) * len(tail),
                    attributes={key: np.asarray(x).tolist() for key, x in attributes(name).items()},
                )
            zarr.consolidate_metadata(draft)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that consolidation is not yet in Zarr's standard
            self.location.replace(build)

    def _layout(self, name: str) -> tuple[tuple[int, ...], np.dtype, float]:
        """Return a variable's shape for one member, its dtype and its fill value."""
        if name == "status":
            return (), np.dtype(np.int8), int(Status.PENDING)
        return self.time_shape, np.dtype(self.precision).newbyteorder("<"), np.nan

    def _file(self, name: str, chunk: int) -> str:
        position = self.chunking.position(chunk) + (0,) * len(self._layout(name)[0])
        return "/".join([name, "c", *map(str, position)])

    def missing(self) -> list[int]:
        """Return the chunks that have a missing or incomplete file."""
        size_of, members = self.location.sizes(), math.prod(self.chunking.chunk_shape)

        def is_complete(name: str, chunk: int) -> bool:
            tail, dtype, _ = self._layout(name)
            return size_of(self._file(name, chunk)) == members * math.prod(tail) * dtype.itemsize

        names = ("status", *self.variables)
        return [k for k in range(len(self.chunking)) if not all(is_complete(x, k) for x in names)]

    def write(self, chunk: int, results: dict[str, np.ndarray]) -> None:
        """Write a chunk. Writing it again, even from another process, is harmless."""

        def pieces(name: str) -> list[memoryview]:
            tail, dtype, fill = self._layout(name)
            values = np.ascontiguousarray(results[name], dtype)
            padding = np.full(
                math.prod(self.chunking.chunk_shape + tail) - values.size, fill, dtype
            )
            return [values.data, padding.data]

        files = {self._file(name, chunk): pieces(name) for name in (*self.variables, "status")}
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
        return np.frombuffer(self.location.read(self._file("status", chunk)), np.int8, stop - start)


def require_replaceable(location: Location) -> None:
    """Raise `FileExistsError` unless the location holds a Zarr store, which may be deleted."""
    if not any(map(location.sizes(), ("zarr.json", ".zgroup"))):
        raise FileExistsError(
            f"{location} is not a Zarr store, so it is not replaced; remove it yourself"
        )
