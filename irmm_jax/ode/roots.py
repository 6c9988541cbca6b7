"""Newton's method safeguarded by bisection, with implicit differentiation of the root."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backends.tracing.duals import change_of, detached, levels_of, with_slope
from ..backends.tracing.loops import repeat
from ..core.arithmetic import Flag, Real, clip, epsilon, or_nan, where
from ..core.checks import Values
from ..core.pytrees import PyTree

Function = Callable[[Real, PyTree], Real]

_MOST_STEPS = 100  # in which bisection narrows a bracket by 10³⁰
# Newton's step is taken if it is at most this part of the last. At a triple root it is 2/3.
_LEAST_PROGRESS = 0.7


class Iteration(NamedTuple):
    """The state of a search, in one member's numbers or in arrays of them."""

    x: Real
    low: Real
    high: Real
    last_move: Real
    is_moving: Flag
    steps: Real = 0

    @classmethod
    def within(cls, low: Real, high: Real, guess: Real) -> "Iteration":
        """Begin a search in a bracket, unless the guess is NaN."""
        return cls(guess, low, high, high - low, guess == guess)

    def improved(
        self, value: Real, slope: Real, tolerance: float, longest_step: float = math.inf
    ) -> "Iteration":
        """Take one step, given the function and its derivative at x."""
        x = self.x
        low = where(value < 0, x, self.low)
        high = where(value < 0, self.high, x)
        newton = x - value / slope
        # Bisect if Newton leaves the bracket, or closes in more slowly than bisection would.
        is_inside = (newton >= low) & (newton <= high)
        is_good = is_inside & (abs(newton - x) <= _LEAST_PROGRESS * self.last_move)
        after = where(is_good, newton, (low + high) / 2)
        if longest_step < math.inf:
            after = clip(after, x - longest_step, x + longest_step)
        after = or_nan(value == value, where(value == 0, x, after))
        move = abs(after - x)
        is_moving = move > tolerance * abs(after)
        return Iteration(
            after, low, high, where(is_good, move, high - low), is_moving, self.steps + 1
        )


def find_root(
    function: Function,
    tolerance: float,
    args: PyTree,
    low: Real,
    high: Real,
    guess: Real,
    longest_step: float = math.inf,
) -> Real:
    """Find a root of `function(x, args)`, with its derivatives with respect to `args`.

    Args:
        function: A function that is negative at `low` and positive at `high`.
        tolerance: The iteration ends once a step is below this times the root.
        args: The function's other arguments.
        low, high: The bracket.
        guess: The first point.
        longest_step: A limit on each step. With one, the search finds the root next to `guess`.

    Returns:
        The root; NaN if the iteration does not converge, or if `guess` is NaN.
    """
    fixed, low, high, guess = detached((args, low, high, guess))
    measure = partial(with_slope, lambda x: function(x, fixed))
    root = _search(measure, tolerance, low, high, guess, longest_step)
    return with_derivatives(function, root, args)


def root_in_step(function: Callable[[Real], Real], low: Real, high: Real) -> Real:
    """Find where a function rises through zero, between two fractions of a step."""
    # From 1 to 2, the search's relative tolerance is an absolute one. Newton's step squares it.
    low, high = 1 + low, 1 + high
    root = find_root(
        lambda x, _: function(x - 1), epsilon() ** 0.6, (), low, high, (low + high) / 2
    )
    return root - 1


def with_derivatives(function: Function, root: Real, args: PyTree) -> Real:
    """Attach to a root its derivatives with respect to `args`, one order per chord step."""
    if not (levels := levels_of(args)):
        return root
    _, slope = with_slope(lambda x: function(x, detached(args)), root)
    return moved_root(lambda x: function(x, args), root, len(levels), slope)


def moved_root(
    function: Callable[[Real], Real], root: Real, order: int, slope: Real = None
) -> Real:
    """Attach to a root the derivatives that the function's own imply, up to this order.

    `slope` is that of the function at the root, if it is known.
    """
    if slope is None:
        slope = detached(with_slope(function, root)[1])
    for _ in range(order):
        root -= change_of(function(root)) / slope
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
    measure: Callable[[Real], tuple[Real, Real]],
    tolerance: float,
    low: Real,
    high: Real,
    guess: Real,
    longest_step: float = math.inf,
) -> Real:
    """Iterate from a guess. `measure` returns the function's value and its derivative."""
    end = repeat(
        lambda now: now.is_moving & (now.steps < _MOST_STEPS),
        lambda now: now.improved(*measure(now.x), tolerance, longest_step),
        Iteration.within(low, high, guess),
    )
    return or_nan(~end.is_moving, end.x)
