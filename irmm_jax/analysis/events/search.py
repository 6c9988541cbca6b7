"""The kernel that locates an event in one member.

The watched curve is followed along the interpolant of each step, and cut at its extrema into arcs
on which it is monotonic. Each kind of event keeps what it needs to know of those arcs. Derivatives
come afterwards, from the implicit function theorem or, at a corner, from the time of the switch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from ...backends.kernel import Results, Shared
from ...backends.tracing.duals import detached, levels_of, with_slope
from ...backends.tracing.loops import repeat, when
from ...core.arithmetic import (
    Flag,
    Real,
    Vector,
    epsilon,
    maximum,
    or_nan,
    sign,
    where,
    with_value,
)
from ...core.checks import Range, within
from ...core.pytrees import PyTree
from ...core.status import Status, first_that_applies
from ...model.derived import DERIVED, depends_on_temperature, output_named
from ...model.names import OUTPUTS
from ...solvers.members import Members, outputs_of
from ...solvers.roots import find_root, with_derivatives
from ...solvers.stepped.equations import Parameters
from ...solvers.stepped.integrator import Attempt, Integrator, Position
from ...solvers.stepped.kernels import SteppedKernel
from .targets import stationary_outputs

WATCHABLE = (*OUTPUTS, *DERIVED)
_ARCS = 3  # the fewest into which a step is cut


class Watch(NamedTuple):
    """The target, the tolerance and the time window of one member's search."""

    target: Real | None  # None for the stationary value
    tolerance: Real
    horizon: Real
    start: Real


class EventProblem(NamedTuple):
    """One run, or two whose difference is watched."""

    members: list[Members]
    parameters: list[Parameters]
    watch: Watch


class Point(NamedTuple):
    """The watched curve at one time."""

    curve: Real  # the output less its target, or the difference of the runs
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
    y: Vector
    rates: dict[str, Real]
    is_corner: Flag = np.False_


class _Sweep(NamedTuple):
    memory: PyTree
    candidate: Candidate
    point: Point  # the latest
    is_over: Flag = np.False_


