"""JAX's operations in plain arithmetic, so that every back end can run a function of time."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.arithmetic import (
    Flag,
    Real,
    cos,
    exp,
    floor,
    is_finite,
    log,
    maximum,
    minimum,
    or_nan,
    searchsorted,
    sign,
    sin,
    sqrt,
    stop_gradient,
    take,
    where,
)
from .tracing import Step

LOOK_UPS = ("dynamic_slice", "searchsorted")  # whose first operand is a table


def _truncate(x: Real) -> Real:
    return sign(x) * floor(abs(x))


def _remainder(x: Real, y: Real) -> Real:
    return where(abs(x) < abs(y), x, x - _truncate(x / y) * y)


def _is_even(n: Real) -> Flag:
    return n == 2 * floor(n / 2)


def _power(x: Real, y: Real) -> Real:
    magnitude = exp(y * log(abs(x)))
    of_negative = or_nan(y == floor(y), where(_is_even(y), magnitude, -magnitude))
    of_zero = where(y == 1, x, where(y > 0, 0.0, math.inf))
    return where(x == 0, where(y == 0, 1.0, of_zero), where(x < 0, of_negative, magnitude))


def _maximum(x: Real, y: Real) -> Real:
    """As in JAX, either NaN gives NaN, and a tie shares the derivative."""
    return where(x > y, x, where(x < y, y, x / 2 + y / 2))


def _minimum(x: Real, y: Real) -> Real:
    return -_maximum(-x, -y)


def _near_zero(x: Real, series: Sequence[float], elsewhere: Real) -> Real:
    """Σ series[k] xᵏ⁺¹ for a small x, where the formula that serves `elsewhere` loses digits."""
    found, small = 0.0, abs(x) < 0.01
    for coefficient in reversed(series):
        found = (found + coefficient) * where(small, x, 0.0)
    return where(small, found, elsewhere)


def _expm1(x: Real) -> Real:
    return _near_zero(x, [1 / math.factorial(k) for k in range(1, 8)], exp(x) - 1)


def _tanh(x: Real) -> Real:
    falling = _expm1(-2 * abs(x))
    return where(x < 0, falling, -falling) / (2 + falling)


def _logistic(x: Real) -> Real:
    small = exp(-abs(x))
    return where(x < 0, small, 1.0) / (1 + small)


def _round(x: Real, to_even: bool) -> Real:
    nearest = floor(abs(x) + 0.5)
    if to_even:
        nearest = where((nearest - abs(x) == 0.5) & ~_is_even(nearest), nearest - 1, nearest)
    return where(x < 0, -nearest, nearest)


def _same(x: Any) -> Any:
    return x


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "rem": _remainder,
    "pow": _power,
    "square": lambda x: x * x,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "exp": exp,
    "exp2": lambda x: exp(math.log(2) * x),
    "expm1": _expm1,
    "log": log,
    "log1p": lambda x: _near_zero(x, [(-1) ** k / (k + 1) for k in range(8)], log(1 + x)),
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": _tanh,
    "logistic": _logistic,
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "sign": lambda x: or_nan(x == x, sign(x)),
    "is_finite": is_finite,
    "searchsorted": searchsorted,
}
_ON_FLAGS: dict[str, Callable[..., Any]] = {
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": lambda x, y: (x & y) | (~x & ~y),
    **dict.fromkeys(("ne", "xor"), lambda x, y: (x | y) & ~(x & y)),
}


def arithmetic_for(step: Step) -> Callable[..., Any] | None:
    """A formula that does the step for one member, or None if there is no such formula.

    Integers become whole reals. An array stands for the ensemble, so no step may mix its entries.
    """
    equation, name = step.equation, step.name
    given, made, details = [x.aval for x in equation.invars], equation.outvars, equation.params
    if len(made) != 1 or not all(_is_plain(x.dtype) for x in (*given, made[0].aval)):
        return None
    kinds, result = [x.dtype.kind for x in given], made[0].aval
    if name in LOOK_UPS and (step.operands[0].source != "input" or given[0].ndim != 1):
        return None
    match name:
        case "copy" | "copy_p":
            return _same
        case "stop_gradient":
            return stop_gradient
        case "squeeze" | "reshape":
            return _same if result.size == 1 else None
        case "broadcast_in_dim":
            as_in_numpy = tuple(range(result.ndim - given[0].ndim, result.ndim))
            return _same if tuple(details["broadcast_dimensions"]) == as_in_numpy else None
        case "convert_element_type":
            return _conversion(kinds[0], result.dtype.kind)
        case "select_n":
            is_choice = kinds[0] == "b" and len(given) == 3
            return (lambda flag, no, yes: where(flag, yes, no)) if is_choice else None
    if "b" in kinds:
        return _ON_FLAGS.get(name)
    match name:
        case "max" | "min" if kinds[0] == "i":  # which have no NaN and no derivative
            return maximum if name == "max" else minimum
        case "dynamic_slice":
            return take if result.size == 1 else None
        case "div":
            return operator.truediv if kinds[0] == "f" else lambda x, y: _truncate(x / y)
        case "integer_pow":
            return (lambda x: x ** details["y"]) if abs(details["y"]) <= 64 else None
        case "round":
            return lambda x: _round(x, details["rounding_method"].name == "TO_NEAREST_EVEN")
    return _ON_NUMBERS.get(name)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and (
        dtype.kind == "b" or (dtype.kind in "fi" and dtype.itemsize >= 4)
    )


def _conversion(given: str, wanted: str) -> Callable[[Any], Any]:
    if given == "b" != wanted:
        return lambda flag: where(flag, 1.0, 0.0)
    if given != "b" == wanted:
        return lambda x: x != 0
    return _truncate if (given, wanted) == ("f", "i") else _same
