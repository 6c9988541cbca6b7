"""Compiled programs on disk. An entry that is damaged counts as missing, and is written again."""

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
from typing import Any

import jax
import platformdirs

enabled = True  # the command's --no-cache clears this

_DIGEST_BYTES = 32
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


def folder() -> Path | None:
    """Where compiled programs are kept; None if they are not to be, or cannot be."""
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


def take_charge(wanted: bool) -> None:
    """Have JAX keep its programs in the same folder, or keep none at all.

    This is for a process that is the package's own: the command, or a cluster's worker.
    """
    global enabled
    enabled = wanted
    if (place := folder()) is None:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(place))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = partial(_drop_damaged, place, warnings.showwarning)


def _drop_damaged(place: Path, show: Callable[..., None], message: Any, *details: Any) -> None:
    """JAX only warns of an entry that it cannot read, and never writes over one that is there."""
    if not (damaged := re.match(_UNREADABLE, str(message))):
        return show(message, *details)
    for entry in place.glob(f"{glob.escape(damaged[1])}-*"):
        with suppress(OSError):
            entry.unlink()
    return None


def read(key: str) -> bytes | None:
    """What was written under this key, if it is there and whole."""
    if path := _file(key):
        with suppress(OSError):
            entry = path.read_bytes()
            if entry[:_DIGEST_BYTES] == _digest(path, entry[_DIGEST_BYTES:]):
                return entry[_DIGEST_BYTES:]
    return None


def write(key: str, content: bytes) -> None:
    """Keep the content, if there is room. Other processes see it whole or not at all."""
    if path := _file(key):
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                draft.write_bytes(_digest(path, content) + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def _file(key: str) -> Path | None:
    place = folder()
    return place and place / f"{hashlib.sha256(key.encode()).hexdigest()}.code"


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
