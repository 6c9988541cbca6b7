"""The state of a gas that is symmetric about its mean spin."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arithmetic import maximum, sqrt, where
from .checks import Range, Values, as_real, common_shape, concrete_part, require
from .cumulants import CUMULANTS, moments_of
from .hierarchy import THIRD

OUTPUTS = ("temp_trans", "temp_rot", "theta", "spin", *CUMULANTS)
ANISOTROPIC = ("stress", "spin_stress", *THIRD)


class State(eqx.Module):
    """The twelve moments of the closed hierarchy. Every field may be an array.

    Moments that are not named are those of the two-temperature Maxwellian with this mean spin.

    Args:
        temp_trans: the translational temperature T_t.
        theta: the ratio T_r/T_t.
        spin: X = IΩ²/(3T_r), the share of the rotational energy that is in the mean spin.
        a20, a02, a11, a00: the cumulants. Left out, `a02` is the Maxwellian's -2X²/5.
        anisotropy: the five other moments, which `Run.final` fills in.

    >>> irmm.State(theta=2, spin=1.5)
    Traceback (most recent call last):
    ValueError: spin = 1.5 is outside [0, 1]
    """

    temp_trans: Values
    theta: Values
    spin: Values
    a20: Values
    a02: Values | None
    a11: Values
    a00: Values
    anisotropy: dict[str, Values] | None

    def __init__(
        self,
        temp_trans: Values = 1.0,
        theta: Values = 1.0,
        spin: Values = 0.0,
        a20: Values = 0.0,
        a02: Values | None = None,
        a11: Values = 0.0,
        a00: Values = 0.0,
        *,
        anisotropy: dict[str, Values] | None = None,
    ) -> None:
        self.temp_trans = as_real("temp_trans", temp_trans)
        self.theta = as_real("theta", theta)
        self.spin = as_real("spin", spin)
        self.a20 = as_real("a20", a20)
        self.a02 = None if a02 is None else as_real("a02", a02)
        self.a11 = as_real("a11", a11)
        self.a00 = as_real("a00", a00)
        self.anisotropy = anisotropy
        common_shape(state=self)
        require(concrete_part(self).domain())

    @classmethod
    def reached(cls, *values: Any) -> "State":
        """The state that a computation ended in, from all its fields in order. None is checked."""
        state = object.__new__(cls)
        for field, value in zip(fields(cls), values, strict=True):
            object.__setattr__(state, field.name, value)
        return state

    def domain(self) -> Iterator[Range]:
        """The conditions under which some distribution has these moments."""
        continued = self.anisotropy is not None
        # A gas that has cooled until T_t underflows still has a θ and cumulants to continue from.
        yield Range("temp_trans", self.temp_trans, 0, open_below=not continued)
        yield Range("theta", self.theta, 0, open_below=True)
        yield Range("spin", self.spin, 0, 1)
        if continued:  # rounding may leave the end of a run just outside the bounds below
            yield from (Range(name, value) for name, value in self.scaled().items())
        else:
            yield from self._cumulant_bounds()

    def _cumulant_bounds(self) -> Iterator[Range]:
        x = self.spin
        a20, a02, a11, a00 = self.cumulants()
        slack = 8 * max(float(np.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(self))
        # The variance of ω² is at least what its covariance with ω along the axis explains.
        least = -2 / 5 + 4 / 5 * x * (1 - x)
        most = where(x < 1, np.inf, least)  # at X = 1 all grains spin alike
        yield Range("a20", a20, -2 / 5, reason="Jensen's inequality", slack=slack)
        yield Range("a02", a02, least, most, "no gas with this spin has it", slack=slack)
        bound = 5 / 3 * sqrt(maximum((a20 + 2 / 5) * (a02 - least), 0.0))
        reason = "the Cauchy-Schwarz inequality, for this a20, a02 and spin"
        yield Range("a11", a11, maximum(-bound, -1.0), bound, reason, slack=slack)
        reason = "(V.w)^2 lies between 0 and V^2 w^2"
        yield Range("a00", a00, -2 / 5 * (1 + a11), 4 / 5 * (1 + a11), reason, slack=slack)

    def cumulants(self) -> list[Values]:
        """The four cumulants, with `a02` filled in."""
        a02 = -2 / 5 * self.spin**2 if self.a02 is None else self.a02
        return [self.a20, a02, self.a11, self.a00]

    def scaled(self) -> dict[str, Values]:
        """The ten moments other than ⟨V²⟩ and ⟨ω²⟩, in units where those two are 1."""
        x = self.spin
        maxwellian = dict(zip(ANISOTROPIC, (0 * x, x, x, x / 3, x * (5 - 2 * x) / 3), strict=True))
        return {"spin": x} | (self.anisotropy or maxwellian) | moments_of(self.cumulants())
