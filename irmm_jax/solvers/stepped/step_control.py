"""The tolerances of a step, and its error measured against them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...core.arithmetic import Real, Vector, epsilon, float_type, is_finite, maximum, where
from ...core.checks import Range, Values, as_real, require
from ...core.polynomial import total

_DEFAULT_RTOL = {"float64": 2e-10, "float32": 1e-5}
_ROUNDINGS = 8


class Tolerance(NamedTuple):
    """A step is accepted if each component's error is below atol + rtol·|y|."""

    rtol: Real
    atol: Real

    @classmethod
    def of(cls, rtol: Values | None = None, atol: Values | None = None) -> "Tolerance":
        """Validate the tolerances and fill in the defaults."""
        rtol = as_real("rtol", _DEFAULT_RTOL[float_type().name] if rtol is None else rtol)
        atol = as_real("atol", 2 * rtol if atol is None else atol)
        require([Range("rtol", rtol, 0, 1, open_below=True)])
        require([Range("atol", atol, 0, open_below=True)])
        return cls(rtol, atol)

    def ratios(self, errors: Vector, sizes: Vector, width: int) -> Vector:
        """Divide each error by its tolerance. A value and its tangents occupy `width` entries."""
        ratios = []
        for n, (error, size) in enumerate(zip(errors, sizes, strict=True)):
            # A derivative that cancels, as that of a huge cumulant may, keeps its value's rounding.
            rounding = _ROUNDINGS * epsilon() * sizes[n - n % width] if n % width else 0.0
            ratios.append(abs(error) / (self.atol + rounding + self.rtol * size))
        return ratios


def worst(ratios: Sequence[Real]) -> Real:
    """Return the largest ratio, or infinity if any is not finite."""
    return where(is_finite(total(ratios)), _greatest(ratios), math.inf) if ratios else 0.0


def _greatest(x: Sequence[Real]) -> Real:
    """Return the largest entry, by a pairwise reduction for a short critical path."""
    return maximum(_greatest(x[::2]), _greatest(x[1::2])) if len(x) > 1 else x[0]
