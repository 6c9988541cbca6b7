"""The gradient of an ensemble in one backward pass, for kernels that have a form for it."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.checks import common_shape
from ..kernel import Kernel, Results, Shared
from ..recording.program import STATUS

_BLOCK = 64  # members whose checkpoints are held at once


@partial(jax.jit, static_argnums=(0, 1))
def pullback(
    kernel: Kernel,
    moving: tuple[int, ...],
    inputs: tuple[Any, Shared],
    found: Results,
    weights: Any,
) -> list[jax.Array]:
    """The gradient of Σ weights·results in these leaves of the inputs."""
    leaves, tree = jax.tree.flatten(inputs)
    shape = common_shape(members=inputs[0])
    size, found = math.prod(shape), {name: x for name, x in found.items() if name != STATUS}
    block = min(size, _BLOCK)
    rows = np.minimum(np.arange(-(-size // block) * block), size - 1).reshape(-1, block)

    def one(shared: Shared, member: Any, found: Results) -> list[jax.Array]:
        # A member without results must not put its NaN into a gradient that all share.
        known = jnp.stack([jnp.isfinite(x).any() for x in jax.tree.leaves(found)]).any()
        given = jax.tree.map(
            lambda x: jnp.where(known, x, jax.lax.stop_gradient(x)), (shared, member)
        )
        results = kernel.on_arrays(given[0], given[1], found)
        return jax.tree.leaves({name: x for name, x in results.items() if name != STATUS})

    def whole(changed: list[jax.Array]) -> list[jax.Array]:
        members, shared = jax.tree.unflatten(
            tree, (dict(enumerate(leaves)) | dict(zip(moving, changed, strict=True))).values()
        )
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), members), found
        each = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), each)
        if size == 1:
            results = [x[None] for x in one(shared, *jax.tree.map(lambda x: x[0], each))]
        else:
            solve = jax.checkpoint(lambda part: jax.vmap(partial(one, shared))(*part))
            blocks = jax.lax.map(solve, jax.tree.map(lambda x: x[rows], each))
            results = [x.reshape(-1, *x.shape[2:])[:size] for x in blocks]
        return [x.reshape(shape + x.shape[1:]) for x in results]

    pairs = zip(jax.tree.leaves(found), weights, strict=True)
    masked = [jnp.where(jnp.isfinite(x), weight, 0.0) for x, weight in pairs]
    return jax.vjp(whole, [leaves[n] for n in moving])[1](masked)[0]
