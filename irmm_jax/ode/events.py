"""The search for events on curves that are functions of an integrated state.

The curves are followed along the interpolant of each step. Derivatives come afterwards, from the
implicit function theorem or, at a corner, from the time of the switch.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..backends.tracing.duals import detached, levels_of, with_slope
from ..backends.tracing.loops import Pick, for_each, when
from ..core.arithmetic import Flag, Real, Vector, largest, maximum, minimum, where, with_value
from ..core.status import Status, first_that_applies
from .arcs import (
    Candidate,
    Point,
    Stretch,
    Sweep,
    Tail,
    Watcher,
    along_arcs,
    first_sweep,
    outcome,
    with_tail,
    with_time,
)
from .integrator import Attempt, Integrator, Position
from .problem import Problem, State
from .roots import with_derivatives

_ARCS = 3  # in a step, at the least; an accurate one has no two extrema closer than that
# A bound on the tail costs a few steps. So it is sought after so many, and ever less often.
_FIRST_BOUND, _BOUND_SPACING = 8.0, 1.5
_STEPS_PAST_HORIZON = 10_000  # that are spent on showing an event to be final
# A segment ends at so many times its start, or after so many steps, whatever the horizon.
_SEGMENT_GROWTH, _FIRST_SEGMENT = 8.0, 64.0


class Gauge(eqx.Module):
    """The curves that are watched, as functions of a problem's state."""

    def points(self, problem: Problem, state: State) -> list[Point]:
        """Return each curve at a state."""
        raise NotImplementedError

    def heights(self, problem: Problem, state: State) -> Vector:
        """Return, for each curve, the quantity that is reported at its event."""
        return [point.curve for point in self.points(problem, state)]

    def tails(self, problem: Problem, state: State) -> list[Tail] | None:
        """Bound each curve from this state on, once the signals have their final values."""
        return None


class Found(NamedTuple):
    """The result of a search. The time and the height are of use only if it `has_event`."""

    time: Real
    height: Real
    has_event: Flag
    status: Real


class _Search(NamedTuple):
    """The state of all searches between two steps."""

    sweeps: list[Sweep]
    attempts: Real = 0.0
    late_attempts: Real = 0.0  # past the horizon
    next_bound: Real = _FIRST_BOUND  # the count of attempts at which the tails are bounded again


def find_events(
    integrator: Integrator, gauge: Gauge, watchers: Sequence[Watcher], are_wanted: Sequence[Flag]
) -> list[Found]:
    """Search each curve for its event, in one run. The method must have an interpolant.

    The watchers share one horizon, which is the integrator's. The run goes on past it until the
    events are shown to be final, unless a signal may change for ever.
    """
    if integrator.problem.last_change is not None:
        integrator = replace(integrator, horizon=largest() / _SEGMENT_GROWTH)
    problem, fixed_gauge, fixed_watchers, horizon = detached(
        (integrator.problem, gauge, list(watchers), integrator.horizon)
    )
    fixed = replace(integrator, problem=problem, horizon=horizon, interpolates=True)
    end, search = _follow(fixed, fixed_gauge, fixed_watchers, are_wanted)

    found = []
    for n, (watcher, sweep) in enumerate(zip(fixed_watchers, search.sweeps, strict=True)):
        has_event, status = outcome(watcher, sweep, end.time)
        state, inputs = sweep.candidate.details
        has_failed = ~sweep.is_over & (end.time < watcher.horizon) & (end.time < horizon)
        has_event &= ~has_failed
        status = first_that_applies(
            (has_failed, where(end.is_running, float(Status.STEP_LIMIT), end.status)),
            (has_event & problem.is_suspect(state, inputs), Status.UNCERTAIN),
            (np.True_, status),
        )
        height = fixed_gauge.heights(problem, state)[n]
        found.append(Found(sweep.candidate.time, height, has_event, status))
    if not levels_of((integrator.problem, gauge, watchers)):
        return found

    moving = replace(integrator, varied=(gauge, watchers))
    events = [
        (x.time, y.candidate.is_corner, x.has_event)
        for x, y in zip(found, search.sweeps, strict=True)
    ]
    moved = for_each(len(found), partial(_moved, moving, gauge, watchers, events), (0.0, 0.0))
    return [
        x._replace(time=with_value(time, x.time), height=with_value(height, x.height))
        for x, (time, height) in zip(found, moved, strict=True)
    ]


