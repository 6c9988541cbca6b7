"""What the command, unlike the library, may set for the whole process."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import platformdirs


def start(options: dict[str, Any]) -> bool:
    """Set up messages and the compilation cache, and take their options. True unless quiet."""
    import jax

    quiet = options.pop("quiet", False)
    log = logging.getLogger("irmm_jax")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)

    if options.pop("no_cache", False) or os.environ.get("IRMM_NO_CACHE"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir and (folder := _cache_folder()):  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # A damaged entry only means compiling again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return not quiet


def _cache_folder() -> Path | None:
    folder = Path(os.environ.get("IRMM_CACHE_DIR") or platformdirs.user_cache_path("irmm-jax"))
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return folder
