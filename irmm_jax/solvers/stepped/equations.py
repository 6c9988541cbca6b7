"""The general engine: the scaled moment equations, integrated step by step.

The unknowns are log T_t, log θ and the other moments in units where ⟨V²⟩ = ⟨w²⟩ = 1. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ.
"""

import math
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
    clip,
    epsilon,
    exp,
    is_finite,
    largest,
    log,
    maximum,
    minimum,
    or_nan,
    smallest,
    where,
)
from ...core.polynomial import Monomial, product, total
from ...core.status import Status
from ...model.driving.controls import Closed, Control, Drive
from ...model.driving.functions import Formula
from ...model.maxwell.coefficients import paper_table, reduced_table
from ...model.maxwell.cumulants import MASS, TO_CUMULANTS, TO_MOMENTS, transform
from ...model.maxwell.hierarchy import FOURTH, HEATERS, THIRD, Hierarchy
from ...model.names import RATES
from ...model.states.state import State
from ..exact.linear import Row
from ..members import Members, Snapshot, begin, overflow_limit
from .step_control import Tolerance, Vector, integrate

if TYPE_CHECKING:
    from .runge_kutta import Stepper

_FIRST_STEP = 0.2


class Parameters(NamedTuple):
    """What a member's equations depend on."""

    rows: dict[str, Row]
    drive: Drive | None
    closed: Closed
    rot_unit: Real  # ⟨w²⟩/3 for each unit of T_r
    tolerance: Tolerance
    pace: Real
    start: Snapshot
    coupled: Flag  # whether collisions turn velocity into spin


class Position(NamedTuple):
    """How far a run has come."""

    time: Real
    y: Vector  # NaN once it has failed
    pieces: dict[str, Real]  # for each list of jumps or kinks, how many lie behind
    step: Real = _FIRST_STEP
    status: Real = 0.0


