"""Enclosures: bounds on a function of time over a whole interval of time.

An `Enclosure` is a number type, so a formula that only adds, multiplies, divides and selects has
an enclosure without further ado. The other functions have rules in `nonlinear.py`.
"""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

from ..core.arithmetic import Flag, Number, Real, epsilon, is_finite, log, maximum, minimum, where
from .intervals import UNBOUNDED, Interval

# How much of an interval lies outside a function's domain. The greater of two always prevails.
NOWHERE, PERHAPS, EVERYWHERE = 0.0, 1.0, 2.0

# A step resolves a pole or a branch point if its distance from it changes by at most e⁴. A
# Lorentzian is then a seventh as wide as the step, and some stage sees a quarter of its height.
_RESOLVED_LOG_RATIO = 4.0


class Point(NamedTuple):
    """A computed value, with a first-order bound on its rounding error."""

    value: Real
    noise: Real = 0.0

    @classmethod
    def rounded(cls, value: Real, inherited_noise: Real) -> "Point":
        """Return the result of an operation, which adds one rounding to its operands' noise."""
        return cls(value, inherited_noise + epsilon() * abs(value))


@dataclass(frozen=True, eq=False)
class Enclosure(Number):
    """What is known of a smooth function over an interval of time.

    Attributes:
        start, end: its values at the two ends of the interval.
        range: an interval that holds all its values.
        slope: one that holds its derivative with respect to the fraction of the interval.
        coarseness: how many times too long the interval is for one step of a solver. If it is
            at most 1, no bump can hide between the stages of that step.
        undefined: where on the interval the function is NaN: `NOWHERE`, `PERHAPS` or `EVERYWHERE`.
        is_differentiated: whether a parameter's derivative is wanted as well. A term that is
            multiplied by zero can then still matter.
    """

    start: Point
    end: Point
    range: Interval
    slope: Interval
    coarseness: Real = 0.0
    undefined: Real = NOWHERE
    is_differentiated: bool = False

    level = sys.maxsize  # its parts may be symbols, but never dual numbers

    @classmethod
    def of_time(cls, start: Real, end: Real, is_differentiated: bool = False) -> "Enclosure":
        """Return the enclosure of the time itself, from `start` to a later `end`."""
        return cls(
            Point.rounded(start, 0.0),
            Point.rounded(end, 0.0),
            Interval(start, end),
            Interval.point(end - start),
            is_differentiated=is_differentiated,
        )

    @classmethod
    def of(cls, x: "Real | Enclosure") -> "Enclosure":
        """Return the enclosure of a constant. An enclosure is returned unchanged."""
        if isinstance(x, Enclosure):
            return x
        undefined = where(x == x, NOWHERE, EVERYWHERE)
        return cls(Point(x), Point(x), Interval.point(x), Interval.point(0.0), 0.0, undefined)

    @property
    def is_rising(self) -> Flag:
        """Whether the function is certain never to fall."""
        return self.slope.low >= 0

    @property
    def is_falling(self) -> Flag:
        """Whether the function is certain never to rise."""
        return self.slope.high <= 0

    @property
    def least_noise(self) -> Real:
        """The smaller rounding error of the two ends, since one may lie on a singularity."""
        return _finite_or_zero(minimum(self.start.noise, self.end.noise))

    @property
    def greatest_noise(self) -> Real:
        """The larger rounding error of the two ends, of those that are finite."""
        return maximum(_finite_or_zero(self.start.noise), _finite_or_zero(self.end.noise))

    @property
    def size_at_ends(self) -> Real:
        """The larger magnitude of the values at the two ends."""
        return maximum(abs(self.start.value), abs(self.end.value))

    def apply(self, name: str, operands: tuple[Real, ...]) -> "Enclosure":
        if name == "where":
            condition, yes, no = operands
            return _select(condition, Enclosure.of(yes), Enclosure.of(no))
        if name == "negative":
            return self._negated()
        left, right = operands
        match name:
            case "add":
                return _sum(Enclosure.of(left), Enclosure.of(right))
            case "subtract":
                return _sum(Enclosure.of(left), Enclosure.of(-right))
            case "multiply":
                return _product(Enclosure.of(left), Enclosure.of(right))
            case "divide":
                inverse = right.reciprocal() if isinstance(right, Enclosure) else 1 / right
                return _product(Enclosure.of(left), Enclosure.of(inverse))
        raise NotImplementedError(f"the operation {name} has no enclosure")

    def _negated(self) -> "Enclosure":
        start, end = (Point(-x.value, x.noise) for x in (self.start, self.end))
        return replace(self, start=start, end=end, range=-self.range, slope=-self.slope)

    def through(
        self,
        function: Callable[[Real], Real],
        image: Callable[[Interval], Interval],
        derivative: Callable[[Interval], Interval],
        coarseness: Real,
        undefined: Real = NOWHERE,
        absolute_error: float = 0.0,
    ) -> "Enclosure":
        """Apply a function of one variable to the enclosed one.

        Args:
            function: Gives the function's value at a number.
            image: Gives an interval that holds its values over an interval.
            derivative: Gives one that holds its derivatives over an interval.
            coarseness: How many times too wide this enclosure is for the function's features.
            undefined: How much of this enclosure lies outside the function's domain.
            absolute_error: The error of `function`, beyond a rounding of its result.
        """

        def at(point: Point) -> Point:
            gain = abs(derivative(Interval.point(point.value))).high
            return Point.rounded(function(point.value), gain * point.noise + absolute_error)

        result = Enclosure(
            at(self.start),
            at(self.end),
            image(self.range),
            derivative(self.range) * self.slope,
            greatest([self.coarseness, coarseness]),
            maximum(self.undefined, undefined),
            self.is_differentiated,
        )
        return result.tightened()

    def tightened(self) -> "Enclosure":
        """Intersect the range with what the ends and the slope allow, by the mean-value theorem.

        That is exact for a monotonic function. It also removes most of the overestimate that comes
        of reading the time more than once, as t·t - 2·c·t does.
        """
        ends = Interval.between(self.start.value, self.end.value)
        if self.slope.is_point:
            return replace(self, range=ends)
        change = self.slope.hull(Interval.point(0.0))
        from_start = Interval.point(self.start.value) + change
        from_end = Interval.point(self.end.value) + -change
        narrowed = self.range.intersection(from_start).intersection(from_end)
        return replace(self, range=narrowed.hull(ends))

    def reciprocal(self) -> "Enclosure":
        """Return the enclosure of one over the function."""

        def image(x: Interval) -> Interval:
            return Interval(1 / x.high, 1 / x.low)

        def derivative(x: Interval) -> Interval:
            size = abs(image(x))
            return Interval(-size.high * size.high, -size.low * size.low)

        result = self.through(lambda x: 1 / x, image, derivative, self.coarseness_near_zero())
        return result.unbounded_where((self.range.low <= 0) & (self.range.high >= 0))

    def unbounded_where(self, has_pole: Flag) -> "Enclosure":
        """Return this enclosure, with nothing known between its ends where there may be a pole."""
        return replace(
            self,
            range=self.range.replaced_where(has_pole, UNBOUNDED),
            slope=self.slope.replaced_where(has_pole, UNBOUNDED),
        )

    def coarseness_near_zero(self) -> Real:
        """Return the coarseness as the argument of a function that is singular at zero."""
        distance = abs(self.range)
        # A singularity at one end has no width that a shorter step could resolve. The solver's
        # error control sees it there, and shortens the step as far as the result needs.
        is_zero_at_an_end = (abs(self.start.value) <= self.start.noise) | (
            abs(self.end.value) <= self.end.noise
        )
        has_no_scale = is_zero_at_an_end & (self.is_rising | self.is_falling)
        log_ratio = where(distance.low > 0, log(distance.high / distance.low), math.inf)
        return where(has_no_scale | self.range.is_zero, 0.0, log_ratio / _RESOLVED_LOG_RATIO)


