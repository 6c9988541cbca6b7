"""The enclosures of nonlinear functions.

Each rule also says how far its argument may move within one step. That is short enough for the
stages of the step to see any bump that the function makes, so the solver's own estimate of its
error can be trusted.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ..core import arithmetic
from ..core.arithmetic import Flag, Real, clip, epsilon, floor, maximum, smallest, where
from . import formulas, special
from .enclosures import EVERYWHERE, NOWHERE, PERHAPS, Enclosure, Point, greatest
from .intervals import Interval

_RESOLVED_ANGLE = 3.0  # just under half a period, so that a step has at most one crest or trough
_RESOLVED_EXPONENT = 8.0  # a Gaussian then covers a third of the step
# Beyond e⁻⁴⁶ = 10⁻²⁰ an exponential is lost in rounding beside a term of order one.
_SATURATED_EXPONENT = 46.0
_LOW_DEGREE = 4  # up to which a power makes no feature much narrower than those of its base


def sin(x: Enclosure) -> Enclosure:
    """Enclose the sine."""
    return _wave(x, arithmetic.sin, _sine_of, _cosine_of)


def cos(x: Enclosure) -> Enclosure:
    """Enclose the cosine."""
    return _wave(x, arithmetic.cos, _cosine_of, lambda angle: -_sine_of(angle))


def _wave(
    x: Enclosure,
    function: Callable[[Real], Real],
    image: Callable[[Interval], Interval],
    derivative: Callable[[Interval], Interval],
) -> Enclosure:
    # The polynomials that machine code uses have an absolute error, even next to a zero.
    coarseness = x.range.width / _RESOLVED_ANGLE
    return x.through(function, image, derivative, coarseness, absolute_error=epsilon())


def _sine_of(angle: Interval) -> Interval:
    return _wave_over(angle, arithmetic.sin, crest=0.25)


def _cosine_of(angle: Interval) -> Interval:
    return _wave_over(angle, arithmetic.cos, crest=0.0)


def _wave_over(angle: Interval, function: Callable[[Real], Real], crest: float) -> Interval:
    """Return the range of a sinusoid whose crest lies at this fraction of a turn."""
    if angle.is_point:
        return Interval.point(function(angle.low))

    def reaches(phase: float) -> Flag:
        return floor(angle.high / math.tau - phase) >= angle.low / math.tau - phase

    ends = Interval.between(function(angle.low), function(angle.high))
    return Interval(
        where(reaches(crest + 0.5), -1.0, ends.low), where(reaches(crest), 1.0, ends.high)
    )


def _rising(function: Callable[[Real], Real]) -> Callable[[Interval], Interval]:
    """Return the image under a function that never falls."""
    return lambda x: Interval(function(x.low), function(x.high))


def _falling_with_size(function: Callable[[Real], Real]) -> Callable[[Interval], Interval]:
    """Return the image under an even function that is greatest at zero."""
    return lambda x: Interval(function(abs(x).high), function(abs(x).low))


def _exponential_coarseness(exponent: Enclosure) -> Real:
    """Return the coarseness of an exponent, counting only the range in which it is unsaturated."""
    ends = exponent.range.low, exponent.range.high
    low, high = (clip(x, -_SATURATED_EXPONENT, _SATURATED_EXPONENT) for x in ends)
    return (high - low) / _RESOLVED_EXPONENT


def exp(x: Enclosure) -> Enclosure:
    """Enclose the exponential."""
    # A large factor may follow, so even a saturated peak must not tower over the ends of a step.
    at_ends = maximum(maximum(x.start.value, x.end.value), math.log(smallest()))
    hidden_peak = (x.range.high - at_ends) / _RESOLVED_EXPONENT
    image = _rising(arithmetic.exp)
    coarseness = greatest([_exponential_coarseness(x), hidden_peak])
    return x.through(arithmetic.exp, image, image, coarseness)


def expm1(x: Enclosure) -> Enclosure:
    """Enclose eˣ - 1."""
    function, coarseness = formulas.expm1, _exponential_coarseness(x)
    return x.through(function, _rising(function), _rising(arithmetic.exp), coarseness)


def sinh(x: Enclosure) -> Enclosure:
    """Enclose the hyperbolic sine."""
    image, coarseness = _rising(formulas.sinh), _exponential_coarseness(x)
    return x.through(formulas.sinh, image, _cosh_of, coarseness)


def cosh(x: Enclosure) -> Enclosure:
    """Enclose the hyperbolic cosine."""
    return x.through(formulas.cosh, _cosh_of, _rising(formulas.sinh), _exponential_coarseness(x))


def _cosh_of(x: Interval) -> Interval:
    return _rising(formulas.cosh)(abs(x))


def _logistic_slope(x: Real) -> Real:
    small = arithmetic.exp(-abs(x))
    return small / (1 + small) ** 2


def logistic(x: Enclosure) -> Enclosure:
    """Enclose 1/(1 + e⁻ˣ)."""
    function, derivative = formulas.logistic, _falling_with_size(_logistic_slope)
    return x.through(function, _rising(function), derivative, _exponential_coarseness(x))


def tanh(x: Enclosure) -> Enclosure:
    """Enclose the hyperbolic tangent."""
    derivative = _falling_with_size(lambda x: 4 * _logistic_slope(2 * x))
    coarseness = _exponential_coarseness(2 * x)
    return x.through(formulas.tanh, _rising(formulas.tanh), derivative, coarseness)


def erfc(x: Enclosure) -> Enclosure:
    """Enclose the complementary error function."""

    def image(x: Interval) -> Interval:
        return Interval(special.erfc(x.high), special.erfc(x.low))

    def derivative(x: Interval) -> Interval:
        return -_falling_with_size(lambda x: 2 / math.sqrt(math.pi) * arithmetic.exp(-x * x))(x)

    return x.through(special.erfc, image, derivative, exp(-(x * x)).coarseness)


def arctan(x: Enclosure) -> Enclosure:
    """Enclose the inverse tangent."""
    derivative = _falling_with_size(lambda x: 1 / (1 + x * x))
    coarseness = (1 + x * x).coarseness_near_zero()  # that of its derivative
    return x.through(special.arctan, _rising(special.arctan), derivative, coarseness)


def _undefined_if_negative(x: Enclosure) -> Real:
    """Return how much of an enclosure lies below zero, by more than its rounding."""
    partly = where(x.range.low < -x.greatest_noise, PERHAPS, NOWHERE)
    return where(x.range.high < 0, EVERYWHERE, partly)


def _non_negative(x: Interval) -> Interval:
    return Interval(maximum(x.low, 0.0), maximum(x.high, 0.0))


def log(x: Enclosure) -> Enclosure:
    """Enclose the natural logarithm."""

    def image(x: Interval) -> Interval:
        return _rising(arithmetic.log)(_non_negative(x))

    def derivative(x: Interval) -> Interval:
        return Interval(1 / _non_negative(x).high, 1 / _non_negative(x).low)

    coarseness = x.coarseness_near_zero()
    return x.through(arithmetic.log, image, derivative, coarseness, _undefined_if_negative(x))


def log1p(x: Enclosure) -> Enclosure:
    """Enclose log(1 + x), with the relative precision that it has for a small x."""

    def at(point: Point) -> Point:
        return Point.rounded(formulas.log1p(point.value), point.noise / abs(1 + point.value))

    return replace(log(1 + x), start=at(x.start), end=at(x.end)).tightened()


def integer_power(x: Enclosure, exponent: int) -> Real:
    """Enclose xⁿ for an integer n that is known while tracing."""
    if exponent < 0:
        return integer_power(x.reciprocal(), -exponent)
    if exponent < 2:
        return x if exponent else 1.0

    def image(x: Interval, n: int) -> Interval:
        return _rising(lambda x: x**n)(x if n % 2 else abs(x))

    return x.through(
        lambda x: x**exponent,
        lambda x: image(x, exponent),
        lambda x: image(x, exponent - 1).scaled(float(exponent)),
        _hidden_peak(x, exponent) if exponent > _LOW_DEGREE else 0.0,
    )


def _hidden_peak(x: Enclosure, exponent: Real) -> Real:
    """Return the coarseness of a high power, from how far it may rise above its ends."""
    # A peak e² above both ends of the step still covers half of it.
    return exponent * arithmetic.log(abs(x.range).high / (x.size_at_ends + x.greatest_noise)) / 2


def sqrt(x: Enclosure) -> Enclosure:
    """Enclose the square root."""

    def image(x: Interval) -> Interval:
        return _rising(arithmetic.sqrt)(_non_negative(x))

    def derivative(x: Interval) -> Interval:
        return Interval(0.5 / image(x).high, 0.5 / image(x).low)

    coarseness = x.coarseness_near_zero()
    return x.through(arithmetic.sqrt, image, derivative, coarseness, _undefined_if_negative(x))


def power(x: Real, y: Real) -> Enclosure:
    """Enclose xʸ, where either or both vary in time."""
    if isinstance(y, Enclosure):
        return exp(y * (log(x) if isinstance(x, Enclosure) else arithmetic.log(x)))
    is_integer = y == floor(y)

    def image(base: Interval, exponent: Real) -> Interval:
        if base.is_point:
            return Interval.point(formulas.power(base.low, exponent))
        base = base.replaced_where(~is_integer, _non_negative(base))
        ends = Interval.between(*(formulas.power(x, exponent) for x in (base.low, base.high)))
        passes_zero = (base.low < 0) & (base.high > 0) & (exponent > 0)
        return ends.replaced_where(passes_zero, ends.hull(Interval.point(0.0)))

    near_zero = maximum(-y, 1.0) * x.coarseness_near_zero()
    coarseness = [
        where(is_integer & (y >= 0), 0.0, near_zero),
        where(y > _LOW_DEGREE, _hidden_peak(x, y), 0.0),
    ]
    result = x.through(
        lambda x: formulas.power(x, y),
        lambda x: image(x, y),
        lambda x: image(x, y - 1).scaled(y),
        greatest(coarseness),
        where(is_integer, NOWHERE, _undefined_if_negative(x)),
    )
    return result.unbounded_where((y < 0) & (x.range.low <= 0) & (x.range.high >= 0))
