"""Messages that are logged once per process."""

import logging
from functools import lru_cache


@lru_cache(1024)
def warn_once(message: str) -> None:
    """Log a warning through the logger "irmm_jax", unless the same one was logged before."""
    logging.getLogger("irmm_jax").warning(message)


def warn_of_xla(reason: str) -> None:
    """Say once why a calculation cannot run as a compiled kernel."""
    warn_once(f"XLA computes this, which is slower, as {reason}.")
