"""An integrator that also locates the switches whose arguments depend on the state.

Each step holds them in the cells in which it begins. If an argument leaves its cell on the step's
interpolant, the step is cut just past that point, and a new segment begins there. The time of the
cut has derivatives, so those of the solution include the motion of the switch.
"""

import math
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..backends.tracing.duals import detached, dual, levels_of, new_level, split
from ..backends.tracing.loops import choose, repeat, when
from ..core.arithmetic import (
    Flag,
    Number,
    Real,
    Vector,
    epsilon,
    is_finite,
    maximum,
    minimum,
    or_nan,
    smallest,
    where,
    with_value,
)
from ..core.status import Status
from ..frontend.fields import Margin
from .forcing import Forcing, Segment
from .integrator import Attempt, Integrator, Position
from .problem import Problem
from .roots import root_in_step, with_derivatives

_ARCS = 3  # the fewest into which a step is cut; an accurate step has no closer extrema
_SHORTEST_ARC = 0.01  # of a step, so that an argument that only touches an edge is soon passed
_MOST_OVERSHOOT = 0.01  # of a step, beyond which an argument is taken to rest on its edge
# A crossing that comes within this many overshoots of the last only undoes that overshoot.
_RETURN = 100.0
_CHATTER_LIMIT = 16.0  # of a count that rises by two at such a crossing, and else falls by one
_MOST_SHRINKING = 10.0  # of the proposed step at one crossing


class Chatter(NamedTuple):
    """The time by which the last cut overshot its switch, and the count that detects chattering."""

    overshoot: Real = 0.0
    count: Real = 0.0

    @property
    def is_detected(self) -> Flag:
        """Whether the field points at a switch from both sides, so that no solution goes on."""
        return self.count >= _CHATTER_LIMIT


class _Curve(NamedTuple):
    """The switches along one step."""

    problem: Problem
    segment: Segment
    step: Attempt

    def margins(self, forcing: Forcing, u: Real) -> list[Margin]:
        """Return the margins at the fraction u of the step."""
        inputs = forcing.values(self.segment, self.step.fraction + u * self.step.width)
        return self.problem.margins(self.step.interpolate(u), inputs)


class _Sample(NamedTuple):
    """How far each argument lies outside its cell at a point of the step, and its slope there."""

    position: Real
    excesses: Vector
    slopes: Vector


class _Scan(NamedTuple):
    """The state of the loop over the arcs of a step."""

    low: _Sample
    high: _Sample
    is_crossed: Flag = np.False_