@dataclass(frozen=True)
class Search(SteppedKernel):
    """Base class of the kernels that search an output for an event."""

    output: str

    def begin(self, first: Point) -> PyTree:
        """Return the search's memory at the start, which is also the first candidate."""
        raise NotImplementedError

    def note(self, memory: PyTree, old: Point, new: Point, watch: Watch) -> Verdict:
        """Update the search with an arc, on which the curve is monotonic."""
        raise NotImplementedError

    def is_found(self, memory: PyTree, event: Candidate, last: Point, watch: Watch) -> Flag:
        """Return whether the last candidate is the event, given the curve's last point."""
        raise NotImplementedError

    def residual(self, problem: EventProblem, y: Vector, slopes: Vector) -> Real:
        """Return what stays constant at the event as the parameters change."""
        return self.curve(problem, y)

    def __call__(self, shared: Shared, member: tuple[list[Members], Watch]) -> Results:
        (runs, watch), missing, uncertain = member, float(Status.SUCCESS), np.False_
        if watch.target is None:
            target, missing, uncertain = stationary_outputs(
                self.equations, runs[0], self.output, self._watched
            )
            watch = watch._replace(target=target)
        wanted = within(Range("", x, 0, open_below=True) for x in (watch.horizon, watch.tolerance))
        set_up = [self.equations.set_up(run, shared.values, wanted) for run in runs]
        ys, parameters, valids = map(list, zip(*set_up, strict=True))
        problem, valid = EventProblem(runs, parameters, watch), reduce(and_, valids)
        y = [or_nan(missing == Status.SUCCESS, x) for y in ys for x in y]

        sweep, solved = self._sweep(*detached((problem, y)))
        time, there, rates, is_corner = sweep.candidate
        status = first_that_applies(
            (~valid, Status.INVALID),
            (missing != Status.SUCCESS, missing),
            (solved != Status.SUCCESS, solved),
            (
                ~self.is_found(sweep.memory, sweep.candidate, sweep.point, detached(watch)),
                Status.NO_EVENT,
            ),
            (time != time, Status.NOT_CONVERGED),
        )
        known = status == Status.SUCCESS
        pairs = zip(self._integrator(problem).split(there), parameters, strict=True)
        uncertain = reduce(or_, (self.equations.is_uncertain(*x, rates) for x in pairs), uncertain)
        if levels_of(problem):
            moved_time, moved = self._with_derivatives(
                problem, [or_nan(known, x) for x in y], time, is_corner
            )
            time, there = with_value(moved_time, time), list(map(with_value, moved, there))
        return {
            "time": or_nan(known, watch.start + time),
            "height": or_nan(known, self._outputs(problem, there)[0] - watch.target),
            "status": where(known & uncertain, float(Status.UNCERTAIN), status),
        }

    def _integrator(self, problem: EventProblem) -> Integrator:
        runs = len(problem.members)
        return Integrator(self.equations, problem.parameters[0], problem.watch.horizon, runs=runs)

    def _sweep(self, problem: EventProblem, y: Vector) -> tuple[_Sweep, Real]:
        """Follow the curve until the search ends. Return its last state and the run's status."""
        integrator = replace(self._integrator(problem), interpolates=True)

        def step(carry: tuple[Position, _Sweep]) -> tuple[Position, _Sweep]:
            here, attempt = integrator.attempt(carry[0], lambda *_: problem.watch.horizon)
            return here, self._along_step(problem, integrator, here, attempt, carry[1])

        def goes_on(carry: tuple[Position, _Sweep]) -> Flag:
            here, sweep = carry
            return ~(here.has_arrived | sweep.is_over) & (here.status == Status.SUCCESS)

        start, first = integrator.start(y), self._point(problem, y)
        rates = dict.fromkeys(integrator.rates(start), 0.0)
        sweep = _Sweep(self.begin(first), Candidate(0.0, y, rates), first)
        end, sweep = repeat(goes_on, step, (start, sweep))
        return sweep, end.status

    def _along_step(
        self,
        problem: EventProblem,
        integrator: Integrator,
        here: Position,
        attempt: Attempt,
        sweep: _Sweep,
    ) -> _Sweep:
        """Divide an accepted step into monotonic arcs, and update the search with each."""

        def curve(u: Real) -> Real:
            """Return the watched curve at the fraction u of the step."""
            return self.curve(problem, attempt.interpolate(u))

        def slope(u: Real) -> Real:
            return with_slope(curve, u)[1]

        def add_arc(carry: tuple[Real, Real, _Sweep]) -> tuple[Real, Real, _Sweep]:
            low, before, sweep = carry
            high = where(low > 1 - 1.5 / _ARCS, 1.0, low + 1 / _ARCS)
            after = slope(high)
            size = abs(sweep.point.curve) + abs(before) + abs(after)
            turns = (before * after < 0) & (size > sweep.point.noise)
            high = when(turns, lambda high: _root(slope, sign(after), low, high), high)
            new = self._point(problem, attempt.interpolate(high))
            verdict = self.note(sweep.memory, sweep.point, new, problem.watch)

            def locate(carry: tuple[Real, Candidate]) -> tuple[Real, Candidate]:
                u, level = carry[0], verdict.level
                if level is not None:
                    u = _root(
                        lambda u: curve(u) - level, sign(new.curve - sweep.point.curve), low, u
                    )
                fraction = attempt.fraction + u * attempt.width
                is_corner = (u >= 1) & (here.fraction >= 1) & here.segment.ends_at_switch
                time = where(
                    is_corner, here.segment.end, here.segment.start + fraction * here.segment.span
                )
                rates = integrator.forcing.rates(here.segment, fraction)
                return u, Candidate(
                    time, attempt.interpolate(u), rates, is_corner if level is None else np.False_
                )

            candidate = when(verdict.has_candidate, locate, (high, sweep.candidate))[1]
            return (
                high,
                where(turns, 0.0, after),
                _Sweep(verdict.memory, candidate, new, verdict.is_over),
            )

        first = where(attempt.is_accepted, 0.0, 1.0), slope(0.0), sweep
        return repeat(lambda x: (x[0] < 1) & ~x[2].is_over, add_arc, first)[2]

    def _with_derivatives(
        self, problem: EventProblem, y: Vector, time: Real, is_corner: Flag
    ) -> tuple[Real, Vector]:
        """Return the time of an event and the unknowns there, with their derivatives."""
        integrator = replace(self._integrator(problem), varied=problem)
        there = integrator.advance(integrator.start(y), time)

        def residual(time: Real, given: tuple[EventProblem, Position]) -> Real:
            integrator = self._integrator(given[0])
            here = integrator.advance(given[1], time)
            return self.residual(
                given[0], here.values, integrator.slopes(here.y, integrator.rates(here))
            )

        root = with_derivatives(residual, time, (problem, there))
        corner = integrator.forcing.next_switch(there.segment.pieces)[0]
        time = with_value(where(is_corner, corner, where(time > 0, root, 0.0)), time)
        return time, integrator.advance(there, time).values

    def _point(self, problem: EventProblem, y: Vector) -> Point:
        # Temperatures and θ have no natural scale.
        unit = 0.0 if depends_on_temperature(self.output) or self.output == "theta" else 1.0
        size = reduce(maximum, map(abs, self._outputs(problem, y)))
        rtol = self._integrator(problem).tolerance.rtol
        return Point(self.curve(problem, y), 25 * rtol * (size + unit))

    def _outputs(self, problem: EventProblem, y: Vector) -> list[Real]:
        snapshots = map(
            self.equations.snapshot, self._integrator(problem).split(y), problem.parameters
        )
        return [self._watched(x) for x in map(outputs_of, problem.members, snapshots)]

    def _watched(self, outputs: Results) -> Real:
        return output_named(self.output, outputs, self.equations.dimensions)

    def curve(self, problem: EventProblem, y: Vector) -> Real:
        """Return the output minus its target, or the difference between the two runs."""
        first, second, *_ = *self._outputs(problem, y), problem.watch.target
        return first - second


def _root(function: Callable[[Real], Real], direction: Real, low: Real, high: Real) -> Real:
    """Find the root of a function that is monotonic in this direction, within a step."""
    # From 1 to 2, the search's relative tolerance is an absolute one.
    low, high = 1 + low, 1 + high
    root = find_root(
        lambda x, _: direction * function(x - 1), epsilon() ** 0.6, (), low, high, (low + high) / 2
    )
    return root - 1
