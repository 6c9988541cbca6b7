"""Zarr stores that survive being killed at any moment.

Zarr writes the metadata. Chunks are plain bytes, written here: all files of a chunk are first
written aside and then renamed into place, the status last. So a member has a status only once
all its results are whole, and a missing file reads as NaN or as "pending".
"""

import json
import math
import shutil
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.limits import cores
from ..model.labels import attributes
from ..model.status import Status
from .chunks import Chunking
from .description import description, differences
from .files import beside
from .labelled import Labelled
from .metadata import FORMAT_VERSION, coordinates
from .spec import Spec

_STAGING = ".staging"


@dataclass(frozen=True)
class Store:
    """A store on disk, and how it is cut."""

    path: Path
    chunking: Chunking
    variables: tuple[str, ...]
    time_shape: tuple[int, ...]
    precision: str

    @classmethod
    def of(cls, path: Path, spec: Spec, chunking: Chunking) -> "Store":
        """The store that this scan would have at `path`."""
        layout = tuple(spec.variables), spec.time_shape, spec.precision
        return cls(path.absolute(), chunking, *layout)

    @classmethod
    def reopen(cls, path: Path, spec: Spec) -> "Store":
        """The store at `path`, provided that it was made for this very scan."""

        def refusal(cause: str) -> FileExistsError:
            remedy = "choose another name, or pass --overwrite to replace it"
            return FileExistsError(f"{path} {cause}; {remedy}")

        try:
            attrs = _metadata(path)["attributes"]
            version, stored = attrs["format_version"], json.loads(attrs["specification"])
            box = _metadata(path / "status")["chunk_grid"]["configuration"]["chunk_shape"]
        except (OSError, ValueError, KeyError, TypeError):
            raise refusal("exists and is not the store of a scan") from None
        if version != FORMAT_VERSION:
            raise refusal(f"has format version {version}, not {FORMAT_VERSION}")
        if different := differences(stored, description(spec)):
            raise refusal(f"holds another scan: {different}")
        return cls.of(path, spec, Chunking(spec.shape, tuple(box)))

    def create(self, spec: Spec, attrs: dict[str, Any]) -> None:
        """Put an empty store in place, in one step, replacing any that is there."""
        import zarr

        draft, old = beside(self.path), beside(self.path)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that consolidation is not yet in Zarr's standard
                frame = Labelled({}, coordinates(spec), attrs).to_xarray()
                frame.to_zarr(draft, zarr_format=3, consolidated=False)
                group = zarr.open_group(draft, mode="r+")
                for name in (*self.variables, "status"):
                    tail, dtype, fill = self._layout(name)
                    meaning = {key: np.asarray(x).tolist() for key, x in attributes(name).items()}
                    group.create_array(
                        name,
                        shape=spec.shape + tail,
                        chunks=self.chunking.box + tail,
                        dtype=dtype,
                        fill_value=fill,
                        compressors=None,
                        dimension_names=spec.dims + ("time",) * len(tail),
                        attributes=meaning,
                    )
                zarr.consolidate_metadata(draft)
            if self.path.exists():
                self.path.rename(old)
            draft.rename(self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)

    def _layout(self, name: str) -> tuple[tuple[int, ...], np.dtype, Any]:
        """A variable's shape for one member, its type and the value of what is not computed."""
        if name == "status":
            return (), np.dtype(np.int8), int(Status.PENDING)
        return self.time_shape, np.dtype(self.precision).newbyteorder("<"), np.nan

    def _file(self, name: str, chunk: int) -> Path:
        position = self.chunking.position(chunk) + (0,) * len(self._layout(name)[0])
        return self.path.joinpath(name, "c", *map(str, position))

    def has(self, chunk: int) -> bool:
        """Whether every file of the chunk is there, and whole."""
        for name in ("status", *self.variables):
            tail, dtype, _ = self._layout(name)
            file = self._file(name, chunk)
            size = math.prod(self.chunking.box + tail) * dtype.itemsize
            if not file.exists() or file.stat().st_size != size:
                return False
        return True

    def write(self, chunk: int, results: dict[str, np.ndarray]) -> None:
        """Store a chunk. Writing it again, even from another process, does no harm."""
        if not (self.path / "zarr.json").exists():
            raise OSError(f"{self.path} is not there; all workers must share its file system")
        staging = self.path / _STAGING / uuid.uuid4().hex
        staging.mkdir(parents=True)

        def stage(name: str) -> tuple[Path, Path]:
            tail, dtype, fill = self._layout(name)
            values = np.ascontiguousarray(results[name], dtype)
            padding = np.full(math.prod(self.chunking.box + tail) - values.size, fill, dtype)
            with (staging / name).open("wb") as file:
                file.write(values.data)
                file.write(padding.data)
            final = self._file(name, chunk)
            final.parent.mkdir(parents=True, exist_ok=True)
            return staging / name, final

        try:
            with ThreadPoolExecutor(cores()) as pool:  # filling the page cache takes a core's time
                moves = list(pool.map(stage, (*self.variables, "status")))
            for staged, final in moves:
                staged.replace(final)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def statuses(self, chunk: int) -> np.ndarray:
        """The status of each member of a chunk that is stored."""
        start, stop = self.chunking.span(chunk)
        return np.fromfile(self._file("status", chunk), np.int8, stop - start)

    def sweep(self) -> None:
        """Remove what killed writers left behind."""
        shutil.rmtree(self.path / _STAGING, ignore_errors=True)


def require_replaceable(path: Path) -> None:
    """Only a Zarr store or an empty folder is ever deleted."""
    marked = any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    if path.exists() and not (path.is_dir() and (marked or not any(path.iterdir()))):
        raise FileExistsError(
            f"{path} is not a Zarr store, so it is not replaced; remove it yourself"
        )


def _metadata(path: Path) -> Any:
    return json.loads((path / "zarr.json").read_text(encoding="utf-8"))
