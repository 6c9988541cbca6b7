"""The tolerances of a step, and its error measured against them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..core.arithmetic import Real, Vector, clip, epsilon, float_type, is_finite, maximum, where
from ..core.checks import Range, Values, as_real, require
from ..core.polynomial import total

_DEFAULT_RTOL = {"float64": 4e-9, "float32": 4e-5}
_ROUNDINGS = 8  # of a value, which remain in a derivative that cancels

# The usual limits on the ratio of one step to the last, and the margin that avoids most rejections.
LEAST_GROWTH, MOST_GROWTH, _SAFETY = 0.2, 10.0, 0.9


class Tolerance(NamedTuple):
    """A step is accepted if each component's error is below atol + rtol·|y|."""

    rtol: Real
    atol: Real

    @classmethod
    def of(cls, rtol: Values | None = None, atol: Values | None = None) -> "Tolerance":
        """Validate the tolerances and fill in the defaults."""
        rtol = as_real("rtol", _DEFAULT_RTOL[float_type().name] if rtol is None else rtol)
        atol = as_real("atol", rtol / 2 if atol is None else atol)
        require([Range("rtol", rtol, 0, 1, open_below=True)])
        require([Range("atol", atol, 0, open_below=True)])
        return cls(rtol, atol)

    def ratios(self, errors: Vector, sizes: Vector, steepest: Vector) -> Vector:
        """Divide the errors of a value and of its derivatives by what their sizes allow.

        `steepest` has, for each derivative, the greatest relative change of any unknown. Terms of
        the value's size change at that rate, and where they cancel, their rounding error remains.
        """
        roundings = [_ROUNDINGS * epsilon() * sizes[0] * (1 + x) for x in steepest]
        floors = [self.atol, *(self.atol + rounding for rounding in roundings)]
        return [
            abs(error) / (floor + self.rtol * size)
            for error, size, floor in zip(errors, sizes, floors, strict=True)
        ]


def worst(ratios: Sequence[Real]) -> Real:
    """Return the largest ratio, or infinity if any is not finite."""
    return where(is_finite(total(ratios)), _greatest(ratios), math.inf) if ratios else 0.0


def _greatest(x: Sequence[Real]) -> Real:
    """Return the largest entry, by a pairwise reduction for a short critical path."""
    return maximum(_greatest(x[::2]), _greatest(x[1::2])) if len(x) > 1 else x[0]


def growth_after(excess: Real, error_order: float) -> Real:
    """Return the ratio of the next step to one whose error was `excess` times the tolerance."""
    return clip(_SAFETY * excess ** (-1 / error_order), LEAST_GROWTH, MOST_GROWTH)
