"""A store in a bucket, through fsspec. Nothing can be renamed, but an object appears whole."""

import glob
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from .folder import Files

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_UNFINISHED = ".being-created"  # while this object is there, the others count for nothing


@dataclass(frozen=True)
class Bucket:
    """The objects of one store, with the methods of a `Folder`."""

    url: str

    def __post_init__(self) -> None:
        if not self.url.rstrip("/").lower().endswith(".zarr"):
            raise ValueError(f"a bucket holds only Zarr stores, so end {self.url} in .zarr")

    def __str__(self) -> str:
        return self.url

    def is_vacant(self) -> bool:
        """Return whether the location holds no store. Raise if the bucket cannot be reached."""
        with self._opened(ValueError) as (system, root):
            try:  # `exists` would take any failure for a no
                names = system.ls(root, detail=False)
            except FileNotFoundError:
                return True
        return not names or f"{root}/{_UNFINISHED}" in names

    def free_bytes(self) -> float:
        """Return infinity, since a bucket has no size limit."""
        return math.inf

    def read(self, name: str) -> bytes:
        """Return the content of an object."""
        with self._opened() as (system, root):
            return system.cat_file(f"{root}/{name}")

    def sizes(self) -> Callable[[str], int | None]:
        """Return a function from an object's name to its size, backed by one listing."""
        with self._opened() as (system, root):
            listed = system.find(root, detail=True)
        return {name[len(root) + 1 :]: x["size"] for name, x in listed.items()}.get

    def replace(self, build: Callable[[Path], None]) -> None:
        """Replace the whole store by what `build` writes into a temporary directory."""
        with tempfile.TemporaryDirectory() as temporary:
            build(draft := Path(temporary, "draft.zarr"))
            paths = (x for x in draft.rglob("*") if x.is_file())
            files = {x.relative_to(draft).as_posix(): [memoryview(x.read_bytes())] for x in paths}
        self.write({_UNFINISHED: []})
        with self._opened() as (system, root):
            # Readers look for this one, so it goes first and comes last.
            mark, head = f"{root}/{_UNFINISHED}", f"{root}/zarr.json"
            old = set(system.find(root)) - {mark}
            for names in filter(None, (old & {head}, old - {head})):
                _remove(system, names)
            # s3fs does not tell of single objects that it failed to delete.
            if left := old & set(system.find(root)):
                raise OSError(f"{len(left):,} old objects, such as {min(left)}, cannot be deleted")
            self.write(dict(sorted(files.items(), key=lambda file: file[0] == "zarr.json")))
            system.rm_file(mark)

    def write(self, files: Files, check: Callable[[], None] = lambda: None) -> None:
        """Write objects atomically, the last one only after the others and a second `check`."""
        *others, last = files
        for names in filter(None, (others, [last])):
            check()
            with self._opened() as (system, root):
                system.pipe({f"{root}/{name}": b"".join(files[name]) for name in names})

    def sweep(self) -> None:
        """Do nothing, since a killed writer leaves no temporary objects in a bucket."""

    @contextmanager
    def _opened(
        self, failure: type[Exception] = OSError
    ) -> Iterator[tuple["AbstractFileSystem", str]]:
        """Yield the file system and the store's path, converting errors to `failure`."""
        try:
            import fsspec

            system, root = fsspec.url_to_fs(self.url, use_listings_cache=False)
        except ImportError:
            raise ValueError(f"{self.url} needs the package's [cloud] extra") from None
        try:
            yield system, root.rstrip("/")
        except Exception as error:
            kind = FileNotFoundError if isinstance(error, FileNotFoundError) else OSError
            raise (kind if failure is OSError else failure)(f"{self.url}: {error}") from error


def _remove(system: "AbstractFileSystem", names: set[str]) -> None:
    """Delete just these objects. `rm` is quicker, but takes `*`, `?` and `[` as patterns."""
    if not any(map(glob.has_magic, names)):
        return system.rm(list(names))
    for name in names:
        system.rm_file(name)
    return None
