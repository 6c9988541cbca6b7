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

Place = Folder | Bucket


class Heading(NamedTuple):
    """What a store says of itself."""

    version: int
    described: dict[str, Any]  # its scan
    box: Sequence[int]  # the shape of its chunks

    @classmethod
    def of(cls, place: Place) -> "Heading | None":
        """The heading of the store at this place, or None if there is no store."""
        try:
            attrs = json.loads(place.read("zarr.json"))["attributes"]
            grid = json.loads(place.read("status/zarr.json"))["chunk_grid"]["configuration"]
            return cls(
                attrs["format_version"], json.loads(attrs["specification"]), grid["chunk_shape"]
            )
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return None

    @property
    def identity(self) -> str:
        """A digest. Two scans that share it write the same bytes."""
        given = {name: x for name, x in self.described.items() if x is not None}
        return hashlib.sha256(
            json.dumps([given, list(self.box)], sort_keys=True).encode()
        ).hexdigest()


@dataclass(frozen=True)
class Store:
    """Where a store is, and how it is cut."""

    place: Place
    chunking: Chunking
    variables: tuple[str, ...]
    time_shape: tuple[int, ...]
    precision: str
    identity: str

    def create(self, dims: tuple[str, ...], frame: Labelled) -> None:
        """Put an empty store with these coordinates in place, replacing any that is there."""
        import zarr

        def build(draft: Path) -> None:
            frame.to_xarray().to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            for name in (*self.variables, "status"):
                tail, dtype, fill = self._layout(name)
                group.create_array(
                    name,
                    shape=self.chunking.grid + tail,
                    chunks=self.chunking.box + tail,
                    dtype=dtype,
                    fill_value=fill,
                    compressors=None,
                    dimension_names=dims + ("time",) * len(tail),
                    attributes={key: np.asarray(x).tolist() for key, x in attributes(name).items()},
                )
            zarr.consolidate_metadata(draft)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that consolidation is not yet in Zarr's standard
            self.place.replace(build)

    def _layout(self, name: str) -> tuple[tuple[int, ...], np.dtype, Any]:
        """A variable's shape for one member, its type and the value of what is not computed."""
        if name == "status":
            return (), np.dtype(np.int8), int(Status.PENDING)
        return self.time_shape, np.dtype(self.precision).newbyteorder("<"), np.nan

    def _file(self, name: str, chunk: int) -> str:
        position = self.chunking.position(chunk) + (0,) * len(self._layout(name)[0])
        return "/".join([name, "c", *map(str, position)])

    def missing(self) -> list[int]:
        """The chunks of which some file is not there, or not whole."""
        size_of, members = self.place.sizes(), math.prod(self.chunking.box)

        def is_whole(name: str, chunk: int) -> bool:
            tail, dtype, _ = self._layout(name)
            return size_of(self._file(name, chunk)) == members * math.prod(tail) * dtype.itemsize

        names = ("status", *self.variables)
        return [k for k in range(len(self.chunking)) if not all(is_whole(x, k) for x in names)]

    def write(self, chunk: int, results: dict[str, np.ndarray]) -> None:
        """Store a chunk. Writing it again, even from another process, does no harm."""

        def pieces(name: str) -> list[memoryview]:
            tail, dtype, fill = self._layout(name)
            values = np.ascontiguousarray(results[name], dtype)
            padding = np.full(math.prod(self.chunking.box + tail) - values.size, fill, dtype)
            return [values.data, padding.data]

        files = {self._file(name, chunk): pieces(name) for name in (*self.variables, "status")}
        self.place.write(files, self.require_own)

    def require_own(self) -> None:
        """Raise if another scan's store has taken this one's place."""
        if (heading := Heading.of(self.place)) is None:
            raise OSError(f"{self.place} is not there; all workers must reach it")
        if heading.identity != self.identity:
            raise FileExistsError(f"another scan has replaced {self.place}, so this one stops")

    def statuses(self, chunk: int) -> np.ndarray:
        """The status of each member of a chunk that is stored."""
        start, stop = self.chunking.span(chunk)
        return np.frombuffer(self.place.read(self._file("status", chunk)), np.int8, stop - start)


def require_replaceable(place: Place) -> None:
    """Only a Zarr store is ever deleted."""
    if not any(map(place.sizes(), ("zarr.json", ".zgroup"))):
        raise FileExistsError(
            f"{place} is not a Zarr store, so it is not replaced; remove it yourself"
        )
