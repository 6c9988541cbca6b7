"""Switches that may hide in the part of a function that only JAX can run, and a warning of them."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial

import jax

from ..core.checks import is_traced
from ..core.internals import ClosedJaxpr, Equation, Jaxpr
from ..core.pytrees import Tree
from .primitives import PRIMITIVES

# The lowest order of derivative that is wrong if it ignores the motion of a jump, or of a kink.
_JUMP, _KINK = 1, 2

# Primitives that do not compile, but are known to have no jump. Any other is assumed to have one.
_SMOOTH = frozenset({
    "acos", "acosh", "add_any", "asin", "asinh", "atanh", "bessel_i0e", "bessel_i1e",
    "broadcast_in_dim", "cbrt", "complex", "concatenate", "conj", "conv_general_dilated", "copy",
    "copy_p", "cumlogsumexp", "cumprod", "cumsum", "digamma", "dot_general", "dynamic_slice",
    "dynamic_update_slice", "erf", "erf_inv", "fft", "gather", "igamma", "igammac", "imag",
    "lgamma", "pad", "polygamma", "real", "reduce_prod", "reduce_sum", "reshape", "rev", "scatter",
    "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack",
})  # fmt: skip
_KINKED = frozenset({"cummax", "cummin", "reduce_max", "reduce_min", "sort"})
# An equality holds at single instants only, where it guards a removable singularity.
_POINTWISE = frozenset({"eq", "ne", "is_finite"})
# These are as smooth as the jaxprs that they call.
_CALLS = frozenset(
    {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2", "scan"}
)


def hidden_order(equations: Iterable[Equation]) -> int | None:
    """Return the lowest order of derivative that a switch in these equations could falsify.

    That is 1 for a jump and 2 for a kink, or None if the equations are known to be smooth.
    """
    return min((order for x in equations for order in _orders(x)), default=None)


def _orders(equation: Equation) -> Iterator[int]:
    """Yield `_JUMP` for each possible jump in an equation, and `_KINK` for each possible kink."""
    name = equation.primitive.name
    kinds = [getattr(x.aval.dtype, "kind", "?") for x in equation.invars]
    if name in _CALLS:
        for inner in equation.params.values():
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                equations = getattr(inner, "jaxpr", inner).eqns
                yield from (order for x in equations for order in _orders(x))
    elif "callback" in name:
        yield _JUMP
    elif not {"f", "c"}.intersection(kinds) or name in _SMOOTH or name in _POINTWISE:
        return  # integers and flags change only where something else has jumped
    elif name == "convert_element_type":
        if equation.outvars[0].aval.dtype.kind not in "fc":
            yield _JUMP
    elif name in _KINKED:
        yield _KINK
    elif name not in PRIMITIVES:
        yield _JUMP
    elif switch := PRIMITIVES[name].switch:
        yield _KINK if switch.is_continuous else _JUMP


def guard_derivatives(order: int, inputs: Tree) -> Tree:
    """Return `inputs`, wrapped to warn if they are differentiated `order` times."""
    return jax.tree.map(lambda x: _guarded(order, order, x) if is_traced(x) else x, inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(order: int, remaining: int, x: jax.Array) -> jax.Array:
    """Return x, and warn once it has been differentiated `remaining` more times."""
    return x


@_guarded.defjvp
def _guarded_jvp(
    order: int, remaining: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    if remaining > 1:
        return _guarded(order, remaining - 1, primals[0]), tangents[0]
    kind, which = ("jump", "a") if order == _JUMP else ("kink", "a second")
    warnings.warn(
        f"a function of time may have a {kind} in a part that only JAX can run, where it cannot be "
        f"located. If so, {which} derivative ignores how the {kind} moves, and is wrong. Write the "
        "switch outside that part, with scalars, or as a Schedule",
        stacklevel=1,
    )
    return primals[0], tangents[0]
