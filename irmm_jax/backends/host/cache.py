"""The on-disk cache of compiled programs. A damaged entry counts as missing, and is rewritten."""

import glob
import hashlib
import os
import re
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import jax
import platformdirs

enabled = True  # the command's --no-cache clears this

_DIGEST_BYTES = 32
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


def folder() -> Path | None:
    """Return the cache directory, or None if caching is disabled or impossible."""
    if not enabled or os.environ.get("IRMM_NO_CACHE"):
        return None
    try:
        if not (given := os.environ.get("IRMM_CACHE_DIR")):
            given = platformdirs.user_cache_dir("irmm-jax")
            if not Path(given).is_absolute():  # a "~" that nothing could expand
                return None
        (path := Path(given)).mkdir(parents=True, exist_ok=True, mode=0o700)
    except (KeyError, OSError, RuntimeError):  # a container may have no home folder
        return None
    return path


def configure_process(wanted: bool) -> None:
    """Point JAX's compilation cache at the same directory, or disable both caches.

    This changes global settings, so only the command and the workers of a cluster call it.
    """
    global enabled
    enabled = wanted
    if (directory := folder()) is None:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(directory))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = partial(_drop_damaged, directory, warnings.showwarning)


def _drop_damaged(
    directory: Path, show: Callable[..., None], message: Warning | str, *details: object
) -> None:
    """Delete an entry that JAX warns it cannot read, since JAX never overwrites one."""
    if not (damaged := re.match(_UNREADABLE, str(message))):
        return show(message, *details)
    for entry in directory.glob(f"{glob.escape(damaged[1])}-*"):
        with suppress(OSError):
            entry.unlink()
    return None


def read(key: str) -> bytes | None:
    """Return the content stored under this key, or None if it is missing or damaged."""
    if path := _file(key):
        with suppress(OSError):
            entry = path.read_bytes()
            if entry[:_DIGEST_BYTES] == _digest(path, entry[_DIGEST_BYTES:]):
                return entry[_DIGEST_BYTES:]
    return None


def write(key: str, content: bytes) -> None:
    """Store the content atomically under this key. Errors such as a full disk are ignored."""
    if path := _file(key):
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                draft.write_bytes(_digest(path, content) + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def _file(key: str) -> Path | None:
    directory = folder()
    return directory and directory / f"{hashlib.sha256(key.encode()).hexdigest()}.code"


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
