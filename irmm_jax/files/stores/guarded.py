"""A lazily read Zarr store that raises an error if it is replaced after being opened."""

from pathlib import Path
from typing import Any

from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .paths import is_url


class _Guarded(WrapperStore):
    _heading: bytes | None = None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        heading = await self._store.get("zarr.json", prototype)
        now = b"" if heading is None else heading.to_bytes()
        if self._heading is None:
            self._heading = now
        if now != self._heading:
            raise OSError(
                f"{self._store} was replaced or removed after it was opened; load it again"
            )
        return content


def open_guarded(place: str) -> Any:
    """Open the store at a path or a URL."""
    if is_url(place):
        return _Guarded(FsspecStore.from_url(place, read_only=True))
    return _Guarded(LocalStore(Path(place).resolve(), read_only=True))
