"""An ensemble as one operation of JAX, which is spelled out only once the platform is known.

So a program for a GPU is a GPU's wherever it is lowered, and `jit`, `grad` and `vmap` pass over one
operation rather than thousands.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval

from ...core.checks import namespace
from ...core.polynomial import total
from ..host.devices import explaining_exhaustion, local_devices, placement, require_room
from ..kernel import Results, Shared
from ..xla.blocks import ROOM
from ..xla.passes import member_bytes
from .lowering import backend_for, solve_share
from .meshes import is_spread, over_mesh
from .task import Task

_SOLVE = Primitive("irmm_ensemble")
_SOLVE.multiple_results = True


def solve_all(task: Task, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes."""
    found = _bind(task, members, shared)
    return jax.tree.unflatten(jax.tree.structure(task.results_like(members, shared)), found)


solve_traced = jax.jit(solve_all, static_argnums=0)


def solve_on_devices(
    task: Task, shape: tuple[int, ...], members: Any, shared: Shared
) -> list[Results]:
    """The results for concrete inputs, on the accelerators that have room for them."""
    devices, spec, each = local_devices()[:1], None, shape
    if sharding := placement(shape, members):
        members = jax.tree.map(
            lambda x: jax.device_put(namespace(x).broadcast_to(x, shape), sharding), members
        )
        devices, spec = sharding.addressable_devices, sharding.spec
        each = sharding.shard_shape(shape)
    size = math.prod(each) * member_bytes(task.results_like(members, shared))
    free = min(ROOM, *(require_room(device, size) for device in devices))
    # A power of two, so that a little less free memory does not mean another program.
    task = replace(task, room=2 ** int(math.log2(free + 1)), spec=spec)
    with explaining_exhaustion(), jax.disable_jit(False):
        return solve_traced(task, members, shared)


def _bind(task: Task, members: Any, shared: Shared) -> list[jax.Array]:
    """Apply the primitive. Gives the leaves of the results that are kept."""
    leaves, tree = jax.tree.flatten((members, shared))
    # Never computed: its type says how the results are shaped and spread over devices.
    marks = [*jax.tree.leaves(members), *map(jnp.sum, jax.tree.leaves(shared))]
    with jax.numpy_rank_promotion("allow"):
        pattern = total(jnp.asarray(x).astype(jnp.float32) for x in marks)
    return _SOLVE.bind(pattern, *leaves, task=replace(task, tree=tree, x64=jax.enable_x64.value))


@_SOLVE.def_abstract_eval
def _types(pattern: Any, *leaves: Any, task: Task) -> list[Any]:
    with jax.enable_x64(task.x64):
        like = task.kept(jax.tree.leaves(task.results_like(*task.tree.unflatten(leaves))))
    return [pattern.update(shape=pattern.shape + x.shape[1:], dtype=x.dtype) for x in like]


def _lower(platform: str, context: Any, *operands: Any, task: Task) -> Any:
    """Spell the ensemble out for a platform, for each device's share if it lies on a mesh."""
    pattern, exporting = context.avals_in[0], context.module_context.lowering_parameters.for_export
    task = replace(task, backend=backend_for(task, platform, exporting))

    def on_mesh(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        solve = partial(_bind, replace(task, spec=None))
        return over_mesh(solve, pattern, task.spec, *task.tree.unflatten(leaves))

    def on_device(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        return solve_share(task, platform, pattern, *task.tree.unflatten(leaves))

    def plain(types: Sequence[Any]) -> list[Any]:
        """Inside `shard_map` it makes no difference here which values vary between devices."""
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    if not is_spread(pattern):
        context = context.replace(
            avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
        )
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

    def one(batched: list[jax.Array]) -> list[jax.Array]:
        own = iter(batched)
        return _bind(task, *jax.tree.map(lambda x, has: next(own) if has else x, inputs, mapped))

    if any(jax.tree.leaves(mapped[1])):
        found = lax.map(one, list(compress(leaves, jax.tree.leaves(mapped))))
    else:
        found = _bind(task, jax.tree.map(aligned, inputs[0], mapped[0]), inputs[1])
    return found, [0] * len(found)


def _drop_unread(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """JAX's rule for dead code: a result that nothing reads is neither allocated nor written."""
    task = equation.params["task"]
    leaves = task.kept(range(len(used) + len(task.dropped)))
    dropped = task.dropped | {n for n, is_used in zip(leaves, used, strict=True) if not is_used}
    outvars, params = (
        list(compress(equation.outvars, used)),
        {"task": replace(task, dropped=dropped)},
    )
    smaller = equation.replace(outvars=outvars, params=params) if outvars else None
    return [bool(outvars)] * len(equation.invars), smaller


_compiled = jax.jit(_SOLVE.bind, static_argnames="task")


@_SOLVE.def_impl
def _evaluate(*operands: Any, task: Task) -> list[jax.Array]:
    with jax.disable_jit(False):  # the primitive has no form but its compiled one
        return _compiled(*operands, task=task)


batching.primitive_batchers[_SOLVE] = _batch
partial_eval.dce_rules[_SOLVE] = _drop_unread
mlir.register_lowering(_SOLVE, partial(_lower, "gpu"))
for _platform in ("cpu", "cuda", "tpu"):
    mlir.register_lowering(_SOLVE, partial(_lower, _platform), _platform)
