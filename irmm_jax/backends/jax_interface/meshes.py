"""An ensemble on a device mesh. Members do not interact, so each device solves its shard."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...core.internals import ShapedArray
from ...core.pytrees import PyTree
from ..kernel import Shared


def over_mesh(
    solve: Callable[[PyTree, Shared], list[jax.Array]],
    pattern: ShapedArray,
    spec: jax.P | None,
    members: PyTree,
    shared: Shared,
) -> list[jax.Array]:
    """Apply `solve` to each device's shard of members that broadcast to the type `pattern`.

    On an automatic mesh, types carry no sharding. `spec` gives it if it is known, and otherwise the
    members are divided evenly.
    """
    mesh, shape = pattern.sharding.mesh, pattern.shape

    def mapped(members: PyTree, shared: Shared, spec: jax.P) -> list[jax.Array]:
        axes = {*mesh.explicit_axes, *mesh.auto_axes}
        specs = spec, jax.P()
        sharded = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=spec, axis_names=axes)
        return sharded(members, shared)

    if mesh.explicit_axes:
        with jax.sharding.use_abstract_mesh(mesh):
            spec = pattern.sharding.spec
            members = jax.tree.map(lambda x: jnp.broadcast_to(x, shape, out_sharding=spec), members)
            return mapped(members, jax.reshard(shared, jax.P()), spec)

    members = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), members)
    size, devices = math.prod(shape), math.prod(mesh.shape[name] for name in mesh.auto_axes)
    if spec is not None or size < devices:
        return mapped(members, shared, spec or jax.P())
    flat = jax.tree.map(lambda x: jnp.pad(x.ravel(), (0, -size % devices), "edge"), members)
    solved = mapped(flat, shared, jax.P(mesh.auto_axes))
    return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), solved)
