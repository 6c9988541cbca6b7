"""A JAX primitive for a linear map with a custom transpose.

JAX's `linear_call` would trace both directions at once, and has no batching rule.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...core.checks import Values
from ...core.internals import ShapedArray, define_primitive, instantiate_zeros, is_undefined_primal

LinearFunction = Callable[
    [list[jax.Array], list[jax.Array]], list[jax.Array]
]  # (constants, vector) → vector


class LinearMap(NamedTuple):
    """A linear function, its transpose, and the types of its results."""

    forward: LinearFunction
    backward: LinearFunction
    types: tuple[ShapedArray, ...]

    def __call__(
        self, constants: Sequence[jax.Array], vector: Sequence[jax.Array]
    ) -> list[jax.Array]:
        return _APPLY.bind(*constants, *vector, linear=self, split=len(constants))


def _forward(*operands: jax.Array, linear: LinearMap, split: int) -> list[jax.Array]:
    return linear.forward(list(operands[:split]), list(operands[split:]))


def _jvp(
    primals: tuple[jax.Array, ...], tangents: Sequence[Values], **parameters: Any
) -> tuple[list[jax.Array], list[jax.Array]]:
    return jax.jvp(
        partial(_forward, **parameters), primals, tuple(map(instantiate_zeros, tangents))
    )


def _transpose(
    cotangents: Sequence[Values], *operands: Values, linear: LinearMap, split: int
) -> list[jax.Array | None]:
    like = [x.aval if is_undefined_primal(x) else jax.typeof(x) for x in operands[split:]]

    def transposed(constants: list[jax.Array], weights: list[jax.Array]) -> list[jax.Array]:
        zeros = [jnp.zeros(x.shape, x.dtype) for x in like]
        return jax.vjp(partial(linear.forward, constants), zeros)[1](weights)[0]

    # Higher derivatives are those of the forward function.
    backward = jax.custom_jvp(linear.backward)
    backward.defjvp(partial(jax.jvp, transposed))
    cotangent_inputs = backward(list(operands[:split]), list(map(instantiate_zeros, cotangents)))
    pairs = zip(operands, [None] * split + cotangent_inputs, strict=True)
    return [cotangent if is_undefined_primal(x) else None for x, cotangent in pairs]


def _batch(
    operands: Sequence[jax.Array], axes: Sequence[int | None], *, linear: LinearMap, split: int
) -> tuple[list[jax.Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[split:], axes[split:], strict=True)
    ]
    forward, backward = (jax.vmap(function, (list(axes[:split]), 0)) for function in linear[:2])
    types = tuple(ShapedArray((size, *x.shape), x.dtype) for x in linear.types)
    return LinearMap(forward, backward, types)(operands[:split], vector), [0] * len(types)


_APPLY = define_primitive(
    "irmm_linear_map",
    evaluate=_forward,
    types=lambda *_, linear, split: linear.types,
    lower=lambda *_, **parameters: partial(_forward, **parameters),
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
