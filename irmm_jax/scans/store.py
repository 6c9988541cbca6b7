"""Zarr stores that survive being killed at any moment.

Zarr writes the metadata. Chunks are plain bytes, written here, with the status last. So a member
has a status only once all its results are whole, and a missing file reads as NaN or as "pending".
"""

import hashlib
import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.stores.bucket import Bucket
from ..files.stores.folder import Folder
from ..model.labels import attributes
from ..model.status import Status
from .chunks import Chunking
from .description import description, differences
from .labelled import Labelled
from .metadata import FORMAT_VERSION, coordinates
from .spec import Spec

Place = Folder | Bucket

_NOT_A_STORE = FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError


@dataclass(frozen=True)
class Store:
    """Where a store is, and how it is cut."""

    place: Place
    chunking: Chunking
    variables: tuple[str, ...]
    time_shape: tuple[int, ...]
    precision: str
    identity: str  # a digest of the scan and its chunks; two that share it write the same bytes

    @classmethod
    def of(cls, place: Place, spec: Spec, chunking: Chunking) -> "Store":
        """The store that this scan would have there."""
        identity = _identity(description(spec), chunking.box)
        layout = tuple(spec.variables), spec.time_shape, spec.precision
        return cls(place, chunking, *layout, identity)

    @classmethod
    def reopen(cls, place: Place, spec: Spec) -> "Store":
        """The store that is there, provided that it was made for this very scan."""

        def refusal(cause: str) -> FileExistsError:
            remedy = "choose another name, or pass --overwrite to replace it"
            return FileExistsError(f"{place} {cause}; {remedy}")

        try:
            version, stored, box = _heading(place)
        except _NOT_A_STORE:
            raise refusal("exists and is not the store of a scan") from None
        if version != FORMAT_VERSION:
            raise refusal(f"has format version {version}, not {FORMAT_VERSION}")
        if different := differences(stored, description(spec)):
            raise refusal(f"holds another scan: {different}")
        store = cls.of(place, spec, Chunking(spec.shape, tuple(box)))
        return replace(store, identity=_identity(stored, box))

    def create(self, spec: Spec, attrs: dict[str, Any]) -> None:
        """Put an empty store in place, replacing any that is there."""
        import zarr

        def build(draft: Path) -> None:
            frame = Labelled({}, coordinates(spec), attrs).to_xarray()
            frame.to_zarr(draft, zarr_format=3, consolidated=False)
            group = zarr.open_group(draft, mode="r+")
            for name in (*self.variables, "status"):
                tail, dtype, fill = self._layout(name)
                group.create_array(
                    name,
                    shape=spec.shape + tail,
                    chunks=self.chunking.box + tail,
                    dtype=dtype,
                    fill_value=fill,
                    compressors=None,
                    dimension_names=spec.dims + ("time",) * len(tail),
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
        try:
            _, stored, box = _heading(self.place)
        except _NOT_A_STORE:
            raise OSError(f"{self.place} is not there; all workers must reach it") from None
        if _identity(stored, box) != self.identity:
            raise FileExistsError(f"another scan has replaced {self.place}, so this one stops")

    def statuses(self, chunk: int) -> np.ndarray:
        """The status of each member of a chunk that is stored."""
        start, stop = self.chunking.span(chunk)
        return np.frombuffer(self.place.read(self._file("status", chunk)), np.int8, stop - start)


def _heading(place: Place) -> tuple[int, dict[str, Any], list[int]]:
    """A store's format version, the description of its scan and the shape of its chunks."""
    attrs = json.loads(place.read("zarr.json"))["attributes"]
    grid = json.loads(place.read("status/zarr.json"))["chunk_grid"]["configuration"]
    return attrs["format_version"], json.loads(attrs["specification"]), grid["chunk_shape"]


def _identity(described: dict[str, Any], box: Sequence[int]) -> str:
    given = {name: x for name, x in described.items() if x is not None}
    return hashlib.sha256(json.dumps([given, list(box)], sort_keys=True).encode()).hexdigest()


def require_replaceable(place: Place) -> None:
    """Only a Zarr store is ever deleted."""
    if not any(map(place.sizes(), ("zarr.json", ".zgroup"))):
        raise FileExistsError(
            f"{place} is not a Zarr store, so it is not replaced; remove it yourself"
        )
