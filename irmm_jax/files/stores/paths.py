"""Output paths, which are checked before any work and written atomically."""

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

drafts: set[Path] = set()  # being written, for a process that must end at once to remove


def is_url(place: object) -> bool:
    """Return whether this is an address such as s3://bucket/scan.zarr, rather than a path."""
    return isinstance(place, str) and bool(re.match(r"[a-z][a-z0-9+]+://", place))


def beside(path: Path) -> Path:
    """Return an unused hidden name in the same directory, from which a rename is atomic."""
    return path.with_name(f".{path.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")


def require_suffix(path: Path, suffixes: Sequence[str]) -> str:
    """Return the file's suffix, or raise `ValueError` if it is not one of these."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot tell the format of {path}; end it in {', '.join(suffixes)}")
    return path.suffix.lower()


def require_folder(path: Path) -> None:
    """Raise unless a file can be made next to `path`."""
    try:
        path.exists()
        probe = beside(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = "its folder does not exist" if not path.parent.exists() else error.strerror
        raise ValueError(f"cannot write {path}: {cause}") from error


def require_writable(path: Path, overwrite: bool) -> None:
    """Raise unless the file `path` can and may be written."""
    require_folder(path)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
    if path.exists() and os.name == "nt":  # where a file that is open cannot be replaced
        try:
            path.open("r+b").close()
        except OSError as error:
            raise ValueError(
                f"cannot replace {path}; close the program that has it open"
            ) from error


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which is renamed to `path` only if the block succeeds."""
    suffix, path = path.suffix, path.resolve()  # so that a link stays one
    drafts.add(draft := beside(path.with_suffix(suffix)))
    try:
        yield draft
        try:
            draft.replace(path)
        except OSError as error:  # as when a spreadsheet has opened it meanwhile
            draft.replace(kept := path.with_stem(f"{path.stem}.{uuid.uuid4().hex[:4]}"))
            cause = error.strerror or error
            raise OSError(f"cannot replace {path} ({cause}), so the result is in {kept}") from error
    finally:
        draft.unlink(missing_ok=True)
        drafts.discard(draft)
