"""Dual numbers for forward-mode differentiation. Nesting them gives higher derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count

import jax
import jax.numpy as jnp

from ...core.arithmetic import Flag, Number, Real, apply, cos, sin, stop_gradient, take, where
from ...core.pytrees import PyTree, Tree

Levels = Sequence[int]  # one for each derivative that is being taken, ascending

_LEVELS = count(1)


class Dual(Number):
    """The number value + ε·tangent, with ε² = 0.

    Each level has its own ε; parts have lower levels.
    """

    __slots__ = ("level", "tangent", "value")

    def __init__(self, value: Real, tangent: Real, level: int) -> None:
        self.value, self.tangent, self.level = value, tangent, level

    def apply(self, name: str, operands: tuple[Real, ...]) -> Real:
        values, tangents = zip(*[split(x, self.level) for x in operands], strict=True)
        result = apply(name, *values)
        return dual(result, _tangent(name, result, values, tangents), self.level)

    def without_derivatives(self) -> Real:
        return stop_gradient(self.value)

    def map_derivatives(self, function: Callable[[Real], Real]) -> Real:
        value = self.value.map_derivatives(function) if type(self.value) is Dual else self.value
        return dual(value, partwise(function, self.tangent), self.level)


def _tangent(name: str, result: Real, x: Sequence[Real], dx: Sequence[Real]) -> Real:
    """Return the tangent of an operation's `result`, from its operands x and their tangents dx."""
    match name:
        case "add" | "subtract" | "negative":
            return apply(name, *dx)
        case "multiply":
            return dx[0] * x[1] + x[0] * dx[1]
        case "divide":
            return (dx[0] - result * dx[1]) * (1 / x[1])
        case "absolute":
            return where(x[0] < 0, -dx[0], dx[0])
        case "sqrt":
            return dx[0] / 2 * (1 / result)
        case "exp":
            return dx[0] * result
        case "log":
            return dx[0] * (1 / x[0])
        case "sin":
            return dx[0] * cos(x[0])
        case "cos":
            return -dx[0] * sin(x[0])
        case "take":
            return dx[0] if is_zero(dx[0]) else take(dx[0], x[1])
        case "where":
            return where(x[0], dx[1], dx[2])
    return 0.0  # comparisons, `floor`, and table indices


def new_level() -> int:
    """Return a differentiation level higher than all that are in use."""
    return next(_LEVELS)


def is_zero(x: Real) -> bool:
    """Return whether x is a constant zero, and so is known to vanish at trace time."""
    return not isinstance(x, Number | jax.Array) and x == 0


def dual(value: Real, tangent: Real, level: int) -> Real:
    """Build a dual number, or return the plain value if the tangent is a constant zero."""
    return value if is_zero(tangent) else Dual(value, tangent, level)


def split(x: Real, level: int) -> tuple[Real, Real]:
    """Return the value and the tangent at a level that no part of x exceeds."""
    return (x.value, x.tangent) if type(x) is Dual and x.level == level else (x, 0.0)


def levels_of(tree: PyTree) -> Levels:
    """Return the differentiation levels that occur in any leaf, in ascending order."""
    duals = [x for x in jax.tree.leaves(tree) if type(x) is Dual]
    inner = levels_of([(x.value, x.tangent) for x in duals]) if duals else ()
    return sorted({*inner, *(x.level for x in duals)})


def parts(x: Real, levels: Levels) -> list[Real]:
    """List the value and all mixed derivatives. Bit n of an index stands for `levels[n]`."""
    if not levels:
        return [x]
    return [part for half in split(x, levels[-1]) for part in parts(half, levels[:-1])]


def joined(pieces: Sequence[Real], levels: Levels) -> Real:
    """Rebuild a dual number from the list that `parts` returns."""
    if not levels:
        return pieces[0]
    middle, lower = len(pieces) // 2, levels[:-1]
    return dual(joined(pieces[:middle], lower), joined(pieces[middle:], lower), levels[-1])


def partwise(function: Callable[[Real], Real], x: Real) -> Real:
    """Apply a function to the value and to each derivative. It must map zero to zero."""
    if type(x) is Dual:
        return dual(partwise(function, x.value), partwise(function, x.tangent), x.level)
    return function(x)


def detached(tree: Tree) -> Tree:
    """Return the tree with the derivatives removed from its dual numbers."""
    return jax.tree.map(lambda x: stop_gradient(x) if type(x) is Dual else x, tree)


def with_tangents(tree: Tree, tangents: Mapping[int, Real], level: int) -> Tree:
    """Return the tree with tangents at a new level, for the leaves with these numbers."""
    leaves, structure = jax.tree.flatten(tree)
    moving = [dual(x, tangents.get(n, 0.0), level) for n, x in enumerate(leaves)]
    return jax.tree.unflatten(structure, moving)


def change_of(x: Real) -> Real:
    """Return a number with the value zero and the derivatives of x."""
    return Dual(change_of(x.value), x.tangent, x.level) if type(x) is Dual else 0.0


def undefined_along(x: Real, here: Flag) -> Real:
    """Return 1, with NaN for each derivative along which x changes, where `here` holds.

    A result that is multiplied by this keeps its value, and its derivatives in other directions.
    """
    if isinstance(x, jax.Array):
        return _undefined_along_array(x, here)
    return 1 + partwise(lambda dx: where(here & (dx != 0), math.nan, 0.0), change_of(x))


@jax.custom_jvp
def _undefined_along_array(x: jax.Array, here: jax.Array) -> jax.Array:
    """Return `undefined_along` for a kernel that JAX differentiates, always in forward mode."""
    return jnp.ones_like(x)


@_undefined_along_array.defjvp
def _undefined_tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (x, here), (dx, _) = primals, tangents
    return jnp.ones_like(x), jnp.where(here & (dx != 0), math.nan, jnp.zeros_like(x))


def with_slope(function: Callable[[Tree], Real], x: Tree, dx: PyTree = 1.0) -> tuple[Real, Real]:
    """Return `function(x)` and its directional derivative along `dx`."""
    level = new_level()
    return split(function(jax.tree.map(lambda x, dx: dual(x, dx, level), x, dx)), level)


def slopes_along(function: Callable[[Tree], Sequence[Real]], x: Tree, dx: PyTree) -> list[Real]:
    """Return the directional derivative along `dx` of each entry of `function(x)`."""
    level = new_level()
    return [split(y, level)[1] for y in function(jax.tree.map(partial(dual, level=level), x, dx))]
