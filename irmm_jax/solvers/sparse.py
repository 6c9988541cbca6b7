"""Sparse sums of rows, where a row is an array with members on its last axis.

Rows are held in one of two ways. In a list, each sum is written out and costs its own terms and
nothing else, which suits a CPU. Stacked in one array, all sums are one loop over a padded table of
indices, so that there are few kernels to compile, or for a GPU to launch.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.polynomial import product, total
from .backend import unrolls
from .fusion import boundary

Rows = Any  # a list of arrays and constants, or one array whose first axis counts them
Indices = Sequence[int]  # one for each factor of a term


def as_rows(stacked: jax.Array) -> Rows:
    """These rows, held in the way that suits so many members."""
    return list(stacked) if unrolls(stacked.shape[-1]) else stacked


def join(*parts: Rows) -> Rows:
    """The rows of all parts, held as those of the first are."""
    if isinstance(parts[0], list):
        return [row for part in parts for row in part]
    return boundary(jnp.concatenate([jnp.asarray(part) for part in parts]))


def flatten(rows: Rows) -> Rows:
    """The rows of each row in turn, each still a matrix."""
    if isinstance(rows, list):
        return [x[i : i + 1] for x in rows for i in range(len(x))]
    return rows.reshape(-1, 1, rows.shape[-1])


def scale(rows: Rows, factor: jax.Array) -> Rows:
    """Each row times this one."""
    return [x * factor for x in rows] if isinstance(rows, list) else rows * factor[None]


def shift(rows: Rows, size: jax.Array, pattern: np.ndarray) -> Rows:
    """rows + size * pattern, for a pattern that is mostly zeros."""
    if isinstance(rows, list):
        return [x + size * p if p.any() else x for x, p in zip(rows, pattern, strict=True)]
    return rows + size * pattern


def multiply(sums: Sequence[Sequence[Indices]], left: Rows, right: Rows) -> Rows:
    """Row n is the sum of left[i] * right[j] over the pairs (i, j) in sums[n]."""
    if isinstance(right, list):
        return [total(left[i] * right[j] for i, j in pairs) for pairs in sums]
    table = _padded(sums, (0, len(right)))
    # The padding reads a row of its own sum, so that it brings in no NaN from another.
    table[..., 0] = np.where(table[..., 1] == len(right), table[0, :, 0], table[..., 0])
    right = join(right, jnp.zeros_like(right[:1]))
    return jnp.sum(_take(left, table[..., 0]) * _take(right, table[..., 1]), axis=0)


def combine(sums: Sequence[Sequence[tuple[int, float]]], rows: Rows) -> Rows:
    """Row n is the sum of weight * rows[i] over the pairs (i, weight) in sums[n]."""
    if isinstance(rows, list):
        return [total(rows[i] if k == 1 else k * rows[i] for i, k in pairs) for pairs in sums]
    table = _padded(sums, (0, 0.0))
    return total(_take(rows, term[:, 0]) * term[:, 1:].astype(rows.dtype) for term in table)


def monomials(factors: Sequence[Indices], rows: Rows) -> Rows:
    """Row n is the product of rows[i] over the indices in factors[n]."""
    if isinstance(rows, list):
        return [product(rows[i] for i in indices) for indices in factors]
    table = _padded(factors, len(rows))
    rows = join(rows, jnp.ones_like(rows[:1]))
    return product(_take(rows, indices) for indices in table)


def _padded(lists: Sequence[Sequence[Any]], filler: Any) -> np.ndarray:
    """A table with one list in each column."""
    width = max(map(len, lists))
    return np.array([[*x, *[filler] * (width - len(x))] for x in lists]).swapaxes(0, 1)


def _take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    return array.at[indices.astype(np.uint32)].get(mode="promise_in_bounds")
