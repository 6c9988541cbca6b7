"""Detection of a fork after JAX has started. The child lacks JAX's threads, and would hang."""

import os

from ...core.internals import has_started

_is_stranded = False


def require_not_forked() -> None:
    """Raise `RuntimeError` if this process was forked after JAX had started."""
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start "
            "workers with multiprocessing.get_context('spawn'), or pass all members in one call"
        )


def _after_fork() -> None:
    global _is_stranded
    _is_stranded = has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
