"""Newton's method safeguarded by bisection, with implicit differentiation of the root."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ..backends.tracing.duals import change_of, detached, levels_of, with_slope
from ..backends.tracing.loops import repeat
from ..core.arithmetic import Real, or_nan, where
from ..core.checks import Values
from ..core.pytrees import PyTree

Function = Callable[[Real, PyTree], Real]

_MOST_STEPS = 100


def find_root(
    function: Function, tolerance: float, args: PyTree, low: Real, high: Real, guess: Real
) -> Real:
    """Find a root of `function(x, args)`, which is negative at `low` and positive at `high`.

    The iteration ends once a step is below `tolerance` times the root. The result is NaN if it does
    not converge, or if `guess` is NaN.
    """
    fixed, *span = detached((args, low, high, guess))
    root = _search(partial(with_slope, lambda x: function(x, fixed)), tolerance, *span)
    return with_derivatives(function, root, args)


def with_derivatives(function: Function, root: Real, args: PyTree) -> Real:
    """Attach to a root its derivatives with respect to `args`, one order per chord step."""
    slope = with_slope(lambda x: function(x, detached(args)), root)[1]
    for _ in levels_of(args):
        root -= change_of(function(root, args)) / slope
    return root


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def find_array_root(
    function: Function, tolerance: float, args: PyTree, low: Values, high: Values, guess: jax.Array
) -> jax.Array:
    """Find a root as `find_root` does, for a scalar JAX function."""
    low, high = (jnp.asarray(x, guess.dtype) + jnp.zeros_like(guess) for x in (low, high))
    return _search(partial(_with_array_slope, function, args), tolerance, low, high, guess)


@find_array_root.defjvp
def _find_array_root_jvp(
    function: Function, tolerance: float, primals: tuple, tangents: tuple
) -> tuple[jax.Array, jax.Array]:
    root = find_array_root(function, tolerance, *primals)
    _, change = jax.jvp(partial(function, root), primals[:1], tangents[:1])
    return root, -change / _with_array_slope(function, primals[0], root)[1]


def _with_array_slope(
    function: Function, args: PyTree, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda x: function(x, args), (x,), (jnp.ones_like(x),))


def _search(
    measure: Callable[[Real], tuple[Real, Real]], tolerance: float, low: Real, high: Real, x: Real
) -> Real:
    """Iterate from x. `measure` returns the function's value and its derivative."""

    def step(carry: tuple) -> tuple:
        x, low, high, last, _, count = carry
        value, slope = measure(x)
        low, high = where(value < 0, x, low), where(value < 0, high, x)
        newton = x - value / slope
        # Bisect if Newton leaves the bracket, or closes in more slowly than bisection would.
        good = (newton >= low) & (newton <= high) & (abs(newton - x) <= 0.7 * last)
        after = or_nan(value == value, where(value == 0, x, where(good, newton, (low + high) / 2)))
        moved = abs(after - x)
        moving = moved > tolerance * abs(after)
        return after, low, high, where(good, moved, high - low), moving, count + 1

    start = x, low, high, high - low, x == x, 0
    root, *_, moving, _ = repeat(lambda carry: carry[4] & (carry[5] < _MOST_STEPS), step, start)
    return or_nan(~moving, root)
