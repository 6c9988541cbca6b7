"""JAX primitives in generic arithmetic, so that every back end can evaluate a function of time."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce

import jax
import numpy as np

from ...core.arithmetic import (
    Flag,
    Number,
    Real,
    clip,
    cos,
    exp,
    floor,
    is_finite,
    largest,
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
    with_value,
)
from .tracing import Operation

LOOK_UPS = ("dynamic_slice", "look_up", "searchsorted")  # whose first operand is a table
_POWER_BITS = 7
_SINGULAR = {
    "log2",
    "div",
    "pow",
    "integer_pow",
    "sqrt",
    "rsqrt",
    "exp",
    "exp2",
    "log",
    "tanh",
    "logistic",
}


def with_regular_derivatives(
    step: Operation, operation: Callable[..., Real], operands: list[Real]
) -> Real:
    """Evaluate a step, taking its derivative as zero where the chain rule gives 0·∞.

    That happens in √(a·t) at t = 0, and in 1/(1 + eˣ) once eˣ overflows. In reverse mode it also
    happens in every branch of a `where` that is not taken.
    """
    if step.kind == "f" and step.name not in LOOK_UPS:
        operands = [_without_nan_cotangent(x) if _is_real_array(x) else x for x in operands]
    result = operation(*operands)
    if step.name not in _SINGULAR or not isinstance(result, Number):
        return result
    is_huge = reduce(
        operator.or_, (abs(x) > largest() ** 0.9 for x in map(stop_gradient, operands))
    )
    has_value = is_finite(stop_gradient(result))

    def regular(slope: Real) -> Real:
        return where(has_value & ((slope != slope) | (is_huge & ~is_finite(slope))), 0.0, slope)

    return result.map_derivatives(regular)


def _is_real_array(x: object) -> bool:
    return isinstance(x, jax.Array) and x.dtype.kind == "f"


@jax.custom_vjp
def _without_nan_cotangent(x: jax.Array) -> jax.Array:
    return x


_without_nan_cotangent.defvjp(lambda x: (x, None), lambda _, x: (where(x == x, x, 0.0),))


def truncate(x: Real) -> Real:
    """Round towards zero."""
    return sign(x) * floor(abs(x))


def _remainder(x: Real, y: Real) -> Real:
    """Compute C's `fmod`, correcting a quotient that was rounded across an integer."""
    rest = abs(x) - floor(abs(x) / abs(y)) * abs(y)
    rest = where(rest < 0, rest + abs(y), where(rest >= abs(y), rest - abs(y), rest))
    return where(abs(x) < abs(y), x, where(x < 0, -rest, rest))


def _is_even(n: Real) -> Flag:
    return n == 2 * floor(n / 2)


def _power(x: Real, y: Real) -> Real:
    magnitude = exp(y * log(abs(x)))
    of_negative = or_nan(y == floor(y), where(_is_even(y), magnitude, -magnitude))
    magnitude = where(y == 0.5, with_value(magnitude, sqrt(abs(stop_gradient(x)))), magnitude)
    of_zero = where(y == 1, x, where(y > 0, 0.0, math.inf))
    return where(x == 0, where(y == 0, 1.0, of_zero), where(x < 0, of_negative, magnitude))


def whole_power(x: Real, y: Real) -> Real:
    """Raise x to an integer power by squaring, which is exact if the result is representable."""
    product, factor, left = 1.0, stop_gradient(x), abs(stop_gradient(y))
    for _ in range(_POWER_BITS):
        product = where(_is_even(left), product, product * factor)
        factor, left = factor * factor, floor(left / 2)
    rounded = _power(x, y)
    exact = with_value(rounded, where(y < 0, 1 / product, product))
    return where((left == 0) & is_finite(rounded) & is_finite(product), exact, rounded)


def _maximum(x: Real, y: Real) -> Real:
    """Return the maximum as JAX does: NaN propagates, and a tie averages the derivatives."""
    return where(x > y, x, where(x < y, y, x / 2 + y / 2))


