"""An ensemble as one operation of JAX, which is spelled out only once the platform is known.

So a program for a GPU is a GPU's wherever it is lowered, and `jit`, `grad` and `vmap` pass over one
operation rather than thousands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ...core.polynomial import total
from ..kernel import Results, Shared, Work
from ..xla.blocks import solve_flat
from ..xla.passes import results_like
from .meshes import is_spread, over_mesh

_SOLVE = Primitive("irmm_ensemble")
_SOLVE.multiple_results = True


@dataclass(frozen=True)
class Task:
    """The work, and how to lay it out."""

    work: Work
    room: int = 2**32  # the most bytes that an accelerator's block may take
    spec: Any = None  # how the members lie on an automatic mesh, if that is known
    tree: Any = None  # of the members and what they share
    x64: bool = False


def solve_all(task: Task, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes."""
    leaves, tree = jax.tree.flatten((members, shared))
    # Never computed: its type says how the results are shaped and spread over devices.
    marks = [*jax.tree.leaves(members), *map(jnp.sum, jax.tree.leaves(shared))]
    with jax.numpy_rank_promotion("allow"):
        pattern = total(jnp.asarray(x).astype(jnp.float32) for x in marks)
    found = _SOLVE.bind(pattern, *leaves, task=replace(task, tree=tree, x64=jax.enable_x64.value))
    return jax.tree.unflatten(jax.tree.structure(results_like(task.work, members, shared)), found)


@_SOLVE.def_abstract_eval
def _types(pattern: Any, *leaves: Any, task: Task) -> list[Any]:
    with jax.enable_x64(task.x64):
        like = jax.tree.leaves(results_like(task.work, *task.tree.unflatten(leaves)))
    return [pattern.update(shape=pattern.shape + x.shape[1:], dtype=x.dtype) for x in like]


def _lower(platform: str, context: Any, *operands: Any, task: Task) -> Any:
    pattern = context.avals_in[0]

    def on_mesh(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        solve = partial(solve_all, replace(task, spec=None))
        return jax.tree.leaves(over_mesh(solve, pattern, task.spec, *task.tree.unflatten(leaves)))

    def on_device(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        members, shared = task.tree.unflatten(leaves)
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, pattern.shape).ravel(), members)
        found = jax.tree.leaves(solve_flat(task.work, platform, task.room, flat, shared))
        return [x.reshape(pattern.shape + x.shape[1:]) for x in found]

    def plain(types: Sequence[Any]) -> list[Any]:
        """Inside `shard_map` it makes no difference here which values vary between devices."""
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    if not is_spread(pattern):
        types = plain(context.avals_in), plain(context.avals_out)
        context = context.replace(avals_in=types[0], avals_out=types[1])
    with jax.enable_x64(task.x64):
        return mlir.lower_fun(on_mesh if is_spread(pattern) else on_device)(context, *operands)


def _batch(operands: Any, axes: Any, *, task: Task) -> tuple[Any, Any]:
    """An axis added by `vmap` joins the ensemble, unless it runs over what the members share."""
    pattern, *leaves = (
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    inputs = task.tree.unflatten(leaves)
    mapped = task.tree.unflatten(axis is not None for axis in axes[1:])

    def aligned(x: jax.Array, has_axis: bool) -> jax.Array:
        return jnp.expand_dims(x, range(1, pattern.ndim + 1 - x.ndim)) if has_axis else x

    def one(i: jax.Array) -> list[Results]:
        return solve_all(task, *jax.tree.map(lambda x, has: x[i] if has else x, inputs, mapped))

    if any(jax.tree.leaves(mapped[1])):
        found = lax.map(one, jnp.arange(len(pattern)))
    else:
        found = solve_all(task, jax.tree.map(aligned, inputs[0], mapped[0]), inputs[1])
    return (results := jax.tree.leaves(found)), [0] * len(results)


_SOLVE.def_impl(jax.jit(_SOLVE.bind, static_argnames="task"))
batching.primitive_batchers[_SOLVE] = _batch
mlir.register_lowering(_SOLVE, partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_SOLVE, partial(_lower, _platform), _platform)
