"""Messages that are logged once per process."""

import logging
from functools import cache


@cache
def warn_once(message: str) -> None:
    """Log a warning through the logger "irmm_jax", unless the same one was logged before."""
    logging.getLogger("irmm_jax").warning(message)
