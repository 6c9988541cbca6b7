"""A store on a file system, where a rename puts a whole file or folder in place at once."""

import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...backends.host.limits import cores
from ...backends.host.threads import in_order
from .paths import beside, require_folder

Files = Mapping[str, Sequence[memoryview]]  # the pieces of each, by its place in the store

_STAGING = ".staging"


@dataclass(frozen=True)
class Folder:
    """The files of one store."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def is_vacant(self) -> bool:
        """Return whether the path is unused or an empty directory. Raise if it is not writable."""
        require_folder(self.path)
        return not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir()))

    def free_bytes(self) -> float:
        """Return the free space on the disk, in bytes."""
        return shutil.disk_usage(self.path.parent).free

    def read(self, name: str) -> bytes:
        """Return the content of a file."""
        return (self.path / name).read_bytes()

    def sizes(self) -> Callable[[str], int | None]:
        """Return a function from a file's name to its size, or to None if it is missing."""
        return lambda name: file.stat().st_size if (file := self.path / name).is_file() else None

    def replace(self, build: Callable[[Path], None]) -> None:
        """Replace the whole store by what `build` writes into a new directory."""
        draft, old = beside(self.path), beside(self.path)
        try:
            build(draft)
            if self.path.exists():
                self.path.rename(old)
            draft.rename(self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            if old.exists() and not self.path.exists():  # the new store could not take its place
                old.rename(self.path)
        shutil.rmtree(old, ignore_errors=True)

    def write(self, files: Files, check: Callable[[], None]) -> None:
        """Write files atomically, the last one only after all the others.

        They are staged inside the store that passed the `check`, so they cannot reach another.
        """
        check()
        staging = self.path / _STAGING / uuid.uuid4().hex
        staging.mkdir(parents=True)

        def stage(numbered: tuple[int, str]) -> Path:
            number, name = numbered
            with (staged := staging / str(number)).open("wb") as file:
                file.writelines(files[name])
            return staged

        try:
            check()
            # Filling the page cache takes a core's time.
            drafts = list(in_order(stage, enumerate(files), cores()))
            for draft, name in zip(drafts, files, strict=True):
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                draft.replace(self.path / name)
        except FileNotFoundError:
            check()
            raise OSError(f"another run has finished or replaced {self.path}") from None
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def sweep(self) -> None:
        """Remove what killed writers left behind."""
        shutil.rmtree(self.path / _STAGING, ignore_errors=True)
