"""Scaled moment equations, and how a member is taken through them from one time to the next.

The unknowns are log T_t, log θ and numbers that give the shape of the distribution. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ. `maxwell.py` and `hard.py` supply the right-hand sides.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...backends.recording.duals import detached
from ...backends.recording.foreign import foreign
from ...backends.recording.loops import repeat, when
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
from ...core.status import Status
from ...model.driving.controls import Closed, Control, Drive
from ...model.driving.functions import Formula
from ...model.grains.gas import Gas
from ...model.hard.closure import is_smooth
from ..members import Members, Snapshot, begin, outputs_of
from .step_control import Tolerance, integrate

if TYPE_CHECKING:
    from .runge_kutta import Stepper

_FIRST_STEP = 0.2


class Parameters(NamedTuple):
    """What a member's equations depend on."""

    gas: Gas
    coefficients: Any  # whatever the equations compute once for a member
    drive: Drive | None
    closed: Closed
    tolerance: Tolerance
    pace: Real
    start: Snapshot


class Position(NamedTuple):
    """How far a run has come."""

    time: Real
    y: Vector  # NaN once it has failed
    pieces: dict[str, Real]  # for each list of jumps or kinks, how many lie behind
    step: Real = _FIRST_STEP
    status: Real = 0.0


class Conditions(NamedTuple):
    """What acts on the gas at one instant, for each unit of the time that is integrated over."""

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

    def is_uncertain(self, here: Position, p: Parameters) -> Flag:
        """Whether the equations, if they are approximate, have left the range where they hold."""
        return np.False_

    def admits(self, start: Snapshot) -> Flag:
        """Whether the equations can begin from a state that some gas has."""
        return np.True_

    def set_up(
        self, member: Members, closed: Closed, wanted: Flag
    ) -> tuple[Position, Parameters, Flag]:
        """The start, the parameters, and whether the member is valid. If not, it takes no step."""
        start, valid = begin(member)
        valid &= self.admits(start)
        # A continued run may begin after T_t has underflowed.
        cold = start.temp_trans < smallest()
        level = where(cold, 2 * math.log(smallest()), log(where(cold, 1.0, start.temp_trans)))
        theta = start.theta + where(start.theta == 0, _stir(), 0.0)
        y = [level, log(theta), *self.shape_of(start.scaled)]
        y = [or_nan(valid & wanted, x) for x in y + [0.0] * self.physical]
        pace, coefficients = 1.0 if member.pace is None else member.pace, self.coefficients(member)
        p = Parameters(
            member.gas, coefficients, member.drive, closed, member.tolerance, pace, start
        )
        pieces = dict.fromkeys(member.drive.stops(closed) if member.drive else (), 0.0)
        return Position(0.0, y, pieces), p, valid & wanted

    def snapshot(self, y: Vector, p: Parameters) -> Snapshot:
        """The moments that the unknowns stand for."""
        scaled = self.moments_of(y[2:])
        tau = y[-1] if self.physical else None
        now = Snapshot(exp(y[0]), exp(y[0] + y[1]), exp(y[1]), scaled, tau)
        uncoupled = is_smooth(p.gas) | (p.gas.kappa == 0)  # collisions give the spins nothing
        unheated = uncoupled & (now.temp_rot < 2 * _stir() * p.start.temp_trans)
        still = (p.start.theta == 0) & ((now.theta < 2 * _stir()) | unheated)
        return now.at_rest(still, self.degrees)

    def advance(self, here: Position, p: Parameters, time: Real) -> Position:
        """The position at a later time. Steps end at that time, and at each jump of a rate."""
        if p.drive is None or not here.pieces:
            return self._stretch(here, p, time)
        stops = p.drive.stops(p.closed)

        def to_next_stop(carry: tuple[Position, Flag]) -> tuple[Position, Flag]:
            # Jumps that coincide have an empty stretch between them, which carries a derivative.
            here = carry[0]
            jumps = {name: stops[name](piece) for name, piece in here.pieces.items()}
            first = reduce(minimum, jumps.values())
            pieces, early = dict(here.pieces), first < time
            pending = early
            for name, jump in jumps.items():
                passed = pending & (jump == first)
                pieces[name], pending = (
                    where(passed, pieces[name] + 1, pieces[name]),
                    pending & ~passed,
                )
            stop = where(early, maximum(first, here.time), time)
            return self._stretch(here, p, stop)._replace(pieces=pieces), early

        return repeat(lambda carry: carry[1], to_next_stop, (here, np.True_))[0]

    def _stretch(self, here: Position, p: Parameters, end: Real) -> Position:
        """Integrate to `end`, with no jump on the way."""

        def field(s: Real, size: Real, y: Vector, args: Any) -> Vector:
            p, since, span = args
            return self.right_side(y, p, drive_at(p, since + s * span, here.pieces), size * span)

        span = detached(end - here.time)
        empty = span < 1e-6 * here.step  # which says nothing about the best step
        first, args = where(empty, 1.0, here.step / span), (p, here.time, end - here.time)
        y, step, status = integrate(self.stepper, field, here.y, args, first, p.tolerance)
        status = where(here.status == Status.SUCCESS, status, here.status)
        return Position(end, y, here.pieces, where(empty, here.step, step * span), status)

    def right_side(
        self, y: Vector, p: Parameters, rates: Mapping[str, Real], unit: Real = 1.0
    ) -> Vector:
        """The derivatives of the unknowns under these rates of the drive, in this unit of time."""
        now = self._conditions(
            y[0], y[1], unit * p.pace, {name: unit * x for name, x in rates.items()}
        )
        trans, rot, *shape, collisions = self.evolution(y[2:], now, p)
        return [trans, rot - trans, *shape] + [collisions] * self.physical

    def _conditions(
        self, log_temp: Real, log_theta: Real, pace: Real, rates: dict[str, Real]
    ) -> Conditions:
        room = 0.45 * math.log(largest())  # past which θ multiplies only zeros
        speed, theta = exp(log_temp / 2), exp(clip(log_theta, -room, room))
        if "heat_rot" in rates:
            per_trans = 1 / maximum(speed**2, largest() ** -0.45)
            # The quotient spares an exponential, but does not hold where its parts were limited.
            limited = abs(log_temp) + abs(log_theta) > room
            per_rot = when(
                limited, lambda _: exp(minimum(-log_temp - log_theta, room)), per_trans * theta**-1
            )
            rates["heat_trans"] *= per_trans
            rates["heat_rot"] *= per_rot
        return Conditions(theta, pace * speed if self.physical else pace, rates)


def drive_at(p: Parameters, time: Real, pieces: dict[str, Real]) -> dict[str, Real]:
    """Each rate that acts, at a time by which so many of its jumps have passed."""
    return {
        name: x.rate_of(pieces.get(name, 0.0))
        if x.function is None
        else _rate_of_function(name, x, time, p.closed[name])
        for name, x in (p.drive.controls if p.drive else {}).items()
    }


def _rate_of_function(name: str, control: Control, time: Real, arrays: list[Any]) -> Real:
    """Evaluate a function of time inside a kernel, through JAX if it is not a formula."""
    if isinstance(control.function, Formula):
        return control.rate_at(name, time, arrays)

    def through_jax(time: Any, place: Any, *arrays: Any) -> list[Any]:
        return [Control(None, (place,), control.function).rate_at(name, time, arrays)]

    assert control.function is not None
    reason = f"only JAX can run the operation `{control.function.obstacle}` in a function of time"
    return foreign(through_jax, reason, control.own_time(time), *control.numbers, *arrays)


def _stir() -> float:
    """The θ that stands for zero, whose logarithm could not be an unknown."""
    return 1e-30 if epsilon() < 1e-10 else 1e-12
