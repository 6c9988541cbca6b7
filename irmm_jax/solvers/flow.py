"""The general engine: the scaled moment equations, integrated step by step.

The unknowns are log T_t, log θ and the other moments in units where ⟨V²⟩ = ⟨w²⟩ = 1. They stay of
order one however far the gas cools, and however far apart its two temperatures drift. On the
physical clock a last unknown counts τ.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backends.control import along_times, at, foreign, last, repeat
from ..backends.duals import detached
from ..backends.kernel import Kernel, Results, Shared
from ..model.arithmetic import (
    Flag,
    Real,
    clip,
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
from ..model.coefficients import paper_table, reduced_table
from ..model.cumulants import MASS, TO_CUMULANTS, TO_MOMENTS, transform
from ..model.drive import Closed, Drive, call
from ..model.hierarchy import FOURTH, HEATERS, Hierarchy
from ..model.polynomial import product, total
from ..model.state import State
from ..model.status import Status
from .linear import Row
from .series import Members, Snapshot, begin, outputs_of, overflow_limit, report, without_overflow
from .stepping import Tolerance, Vector, integrate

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


class Position(NamedTuple):
    """How far a run has come."""

    time: Real
    y: Vector  # NaN once it has failed
    pieces: list[Real]  # for each heater, the jumps that lie behind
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
        y = [level, log(start.theta), *(start.scaled[name] for name in self.names)]
        y = [or_nan(valid & wanted, x) for x in y + [0.0] * self.physical]
        rows = self.hierarchy.evaluated(table)
        parameters = Parameters(rows, member.drive, closed, rot_unit, member.tolerance)
        return Position(0.0, y, [0.0, 0.0]), parameters, valid & wanted

    def snapshot(self, y: Vector) -> Snapshot:
        """The moments that the unknowns stand for."""
        scaled = dict(zip(self.names, y[2:], strict=False))
        tau = y[-1] if self.physical else None
        return Snapshot(exp(y[0]), exp(y[0] + y[1]), exp(y[1]), scaled, tau)

    def advance(self, here: Position, p: Parameters, time: Real) -> Position:
        """The position at a later time. Steps end at that time, and at each jump of the heating."""
        if p.drive is None or not p.drive.jumps:
            return self._stretch(here, p, time)
        heaters = p.drive.heaters

        def to_next_stop(carry: tuple[Position, Flag]) -> tuple[Position, Flag]:
            # Jumps that coincide have an empty stretch between them, which carries a derivative.
            here = carry[0]
            jumps = [x.end_of(piece) for x, piece in zip(heaters, here.pieces, strict=True)]
            early, first = minimum(*jumps) < time, jumps[0] <= jumps[1]
            stop = where(early, maximum(where(first, *jumps), here.time), time)
            passed = early & first, early & ~first
            pieces = [where(x, n + 1, n) for x, n in zip(passed, here.pieces, strict=True)]
            return self._stretch(here, p, stop)._replace(pieces=pieces), early

        return repeat(lambda carry: carry[1], to_next_stop, (here, np.True_))[0]

    def _stretch(self, here: Position, p: Parameters, end: Real) -> Position:
        def field(s: Real, y: Vector, args: Any) -> Vector:
            p, since, span = args
            return [span * x for x in self.rates(y, p, since + s * span, here.pieces)]

        span = detached(end - here.time)
        empty = span < 1e-6 * here.step  # which says nothing about the best step
        first, args = where(empty, 1.0, here.step / span), (p, here.time, end - here.time)
        y, step, status = integrate(self.stepper, field, here.y, args, first, p.tolerance)
        status = where(here.status == Status.SUCCESS, status, here.status)
        return Position(end, y, here.pieces, where(empty, here.step, step * span), status)

    def rates(self, y: Vector, p: Parameters, time: Real, pieces: list[Real]) -> Vector:
        """The rates of the unknowns."""
        # Past these limits a moment counts as overflowed, and θ multiplies only zeros.
        limit, room = 10 * overflow_limit(), 0.45 * math.log(largest())
        value = dict(zip(self.names, y[2:], strict=False))
        value |= {name: clip(value[name], -limit, limit) for name in FOURTH}
        theta, speed = exp(clip(y[1], -room, room)), exp(y[0] / 2)
        frequency = speed if self.physical else 1.0
        if p.drive:
            trans, rot = (
                x.rate_of(piece)
                if x.function is None
                else foreign(partial(call, x.function), x.own_time(time), x.place, *closed)[0]
                for x, piece, closed in zip(p.drive.heaters, pieces, p.closed, strict=True)
            )
            rot *= where((rot == 0) & ~is_finite(p.rot_unit), 0.0, p.rot_unit)
            value["heat_trans"] = trans / 3 / maximum(speed**2, largest() ** -0.45)
            value["heat_rot"] = rot / 3 * exp(minimum(-y[0] - y[1], room))

        rates = self._scaled_rates(value, theta, frequency, p.rows)
        if self.printed:
            # The paper's equation is A times the true one of a gas without spin or stress.
            isotropic = {name: value[name] if name in FOURTH else 0.0 for name in value}
            true = self._scaled_rates(isotropic, theta, frequency, p.rows)
            slopes = transform(TO_CUMULANTS, [true[name] for name in FOURTH])
            rates |= zip(FOURTH, transform(TO_MOMENTS, transform(MASS, slopes)), strict=True)
        logs = [rates["v2"], rates["w2"] - rates["v2"]]
        return logs + [rates[name] for name in self.names] + [frequency] * self.physical

    def _scaled_rates(
        self, value: dict[str, Real], theta: Real, frequency: Real, rows: dict[str, Row]
    ) -> dict[str, Real]:
        """The logarithmic rates of ⟨V²⟩ and ⟨w²⟩, and the rates of the scaled moments."""
        hierarchy, rates = self.hierarchy, {}
        for name, row in rows.items():
            # Terms with one power of θ are summed before it multiplies them. Noise has none.
            collisions: dict[int, list[Real]] = {}
            noise: list[Real] = []
            for monomial, coefficient in row.items():
                exchanged = (hierarchy.degree(monomial)[1] - hierarchy.degrees[name][1]) // 2
                terms = noise if HEATERS.keys() & monomial else collisions.setdefault(exchanged, [])
                terms.append(coefficient * product(value[x] for x in monomial if x in value))
            exchanges = (total(terms) * theta**n for n, terms in collisions.items())
            rates[name] = total([frequency * total(exchanges), *noise])
        for name in self.names:  # the units change as the gas cools
            in_v, in_w = hierarchy.degrees[name]
            rates[name] -= (in_v / 2 * rates["v2"] + in_w / 2 * rates["w2"]) * value[name]
        return rates


@dataclass(frozen=True)
class Stepping(Kernel):
    """A kernel that steps a flow."""

    flow: Flow
    tangents_share_values = False
    may_call_jax = True

    @property
    def block(self) -> int:
        # An implicit solver factors the Jacobian of all that it is given at once.
        return 1 if self.flow.stepper.is_implicit else super().block


class Relaxation(Stepping):
    """The relaxation of a member, whatever the problem."""

    method = "diffrax"

    def __call__(self, shared: Shared, member: Members) -> Results:
        flow, times = self.flow, shared.times
        start, parameters, valid = flow.set_up(member, shared.values, is_finite(last(times)))

        def observe(here: Position) -> dict[str, Real]:
            return outputs_of(member, without_overflow(flow.snapshot(here.y)))

        def advance(k: Real, here: Position) -> tuple[Position, dict[str, Real]]:
            there = flow.advance(here, parameters, at(times, k))
            return there, observe(there)

        end, series = along_times(advance, start)
        final = {**flow.snapshot(end.y).scaled, **last(series)}
        return report(member, series, final, valid, end.status)