@dataclass(frozen=True, eq=False)
class SwitchingIntegrator(Integrator):
    """The integrator of a problem whose frame holds the cells of its switches.

    Its attempts have their `start` and `duration`. A run that chatters gets `NOT_CONVERGED`.
    """

    def start(self, is_wanted: Flag = np.True_) -> Position:
        here = super().start(is_wanted)
        return here._replace(chatter=Chatter())

    def _attempt(self, here: Position) -> tuple[Position, Attempt]:
        segment = here.segment
        inputs = self.forcing.fixed.values(detached(segment), here.fraction)
        cells = self._fixed.cells(detached(here.state.y), inputs)
        there, step = super()._attempt(here._replace(state=here.state._replace(frame=cells)))
        step = step._replace(
            start=segment.start + step.fraction * segment.span, duration=step.width * segment.span
        )
        there = there._replace(state=there.state._replace(frame=()))
        if cells:
            there = self._cut(there, _Curve(self.problem, segment, step))
        return there, step._replace(state=step.state._replace(frame=()))

    def _sample(self, curve: _Curve, u: Real) -> _Sample:
        level = new_level()
        margins = curve.margins(self.forcing.fixed, dual(u, 1.0, level))
        excesses = [split(_excess(x), level)[0] for x in margins]
        return _Sample(u, excesses, [split(_excess(x), level)[1] for x in margins])

    def _scan(self, curve: _Curve) -> _Scan:
        """Find the first arc of an accepted step at whose end an argument has left its cell."""

        def next_arc(scan: _Scan) -> _Scan:
            low = scan.high
            # The last arc takes up to one and a half shares, so that none is a sliver.
            end = where(low.position > 1 - 1.5 / _ARCS, 1.0, low.position + 1 / _ARCS)
            high = self._sample(curve, end)
            peak = _first_peak(low, high)
            at_peak = high._replace(position=peak)
            high = when(peak < end, lambda x: self._sample(curve, x.position), at_peak)
            return _Scan(low, high, reduce(or_, _have_left(low, high)))

        def goes_on(scan: _Scan) -> Flag:
            return curve.step.is_accepted & ~scan.is_crossed & (scan.high.position < 1)

        first = self._sample(curve, 0.0)
        return repeat(goes_on, next_arc, _Scan(first, first))

    def _cut(self, there: Position, curve: _Curve) -> Position:
        """Return the position after a step, cut short at the first switch within it."""
        scan = self._scan(detached(curve))

        def cut(carry: tuple[_Scan, Position]) -> tuple[_Scan, Position]:
            scan, there = carry
            crossing, overshoot = self._crossing(curve, scan)
            return scan, self._restarted(there, curve, crossing, overshoot)

        return when(scan.is_crossed, cut, (scan, there))[1]

    def _crossing(self, curve: _Curve, scan: _Scan) -> tuple[Real, Real]:
        """Return the first crossing on an arc, and how far to pass it, as fractions of the step."""
        have_left = _have_left(scan.low, scan.high)
        ends = zip(scan.low.excesses, scan.high.excesses, strict=True)
        # The arguments may have different units.
        scales = [1 / maximum(high - low, smallest()) for low, high in ends]

        def farthest_out(u: Real, curve: _Curve) -> tuple[Real, Flag]:
            """Return the greatest excess of those that leave, and whether its switch is a kink."""
            forcing = Forcing(curve.problem.signals, None, self.forcing.horizon, self.forcing.order)
            farthest: tuple[Real, Flag] = -math.inf, np.False_
            for k, margin in enumerate(curve.margins(forcing, u)):
                excess = _excess(margin) * scales[k]
                is_farther = have_left[k] & (excess > farthest[0])
                farthest = choose(is_farther, (excess, np.bool_(margin.is_kink)), farthest)
            return farthest

        fixed = detached(curve)
        low, high = scan.low.position, scan.high.position
        is_due = farthest_out(low, fixed)[0] >= 0  # since it began on its edge
        root = root_in_step(lambda u: farthest_out(u, fixed)[0], low, or_nan(~is_due, high))
        root = where(is_due, low, where(root == root, root, high))

        def is_short(overshoot: Real) -> Flag:
            return (farthest_out(root + overshoot, fixed)[0] <= 0) & (overshoot < _MOST_OVERSHOOT)

        # The next step must begin beyond the edge, whatever the rounding.
        overshoot = repeat(is_short, lambda x: 2 * x, epsilon())
        moved = with_derivatives(lambda u, curve: farthest_out(u, curve)[0], root, curve)
        if isinstance(moved, Number):
            # The motion of a kink enters only from the second derivatives on. An argument that only
            # touches its edge has no finite motion, but changes nothing either.
            is_idle = farthest_out(root, fixed)[1] & np.bool_(len(levels_of(curve)) == 1)
            moved = moved.map_derivatives(lambda x: where(is_finite(x) & ~is_idle, x, 0.0))
        return moved, overshoot

    def _restarted(
        self, there: Position, curve: _Curve, crossing: Real, overshoot: Real
    ) -> Position:
        """Return the position just past a crossing, at the end of its segment."""
        step, segment = curve.step, curve.segment
        time = step.start + (crossing + overshoot) * step.duration
        time = with_value(time, minimum(time, segment.end))
        duration = detached(step.duration)
        elapsed = detached(crossing) * duration

        has_returned = elapsed <= _RETURN * there.chatter.overshoot
        count = where(has_returned, there.chatter.count + 2, maximum(there.chatter.count - 1, 0.0))
        chatter = Chatter(overshoot * duration, count)
        # Among dense switches a long step would be wasted, and its interpolant less accurate.
        enough = maximum(2 * elapsed, duration / _MOST_SHRINKING)
        is_ending = dict.fromkeys(segment.is_ending, np.False_)
        return there._replace(
            state=there.state._replace(y=step.interpolate(crossing + overshoot).y),
            remainders=[0.0] * len(there.remainders),
            segment=segment._replace(end=time, is_ending=is_ending),
            step=where(has_returned, duration, minimum(there.step, enough)),
            status=where(chatter.is_detected, float(Status.NOT_CONVERGED), there.status),
            fraction=1.0,
            has_arrived=np.False_,
            chatter=chatter,
        )


def _excess(margin: Margin) -> Real:
    """Return how far an argument lies outside its cell. That is negative inside."""
    return maximum(margin.argument - margin.high, margin.low - margin.argument)


def _have_left(low: _Sample, high: _Sample) -> list[Flag]:
    """Return whether each argument has passed an edge between two samples, or has reached it."""
    pairs = zip(low.excesses, high.excesses, strict=True)
    return [np.True_ & (after >= 0) & (after > before) for before, after in pairs]


def _first_peak(low: _Sample, high: _Sample) -> Real:
    """Estimate the first point of an arc at which an argument may turn back from beyond its edge.

    If there is none, return the end of the arc.
    """
    length = high.position - low.position
    first = high.position
    ends = zip(low.excesses, low.slopes, high.excesses, high.slopes, strict=True)
    for before, rise, after, fall in ends:
        # A concave curve lies below both its tangents.
        may_leave = (before + rise * length > 0) & (after - fall * length > 0)
        turn = length * rise * (1 / maximum(rise - fall, smallest()))
        peak = low.position + maximum(turn, _SHORTEST_ARC)
        first = where(np.True_ & (rise > 0) & (fall < 0) & may_leave, minimum(first, peak), first)
    return first
