"""A product in which zero prevails over NaN and infinity, in every mode of differentiation.

A derivative that does not exist is NaN. It must not spoil the tangent along another direction, in
which its weight is zero, nor the gradient of another result, in which its cotangent is zero.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from ...core.checks import Values
from ...core.internals import (
    ShapedArray,
    define_primitive,
    instantiate_zeros,
    is_undefined_primal,
    is_zero_tangent,
)
from ...core.polynomial import total


def weighted(slope: jax.Array, weight: jax.Array) -> jax.Array:
    """Multiply two arrays of one shape and type. The product is zero wherever `weight` is."""
    return _WEIGHTED.bind(slope, weight)[0]


def plainly_weighted(slope: jax.Array, weight: jax.Array) -> jax.Array:
    """Return the value of `weighted`, by operations that JAX must not transform."""
    return jnp.where(weight == 0, 0.0, slope * weight)


def _evaluate(slope: jax.Array, weight: jax.Array) -> list[jax.Array]:
    return [plainly_weighted(slope, weight)]


def _types(slope: ShapedArray, weight: ShapedArray) -> list[ShapedArray]:
    return [weight]


def _lower(platform: str, exporting: bool, types: Sequence[ShapedArray]) -> Callable:
    def in_precision(slope: jax.Array, weight: jax.Array) -> list[jax.Array]:
        with jax.enable_x64(weight.dtype.itemsize == 8):
            return _evaluate(slope, weight)

    return in_precision


def _batch(
    operands: Sequence[jax.Array], axes: Sequence[int | None]
) -> tuple[list[jax.Array], list[int]]:
    pair = jax.vmap(lambda *x: x, tuple(axes))(*operands)  # both with the batch first
    return [weighted(*pair)], [0]


def _jvp(
    primals: Sequence[jax.Array], tangents: Sequence[Values]
) -> tuple[list[jax.Array], list[jax.Array]]:
    (slope, weight), (slope_change, weight_change) = primals, tangents
    terms = [] if is_zero_tangent(slope_change) else [weighted(slope_change, weight)]
    terms += [] if is_zero_tangent(weight_change) else [weighted(slope, weight_change)]
    return [weighted(slope, weight)], [total(terms)]


def _transpose(
    cotangents: Sequence[Values], slope: Values, weight: Values
) -> list[jax.Array | None]:
    cotangent = instantiate_zeros(cotangents[0])
    if is_undefined_primal(weight):
        return [None, weighted(slope, cotangent)]
    return [weighted(cotangent, weight), None]


_WEIGHTED = define_primitive("irmm_weighted", _evaluate, _types, _lower, _batch, _jvp, _transpose)
