"""A warning for derivatives that could miss a switch inside an opaque operation."""

import warnings
from functools import partial

import jax

from ...core.checks import is_traced
from ...core.pytrees import Tree
from .controls import Drive


def guard_derivatives(drive: Drive | None, inputs: Tree) -> Tree:
    """Return `inputs`, wrapped to warn if differentiating them could ignore a hidden switch.

    The inputs are whatever can move a switch relative to the steps: the parameters of the drive,
    and the output times.
    """
    functions = (x.function for x in (drive.controls.values() if drive else ()) if x.function)
    order = min(filter(None, (x.hidden_order for x in functions)), default=None)
    if order is None:
        return inputs
    return jax.tree.map(lambda x: _guarded(order, order, x) if is_traced(x) else x, inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(order: int, left: int, x: jax.Array) -> jax.Array:
    """Return x, and warn once it has been differentiated `left` more times."""
    return x


@_guarded.defjvp
def _guarded_jvp(
    order: int, left: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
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
