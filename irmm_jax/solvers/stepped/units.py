"""The units in which the integrator measures the moments.

V and ω each have a unit that is fixed during a step. It is renewed between steps, so the unknowns
stay of order one however far the gas cools, and whatever the user's own units are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...core.arithmetic import Real, Vector, clip, exp, largest, minimum, smallest, sqrt, where

Degrees = tuple[int, int]  # of a moment, in V and in ω


class Modes(NamedTuple):
    """One number for the translational motion, and one for the rotational."""

    trans: Real
    rot: Real


class Units(NamedTuple):
    """The units of the two temperatures, with the factors that the equations need of them.

    Attributes:
        logs: the logarithm of each unit.
        roots: the square root of each, which is the unit of V or of ω.
        inverse_roots: one over those, which are finite even if the roots have underflowed.
        root_ratio: the unit of ω over that of V.
    """

    logs: Modes
    roots: Modes
    inverse_roots: Modes
    root_ratio: Real

    @classmethod
    def of(cls, logs: Modes) -> "Units":
        """Return the units that have these logarithms."""
        return cls(
            logs,
            Modes(*(finite_exp(x / 2) for x in logs)),
            Modes(*(finite_exp(-x / 2) for x in logs)),
            finite_exp((logs.rot - logs.trans) / 2),
        )

    @property
    def ratio(self) -> Real:
        """The unit of T_r over that of T_t, limited so that its square stays far from overflow.

        The temperatures drift farther apart than that only if collisions do not couple them.
        """
        limit = largest() ** 0.225
        return clip(self.root_ratio, 1 / limit, limit) ** 2

    def grown(self, log_factor: Real) -> "Units":
        """Return these units, both multiplied by the exponential of `log_factor`."""
        root = finite_exp(log_factor / 2)
        inverse_root = minimum(1 / root, largest())
        return self._replace(
            logs=Modes(*(x + log_factor for x in self.logs)),
            roots=Modes(*(minimum(x * root, largest()) for x in self.roots)),
            inverse_roots=Modes(
                *(minimum(x * inverse_root, largest()) for x in self.inverse_roots)
            ),
        )


def finite_exp(x: Real) -> Real:
    """Return eˣ, or the inverse of the smallest float if that is less."""
    return exp(minimum(x, -math.log(smallest())))


def sizes_of(degrees: Sequence[Degrees], temperatures: Modes) -> Vector:
    """Return the natural size of moments of these degrees, in a gas with these temperatures."""

    def power(x: Real, degree: int) -> Real:
        if degree % 2 == 0:
            return x ** (degree // 2)
        # The root has no derivative at zero, but neither have the moments that it multiplies.
        root = where(x > 0, sqrt(where(x > 0, x, 1.0)), 0.0)
        return x ** (degree // 2) * root

    return [power(temperatures.trans, i) * power(temperatures.rot, j) for i, j in degrees]
