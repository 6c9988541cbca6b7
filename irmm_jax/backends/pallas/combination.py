"""A Jacobian from its columns in one launch. On a TPU, XLA would take several for each result."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl

from ...core.polynomial import total
from ...core.pytrees import PyTree
from .launch import result_like

_MEMBERS, _TIMES = 1024, 8  # in a block
_MOST_ARRAYS = 256  # whose blocks, each held twice, fit in any core's memory


def supports(values: Sequence[jax.Array], directions: int, tangents: int) -> bool:
    """Return whether `combine` can take these results, with this many directions and tangents."""
    fits = len(values) * (1 + directions + tangents) <= _MOST_ARRAYS and tangents <= _TIMES
    return fits and len(values[0]) >= _MEMBERS and values[0].dtype == jnp.float32


def combine(
    values: Sequence[jax.Array],
    slopes: Sequence[Sequence[jax.Array]],
    weights: Sequence[jax.Array],
    interpret: bool = False,
) -> list[jax.Array]:
    """Return Σ slope · weight for each value where it is finite, and zero elsewhere.

    A value has the shape (members,) or (members, times), and a weight (members, tangents).
    """
    members, tangents = weights[0].shape

    def spec(x: jax.Array | jax.ShapeDtypeStruct) -> pl.BlockSpec:
        """Return the block specification of an array. Any time axis precedes the members."""
        if x.shape[-2] <= _TIMES:
            return pl.BlockSpec((*x.shape[:-1], _MEMBERS), lambda i, j: (*[0] * (x.ndim - 1), i))
        return pl.BlockSpec(
            (*x.shape[:-2], _TIMES, _MEMBERS), lambda i, j: (*[0] * (x.ndim - 2), j, i)
        )

    def kernel(weights: PyTree, values: PyTree, slopes: PyTree, results: PyTree) -> None:
        for result, value, *columns in zip(results, values, *slopes, strict=True):
            for k in range(tangents):
                rows = [jnp.broadcast_to(weight[k : k + 1], value.shape) for weight in weights]
                pairs = zip(columns, rows, strict=True)
                terms = (jnp.where(row == 0, 0.0, x[...] * row) for x, row in pairs)
                tangent = jnp.where(abs(value[...]) < jnp.inf, total(terms), 0.0)
                result[k if result.ndim > 2 else slice(k, k + 1)] = tangent

    operands = jax.tree.map(lambda x: jnp.atleast_2d(x.T), (weights, values, slopes))
    like = [result_like((tangents, *x.shape[::-1]), x.dtype) for x in values]
    results = pl.pallas_call(
        kernel,
        out_shape=[like],
        grid=(-(-members // _MEMBERS), max(-(-len(x) // _TIMES) for x in operands[1])),
        in_specs=jax.tree.map(spec, operands),
        out_specs=[list(map(spec, like))],
        interpret=interpret,
    )(*operands)[0]
    return [x.T for x in results]
