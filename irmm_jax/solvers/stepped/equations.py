"""Scaled moment equations: what the stepped engine integrates.

The unknowns are log T_t, log θ and numbers that give the shape of the distribution. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ. `maxwell.py` and `hard.py` supply the right-hand sides.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...backends.tracing.loops import when
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    clip,
    epsilon,
    exp,
    largest,
    log,
    maximum,
    minimum,
    or_nan,
    smallest,
    where,
)
from ...model.driving.controls import Closed, Drive
from ...model.grains.gas import Gas
from ...model.hard.closure import is_smooth
from ...model.names import HEAT
from ..members import Members, Snapshot, begin, outputs_of
from .step_control import Tolerance

if TYPE_CHECKING:
    from .runge_kutta import Stepper


class Parameters(NamedTuple):
    """What a member's equations depend on."""

    gas: Gas
    coefficients: Any  # whatever the equations compute once for a member
    drive: Drive | None
    closed: Closed
    tolerance: Tolerance | None
    time_scale: Real
    start: Snapshot


class Conditions(NamedTuple):
    """What acts on the gas at one instant, per unit of the time that is integrated over."""

    theta: Real
    frequency: Real  # of collisions; on the physical clock, that of a Maxwellian
    rates: dict[str, Real]  # of the drive; that of heating is over the temperature that it raises


@dataclass(frozen=True)
class ScaledEquations(ABC):
    """One model's equations on one clock, and the solver for them."""

    stepper: "Stepper"
    physical: bool

    @abstractmethod
    def coefficients(self, member: Members) -> Any:
        """Whatever the right-hand side needs that does not change in time."""

    @abstractmethod
    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        """The unknowns after the two logarithms, from the scaled moments."""

    @abstractmethod
    def moments_of(self, shape: Vector) -> dict[str, Real]:
        """The scaled moments, from the unknowns that give the shape. A τ after them is ignored."""

    @property
    @abstractmethod
    def degrees(self) -> Mapping[str, tuple[int, int]]:
        """The degrees of each scaled moment in V and in ω."""

    @abstractmethod
    def evolution(self, shape: Vector, now: Conditions, p: Parameters) -> Vector:
        """The derivatives in time of log T_t, of log T_r, of the shape's unknowns and of τ."""

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return 2 + len(self.shape_of(dict.fromkeys(self.degrees, 0.0))) + self.physical

    @property
    def dimensions(self) -> int:
        """The number of directions in which the grains move."""
        return 3

    @property
    def undefined(self) -> tuple[str, ...]:
        """The outputs that these grains do not have."""
        return ()

    def outputs(self, member: Members, now: Snapshot) -> dict[str, Real]:
        """The outputs at one time."""
        return outputs_of(member, now)

    def is_uncertain(self, y: Vector, p: Parameters, rates: Mapping[str, Real]) -> Flag:
        """Whether the equations, if they are approximate, have left the range where they hold."""
        return np.False_

    def admits(self, start: Snapshot) -> Flag:
        """Whether the equations can begin from a state that some gas has."""
        return np.True_

    def set_up(
        self, member: Members, closed: Closed, wanted: Flag
    ) -> tuple[Vector, Parameters, Flag]:
        """The first unknowns, the parameters, and whether the member is valid; if not, NaN."""
        start, valid = begin(member)
        valid &= self.admits(start)
        # A continued run may begin after T_t has underflowed.
        cold = start.temp_trans < smallest()
        level = where(cold, 2 * math.log(smallest()), log(where(cold, 1.0, start.temp_trans)))
        theta = start.theta + where(start.theta == 0, _stir(), 0.0)
        y = [level, log(theta), *self.shape_of(start.scaled)]
        y = [or_nan(valid & wanted, x) for x in y + [0.0] * self.physical]
        time_scale, coefficients = (
            1.0 if member.time_scale is None else member.time_scale,
            self.coefficients(member),
        )
        p = Parameters(
            member.gas, coefficients, member.drive, closed, member.tolerance, time_scale, start
        )
        return y, p, valid & wanted

    def snapshot(self, y: Vector, p: Parameters) -> Snapshot:
        """The moments that the unknowns stand for."""
        scaled = self.moments_of(y[2:])
        tau = y[-1] if self.physical else None
        now = Snapshot(exp(y[0]), exp(y[0] + y[1]), exp(y[1]), scaled, tau)
        uncoupled = is_smooth(p.gas) | (p.gas.kappa == 0)  # collisions give the spins nothing
        unheated = uncoupled & (now.temp_rot < 2 * _stir() * p.start.temp_trans)
        still = (p.start.theta == 0) & ((now.theta < 2 * _stir()) | unheated)
        return now.at_rest(still, self.degrees)

    def effect_of(self, name: str, y: Vector) -> Real:
        """Return about how far the unknowns move per unit of a rate's integral."""
        if name not in HEAT:
            return 1.0
        log_temp = y[0] + y[1] if name == "heat_rot" else y[0]
        return exp(minimum(-log_temp, 0.45 * math.log(largest())))

    def right_side(
        self, y: Vector, p: Parameters, rates: Mapping[str, Real], unit: Real = 1.0
    ) -> Vector:
        """The derivatives of the unknowns under these rates of the drive, in this unit of time."""
        now = self._conditions(
            y[0], y[1], unit * p.time_scale, {name: unit * x for name, x in rates.items()}
        )
        trans, rot, *shape, collisions = self.evolution(y[2:], now, p)
        return [trans, rot - trans, *shape] + [collisions] * self.physical

    def _conditions(
        self, log_temp: Real, log_theta: Real, time_scale: Real, rates: dict[str, Real]
    ) -> Conditions:
        max_exponent = 0.45 * math.log(largest())  # past which θ multiplies only zeros
        speed, theta = exp(log_temp / 2), exp(clip(log_theta, -max_exponent, max_exponent))
        if "heat_rot" in rates:
            per_trans = 1 / maximum(speed**2, largest() ** -0.45)
            # The quotient spares an exponential, but does not hold where its parts were limited.
            limited = abs(log_temp) + abs(log_theta) > max_exponent
            per_rot = when(
                limited,
                lambda _: exp(minimum(-log_temp - log_theta, max_exponent)),
                per_trans * theta**-1,
            )
            rates["heat_trans"] *= per_trans
            rates["heat_rot"] *= per_rot
        return Conditions(theta, time_scale * speed if self.physical else time_scale, rates)


def _stir() -> float:
    """The θ that stands for zero, whose logarithm could not be an unknown."""
    return 1e-30 if epsilon() < 1e-10 else 1e-12
