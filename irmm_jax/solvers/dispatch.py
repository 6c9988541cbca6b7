"""The way a kernel is run: as part of the caller's program, as one of its own, or in threads."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..model.checks import common_shape, is_traced
from .backend import Layout, layout, outermost_jit
from .blocks import Kernel, run_whole
from .threads import run_in_threads

_run_alone = outermost_jit(static_argnums=(0, 1))(run_whole)
_run_nested = jax.jit(run_whole, static_argnums=(0, 1))


def run(kernel: Kernel, members: Any, shared: Any, as_jax: bool = True) -> Any:
    """The kernel's results, with the broadcast shape of `members` as their first axes.

    Making JAX arrays of them is half the cost of a small call, so a caller may take NumPy's.
    """
    size = math.prod(common_shape(members=members))
    plan = layout(kernel.sizes, size)
    if is_traced(members, shared):
        return _run_traced(kernel, plan, members, shared)
    if size <= 1 or len(plan.workers) == 1:
        return _run_alone(kernel, plan, members, shared)
    results = run_in_threads(kernel, plan, members, shared)
    return jax.device_put(results, may_alias=True) if as_jax else results


def _run_traced(kernel: Kernel, plan: Layout, members: Any, shared: Any) -> Any:
    """One program, in which an axis added by `vmap` joins the ensemble and is blocked with it."""
    rank = len(common_shape(members=members))

    @jax.custom_batching.custom_vmap
    def program(members: Any, shared: Any) -> Any:
        return _run_nested(kernel, plan, members, shared)

    @program.def_vmap
    def _(size: int, batched: Any, members: Any, shared: Any) -> tuple[Any, Any]:
        def align(x: jax.Array, has_axis: bool) -> jax.Array:
            return jnp.expand_dims(x, range(1, rank + 2 - x.ndim)) if has_axis else x

        def one(i: jax.Array) -> Any:
            picked = jax.tree.map(lambda x, b: x[i] if b else x, [members, shared], list(batched))
            return _run_traced(kernel, plan, *picked)

        if any(jax.tree.leaves(batched[1])):
            results = lax.map(one, jnp.arange(size))
        else:
            results = run(kernel, jax.tree.map(align, members, batched[0]), shared)
        return results, jax.tree.map(lambda _: True, results)

    return program(members, shared)
