"""Fast random numbers for the particle simulation."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from ...backends.tracing.duals import undefined_along
from ...core.arithmetic import Real

_SINE, _COSINE = (
    [(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(7))] for odd in (1, 0)
)


def normal(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Draw standard normal deviates in single precision, which is faster and ample for sampling."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def uniform(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Draw uniform deviates in [0, 1), in single precision."""
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)


def direction(first: jax.Array, second: jax.Array) -> jax.Array:
    """Map two uniform deviates to a uniform unit vector, with its components on axis 1."""
    # On a quarter turn either way of the x axis, short series give the sine and cosine of half
    # the azimuth, faster than the library's. Normalising then makes the length exact.
    z, half = 2 * first - 1, jnp.pi * (second - 0.5)
    sine = half * _series(_SINE, half**2)
    cosine = _series(_COSINE, half**2)
    radius = jnp.sqrt(1 - z**2) / (sine**2 + cosine**2)
    return jnp.stack([radius * (cosine**2 - sine**2), radius * 2 * sine * cosine, z], axis=1)


def _series(coefficients: list[float], x: jax.Array) -> Real:
    value: Real = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def deviation(variance: jax.Array) -> jax.Array:
    """Return the standard deviation, or zero if rounding has made the variance negative.

    Where the variance is zero, the derivative is zero if it stays so, and NaN if it does not.
    """
    is_zero = variance <= 0
    root = jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, variance)))
    return root * undefined_along(variance, variance == 0)