def greatest(measures: Iterable[Real]) -> Real:
    """Return the greatest of some non-negative numbers, ignoring any that is NaN."""
    return reduce(maximum, measures, 0.0)


def _finite_or_zero(x: Real) -> Real:
    return where(is_finite(x), x, 0.0)


def _select(condition: Flag, yes: Enclosure, no: Enclosure) -> Enclosure:
    """Choose between two enclosures, by a condition that is constant over the interval."""

    def point(x: Point, y: Point) -> Point:
        return Point(where(condition, x.value, y.value), where(condition, x.noise, y.noise))

    return Enclosure(
        point(yes.start, no.start),
        point(yes.end, no.end),
        no.range.replaced_where(condition, yes.range),
        no.slope.replaced_where(condition, yes.slope),
        where(condition, yes.coarseness, no.coarseness),
        where(condition, yes.undefined, no.undefined),
        yes.is_differentiated or no.is_differentiated,
    )


def _sum(left: Enclosure, right: Enclosure) -> Enclosure:
    def point(x: Point, y: Point) -> Point:
        return Point.rounded(x.value + y.value, x.noise + y.noise)

    result = Enclosure(
        point(left.start, right.start),
        point(left.end, right.end),
        left.range + right.range,
        left.slope + right.slope,
        maximum(left.coarseness, right.coarseness),
        maximum(left.undefined, right.undefined),
        left.is_differentiated or right.is_differentiated,
    )
    return result if left.range.is_point or right.range.is_point else result.tightened()


def _product(left: Enclosure, right: Enclosure) -> Enclosure:
    def point(x: Point, y: Point) -> Point:
        return Point.rounded(x.value * y.value, abs(x.value) * y.noise + abs(y.value) * x.noise)

    is_square = left.range.low is right.range.low and left.range.high is right.range.high
    is_differentiated = left.is_differentiated or right.is_differentiated
    coarseness = maximum(left.coarseness, right.coarseness)
    if not is_differentiated:
        # A carrier need not be resolved while its gate is shut, or its envelope has underflowed.
        coarseness = where(left.range.is_zero | right.range.is_zero, 0.0, coarseness)
    result = Enclosure(
        point(left.start, right.start),
        point(left.end, right.end),
        abs(left.range) * abs(left.range) if is_square else left.range * right.range,
        left.range * right.slope + left.slope * right.range,
        coarseness,
        maximum(left.undefined, right.undefined),
        is_differentiated,
    )
    return result if left.range.is_point or right.range.is_point else result.tightened()
