"""An ensemble on a mesh of devices. Members do not interact, so each device solves its own."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..kernel import Shared


def over_mesh(
    solve: Callable[[Any, Shared], Any], pattern: Any, spec: Any, members: Any, shared: Shared
) -> Any:
    """`solve` on each device's share of members that broadcast to the type `pattern`.

    On an automatic mesh types do not say how they lie. `spec` may; else they are shared evenly.
    """
    mesh, shape = pattern.sharding.mesh, pattern.shape

    def mapped(members: Any, shared: Shared, spec: Any) -> Any:
        axes = {*mesh.explicit_axes, *mesh.auto_axes}
        options: Any = dict(mesh=mesh, in_specs=(spec, jax.P()), out_specs=spec, axis_names=axes)
        return jax.shard_map(solve, **options)(members, shared)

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
