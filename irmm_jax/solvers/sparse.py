"""Sparse sums over the first axis of arrays, each as one loop over a table of indices.

Writing out every term would give XLA hundreds of kernels to compile, and a GPU to launch.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.polynomial import product, total
from .fusion import boundary

Indices = Sequence[int]  # one for each factor of a term


def take(array: jax.Array, indices: Sequence[int] | np.ndarray) -> jax.Array:
    """The entries of the first axis at these fixed indices."""
    return array.at[np.asarray(indices, np.uint32)].get(mode="promise_in_bounds")


def with_zero(*arrays: jax.Array) -> jax.Array:
    """The arrays end to end, and then the row of zeros that `sum_products` pads with."""
    return jnp.concatenate([*arrays, jnp.zeros_like(arrays[0][:1])])


def sum_products(sums: Sequence[Sequence[Indices]], left: jax.Array, right: jax.Array) -> jax.Array:
    """Row n is the sum of left[i] * right[j] over the pairs in sums[n]. `right` ends in zeros."""
    width = max(map(len, sums))
    table = np.array([[*s, *[(s[0][0], len(right) - 1)] * (width - len(s))] for s in sums])

    @jax.custom_jvp
    def bilinear(left: jax.Array, right: jax.Array) -> jax.Array:
        return total(take(left, table[:, k, 0]) * take(right, table[:, k, 1]) for k in range(width))

    @bilinear.defjvp
    def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        # Without the boundary, XLA would store each gathered factor for its two uses.
        (left, right), (d_left, d_right) = boundary(primals), tangents
        return bilinear(*primals), bilinear(d_left, right) + bilinear(left, d_right)

    return bilinear(left, right)


def combine(sums: Sequence[Sequence[tuple[int, float]]], array: jax.Array) -> jax.Array:
    """Row n is the sum of weight * array[i] over the pairs (i, weight) in sums[n]."""
    width = max(map(len, sums))
    table = np.array([[*s, *[(0, 0.0)] * (width - len(s))] for s in sums])
    weights = table[:, :, 1:].astype(array.dtype)
    return total(take(array, table[:, k, 0]) * weights[:, k] for k in range(width))


def monomials(factors: Sequence[Indices], array: jax.Array) -> jax.Array:
    """Row n is the product of array[i] over the indices in factors[n]."""
    width = max(map(len, factors))
    table = np.array([[*f, *[len(array)] * (width - len(f))] for f in factors])
    padded = jnp.concatenate([array, jnp.ones_like(array[:1])])
    return product(take(padded, table[:, k]) for k in range(width))
