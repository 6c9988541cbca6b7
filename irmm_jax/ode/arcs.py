"""Events on a curve that is given stretch by stretch.

Each stretch is cut at its extrema into arcs on which the curve is monotonic. A watcher keeps what
it needs to know of those arcs, and says when a bound on the rest of the curve has decided it.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ..backends.tracing.duals import with_slope
from ..backends.tracing.loops import repeat, when
from ..core.arithmetic import Flag, Real, sign, where
from ..core.pytrees import PyTree
from ..core.status import Status, first_that_applies
from .roots import root_in_step

_MOST_BLUR = 0.1  # the share of its time by which noise may move an event that counts as resolved


class Point(NamedTuple):
    """The watched curve at one time."""

    curve: Real
    noise: Real  # smaller differences are the solver's error

    @property
    def side(self) -> Real:
        """The sign of the curve, where that is sure."""
        return where(abs(self.curve) > self.noise, sign(self.curve), 0.0)


class Arc(NamedTuple):
    """A part of the curve that is monotonic."""

    start: Point
    end: Point
    turns: Flag  # whether it ends at an extremum


class Tail(NamedTuple):
    """Bounds on a curve at all later times. They are NaN or infinite if none is known."""

    low: Real
    high: Real
    is_at_rest: Flag  # whether the shape of the solution will no longer change measurably


class Verdict(NamedTuple):
    """The update of a search after one arc."""

    memory: PyTree
    has_candidate: Flag  # whether the event is on this arc, unless a later one replaces it
    level: Real | None  # that the curve passes there; None for the end of the arc
    is_final: Flag = np.False_


class Candidate(NamedTuple):
    """The best estimate of the event from the arcs so far.

    Attributes:
        time: when it occurs.
        details: whatever the source of the curve wants to know of it later.
        is_corner: whether it lies at a switch.
        blur: how far noise could move it.
    """

    time: Real
    details: PyTree = ()
    is_corner: Flag = np.False_
    blur: Real = 0.0


class Sweep(NamedTuple):
    """The state of one search.

    Attributes:
        memory: the watcher's own.
        candidate: the event so far.
        point: the latest on the curve.
        is_over: whether the search has ended.
        is_final: whether it ended because no later time can change its outcome.
    """

    memory: PyTree
    candidate: Candidate
    point: Point
    is_over: Flag
    is_final: Flag = np.False_


class Watcher(eqx.Module):
    """One kind of event. A subclass holds the event's own parameters as further fields.

    Attributes:
        horizon: the latest time at which an event counts. It may be infinite.
    """

    horizon: Real
    is_extremum: ClassVar[bool] = False  # whether the event is one, or else a root of `residual`

    def begin(self, first: Point) -> PyTree:
        """Return the search's memory at the start, which is also the first candidate."""
        raise NotImplementedError

    def note(self, memory: PyTree, arc: Arc) -> Verdict:
        """Update the search with the next arc."""
        raise NotImplementedError

    def is_decided(self, sweep: Sweep, tail: Tail) -> Flag:
        """Return whether no curve within these bounds can change the outcome."""
        raise NotImplementedError

    def is_hopeless(self, sweep: Sweep) -> Flag:
        """Return whether a search that has passed the horizon can have no event before it."""
        raise NotImplementedError

    def is_found(self, sweep: Sweep, watched: Real) -> Flag:
        """Return whether the candidate is the event, in a search that ended at this time."""
        raise NotImplementedError

    def is_doubtful(self, sweep: Sweep, is_found: Flag, final_side: Real) -> Flag:
        """Return whether noise may have decided the outcome.

        Args:
            sweep: The search at its end.
            is_found: Whether it has found an event.
            final_side: The sign with which the curve finally decays, or 0 if that is not known.
        """
        raise NotImplementedError

    def residual(self, curve: Real) -> Real:
        """Return what is zero at the event, unless that is an extremum."""
        return curve


class Stretch(NamedTuple):
    """A smooth part of a curve, in terms of the fraction u of it that has passed.

    Attributes:
        point, candidate: give the curve at u, and an event there.
        duration: its length in time.
        arcs: the fewest arcs into which it is cut. It has no two extrema closer than that.
    """

    point: Callable[[Real], Point]
    candidate: Callable[[Real], Candidate]
    duration: Real
    arcs: int


