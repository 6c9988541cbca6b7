"""Random numbers for the particles, as cheaply as they can be had."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

_SINE, _COSINE = (
    [(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(7))] for odd in (1, 0)
)


def normal(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Standard normal numbers. Single precision is quicker, and far finer than any sample."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Uniform numbers between 0 and 1, drawn in single precision."""
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)


def direction(first: jax.Array, second: jax.Array) -> jax.Array:
    """Unit vectors, uniform over the sphere, with their components on the second axis."""
    # On a quarter turn either way of the x axis, short series give the sine and cosine of half
    # the azimuth, faster than the library's. Normalising then makes the length exact.
    z, half = 2 * first - 1, jnp.pi * (second - 0.5)
    sine = half * _series(_SINE, half**2)
    cosine = _series(_COSINE, half**2)
    radius = jnp.sqrt(1 - z**2) / (sine**2 + cosine**2)
    return jnp.stack([radius * (cosine**2 - sine**2), radius * 2 * sine * cosine, z], axis=1)


def _series(coefficients: list[Any], x: jax.Array) -> Any:
    return reduce(lambda value, k: value * x + k, coefficients)
