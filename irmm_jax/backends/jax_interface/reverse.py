"""The gradient of an ensemble in one backward pass, for kernels that have one."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...core.checks import common_shape
from ...core.pytrees import PyTree
from ..kernel import Kernel, Results, Shared
from ..tracing.program import STATUS

_BLOCK = 64  # members whose tapes are held at once


@partial(jax.jit, static_argnums=(0, 1, 2))
def pullback(
    kernel: Kernel,
    backend: str,
    moving: tuple[int, ...],
    inputs: tuple[PyTree, Shared],
    results: Results,
    weights: list[jax.Array],
) -> list[jax.Array]:
    """Return the gradient of Σ weights · results with respect to these leaves of the inputs."""
    (members, shared), leaves = inputs, jax.tree.leaves(inputs)
    shape, member_leaves = common_shape(members=members), len(jax.tree.leaves(members))
    size = math.prod(shape)
    values, tree = jax.tree.flatten({name: x for name, x in results.items() if name != STATUS})
    masked = [jnp.where(jnp.isfinite(x), w, 0.0) for x, w in zip(values, weights, strict=True)]
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), members), values, masked
    each = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), each)

    def of_member(member: PyTree, *lists: list[jax.Array]) -> list[jax.Array]:
        trees = (jax.tree.unflatten(tree, x) for x in lists)
        return kernel.pullback(backend, (member, shared), moving, *trees)

    def of_block(rows: jax.Array) -> list[jax.Array]:
        gradients = jax.vmap(of_member)(*jax.tree.map(lambda x: x.at[rows].get(mode="clip"), each))
        # The last block repeats the last member.
        gradients = [jnp.where(rows < size, x.T, 0.0).T for x in gradients]
        return [
            x if n < member_leaves else x.sum(0) for n, x in zip(moving, gradients, strict=True)
        ]

    if size == 1:  # without `vmap`, the loops need no masks
        gradients = of_member(*jax.tree.map(lambda x: x[0], each))
        return [x.reshape(leaves[n].shape) for n, x in zip(moving, gradients, strict=True)]
    block = min(size, _BLOCK)
    blocks = jax.lax.map(of_block, np.arange(-(-size // block) * block).reshape(-1, block))

    def of_leaf(n: int, x: jax.Array) -> jax.Array:
        if n >= member_leaves:
            return x.sum(0)
        spread = jax.linear_transpose(partial(jnp.broadcast_to, shape=shape), leaves[n])
        return spread(x.ravel()[:size].reshape(shape))[0]

    return list(map(of_leaf, moving, blocks))
