"""An ensemble as one operation of JAX, which is spelled out only once the platform is known.

So a program for a GPU is a GPU's wherever it is lowered, and `jit`, `grad` and `vmap` pass over one
operation rather than thousands.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ...model.polynomial import total
from ..kernel import Results, Shared, Work
from .blocks import solve_flat
from .passes import results_like

_SOLVE = Primitive("irmm_ensemble")
_SOLVE.multiple_results = True


def solve_all(work: Work, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes."""
    leaves, tree = jax.tree.flatten((members, shared))
    # Never computed: its type says how the results are shaped and spread over devices.
    marks = [*jax.tree.leaves(members), *map(jnp.sum, jax.tree.leaves(shared))]
    with jax.numpy_rank_promotion("allow"):
        pattern = total(jnp.asarray(x).astype(jnp.float32) for x in marks)
    found = _SOLVE.bind(pattern, *leaves, work=work, tree=tree, x64=jax.enable_x64.value)
    return jax.tree.unflatten(jax.tree.structure(results_like(work, members, shared)), found)


@_SOLVE.def_abstract_eval
def _types(pattern: Any, *leaves: Any, work: Work, tree: Any, x64: bool) -> list[Any]:
    with jax.enable_x64(x64):
        like = jax.tree.leaves(results_like(work, *tree.unflatten(leaves)))
    return [pattern.update(shape=pattern.shape + x.shape[1:], dtype=x.dtype) for x in like]


def _lower(platform: str, context: Any, *operands: Any, work: Work, tree: Any, x64: bool) -> Any:
    def solve(pattern: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        members, shared = tree.unflatten(leaves)
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, pattern.shape).ravel(), members)
        found = jax.tree.leaves(solve_flat(work, platform, flat, shared))
        return [x.reshape(pattern.shape + x.shape[1:]) for x in found]

    def plain(types: Sequence[Any]) -> list[Any]:
        """Inside `shard_map` it makes no difference here which values vary between devices."""
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    with jax.enable_x64(x64):
        return mlir.lower_fun(solve, multiple_results=True)(context, *operands)


def _batch(operands: Any, axes: Any, *, work: Work, tree: Any, x64: bool) -> tuple[Any, Any]:
    """An axis added by `vmap` joins the ensemble, unless it runs over what the members share."""
    pattern, *leaves = (
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    inputs, mapped = tree.unflatten(leaves), tree.unflatten(x is not None for x in axes[1:])

    def aligned(x: jax.Array, has_axis: bool) -> jax.Array:
        return jnp.expand_dims(x, range(1, pattern.ndim + 1 - x.ndim)) if has_axis else x

    def one(i: jax.Array) -> list[Results]:
        return solve_all(work, *jax.tree.map(lambda x, has: x[i] if has else x, inputs, mapped))

    if any(jax.tree.leaves(mapped[1])):
        found = lax.map(one, jnp.arange(len(pattern)))
    else:
        found = solve_all(work, jax.tree.map(aligned, inputs[0], mapped[0]), inputs[1])
    return (results := jax.tree.leaves(found)), [0] * len(results)


_SOLVE.def_impl(jax.jit(_SOLVE.bind, static_argnames=("work", "tree", "x64")))
batching.primitive_batchers[_SOLVE] = _batch
mlir.register_lowering(_SOLVE, partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_SOLVE, partial(_lower, _platform), _platform)
