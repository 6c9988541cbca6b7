"""An ensemble as one operation of JAX, which is spelled out only once the platform is known.

So a program for a GPU is a GPU's wherever it is lowered, and `jit`, `grad` and `vmap` pass over one
operation rather than thousands.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...core.checks import namespace
from ...core.internals import define_primitive, drop_unused_results, is_on_mesh, is_x64
from ...core.polynomial import total
from ..host.devices import explaining_exhaustion, local_devices, placement, require_room
from ..kernel import Results, Shared
from ..xla.blocks import MEMORY_BUDGET
from ..xla.passes import member_bytes
from .lowering import backend_for, solve_share
from .meshes import over_mesh
from .task import Task


def solve_all(task: Task, members: Any, shared: Shared) -> list[Results]:
    """The results, with the broadcast shape of `members` as their first axes."""
    solved = _bind(task, members, shared)
    return jax.tree.unflatten(jax.tree.structure(task.results_like(members, shared)), solved)


solve_traced = jax.jit(solve_all, static_argnums=0)


def solve_on_devices(
    task: Task, shape: tuple[int, ...], members: Any, shared: Shared
) -> list[Results]:
    """The results for concrete inputs, on the accelerators that have memory for them."""
    devices, spec, each = local_devices()[:1], None, shape
    if sharding := placement(shape, members):
        members = jax.tree.map(
            lambda x: jax.device_put(namespace(x).broadcast_to(x, shape), sharding), members
        )
        devices, spec = sharding.addressable_devices, sharding.spec
        each = sharding.shard_shape(shape)
    size = math.prod(each) * member_bytes(task.results_like(members, shared))
    free = min(MEMORY_BUDGET, *(require_room(device, size) for device in devices))
    # A power of two, so that a little less free memory does not mean another program.
    task = replace(task, memory_budget=2 ** int(math.log2(free + 1)), spec=spec)
    with explaining_exhaustion(), jax.disable_jit(False):
        return solve_traced(task, members, shared)


def _bind(task: Task, members: Any, shared: Shared) -> list[jax.Array]:
    """Apply the primitive. Gives the leaves of the results that are kept."""
    leaves, tree = jax.tree.flatten((members, shared))
    # Never computed: its type says how the results are shaped and spread over devices.
    marks = [*jax.tree.leaves(members), *map(jnp.sum, jax.tree.leaves(shared))]
    with jax.numpy_rank_promotion("allow"):
        pattern = total(jnp.asarray(x).astype(jnp.float32) for x in marks)
    drop_unused_results(_SOLVE, _without_unused)
    return _SOLVE.bind(pattern, *leaves, task=replace(task, tree=tree, x64=is_x64()))


def _types(pattern: Any, *leaves: Any, task: Task) -> list[Any]:
    with jax.enable_x64(task.x64):
        like = task.kept(jax.tree.leaves(task.results_like(*task.tree.unflatten(leaves))))
    return [pattern.update(shape=pattern.shape + x.shape[1:], dtype=x.dtype) for x in like]


def _lower(platform: str, exporting: bool, types: Sequence[Any], *, task: Task) -> Callable:
    """Spell the ensemble out for a platform, for each device's share if it lies on a mesh."""
    pattern, task = types[0], replace(task, backend=backend_for(task, platform, exporting))

    def solve(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        members, shared = task.tree.unflatten(leaves)
        with jax.enable_x64(task.x64):
            if not is_on_mesh(pattern):
                return solve_share(task, platform, pattern, members, shared)
            on_device = partial(_bind, replace(task, spec=None))
            return over_mesh(on_device, pattern, task.spec, members, shared)

    return solve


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
        remaining = iter(batched)
        return _bind(
            task, *jax.tree.map(lambda x, has: next(remaining) if has else x, inputs, mapped)
        )

    if any(jax.tree.leaves(mapped[1])):
        stacked = lax.map(one, list(compress(leaves, jax.tree.leaves(mapped))))
    else:
        stacked = _bind(task, jax.tree.map(aligned, inputs[0], mapped[0]), inputs[1])
    return stacked, [0] * len(stacked)


def _without_unused(used: Sequence[bool], parameters: Mapping[str, Task]) -> dict[str, Task]:
    """Return the parameters with which unused results are neither allocated nor written."""
    task = parameters["task"]
    leaves = task.kept(range(len(used) + len(task.dropped)))
    dropped = task.dropped | {n for n, is_used in zip(leaves, used, strict=True) if not is_used}
    return {"task": replace(task, dropped=dropped)}


def _evaluate(*operands: Any, task: Task) -> list[jax.Array]:
    with jax.disable_jit(False):  # the primitive has no form but its compiled one
        return _compiled(*operands, task=task)


_SOLVE = define_primitive("irmm_ensemble", _evaluate, _types, _lower, _batch)
_compiled = jax.jit(_SOLVE.bind, static_argnames="task")