class _WithinStretch(NamedTuple):
    """The state of the loop over the arcs of one stretch."""

    position: Real  # the fraction up to which the arcs are done
    slope: Real  # of the curve there
    sweep: Sweep


def first_sweep(watcher: Watcher, first: Point, candidate: Candidate, is_wanted: Flag) -> Sweep:
    """Return the state of a search at the start of its curve."""
    return Sweep(watcher.begin(first), candidate, first, is_over=~(np.True_ & is_wanted))


def along_arcs(watcher: Watcher, sweep: Sweep, stretch: Stretch, is_wanted: Flag) -> Sweep:
    """Divide a stretch into monotonic arcs, and update the search with each."""
    share = 1 / stretch.arcs

    def curve(u: Real) -> Real:
        return stretch.point(u).curve

    def slope(u: Real) -> Real:
        return with_slope(curve, u)[1]

    def add_arc(done: _WithinStretch) -> _WithinStretch:
        low, old = done.position, done.sweep.point
        # The last arc takes up to one and a half shares, so that none is a sliver.
        high = where(low > 1 - 1.5 * share, 1.0, low + share)
        last_slope = slope(high)
        size = abs(old.curve) + abs(done.slope) + abs(last_slope)
        turns = (sign(done.slope) * last_slope < 0) & (size > old.noise)
        high = when(
            turns, lambda high: root_in_step(lambda u: sign(last_slope) * slope(u), low, high), high
        )
        new = stretch.point(high)
        verdict = watcher.note(done.sweep.memory, Arc(old, new, turns))

        def locate(carry: tuple[Real, Candidate]) -> tuple[Real, Candidate]:
            end, level = carry[0], verdict.level
            if level is None:
                return end, stretch.candidate(end)
            rise = new.curve - old.curve
            u = root_in_step(lambda u: sign(rise) * (curve(u) - level), low, end)
            blur = new.noise * (end - low) * stretch.duration / abs(rise)
            return u, stretch.candidate(u)._replace(is_corner=np.False_, blur=blur)

        # The end of the arc is carried, so that the tracer does not move this work out.
        _, candidate = when(verdict.has_candidate, locate, (high, done.sweep.candidate))
        sweep = Sweep(verdict.memory, candidate, new, verdict.is_final, verdict.is_final)
        return _WithinStretch(high, where(turns, 0.0, last_slope), sweep)

    first = _WithinStretch(where(is_wanted, 0.0, 1.0), slope(0.0), sweep)
    return repeat(lambda x: (x.position < 1) & ~x.sweep.is_over, add_arc, first).sweep


def with_tail(watcher: Watcher, sweep: Sweep, tail: Tail, is_valid: Flag = np.True_) -> Sweep:
    """End a search if these bounds on the rest of its curve are valid, and decide it."""
    is_decided = is_valid & ~sweep.is_over & watcher.is_decided(sweep, tail)
    return sweep._replace(is_over=sweep.is_over | is_decided, is_final=sweep.is_final | is_decided)


def with_time(watcher: Watcher, sweep: Sweep, time: Real) -> Sweep:
    """End a search that has reached this time, if it can no longer have an event in time."""
    is_late = (sweep.candidate.time > watcher.horizon) | watcher.is_hopeless(sweep)
    return sweep._replace(is_over=sweep.is_over | ((time >= watcher.horizon) & is_late))


def outcome(
    watcher: Watcher, sweep: Sweep, watched: Real, final_side: Real = 0.0
) -> tuple[Flag, Real]:
    """Return whether a search that ended at this time has an event, and its status."""
    event = sweep.candidate
    is_found = watcher.is_found(sweep, watched)
    is_late = event.time > watcher.horizon
    has_event = is_found & ~is_late
    is_unproven = has_event & (~sweep.is_final | (event.blur > _MOST_BLUR * event.time))
    status = first_that_applies(
        (has_event & (event.time != event.time), Status.NOT_CONVERGED),
        (is_found & is_late, Status.NO_EVENT),
        (is_unproven | watcher.is_doubtful(sweep, is_found, final_side), Status.UNCERTAIN),
        (~has_event, Status.NO_EVENT),
    )
    return has_event, status
