"""The scaled moment equations that the stepped engine integrates.

The unknowns are log T_t, log θ and numbers that give the shape of the distribution. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ. `maxwell.py` and `hard.py` supply the right-hand sides.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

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
from ...core.pytrees import PyTree
from ...model.driving.controls import Drive, SharedArrays
from ...model.grains.gas import Gas
from ...model.hard.closure import is_smooth
from ...model.names import HEAT
from ..members import Members, Snapshot, begin, outputs_of
from .step_control import Tolerance

if TYPE_CHECKING:
    from .runge_kutta import Stepper


class Parameters(NamedTuple):
    """The parameters of one member's equations."""

    gas: Gas
    coefficients: PyTree  # from `ScaledEquations.coefficients`
    drive: Drive | None
    closed: SharedArrays
    tolerance: Tolerance | None
    time_scale: Real
    start: Snapshot


class Conditions(NamedTuple):
    """The temperature ratio and the rates at one instant, per unit of the integration variable."""

    theta: Real
    frequency: Real  # of collisions; on the physical clock, that of a Maxwellian
    rates: dict[str, Real]  # of the drive; a heating rate is divided by its temperature


@dataclass(frozen=True)
class ScaledEquations(ABC):
    """One model's equations on one clock, and the solver for them."""

    stepper: "Stepper"
    physical: bool

    @abstractmethod
    def coefficients(self, member: Members) -> PyTree:
        """Precompute the time-independent quantities that the right-hand side needs."""

    @abstractmethod
    def shape_of(self, scaled: Mapping[str, Real]) -> Vector:
        """Convert scaled moments to the unknowns that follow the two logarithms."""

    @abstractmethod
    def moments_of(self, shape: Vector) -> dict[str, Real]:
        """Convert the shape unknowns to scaled moments. A trailing τ is ignored."""

    @property
    @abstractmethod
    def degrees(self) -> Mapping[str, tuple[int, int]]:
        """The degrees of each scaled moment in V and in ω."""

    @abstractmethod
    def evolution(self, shape: Vector, now: Conditions, p: Parameters) -> Vector:
        """Return the time derivatives of log T_t, log T_r, the shape unknowns and τ."""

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
        """Return the outputs at one time."""
        return outputs_of(member, now)

    def is_uncertain(self, y: Vector, p: Parameters, rates: Mapping[str, Real]) -> Flag:
        """Return whether approximate equations have left their range of validity."""
        return np.False_

    def admits(self, start: Snapshot) -> Flag:
        """Return whether the equations can represent this valid initial state."""
        return np.True_

    def set_up(
        self, member: Members, closed: SharedArrays, wanted: Flag
    ) -> tuple[Vector, Parameters, Flag]:
        """Return the initial unknowns, NaN if invalid, with the parameters and a validity flag."""
        start, valid = begin(member)
        valid &= self.admits(start)
        # A continued run may begin after T_t has underflowed.
        cold = start.temp_trans < smallest()
        log_temp = where(cold, 2 * math.log(smallest()), log(where(cold, 1.0, start.temp_trans)))
        theta = start.theta + where(start.theta == 0, _tiny_theta(), 0.0)
        y = [log_temp, log(theta), *self.shape_of(start.scaled)]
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
        """Convert the unknowns to moments."""
        scaled = self.moments_of(y[2:])
        tau = y[-1] if self.physical else None
        now = Snapshot(exp(y[0]), exp(y[0] + y[1]), exp(y[1]), scaled, tau)
        uncoupled = is_smooth(p.gas) | (p.gas.kappa == 0)  # collisions give the spins nothing
        unheated = uncoupled & (now.temp_rot < 2 * _tiny_theta() * p.start.temp_trans)
        still = (p.start.theta == 0) & ((now.theta < 2 * _tiny_theta()) | unheated)
        return now.at_rest(still, self.degrees)

    def effect_of(self, name: str, y: Vector) -> Real:
        """Estimate the change in the unknowns per unit of a rate's time integral."""
        if name not in HEAT:
            return 1.0
        log_temp = y[0] + y[1] if name == "heat_rot" else y[0]
        return exp(minimum(-log_temp, 0.45 * math.log(largest())))

    def right_side(
        self, y: Vector, p: Parameters, rates: Mapping[str, Real], unit: Real = 1.0
    ) -> Vector:
        """Return the derivatives of the unknowns under these rates, per `unit` of time."""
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
            # The quotient saves an exponential, but is wrong where its parts were clipped.
            limited = abs(log_temp) + abs(log_theta) > max_exponent
            per_rot = when(
                limited,
                lambda _: exp(minimum(-log_temp - log_theta, max_exponent)),
                per_trans * theta**-1,
            )
            rates["heat_trans"] *= per_trans
            rates["heat_rot"] *= per_rot
        return Conditions(theta, time_scale * speed if self.physical else time_scale, rates)


def _tiny_theta() -> float:
    """Return the placeholder for θ = 0, whose logarithm cannot be an unknown."""
    return 1e-30 if epsilon() < 1e-10 else 1e-12
