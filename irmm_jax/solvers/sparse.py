"""Sparse sums over the first axis of arrays, each as one loop over a table of indices.

Writing out every term would give XLA hundreds of kernels to compile, and a GPU to launch.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..model.polynomial import product, total
from .backend import unrolls
from .fusion import boundary

Indices = Sequence[int]  # one for each factor of a term


def multiply(
    sums: Sequence[Sequence[Indices]],
    left: jax.Array,
    right: jax.Array,
    plus: jax.Array | None = None,
) -> jax.Array:
    """Row n is plus[n] and the sum of left[i] * right[j] over the pairs in sums[n]."""
    if unrolls(left.shape[-1]):  # no padding and no look-ups, for hot loops
        rows = [total(left[i] * right[j] for i, j in pairs) for pairs in sums]
        rows = rows if plus is None else [row + plus[n] for n, row in enumerate(rows)]
        return jnp.stack(boundary(rows))
    return (
        sum_products(sums, left, right) if plus is None else sum_products(sums, left, right) + plus
    )


def sum_products(sums: Sequence[Sequence[Indices]], left: jax.Array, right: jax.Array) -> jax.Array:
    """`multiply`, with its rows in one loop."""
    width = max(map(len, sums))
    table = np.array([[*s, *[(s[0][0], len(right))] * (width - len(s))] for s in sums])
    padded = boundary(jnp.concatenate([right, jnp.zeros_like(right[:1])]))
    if unrolls(left.shape[-1]):
        return total(_take(left, i) * _take(padded, j) for i, j in table.transpose(1, 2, 0))
    return jnp.sum(_take(left, table[..., 0].T) * _take(padded, table[..., 1].T), axis=0)


def combine(sums: Sequence[Sequence[tuple[int, float]]], array: jax.Array) -> jax.Array:
    """Row n is the sum of weight * array[i] over the pairs (i, weight) in sums[n]."""
    width = max(map(len, sums))
    table = np.array([[*s, *[(0, 0.0)] * (width - len(s))] for s in sums])
    weights = table[:, :, 1:].astype(array.dtype)
    return total(_take(array, table[:, k, 0]) * weights[:, k] for k in range(width))


def monomials(factors: Sequence[Indices], array: jax.Array) -> jax.Array:
    """Row n is the product of array[i] over the indices in factors[n]."""
    width = max(map(len, factors))
    table = np.array([[*f, *[len(array)] * (width - len(f))] for f in factors])
    padded = boundary(jnp.concatenate([array, jnp.ones_like(array[:1])]))
    return product(_take(padded, table[:, k]) for k in range(width))


def _take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    return array.at[indices.astype(np.uint32)].get(mode="promise_in_bounds")
