"""Interval arithmetic for one member.

Rounding is not directed. `enclosures.py` keeps a separate bound on the rounding error instead.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.arithmetic import Flag, Number, Real, maximum, minimum, where


@dataclass(frozen=True, eq=False)
class Interval:
    """The closed interval from `low` to `high`. Either end may be infinite."""

    low: Real
    high: Real

    @classmethod
    def point(cls, x: Real) -> "Interval":
        """Return the interval that holds only x."""
        return cls(x, x)

    @classmethod
    def between(cls, x: Real, y: Real) -> "Interval":
        """Return the interval between two numbers, in either order."""
        return cls(minimum(x, y), maximum(x, y))

    @property
    def is_point(self) -> bool:
        """Whether both ends are known, while tracing, to be the same number."""
        if isinstance(self.low, Number) or isinstance(self.high, Number):
            return self.low is self.high
        return bool(self.low == self.high)

    @property
    def width(self) -> Real:
        """The distance between the ends."""
        return self.high - self.low

    @property
    def is_zero(self) -> Flag:
        """Whether the interval holds nothing but zero."""
        return np.True_ & (self.low == 0) & (self.high == 0)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __abs__(self) -> "Interval":
        if self.is_point:
            return Interval.point(abs(self.low))
        nearest_to_zero = maximum(maximum(self.low, -self.high), 0.0)
        return Interval(nearest_to_zero, maximum(self.high, -self.low))

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Interval") -> "Interval":
        if other.is_point:
            return self.scaled(other.low)
        if self.is_point:
            return other.scaled(self.low)
        return self.scaled(other.low).hull(self.scaled(other.high))

    def scaled(self, factor: Real) -> "Interval":
        """Multiply by a number. Zero times an infinite end is zero."""
        if self.is_point:
            return Interval.point(self.low * factor)
        products = (end * factor for end in (self.low, self.high))
        return Interval.between(*(where(x == x, x, 0.0) for x in products))

    def hull(self, other: "Interval") -> "Interval":
        """Return the smallest interval that contains both."""
        return Interval(minimum(self.low, other.low), maximum(self.high, other.high))

    def intersection(self, other: "Interval") -> "Interval":
        """Return the part that both have in common. An end of `other` that is NaN is ignored."""
        return Interval(maximum(self.low, other.low), minimum(self.high, other.high))

    def replaced_where(self, condition: Flag, other: "Interval") -> "Interval":
        """Return `other` where the condition holds, and this interval elsewhere."""
        return Interval(
            where(condition, other.low, self.low), where(condition, other.high, self.high)
        )


UNBOUNDED = Interval(-math.inf, math.inf)
