"""The search for an event on a curve that is a function of the state.

The curve is followed along the interpolant of each step, and cut at its extrema into arcs on which
it is monotonic. Each kind of event keeps what it needs to know of those arcs. Derivatives come
afterwards, from the implicit function theorem or, at a corner, from the time of the switch.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..backends.tracing.duals import detached, levels_of, with_slope
from ..backends.tracing.loops import repeat, when
from ..core.arithmetic import Flag, Real, Vector, sign, where, with_value
from ..core.pytrees import PyTree
from ..core.status import Status, first_that_applies
from .integrator import Attempt, Integrator, Position
from .problem import Problem, State
from .roots import root_in_step, with_derivatives

# The fewest arcs into which a step is cut. An accurate step has no two extrema closer than that.
_ARCS = 3


class Point(NamedTuple):
    """The watched curve at one time."""

    curve: Real
    noise: Real  # smaller differences are the solver's error

    @property
    def side(self) -> Real:
        """The sign of the curve, where that is sure."""
        return where(abs(self.curve) > self.noise, sign(self.curve), 0.0)


class Verdict(NamedTuple):
    """The update of a search after one arc."""

    memory: PyTree
    has_candidate: Flag  # whether the event is on this arc, unless a later one replaces it
    level: Real | None  # that the curve passes there; None for the end of the arc
    is_over: Flag = np.False_


class Candidate(NamedTuple):
    """The best estimate of the event from the arcs so far."""

    time: Real
    state: State
    inputs: dict[str, Real]  # the values of the signals
    is_corner: Flag = np.False_  # whether it lies at a switch


class Watcher(eqx.Module):
    """One kind of event. A subclass holds the event's own parameters as fields."""

    def point(self, problem: Problem, state: State) -> Point:
        """Return the watched curve at a state."""
        raise NotImplementedError

    def height(self, problem: Problem, state: State) -> Real:
        """Return the quantity that is reported at the event."""
        return self.point(problem, state).curve

    def begin(self, first: Point) -> PyTree:
        """Return the search's memory at the start, which is also the first candidate."""
        raise NotImplementedError

    def note(self, memory: PyTree, old: Point, new: Point) -> Verdict:
        """Update the search with an arc, on which the curve is monotonic."""
        raise NotImplementedError

    def is_found(self, memory: PyTree, event: Candidate, last: Point) -> Flag:
        """Return whether the last candidate is the event, given the curve's last point."""
        raise NotImplementedError

    def residual(self, problem: Problem, state: State, slopes: Vector) -> Real:
        """Return what stays constant at the event as the parameters change."""
        return self.point(problem, state).curve


class Found(NamedTuple):
    """The result of a search. The time and the height are of use only with `SUCCESS`."""

    time: Real
    height: Real
    status: Real
    is_suspect: Flag  # whether the problem calls its state at the event suspect


class _Sweep(NamedTuple):
    """The state of a search between two arcs."""

    memory: PyTree
    candidate: Candidate
    point: Point  # the latest
    is_over: Flag = np.False_


class _WithinStep(NamedTuple):
    """The state of the loop over the arcs of one step."""

    position: Real  # the fraction of the step up to which the arcs are done
    slope: Real  # of the curve there
    sweep: _Sweep


def find_event(integrator: Integrator, watcher: Watcher, is_wanted: Flag = np.True_) -> Found:
    """Search for an event up to the integrator's horizon. The method must have an interpolant."""
    problem, fixed_watcher = detached((integrator.problem, watcher))
    fixed = replace(integrator, problem=problem, horizon=detached(integrator.horizon))
    sweep, solved = _follow(replace(fixed, interpolates=True), fixed_watcher, is_wanted)
    event = sweep.candidate
    status = first_that_applies(
        (solved != Status.SUCCESS, solved),
        (~fixed_watcher.is_found(sweep.memory, event, sweep.point), Status.NO_EVENT),
        (event.time != event.time, Status.NOT_CONVERGED),
    )
    time = event.time
    height = fixed_watcher.height(problem, event.state)
    if levels_of((integrator.problem, watcher)):
        moving = replace(integrator, varied=watcher)
        moved_time, moved_state = _with_derivatives(
            moving, watcher, event, status == Status.SUCCESS
        )
        time = with_value(moved_time, time)
        height = with_value(watcher.height(integrator.problem, moved_state), height)
    return Found(time, height, status, problem.is_suspect(event.state, event.inputs))


