"""Newton's method kept inside a bracket, with derivatives by implicit differentiation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .tangents import jvp_floats

Function = Callable[[jax.Array, Any], jax.Array]  # elementwise in its first argument

_MOST_STEPS = 100


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def find_root(
    function: Function, tolerance: float, args: Any, low: Any, high: Any, guess: jax.Array
) -> jax.Array:
    """Where `function(x, args)`, negative at `low` and positive at `high`, is zero.

    The search ends once a step is below `tolerance` times the root. It gives NaN if that never
    happens, and at once for an element whose `guess` is NaN.
    """

    def step(carry: tuple) -> tuple:
        x, low, high, last, done, count = carry
        value, slope = _with_slope(function, x, args)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        # Bisect if Newton leaves the bracket, or closes in more slowly than bisection would.
        good = (newton >= low) & (newton <= high) & (abs(newton - x) <= 0.7 * last)
        after = jnp.where(value == 0, x, jnp.where(good, newton, (low + high) / 2))
        after = jnp.where(done, x, jnp.where(jnp.isnan(value), jnp.nan, after))
        moved = abs(after - x)
        settled = ~(moved > tolerance * abs(after))
        return after, low, high, jnp.where(good, moved, high - low), done | settled, count + 1

    low, high = (jnp.broadcast_to(x, guess.shape).astype(guess.dtype) for x in (low, high))
    root, *_, done, _ = lax.while_loop(
        lambda carry: ~jnp.all(carry[4]) & (carry[5] < _MOST_STEPS),
        step,
        (guess, low, high, high - low, jnp.isnan(guess), 0),
    )
    return jnp.where(done, root, jnp.nan)


@find_root.defjvp
def _find_root_jvp(function: Function, tolerance: float, primals: Any, tangents: Any) -> Any:
    args = primals[0]
    root = find_root(function, tolerance, *primals)
    _, change = jvp_floats(partial(function, root), args, tangents[0])
    return root, -change / _with_slope(function, root, args)[1]


def _with_slope(function: Function, x: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda x: function(x, args), (x,), (jnp.ones_like(x),))
