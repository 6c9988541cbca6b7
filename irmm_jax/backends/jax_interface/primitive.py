"""The JAX primitive for an ensemble, which is lowered only once the platform is known.

The right back end is thus chosen wherever a program is lowered, and `jit`, `grad` and `vmap`
transform one operation instead of thousands.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
from jax import lax

from ...core.checks import namespace
from ...core.internals import ShapedArray, define_primitive, drop_unused_results, is_on_mesh, is_x64
from ...core.polynomial import total
from ...core.pytrees import PyTree
from ..host.devices import explaining_exhaustion, local_devices, placement, require_device_memory
from ..kernel import Results, Shared
from ..xla.blocks import MEMORY_BUDGET
from ..xla.passes import member_bytes
from .lowering import backend_for, solve_shard
from .meshes import over_mesh
from .rows import as_rows
from .task import Task


def solve_all(task: Task, members: PyTree, shared: Shared) -> list[Results]:
    """Compute the results, whose leading axes have the broadcast shape of `members`."""
    solved = _bind(task, members, shared)
    return jax.tree.unflatten(jax.tree.structure(task.results_like(members, shared)), solved)


solve_traced = jax.jit(solve_all, static_argnums=0)


def solve_on_devices(
    task: Task, shape: tuple[int, ...], members: PyTree, shared: Shared
) -> list[Results]:
    """Compute the results for concrete inputs, after checking that the devices have memory."""
    devices, spec, each = local_devices()[:1], None, shape
    if sharding := placement(shape, members):
        members = jax.tree.map(
            lambda x: jax.device_put(namespace(x).broadcast_to(x, shape), sharding), members
        )
        devices, spec = list(sharding.addressable_devices), sharding.spec
        each = sharding.shard_shape(shape)
    size = math.prod(each) * member_bytes(task.results_like(members, shared))
    free = min(MEMORY_BUDGET, *(require_device_memory(device, size) for device in devices))
    # A power of two, so that a little less free memory does not mean another program.
    task = replace(task, memory_budget=2 ** int(math.log2(free + 1)), spec=spec)
    with explaining_exhaustion(), jax.disable_jit(False):
        return solve_traced(task, members, shared)


def _bind(task: Task, members: PyTree, shared: Shared) -> list[jax.Array]:
    """Bind the primitive, and return the live leaves of the results."""
    leaves, tree = jax.tree.flatten((members, shared))
    # Never computed: its type says how the results are shaped and spread over devices.
    marks = [*jax.tree.leaves(members), *map(jnp.sum, jax.tree.leaves(shared))]
    with jax.numpy_rank_promotion("allow"):
        pattern = total(jnp.asarray(x).astype(jnp.float32) for x in marks)
    drop_unused_results(_SOLVE, _without_unused)
    return _SOLVE.bind(pattern, *leaves, task=replace(task, tree=tree, x64=is_x64()))


def _types(pattern: ShapedArray, *leaves: ShapedArray, task: Task) -> list[ShapedArray]:
    with jax.enable_x64(task.x64):
        like = task.kept(jax.tree.leaves(task.results_like(*task.tree.unflatten(leaves))))
    return [pattern.update(shape=pattern.shape + x.shape[1:], dtype=x.dtype) for x in like]


def _lower(platform: str, exporting: bool, types: Sequence[ShapedArray], *, task: Task) -> Callable:
    """Return the function that computes the ensemble on a platform, per shard if on a mesh."""
    pattern, task = types[0], replace(task, backend=backend_for(task, platform, exporting))

    def solve(_: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
        members, shared = task.tree.unflatten(leaves)
        with jax.enable_x64(task.x64):
            if not is_on_mesh(pattern):
                return solve_shard(task, platform, pattern, members, shared)
            on_device = partial(_bind, replace(task, spec=None))
            return over_mesh(on_device, pattern, task.spec, members, shared)

    return solve


def _batch(
    operands: Sequence[jax.Array], axes: Sequence[int | None], *, task: Task
) -> tuple[list[jax.Array], list[int]]:
    """Batch the primitive. A mapped axis joins the ensemble, where shared inputs allow that."""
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

    members = jax.tree.map(aligned, inputs[0], mapped[0])
    tables = list(compress(jax.tree.leaves(inputs[1]), jax.tree.leaves(mapped[1])))
    if not tables:
        stacked = _bind(task, members, inputs[1])
    elif len(pattern) <= (most := _most_rows(task, pattern, tables)):
        kernel, rows, shared = as_rows(task.work.kernel, inputs[1], mapped[1])
        by_rows = replace(task, work=replace(task.work, kernel=kernel))
        stacked = _bind(by_rows, (members, aligned(jnp.asarray(rows), True)), shared)
    else:
        batched = list(compress(leaves, jax.tree.leaves(mapped)))
        stacked = lax.map(one, batched, batch_size=most if most > 1 else None)
    return stacked, [0] * len(stacked)


def _most_rows(task: Task, pattern: jax.Array, tables: Sequence[jax.Array]) -> int:
    """Return how many entries of a mapped axis one kernel can take, if they differ in tables."""
    # A TPU's kernel has room only for small tables, and a mesh would copy them to every device.
    is_possible = task.backend != "pallas" and not is_on_mesh(jax.typeof(pattern))
    if not (is_possible and task.work.kernel.takes_rows and len(pattern)):
        return -1
    # An index into a table is a float.
    return min(int(1 / jnp.finfo(x.dtype).eps) // max(x.shape[1], 1) for x in tables)


def _without_unused(used: Sequence[bool], parameters: Mapping[str, Task]) -> dict[str, Task]:
    """Return the parameters with which unused results are neither allocated nor written."""
    task = parameters["task"]
    leaves = task.kept(range(len(used) + len(task.dropped)))
    dropped = task.dropped | {n for n, is_used in zip(leaves, used, strict=True) if not is_used}
    return {"task": replace(task, dropped=dropped)}


def _evaluate(*operands: jax.Array, task: Task) -> list[jax.Array]:
    with jax.disable_jit(False):  # the primitive has no form but its compiled one
        return _compiled(*operands, task=task)


_SOLVE = define_primitive("irmm_ensemble", _evaluate, _types, _lower, _batch)
_compiled = jax.jit(_SOLVE.bind, static_argnames="task")
