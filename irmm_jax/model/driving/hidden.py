"""A warning for derivatives that could miss a switch which only JAX evaluates."""

import warnings
from functools import partial
from typing import Any

import jax

from ...core.checks import is_traced
from .controls import Drive


def guard_derivatives(drive: Drive | None, inputs: Any) -> Any:
    """Return `inputs`, which now warn when a derivative of theirs could ignore a hidden switch.

    They are whatever can move a switch of the drive relative to the steps: its numbers and the
    times.
    """
    functions = (x.function for x in (drive.controls.values() if drive else ()) if x.function)
    order = min(filter(None, (x.hidden_order for x in functions)), default=None)
    if order is None:
        return inputs
    return jax.tree.map(lambda x: _guarded(order, order, x) if is_traced(x) else x, inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(order: int, left: int, x: jax.Array) -> jax.Array:
    return x


@_guarded.defjvp
def _guarded_jvp(order: int, left: int, primals: Any, tangents: Any) -> Any:
    if left > 1:
        return _guarded(order, left - 1, primals[0]), tangents[0]
    kind, which = ("jump", "a") if order == 1 else ("kink", "a second")
    warnings.warn(
        f"a function of time may have a {kind} in a part that only JAX can run, where it cannot be "
        f"located. If so, {which} derivative ignores how the {kind} moves, and is wrong. Write the "
        "switch outside that part, with scalars, or as a Schedule",
        stacklevel=1,
    )
    return primals[0], tangents[0]
