"""A linear map whose transpose is computed in another way, as one operation of JAX.

JAX's `linear_call` would trace both ways at once, and does not go through `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...core.internals import ShapedArray, define_primitive, instantiate_zeros, is_undefined_primal

Way = Callable[[list[Any], list[Any]], list[Any]]  # from the constants and one side to the other


class LinearMap(NamedTuple):
    """Both ways, and the types of the results."""

    forward: Way
    backward: Way
    types: tuple[Any, ...]

    def __call__(self, constants: Sequence[Any], vector: Sequence[Any]) -> list[Any]:
        return _APPLY.bind(*constants, *vector, linear=self, split=len(constants))


def _forward(*operands: Any, linear: LinearMap, split: int) -> list[Any]:
    return linear.forward(list(operands[:split]), list(operands[split:]))


def _jvp(primals: Any, tangents: Any, **parameters: Any) -> Any:
    return jax.jvp(
        partial(_forward, **parameters), primals, tuple(map(instantiate_zeros, tangents))
    )


def _transpose(cotangents: Any, *operands: Any, linear: LinearMap, split: int) -> list[Any]:
    like = [x.aval if is_undefined_primal(x) else jax.typeof(x) for x in operands[split:]]

    def transposed(constants: list[Any], weights: list[Any]) -> list[Any]:
        zeros = [jnp.zeros(x.shape, x.dtype) for x in like]
        return jax.vjp(partial(linear.forward, constants), zeros)[1](weights)[0]

    # Higher derivatives are those of the forward way.
    backward = jax.custom_jvp(linear.backward)
    backward.defjvp(partial(jax.jvp, transposed))
    cotangent_inputs = backward(list(operands[:split]), list(map(instantiate_zeros, cotangents)))
    pairs = zip(operands, [None] * split + cotangent_inputs, strict=True)
    return [cotangent if is_undefined_primal(x) else None for x, cotangent in pairs]


def _batch(operands: Any, axes: Any, *, linear: LinearMap, split: int) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[split:], axes[split:], strict=True)
    ]
    forward, backward = (jax.vmap(way, (list(axes[:split]), 0)) for way in linear[:2])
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
