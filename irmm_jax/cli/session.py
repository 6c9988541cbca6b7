"""What the command, unlike the library, may set for the whole process."""

import logging
import sys
from typing import Any

from tqdm import tqdm

from ..backends.host import cache


class _Messages(logging.Handler):
    """Each on a line of its own, above any line of progress."""

    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), sys.stderr)


def start(options: dict[str, Any]) -> bool:
    """Set up messages and the compilation cache, and take their options. True unless quiet."""
    quiet = options.pop("quiet", False)
    log = logging.getLogger("irmm_jax")
    log.handlers, log.propagate = [_Messages()], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)

    cache.take_charge(not options.pop("no_cache", False))
    return not quiet