def _follow(
    integrator: Integrator, gauge: Gauge, watchers: Sequence[Watcher], are_wanted: Sequence[Flag]
) -> tuple[Position, _Search]:
    """Follow the curves until every search has ended, or the steps are spent."""
    problem = integrator.problem
    start = integrator.start(~reduce(and_, (~(np.True_ & x) for x in are_wanted)))
    candidate = Candidate(0.0, (start.state, dict.fromkeys(problem.signals, 0.0)))
    firsts = zip(watchers, gauge.points(problem, start.state), are_wanted, strict=True)
    sweeps = [first_sweep(watcher, point, candidate, x) for watcher, point, x in firsts]

    def goal(start: Real, _: Real, step: Real) -> Real:
        step = where(step < np.inf, step, minimum(watchers[0].horizon, 1.0))
        end = maximum(_SEGMENT_GROWTH * start, start + _FIRST_SEGMENT * step)
        return minimum(end, integrator.horizon)

    def goes_on(here: Position, search: _Search) -> Flag:
        has_steps = search.attempts < integrator.stepper.max_steps + integrator.forcing.known_stops
        has_steps &= search.late_attempts < _STEPS_PAST_HORIZON
        are_over = reduce(and_, (x.is_over for x in search.sweeps))
        return has_steps & ~are_over & ~(here.has_arrived & (here.time >= integrator.horizon))

    note = partial(_after_step, integrator, gauge, watchers)
    return integrator.run(start, lambda _: goal, goes_on, note, _Search(sweeps))


def _after_step(
    integrator: Integrator,
    gauge: Gauge,
    watchers: Sequence[Watcher],
    here: Position,
    step: Attempt,
    search: _Search,
) -> _Search:
    """Update every search with an attempted step, which led to `here`."""
    problem, sweeps = integrator.problem, []
    for n, (watcher, sweep) in enumerate(zip(watchers, search.sweeps, strict=True)):
        stretch = _stretch_of(integrator, gauge, n, here, step)
        sweep = along_arcs(watcher, sweep, stretch, step.is_accepted)
        sweeps.append(with_time(watcher, sweep, here.time))
    is_late = here.time > watchers[0].horizon
    search = search._replace(
        sweeps=sweeps,
        attempts=search.attempts + 1,
        late_attempts=search.late_attempts + where(is_late, 1.0, 0.0),
    )
    if problem.last_change is None:
        return search

    def bound(carry: tuple[State, _Search]) -> tuple[State, _Search]:
        state, search = carry  # which is carried, so that the tracer does not move this work out
        sweeps, tails = search.sweeps, gauge.tails(problem, state)
        if tails is not None:
            sweeps = list(map(with_tail, watchers, sweeps, tails))
        return state, search._replace(sweeps=sweeps, next_bound=_BOUND_SPACING * search.attempts)

    is_due = (search.attempts >= search.next_bound) & (here.time > problem.last_change)
    return when(is_due, bound, (here.state, search))[1]


def _stretch_of(
    integrator: Integrator, gauge: Gauge, n: int, here: Position, step: Attempt
) -> Stretch:
    """Return the n-th curve along a step."""
    segment = here.segment

    def point(u: Real) -> Point:
        return gauge.points(integrator.problem, step.interpolate(u))[n]

    def candidate(u: Real) -> Candidate:
        fraction = step.fraction + u * step.width
        is_corner = (u >= 1) & (here.fraction >= 1) & segment.ends_at_switch
        time = where(is_corner, segment.end, segment.start + fraction * segment.span)
        inputs = integrator.forcing.values(segment, fraction)
        return Candidate(time, (step.interpolate(u), inputs), is_corner)

    return Stretch(point, candidate, step.width * segment.span, _ARCS)


def _moved(
    integrator: Integrator,
    gauge: Gauge,
    watchers: Sequence[Watcher],
    events: Sequence[tuple[Real, Flag, Flag]],
    pick: Pick,
) -> tuple[Real, Real]:
    """Return the time and the height of one of the events, with their derivatives."""
    found, is_corner, has_event = pick(events)
    there = integrator.advance(integrator.start(has_event), found)

    def residual(time: Real, given: tuple[Problem, Gauge, Watcher, Position]) -> Real:
        problem, gauge, watcher, position = given
        local = replace(integrator, problem=problem, varied=())
        here = local.nudge(position, time)

        def curve(y: Vector) -> Real:
            return pick([x.curve for x in gauge.points(problem, here.state._replace(y=y))])

        if not watcher.is_extremum:
            return watcher.residual(curve(here.reached.y))
        slopes = problem.slopes(here.state, local.inputs(here), 1.0)
        return with_slope(curve, here.reached.y, slopes)[1]

    root = with_derivatives(residual, found, (integrator.problem, gauge, pick(watchers), there))
    corner, _ = integrator.forcing.next_switch(there.segment.pieces)
    time = with_value(where(is_corner, corner, where(found > 0, root, 0.0)), found)
    return time, pick(gauge.heights(integrator.problem, integrator.nudge(there, time).reached))
