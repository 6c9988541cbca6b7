"""JAX's elementwise functions in generic arithmetic, so that every back end can evaluate them."""

import math
from collections.abc import Sequence

from ..core.arithmetic import (
    Flag,
    Real,
    clip,
    exp,
    floor,
    is_finite,
    log,
    or_nan,
    sign,
    sqrt,
    stop_gradient,
    where,
    with_value,
)

_POWER_BITS = 7  # an exponent with more binary digits leaves no integer that a float can hold
_SERIES_LIMIT = 0.01  # below which eight terms of a series reach the precision of float64


def truncate(x: Real) -> Real:
    """Round towards zero."""
    return sign(x) * floor(abs(x))


def to_integer(x: Real, least: float, greatest: float) -> Real:
    """Convert to an integer type with these limits. As in XLA, NaN becomes zero."""
    return where(x == x, clip(truncate(x), least, greatest), 0.0)


def integer_quotient(x: Real, y: Real) -> Real:
    """Divide two integers, rounding towards zero."""
    # Half a unit keeps an exact quotient from being rounded to just below its value.
    return truncate((x + sign(x) / 2) / y)


def remainder(x: Real, y: Real) -> Real:
    """Compute C's `fmod`, correcting a quotient that was rounded across an integer."""
    rest = abs(x) - floor(abs(x) / abs(y)) * abs(y)
    rest = where(rest < 0, rest + abs(y), where(rest >= abs(y), rest - abs(y), rest))
    return where(abs(x) < abs(y), x, where(x < 0, -rest, rest))


def _is_even(n: Real) -> Flag:
    return n == 2 * floor(n / 2)


def nearest_integer(x: Real, ties_to_even: bool) -> Real:
    """Round to the nearest integer. A tie goes to the even one, or else away from zero."""
    nearest = floor(abs(x) + 0.5)
    if ties_to_even:
        nearest = where((nearest - abs(x) == 0.5) & ~_is_even(nearest), nearest - 1, nearest)
    return where(x < 0, -nearest, nearest)


def power(x: Real, y: Real) -> Real:
    """Raise x to the power y. A negative x needs an integer y."""
    magnitude = exp(y * log(abs(x)))
    of_negative = or_nan(y == floor(y), where(_is_even(y), magnitude, -magnitude))
    magnitude = where(y == 0.5, with_value(magnitude, sqrt(abs(stop_gradient(x)))), magnitude)
    of_zero = where(y == 1, x, where(y > 0, 0.0, math.inf))
    return where(x == 0, where(y == 0, 1.0, of_zero), where(x < 0, of_negative, magnitude))


def exact_power(x: Real, y: Real) -> Real:
    """Raise x to an integer power by squaring, which is exact if the result is representable."""
    product: Real = 1.0
    factor = stop_gradient(x)
    remaining = abs(stop_gradient(y))
    for _ in range(_POWER_BITS):
        product = where(_is_even(remaining), product, product * factor)
        factor = factor * factor
        remaining = floor(remaining / 2)
    rounded = power(x, y)
    exact = with_value(rounded, where(y < 0, 1 / product, product))
    return where((remaining == 0) & is_finite(rounded) & is_finite(product), exact, rounded)


def larger(x: Real, y: Real) -> Real:
    """Return the maximum as JAX does: NaN propagates, and a tie averages the derivatives."""
    return where(x > y, x, where(x < y, y, x / 2 + y / 2))


def smaller(x: Real, y: Real) -> Real:
    """Return the minimum as JAX does."""
    return -larger(-x, -y)


def _near_zero(x: Real, series: Sequence[float], elsewhere: Real) -> Real:
    """Return Σ series[k] xᵏ⁺¹ for small x, where the formula `elsewhere` loses precision."""
    is_small = abs(x) < _SERIES_LIMIT
    series_sum: Real = 0.0
    for coefficient in reversed(series):
        series_sum = (series_sum + coefficient) * where(is_small, x, 0.0)
    return where(is_small, series_sum, elsewhere)


def expm1(x: Real) -> Real:
    """Return eˣ - 1."""
    return _near_zero(x, [1 / math.factorial(k) for k in range(1, 8)], exp(x) - 1)


def log1p(x: Real) -> Real:
    """Return log(1 + x)."""
    return _near_zero(x, [(-1) ** k / (k + 1) for k in range(8)], log(1 + x))


def sinh(x: Real) -> Real:
    """Return the hyperbolic sine."""
    return (expm1(x) - expm1(-x)) / 2


def cosh(x: Real) -> Real:
    """Return the hyperbolic cosine."""
    return (exp(x) + exp(-x)) / 2


def tanh(x: Real) -> Real:
    """Return the hyperbolic tangent."""
    falling = expm1(-2 * abs(x))
    return where(x < 0, falling, -falling) / (2 + falling)


def logistic(x: Real) -> Real:
    """Return 1/(1 + e⁻ˣ), without overflow."""
    small = exp(-abs(x))
    return where(x < 0, small, 1.0) / (1 + small)


def select(index: Real, *cases: Real) -> Real:
    """Return the case with this index, which is clipped to the valid range."""
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = where(index >= k, case, chosen)
    return chosen


def differ(x: Flag, y: Flag) -> Flag:
    """Return the exclusive or of two flags."""
    return (x | y) & ~(x & y)