def _minimum(x: Real, y: Real) -> Real:
    return -_maximum(-x, -y)


def _near_zero(x: Real, series: Sequence[float], elsewhere: Real) -> Real:
    """Return Σ series[k] xᵏ⁺¹ for small x, where the formula `elsewhere` loses precision."""
    series_sum, small = 0.0, abs(x) < 0.01
    for coefficient in reversed(series):
        series_sum = (series_sum + coefficient) * where(small, x, 0.0)
    return where(small, series_sum, elsewhere)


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


def _select(index: Real, *cases: Real) -> Real:
    return reduce(lambda x, k: where(index >= k, cases[k], x), range(1, len(cases)), cases[0])


def _identity(x: Real) -> Real:
    return x


_ON_NUMBERS: dict[str, Callable[..., Real]] = {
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
    "log2": lambda x: log(x) / math.log(2),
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
    "relu": lambda x: where(x <= 0, 0.0, x),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "sign": lambda x: or_nan(x == x, sign(x)),
    "is_finite": is_finite,
    "searchsorted": searchsorted,
    "look_up": take,
}
_ON_FLAGS: dict[str, Callable[..., Real]] = {
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": lambda x, y: (x & y) | (~x & ~y),
    **dict.fromkeys(("ne", "xor"), lambda x, y: (x | y) & ~(x & y)),
}


def arithmetic_for(step: Operation) -> Callable[..., Real] | None:
    """Return a formula that evaluates the step for one member, or None if there is none.

    Integers become integer-valued reals. The axes of an array are taken as those of the ensemble,
    so a step must not combine different entries.
    """
    equation, name = step.equation, step.name
    given, made, details = [x.aval for x in equation.invars], equation.outvars, equation.params
    if len(made) != 1 or not all(_is_plain(x.dtype) for x in (*given, made[0].aval)):
        return None
    kinds, result = [x.dtype.kind for x in given], made[0].aval
    if name in LOOK_UPS and (step.operands[0].source != "input" or given[0].ndim != 1):
        return None
    match name:
        case "copy" | "copy_p" | "stop_gradient":  # the last is up to `TimeFunction.replay`
            return _identity
        case "squeeze" | "reshape":
            return _identity if result.size == 1 else None
        case "broadcast_in_dim":
            as_in_numpy = tuple(range(result.ndim - given[0].ndim, result.ndim))
            return _identity if tuple(details["broadcast_dimensions"]) == as_in_numpy else None
        case "convert_element_type":
            return _conversion(kinds[0], result.dtype)
        case "select_n":
            return (lambda flag, no, yes: where(flag, yes, no)) if kinds[0] == "b" else _select
    if "b" in kinds:
        return _ON_FLAGS.get(name)
    match name:
        case "max" | "min" if kinds[0] == "i":  # which have no NaN and no derivative
            return maximum if name == "max" else minimum
        case "dynamic_slice":
            return take if result.size == 1 else None
        case "div":
            return (
                operator.truediv
                if kinds[0] == "f"
                else lambda x, y: truncate((x + sign(x) / 2) / y)
            )
        case "integer_pow":
            return (lambda x: x ** details["y"]) if abs(details["y"]) <= 64 else None
        case "round":
            return lambda x: _round(x, details["rounding_method"].name == "TO_NEAREST_EVEN")
    return _ON_NUMBERS.get(name)


def _is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and (
        dtype.kind == "b" or (dtype.kind in "fi" and dtype.itemsize >= 4)
    )


def _conversion(given: str, wanted: np.dtype) -> Callable[[Real], Real]:
    """Return the formula that converts from the dtype kind `given` to the dtype `wanted`."""
    if given == "b" != wanted.kind:
        return lambda flag: where(flag, 1.0, 0.0)
    if given != "b" == wanted.kind:
        return lambda x: x != 0
    if (given, wanted.kind) != ("f", "i"):
        return _identity
    low, high = float(np.iinfo(wanted).min), float(np.iinfo(wanted).max)
    return lambda x: where(x == x, clip(truncate(x), low, high), 0.0)  # as XLA does