def _follow(integrator: Integrator, watcher: Watcher, is_wanted: Flag) -> tuple[_Sweep, Real]:
    """Follow the curve until the search ends. Return its last state and the run's status."""
    start = integrator.start(is_wanted)
    first = watcher.point(integrator.problem, start.state)
    candidate = Candidate(0.0, start.state, dict.fromkeys(integrator.problem.signals, 0.0))
    end, sweep = integrator.run(
        start,
        goal=lambda _: lambda *_: integrator.horizon,
        goes_on=lambda here, sweep: ~(here.has_arrived | sweep.is_over),
        note=lambda here, step, sweep: _along_step(integrator, watcher, here, step, sweep),
        memory=_Sweep(watcher.begin(first), candidate, first),
    )
    return sweep, end.status


def _along_step(
    integrator: Integrator, watcher: Watcher, here: Position, step: Attempt, sweep: _Sweep
) -> _Sweep:
    """Divide an accepted step into monotonic arcs, and update the search with each."""
    problem, segment = integrator.problem, here.segment

    def curve(u: Real) -> Real:
        """Return the watched curve at the fraction u of the step."""
        return watcher.point(problem, step.interpolate(u)).curve

    def slope(u: Real) -> Real:
        return with_slope(curve, u)[1]

    def candidate_at(u: Real, may_be_corner: bool) -> Candidate:
        fraction = step.fraction + u * step.width
        is_corner = (u >= 1) & (here.fraction >= 1) & segment.ends_at_switch
        time = where(is_corner, segment.end, segment.start + fraction * segment.span)
        inputs = integrator.forcing.values(segment, fraction)
        return Candidate(time, step.interpolate(u), inputs, is_corner & np.bool_(may_be_corner))

    def add_arc(done: _WithinStep) -> _WithinStep:
        low, old = done.position, done.sweep.point
        # The last arc takes up to one and a half shares, so that none is a sliver.
        high = where(low > 1 - 1.5 / _ARCS, 1.0, low + 1 / _ARCS)
        last_slope = slope(high)
        size = abs(old.curve) + abs(done.slope) + abs(last_slope)
        turns = (sign(done.slope) * last_slope < 0) & (size > old.noise)
        high = when(
            turns, lambda high: root_in_step(lambda u: sign(last_slope) * slope(u), low, high), high
        )
        new = watcher.point(problem, step.interpolate(high))
        verdict = watcher.note(done.sweep.memory, old, new)

        def locate(carry: tuple[Real, Candidate]) -> tuple[Real, Candidate]:
            u, level = carry[0], verdict.level
            if level is not None:
                direction = sign(new.curve - old.curve)
                u = root_in_step(lambda u: direction * (curve(u) - level), low, u)
            return u, candidate_at(u, may_be_corner=level is None)

        # The end of the arc is carried, so that the tracer does not move this work out.
        _, candidate = when(verdict.has_candidate, locate, (high, done.sweep.candidate))
        sweep = _Sweep(verdict.memory, candidate, new, verdict.is_over)
        return _WithinStep(high, where(turns, 0.0, last_slope), sweep)

    first = _WithinStep(where(step.is_accepted, 0.0, 1.0), slope(0.0), sweep)
    return repeat(lambda x: (x.position < 1) & ~x.sweep.is_over, add_arc, first).sweep


def _with_derivatives(
    integrator: Integrator, watcher: Watcher, event: Candidate, is_found: Flag
) -> tuple[Real, State]:
    """Return the time of an event and the state there, with their derivatives."""
    there = integrator.advance(integrator.start(is_found), event.time)

    def residual(time: Real, given: tuple[Problem, Watcher, Position]) -> Real:
        problem, watcher, position = given
        local = replace(integrator, problem=problem, varied=())
        here = local.nudge(position, time)
        slopes = problem.slopes(here.state, local.inputs(here), 1.0)
        return watcher.residual(problem, here.reached, slopes)

    root = with_derivatives(residual, event.time, (integrator.problem, watcher, there))
    corner, _ = integrator.forcing.next_switch(there.segment.pieces)
    time = where(event.is_corner, corner, where(event.time > 0, root, 0.0))
    time = with_value(time, event.time)
    return time, integrator.nudge(there, time).reached
