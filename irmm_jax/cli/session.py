"""Process-wide settings, which the command makes and the library does not."""

import logging
import sys
from typing import Any

from tqdm import tqdm

from ..backends.host import cache


class _Messages(logging.Handler):
    """A logging handler that writes each message above any progress line."""

    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), sys.stderr)


def start(options: dict[str, Any]) -> bool:
    """Configure logging and the cache, consuming their options. Return whether to show progress."""
    quiet = options.pop("quiet", False)
    log = logging.getLogger("irmm_jax")
    log.handlers, log.propagate = [_Messages()], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)

    cache.configure_process(not options.pop("no_cache", False))
    return not quiet
