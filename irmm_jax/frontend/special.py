"""The complementary error function and the inverse tangent, in generic arithmetic."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev

from ..core.arithmetic import Real, exp, where

_ERFC_SCALE = 3.0  # of the map from [0, ∞) to a finite interval; it makes the series shortest
_ERFC_DEGREE, _ARCTAN_DEGREE = 24, 20  # at which the terms fall to the rounding of float64


@cache
def _series(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """Return the Chebyshev coefficients of a function on [-1, 1]."""
    return list(map(float, Chebyshev.interpolate(function, degree).coef))


def _clenshaw(coefficients: Sequence[float], x: Real) -> Real:
    """Sum a Chebyshev series."""
    last: Real = 0.0
    before_last: Real = 0.0
    for coefficient in reversed(coefficients[1:]):
        last, before_last = 2 * x * last + (coefficient - before_last), last
    return x * last + (coefficients[0] - before_last)


def _scaled_erfc(u: np.ndarray) -> np.ndarray:
    """Return (x + scale)·exp(x²)·erfc(x), where u = (x - scale)/(x + scale)."""
    from scipy.special import erfcx

    x = _ERFC_SCALE * (1 + u) / (1 - u)
    return (x + _ERFC_SCALE) * erfcx(x)


def erfc(x: Real) -> Real:
    """Return the complementary error function."""
    inverse = 1 / (abs(x) + _ERFC_SCALE)
    series = _clenshaw(_series(_scaled_erfc, _ERFC_DEGREE), 1 - 2 * _ERFC_SCALE * inverse)
    tail = exp(-x * x) * inverse * series
    return where(x < 0, 2 - tail, tail)


def _arctan_ratio(u: np.ndarray) -> np.ndarray:
    """Return arctan(x)/x, where u = 2x² - 1."""
    x = np.sqrt((1 + u) / 2)
    return np.arctan(x) / x


def arctan(x: Real) -> Real:
    """Return the inverse tangent."""
    is_steep = abs(x) > 1
    ratio = where(is_steep, 1 / where(is_steep, x, 1.0), x)
    angle = ratio * _clenshaw(_series(_arctan_ratio, _ARCTAN_DEGREE), 2 * ratio * ratio - 1)
    return where(is_steep, where(x < 0, -math.pi / 2, math.pi / 2) - angle, angle)
