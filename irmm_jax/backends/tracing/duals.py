"""Dual numbers, on which a formula gives its derivative too. Nested, they give higher ones."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

import jax

from ...core.arithmetic import Number, Real, apply, cos, sin, stop_gradient, take, where

Levels = Sequence[int]  # one for each derivative that is being taken, ascending

_LEVELS = count(1)


class Dual(Number):
    """value + ε·tangent, with ε² = 0. Each level has an ε of its own; parts have lower levels."""

    __slots__ = ("level", "tangent", "value")

    def __init__(self, value: Real, tangent: Real, level: int) -> None:
        self.value, self.tangent, self.level = value, tangent, level

    def apply(self, name: str, operands: tuple[Any, ...]) -> Any:
        values, tangents = zip(*[split(x, self.level) for x in operands], strict=True)
        result = apply(name, *values)
        return dual(result, _tangent(name, result, values, tangents), self.level)

    def without_derivatives(self) -> Real:
        return stop_gradient(self.value)

    def map_derivatives(self, function: Callable[[Real], Real]) -> Real:
        value = self.value.map_derivatives(function) if type(self.value) is Dual else self.value
        return dual(value, partwise(function, self.tangent), self.level)


def _tangent(name: str, result: Real, x: Sequence[Real], dx: Sequence[Real]) -> Real:
    """The derivative of an operation's `result`, given those of its operands `x`."""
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
    return 0.0  # comparisons, `floor`, and places in tables


def new_level() -> int:
    """A level above all that are in use."""
    return next(_LEVELS)


def is_zero(x: Any) -> bool:
    """Whether x is zero for every member, as far as is known while recording."""
    return not isinstance(x, Number | jax.Array) and x == 0


def dual(value: Real, tangent: Real, level: int) -> Real:
    """A dual number, unless its tangent is zero."""
    return value if is_zero(tangent) else Dual(value, tangent, level)


def split(x: Real, level: int) -> tuple[Real, Real]:
    """The value and the tangent at a level that no part of x exceeds."""
    return (x.value, x.tangent) if type(x) is Dual and x.level == level else (x, 0.0)


def levels_of(tree: Any) -> Levels:
    """The levels at which any leaf varies."""
    duals = [x for x in jax.tree.leaves(tree) if type(x) is Dual]
    inner = levels_of([(x.value, x.tangent) for x in duals]) if duals else ()
    return sorted({*inner, *(x.level for x in duals)})


def parts(x: Real, levels: Levels) -> list[Real]:
    """The value and every mixed derivative. Bit n of a part's place says if it has `levels[n]`."""
    if not levels:
        return [x]
    return [part for half in split(x, levels[-1]) for part in parts(half, levels[:-1])]


def joined(pieces: Sequence[Real], levels: Levels) -> Real:
    """The inverse of `parts`."""
    if not levels:
        return pieces[0]
    middle, lower = len(pieces) // 2, levels[:-1]
    return dual(joined(pieces[:middle], lower), joined(pieces[middle:], lower), levels[-1])


def partwise(function: Callable[[Real], Real], x: Real) -> Real:
    """A function that keeps zero at zero, applied to the value and to each derivative alike."""
    if type(x) is Dual:
        return dual(partwise(function, x.value), partwise(function, x.tangent), x.level)
    return function(x)


def detached(tree: Any) -> Any:
    """The values without their derivatives."""
    return jax.tree.map(lambda x: stop_gradient(x) if type(x) is Dual else x, tree)


def change_of(x: Real) -> Real:
    """Zero, with the derivatives of x."""
    return Dual(change_of(x.value), x.tangent, x.level) if type(x) is Dual else 0.0


def with_slope(function: Callable[[Any], Real], x: Any, dx: Any = 1.0) -> tuple[Real, Real]:
    """`function(x)`, and its derivative along `dx`."""
    level = new_level()
    return split(function(jax.tree.map(lambda x, dx: dual(x, dx, level), x, dx)), level)


def slopes_along(function: Callable[[Any], Sequence[Real]], x: Any, dx: Any) -> list[Real]:
    """The derivative along `dx` of each entry of `function(x)`."""
    level = new_level()
    return [split(y, level)[1] for y in function(jax.tree.map(partial(dual, level=level), x, dx))]
