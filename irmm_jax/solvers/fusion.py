"""Making XLA compile a whole loop over blocks as one CPU function.

By default each array operation is a kernel of its own, and dispatching it costs more than it
takes to run on a block that fits the first-level cache. XLA compiles small loops as one function;
the attributes here ask the same for a large one. Were they ignored, only speed would be lost.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params

from .backend import on_cpu

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:  # JAX 0.10
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

# Such a function cannot call XLA's run time, which sorting or factoring a matrix would need. A
# user's heating function or solver may do anything, so only these operations are let in.
_SELF_CONTAINED = frozenset(
    """abs add add_any and broadcast_in_dim ceil clamp closed_call concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vjp_call div dynamic_slice
    dynamic_update_slice empty eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le
    log log1p logistic lt max maybe_set min mul ne neg nonbatchable not or pad pow
    rem reshape rev round rsqrt scan select_if_vmap select_n sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack unvmap_any
    while xla_metadata_call xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {"argmax", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_LARGE_REDUCTION = 4096  # XLA hands these to a library


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one CPU kernel if it can be one. It must close over no tracer."""
    inner = jax.jit(function)  # which keeps its constants to itself
    if not all(map(_is_self_contained, inner.trace(*args).jaxpr.eqns)):
        return inner(*args)
    # With JAX 0.10, XLA aborts if the kernel leaves an argument unused. The boundary uses them
    # all, and the barrier stops XLA from replacing one that is constant by a copy inside.
    return xla_metadata_call(
        lambda *args: inner(*boundary(args)), xla_cpu_small_call="true", inlineable="false"
    )(*lax.optimization_barrier(args))


def boundary(tree: Any) -> Any:
    """Store these arrays once, where XLA would otherwise recompute them inside each use."""
    if not on_cpu():
        return tree
    # A CPU drops `optimization_barrier` before it fuses, but it does not look inside a call.
    return xla_metadata_call(lambda x: x, inlineable="false")(tree)


def _is_self_contained(equation: Any) -> bool:
    name, shapes = equation.primitive.name, [x.aval.shape for x in equation.invars]
    # Diffrax stores one stage at a time, and sums the stages with a short vector.
    known = (
        name in _SELF_CONTAINED
        or (name in _REDUCTIONS and math.prod(shapes[0]) < _LARGE_REDUCTION)
        or (name == "scatter" and len(shapes[1]) == 1)
        or (name == "dot_general" and len(shapes[0]) == 1 and shapes[0][0] <= 16)
    )
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return known and all(map(_is_self_contained, inner))