@dataclass(frozen=True)
class Flow:
    """One set of equations on one clock, and the solver for them."""

    hierarchy: Hierarchy
    stepper: "Stepper"
    printed: bool = False
    physical: bool = False

    @property
    def names(self) -> list[str]:
        """The scaled moments, which follow the two logarithms."""
        return list(self.hierarchy.rows)[2:]

    def set_up(
        self, member: Members, closed: Closed, wanted: Flag
    ) -> tuple[Position, Parameters, Flag]:
        """The start, the parameters, and whether the member is valid. If not, it takes no step."""
        start, valid = begin(member)
        if isinstance(member.state, State):
            table, rot_unit = reduced_table(member.gas), 1.0
        else:  # at κ = 0 any rotational heat makes ω infinite
            table, rot_unit = paper_table(member.gas), 4 / member.gas.kappa
        # A continued run may begin after T_t has underflowed.
        cold = start.temp_trans < smallest()
        level = where(cold, 2 * math.log(smallest()), log(where(cold, 1.0, start.temp_trans)))
        theta = start.theta + where(start.theta == 0, _stir(), 0.0)
        y = [level, log(theta), *(start.scaled[name] for name in self.names)]
        y = [or_nan(valid & wanted, x) for x in y + [0.0] * self.physical]
        rows = self.hierarchy.evaluated(table)
        pace, coupled = 1.0 if member.pace is None else member.pace, member.gas.beta_tilde > 0
        p = Parameters(rows, member.drive, closed, rot_unit, member.tolerance, pace, start, coupled)
        pieces = dict.fromkeys(member.drive.stops(closed) if member.drive else (), 0.0)
        return Position(0.0, y, pieces), p, valid & wanted

    def snapshot(self, y: Vector, p: Parameters) -> Snapshot:
        """The moments that the unknowns stand for."""
        scaled = dict(zip(self.names, y[2:], strict=False))
        tau = y[-1] if self.physical else None
        now = Snapshot(exp(y[0]), exp(y[0] + y[1]), exp(y[1]), scaled, tau)
        unheated = ~p.coupled & (now.temp_rot < 2 * _stir() * p.start.temp_trans)
        still = (p.start.theta == 0) & ((now.theta < 2 * _stir()) | unheated)
        return now.at_rest(still, self.hierarchy.degrees)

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
        def field(s: Real, size: Real, y: Vector, args: Any) -> Vector:
            p, since, span = args
            return self.rates(y, p, since + s * span, here.pieces, size * span)

        span = detached(end - here.time)
        empty = span < 1e-6 * here.step  # which says nothing about the best step
        first, args = where(empty, 1.0, here.step / span), (p, here.time, end - here.time)
        y, step, status = integrate(self.stepper, field, here.y, args, first, p.tolerance)
        status = where(here.status == Status.SUCCESS, status, here.status)
        return Position(end, y, here.pieces, where(empty, here.step, step * span), status)

    def rates(
        self, y: Vector, p: Parameters, time: Real, pieces: dict[str, Real], unit: Real = 1.0
    ) -> Vector:
        """The rates of the unknowns, in this unit of time."""
        driven = {
            name: x.rate_of(pieces.get(name, 0.0))
            if x.function is None
            else _rate_of_function(name, x, time, p.closed[name])
            for name, x in (p.drive.controls if p.drive else {}).items()
        }
        driven, p = {name: unit * x for name, x in driven.items()}, p._replace(pace=unit * p.pace)
        theta, frequency, value = self.conditions(y[0], y[1], p, driven)
        # Past this limit a moment counts as overflowed.
        limit, degrees = 10 * overflow_limit(), self.hierarchy.degrees
        for name, x in zip(self.names, y[2:], strict=False):
            fourth = sum(degrees[name]) == 4 and name not in THIRD
            value[name] = clip(x, -limit, limit) if fourth else x

        rates = self._scaled_rates(value, theta, frequency, p.rows)
        if self.printed:
            # The paper's equation is A times the true one of a gas without spin or stress.
            isotropic = {name: value[name] if name in FOURTH else 0.0 for name in value}
            true = self._scaled_rates(isotropic, theta, frequency, p.rows)
            slopes = transform(TO_CUMULANTS, [true[name] for name in FOURTH])
            rates |= zip(FOURTH, transform(TO_MOMENTS, transform(MASS, slopes)), strict=True)
        logs = [rates["v2"], rates["w2"] - rates["v2"]]
        return logs + [rates[name] for name in self.names] + [frequency] * self.physical

    def conditions(
        self, log_temp: Real, log_theta: Real, p: Parameters, driven: dict[str, Real]
    ) -> tuple[Real, Real, dict[str, Real]]:
        """θ, ν_M, and the rates that act, with heating in the units of the scaled moments."""
        room = 0.45 * math.log(largest())  # past which θ multiplies only zeros
        speed, theta = exp(log_temp / 2), exp(clip(log_theta, -room, room))
        scaled = dict(driven)
        if "heat_rot" in driven:
            trans, rot = (driven[name] for name in HEATERS)
            rot *= where((rot == 0) & ~is_finite(p.rot_unit), 0.0, p.rot_unit)
            per_trans = 1 / maximum(speed**2, largest() ** -0.45)
            # The quotient spares an exponential, but does not hold where its parts were limited.
            limited = abs(log_temp) + abs(log_theta) > room
            per_rot = when(
                limited, lambda _: exp(minimum(-log_temp - log_theta, room)), per_trans * theta**-1
            )
            scaled |= {"heat_trans": trans / 3 * per_trans, "heat_rot": rot / 3 * per_rot}
        frequency = p.pace * speed if self.physical else p.pace
        return theta, frequency, scaled

    def exchanged(self, name: str, monomial: Monomial) -> int | None:
        """The power of θ in a term of collisions; None for one of heating or of a force."""
        if set(RATES) & set(monomial):
            return None
        return (self.hierarchy.degree(monomial)[1] - self.hierarchy.degrees[name][1]) // 2

    def _scaled_rates(
        self, value: dict[str, Real], theta: Real, frequency: Real, rows: dict[str, Row]
    ) -> dict[str, Real]:
        """The logarithmic rates of ⟨V²⟩ and ⟨w²⟩, and the rates of the scaled moments."""
        hierarchy, rates = self.hierarchy, {}
        for name, row in rows.items():
            # Terms with one power of θ are summed before it multiplies them. Drives have none.
            collisions: dict[int, list[Real]] = {}
            driven: list[Real] = []
            for monomial, coefficient in row.items():
                power = self.exchanged(name, monomial)
                terms = driven if power is None else collisions.setdefault(power, [])
                terms.append(coefficient * product(value[x] for x in monomial if x in value))
            exchanges = (total(terms) * theta**n for n, terms in collisions.items())
            rates[name] = total([frequency * total(exchanges), *driven])
        for name in self.names:  # the units change as the gas cools
            in_v, in_w = hierarchy.degrees[name]
            rates[name] -= (in_v / 2 * rates["v2"] + in_w / 2 * rates["w2"]) * value[name]
        return rates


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
