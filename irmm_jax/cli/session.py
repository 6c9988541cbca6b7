"""What the command, unlike the library, may set for the whole process."""

import logging
import sys
import warnings
from typing import Any

from ..backends import cache


def start(options: dict[str, Any]) -> bool:
    """Set up messages and the compilation cache, and take their options. True unless quiet."""
    import jax

    quiet = options.pop("quiet", False)
    log = logging.getLogger("irmm_jax")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stderr)], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)

    cache.enabled = not options.pop("no_cache", False)
    if (folder := cache.folder()) is None:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # A damaged entry only means compiling again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return not quiet
